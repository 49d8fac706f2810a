//! Serving a listener.

mod foreign;
mod monitor;
mod reactor;
mod router;
mod waiting;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

pub use foreign::serve;
pub(crate) use monitor::Monitor;
pub(crate) use reactor::Reactor;
pub(crate) use router::{Router, Slots};
pub(crate) use waiting::attend;

use crate::handler::Source;
use crate::sys::interrupt::Sleeper;
use crate::sys::listener::Listener;
use crate::{Call, Control, Ending, Reason};

/// The thread that blocks on one listener and answers all that it can without waiting.
pub(crate) struct Supervisor {
    shared: Arc<Shared>,
    /// Disconnects when the thread is done.
    done: Receiver<()>,
}

#[derive(Default)]
struct Shared {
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
        let (shared, (alive, done)) = (Arc::<Shared>::default(), mpsc::channel());
        let theirs = shared.clone();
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
        Ok(Self { shared, done })
    }

    pub(crate) fn is_done(&self) -> bool {
        self.done.try_recv() == Err(mpsc::TryRecvError::Disconnected)
    }

    /// Stops serving. A thread that is stuck in a handler is left behind.
    pub(crate) fn stop(self) {
        self.shared.stopping.store(true, SeqCst);
        // Since Linux 6.11 the thread has woken by itself, as the last guest is gone.
        for _ in 0..1000 {
            self.shared.sleeper.interrupt();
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
    shared: &Shared,
) -> io::Result<()> {
    let receive = || loop {
        if shared.stopping.load(SeqCst) {
            return Ok(None);
        }
        match shared.sleeper.sleep(|| listener.receive()) {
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
    let (source, mut slots, mut spare) = (Source::Kernel(listener.clone()), Slots::default(), None);
    while let Some(notification) = next {
        let call = Call::new(spare.take(), notification, &source, control);
        match router.advance(&call, &mut slots, 0) {
            Err(waiting) => drop(runtime.spawn(attend(router.clone(), call, waiting))),
            Ok(_) => spare = Some(call),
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
