//! Holding a sandbox still.

use std::sync::atomic::Ordering::SeqCst;

use super::{Control, Demand, Mode};
use crate::{lock, procfs};

impl Control {
    /// Holds every thread still until the guard is dropped. The guests can neither see nor undo it.
    pub fn pause(&self) -> Pause {
        self.pause_threads(false)
    }

    /// Like [`pause`](Self::pause), but lets sleeping threads sleep on, and run if they wake. That is
    /// gentler: to hold a sleeper, the kernel must interrupt and restart its call.
    pub fn pause_running(&self) -> Pause {
        self.pause_threads(true)
    }

    fn pause_threads(&self, only_running: bool) -> Pause {
        self.0.mailbox.pauses.fetch_add(1, SeqCst);
        if self.0.mode == Mode::OnDemand {
            // If the tracker is late, it still meets the demand.
            let _ = self.demand(Demand::Pause { only_running });
        } else {
            let mut tids: Vec<u32> = lock(&self.0.table).threads.keys().copied().collect();
            tids.retain(|tid| !only_running || procfs::may_be_running(*tid));
            self.interrupt(tids);
        }
        Pause {
            sandbox: self.clone(),
            _nested: self
                .nested()
                .iter()
                .map(|nested| nested.pause_threads(only_running))
                .collect(),
        }
    }
}

/// Keeps a sandbox paused. It runs again when the last guard is dropped.
#[derive(Debug)]
#[must_use = "the sandbox runs again when this is dropped"]
pub struct Pause {
    sandbox: Control,
    _nested: Vec<Pause>,
}

impl Drop for Pause {
    fn drop(&mut self) {
        if self.sandbox.0.mailbox.pauses.fetch_sub(1, SeqCst) == 1 {
            self.sandbox.interrupt([]);
        }
    }
}
