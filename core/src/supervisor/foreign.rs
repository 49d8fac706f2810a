//! Serving a listener that someone else made.

use std::io;
use std::os::fd::OwnedFd;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::{Router, StopSwitch, receive_all};
use crate::arch::SYSCALL_LIMIT;
use crate::control::{Control, Mode, Summary};
use crate::filter::{Chain, Ruling};
use crate::handler::{AnyHandler, Event};
use crate::host::Feature;
use crate::lock;
use crate::sys::listener::Listener;
use crate::sys::{interrupt, process};

/// Routes the calls on `listener`, which an OCI runtime has made, say, until no process is left under its
/// filter. A call that no handler answers goes to the kernel. To kill is to kill the caller and `first_pid`.
///
/// There is no tracker, so handlers that need one are refused, and a signal can fail an intercepted call
/// with `EINTR`. There is no Landlock either: handlers have the rights of the calling thread. Of the
/// summary, only the ending, the wall time and the denials are known.
pub fn serve(listener: OwnedFd, first_pid: u32, handlers: Vec<AnyHandler>) -> io::Result<Summary> {
    if let Some(handler) =
        handlers.iter().find(|handler| handler.interests().has_need(Feature::Ptrace))
    {
        return Err(io::Error::other(format!(
            "the `{}` handler needs the tracker",
            handler.name()
        )));
    }
    let (began, listener) = (Instant::now(), Arc::new(Listener::foreign(listener)?));
    let fast_wakeups = listener.wake_synchronously();
    let rulings = vec![Chain::always(Ruling::Allow); SYSCALL_LIMIT as usize];
    let router = Arc::new(Router::new(handlers, rulings, false));
    let control = Control::new(Mode::Foreign, router.names());
    control.0.first.pid.store(first_pid, SeqCst);
    *lock(&control.0.first.foreign_pidfd) = process::pidfd(first_pid, false).ok();
    let receiving = StopSwitch::default();
    std::thread::scope(|scope| {
        let receiver =
            std::thread::Builder::new().name("sbx-receiver".into()).spawn_scoped(scope, || {
                interrupt::shield_this_thread();
                let received = receive_all(&listener, &router, &control, &receiving);
                router.stop_waiting();
                control.0.monitor.finish();
                received
            })?;
        // Before Linux 6.11, the end of the last guest does not wake the receiver.
        let waker = std::thread::Builder::new().spawn_scoped(scope, || {
            listener.wait_until_deserted();
            receiving.stopping.store(true, SeqCst);
            interrupt::repeat_while(|| receiving.sleeper.interrupt());
        });
        control.run_monitor(&router.handlers);
        let received =
            receiver.join().unwrap_or_else(|_| Err(io::Error::other("the receiver panicked")));
        received.inspect_err(|_| control.kill_all()).and(waker.map(drop))
    })?;
    let denials = lock(&control.0.denials);
    let mut summary = Summary {
        status: ExitStatus::default(),
        ending: lock(&control.0.end.cause).clone(),
        wall_time: began.elapsed(),
        cpu_time: Default::default(),
        peak_memory: 0,
        largest_process: 0,
        denials: denials.list(),
        denials_omitted: denials.omitted,
        gaps: Vec::new(),
        fast_wakeups,
        unfinished: Default::default(),
    };
    drop(denials);
    control.0.end.is_concluding.store(true, SeqCst);
    control.announce(&router.handlers, &Event::Finished { summary: &summary });
    summary.ending = lock(&control.0.end.cause).clone();
    Ok(summary)
}
