//! Work that a handler needs done with more rights than the guest has.

use super::{Error, Result};
use crate::control::Control;

impl Control {
    /// Runs `work` with the embedding program's rights, not the guest's, on a tokio runtime that
    /// lasts as long as the sandbox. Dropping the returned future cancels it.
    pub fn unconfined<F>(&self, work: F) -> impl Future<Output = Result<F::Output>> + Send + use<F>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        struct Abort<T>(tokio::task::JoinHandle<T>);
        impl<T> Drop for Abort<T> {
            fn drop(&mut self) {
                self.0.abort();
            }
        }
        let task = self.0.monitor.runtime().map(|runtime| Abort(runtime.spawn(work)));
        async move { (&mut task?.0).await.map_err(Error::failure) }
    }
}
