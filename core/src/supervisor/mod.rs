//! Serving a listener.

mod answering;
mod foreign;
pub(crate) mod on_demand;
mod router;
mod waiting;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver};
use std::task::{Context, Waker};
use std::time::Duration;

pub(crate) use answering::answer;
pub use foreign::serve;
pub(crate) use router::Router;

use crate::arch::Mark;
use crate::control::{Control, Ending, Mode, Reason};
use crate::handler::{Call, Source};
use crate::sys::interrupt::Sleeper;
use crate::sys::listener::{Listener, Notification};

/// The thread that blocks on one listener and answers all that it can without waiting.
pub(crate) struct Supervisor {
    switch: Arc<StopSwitch>,
    /// Disconnects when the thread is done.
    done: Receiver<()>,
}

/// How another thread makes a receiver stop.
#[derive(Default)]
struct StopSwitch {
    stopping: AtomicBool,
    sleeper: Sleeper,
}

impl Supervisor {
    /// Starts serving. Handlers get the rights of the calling thread.
    pub(crate) fn start(
        listener: Listener,
        router: Arc<Router>,
        control: Control,
    ) -> io::Result<Self> {
        let (switch, (alive, done)) = (Arc::<StopSwitch>::default(), mpsc::channel());
        let theirs = switch.clone();
        std::thread::Builder::new().name("sbx-receiver".into()).spawn(move || {
            let listener = Arc::new(listener);
            if let Err(error) = receive_all(&listener, &router, &control, &theirs) {
                control.end(Ending::new(
                    Reason::Failure,
                    format!("cannot serve the guest's calls: {error}"),
                ));
            }
            drop((listener, router, control, alive));
        })?;
        Ok(Self { switch, done })
    }

    pub(crate) fn is_done(&self) -> bool {
        self.done.try_recv() == Err(mpsc::TryRecvError::Disconnected)
    }

    /// Stops serving. A thread that is stuck in a handler is left behind.
    pub(crate) fn stop(self) {
        self.switch.stopping.store(true, SeqCst);
        // Since Linux 6.11 the thread has woken by itself, as the last guest is gone.
        for _ in 0..1000 {
            self.switch.sleeper.interrupt();
            if self.done.recv_timeout(Duration::from_millis(1))
                != Err(mpsc::RecvTimeoutError::Timeout)
            {
                return;
            }
        }
    }
}

fn receive_all(
    listener: &Arc<Listener>,
    router: &Arc<Router>,
    control: &Control,
    switch: &StopSwitch,
) -> io::Result<()> {
    let receive = || loop {
        if switch.stopping.load(SeqCst) {
            return Ok(None);
        }
        match switch.sleeper.sleep(|| listener.receive()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && listener.is_deserted() => {
                return Ok(None);
            }
            Err(error)
                if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::Interrupted) => {
            }
            received => return received.map(Some),
        }
    };
    let mut next = receive()?;
    if next.is_none() {
        return Ok(());
    }
    let (runtime, mut is_running) =
        (router.with_reactor(|reactor| Ok(reactor.handle().clone()))?, false);
    let (_context, metrics) = (runtime.enter(), runtime.metrics());
    let (source, mut spare) = (Source::Listener(listener.clone()), None);
    // Room for one call's future. It is used again, unless the future waits and takes it along to tokio.
    let mut room = Box::pin(None);
    while let Some(mut notification) = next {
        let is_answered = match control.mode() {
            Mode::OnDemand => on_demand::prepare(listener, router, control, &notification),
            _ => serve_tracker(listener, control, &mut notification),
        };
        if !is_answered {
            let call = Call::new(spare.take(), notification, &source, control, router);
            room.set(Some(answer(router.clone(), call.for_handler(0))));
            // No waker is needed: tokio polls a waiting future again as soon as it has it.
            let context = &mut Context::from_waker(Waker::noop());
            if room.as_mut().as_pin_mut().is_some_and(|future| future.poll(context).is_ready()) {
                room.set(None);
                spare = Some(call);
            } else {
                let mut waiting = std::mem::replace(&mut room, Box::pin(None));
                runtime.spawn(async move { Some(waiting.as_mut().as_pin_mut()?.await) });
            }
        }
        // This also catches a task that a handler spawned on the side.
        if !is_running && metrics.num_alive_tasks() > 0 {
            router.with_reactor(|reactor| reactor.run("sbx-handlers"))?;
            is_running = true;
        }
        next = receive()?;
    }
    Ok(())
}

/// Takes the tracker's mark off `notification`. Returns true if the call was made only to fetch a descriptor for
/// a thread that the tracker holds, and has been answered with that.
fn serve_tracker(listener: &Listener, control: &Control, notification: &mut Notification) -> bool {
    if Mark::of(notification.call.instruction).is_none() {
        return false;
    }
    notification.call = notification.call.unmarked();
    let Some(installer) = control.thread(notification.tid).take_incoming() else { return false };
    // This fails only if the thread has been killed.
    let _ = listener.reply(notification.id, Some(installer.run(listener, notification.id)));
    true
}
