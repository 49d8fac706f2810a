//! A tokio runtime that has no thread until it has work.

use std::io;
use std::sync::mpsc;
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;

/// Each sandbox has its own, so that its threads have that sandbox's rights and no other's.
pub(crate) struct Reactor {
    handle: Handle,
    idle: Option<Runtime>,
    /// Dropping the sender stops the thread, and the receiver disconnects when it has stopped.
    running: Option<(oneshot::Sender<()>, mpsc::Receiver<()>)>,
}

impl Reactor {
    /// One blocked call must delay no other, and each guest thread can be in one.
    const MAX_BLOCKING_THREADS: usize = 1 << 16;

    pub(crate) fn new() -> io::Result<Self> {
        let runtime = Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(Self::MAX_BLOCKING_THREADS)
            .thread_name("sbx-blocking")
            .build()?;
        Ok(Self { handle: runtime.handle().clone(), idle: Some(runtime), running: None })
    }

    pub(crate) fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Starts the thread, with the rights of the calling one.
    pub(crate) fn run(&mut self, name: &str) -> io::Result<()> {
        let Some(runtime) = self.idle.take() else { return Ok(()) };
        let ((stop, stopped), (alive, done)) = (oneshot::channel(), mpsc::channel());
        std::thread::Builder::new().name(name.into()).spawn(move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_timeout(Duration::from_millis(100));
            drop(alive);
        })?;
        self.running = Some((stop, done));
        Ok(())
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        if let Some(runtime) = self.idle.take() {
            runtime.shutdown_background();
        }
        if let Some((stop, done)) = self.running.take() {
            drop(stop);
            let _ = done.recv_timeout(Duration::from_millis(500));
        }
    }
}
