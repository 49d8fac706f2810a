//! Waiting in a way that the guest's signals can interrupt.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::Notify;

use super::{Call, Error, Result};
use crate::errno::Errno;
use crate::sys::interrupt::{self, Sleeper};

#[derive(Default)]
pub(super) struct SignalWait {
    waiters: AtomicUsize,
    arrived: Notify,
}

/// Waits that behave like the kernel's. Any other wait goes on through the signals that a guest
/// catches, as a slow disk would, and only a fatal or stopping signal cancels it.
impl Call {
    /// Completes when the guest's thread has a signal to take. Give up then, and return
    /// [`Error::interrupted`].
    pub async fn signalled(&self) {
        struct Waiter<'a>(&'a AtomicUsize);
        impl Drop for Waiter<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, SeqCst);
            }
        }
        let signals = &self.inner.signals;
        signals.waiters.fetch_add(1, SeqCst);
        let _waiter = Waiter(&signals.waiters);
        signals.arrived.notified().await;
    }

    /// Runs `work`, which may block in a system call, on a thread of its own with the guest's rights.
    ///
    /// If the guest is signalled or killed, that system call fails with `EINTR`. `work` must then
    /// return `EINTR` and not try again, and the result is [`Error::interrupted`].
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Errno> + Send + 'static,
    ) -> Result<T> {
        let worker = Cancel(Arc::default());
        let shared = worker.0.clone();
        let mut thread = tokio::task::spawn_blocking(move || {
            shared
                .sleeper
                .sleep(|| if shared.cancelled.load(SeqCst) { Err(Errno::EINTR) } else { work() })
        });
        let joined = tokio::select! {
            biased;
            joined = &mut thread => joined,
            // The work may still succeed, and then its effect must not be lost.
            () = self.signalled() => loop {
                worker.0.sleeper.interrupt();
                if let Ok(joined) = tokio::time::timeout(Duration::from_millis(1), &mut thread).await {
                    break joined;
                }
            },
        };
        joined
            .map_err(Error::failure)?
            .map_err(|e| if e == Errno::EINTR { Error::interrupted() } else { e.into() })
    }

    pub(crate) fn is_interruptible(&self) -> bool {
        self.inner.signals.waiters.load(SeqCst) > 0
    }

    pub(crate) fn announce_signal(&self) {
        self.inner.signals.arrived.notify_waiters();
    }
}

#[derive(Default)]
struct Worker {
    sleeper: Sleeper,
    cancelled: AtomicBool,
}

/// Frees the worker's thread when the future that waits for it is dropped.
struct Cancel(Arc<Worker>);

impl Drop for Cancel {
    fn drop(&mut self) {
        self.0.cancelled.store(true, SeqCst);
        interrupt::repeat_while(|| self.0.sleeper.interrupt());
    }
}
