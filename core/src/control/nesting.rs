//! Sandboxes within sandboxes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::{Control, Ending, Reason, Table};
use crate::lock;

/// Keeps a sandbox among its parent's, and leaves its CPU time there.
pub(crate) struct Membership {
    parent: Control,
    child: Control,
}

impl Control {
    pub(crate) fn adopt(&self, child: &Self) -> Membership {
        lock(&self.0.nested).push(child.clone());
        if self.0.end.killing.load(SeqCst) {
            child.end_with_parent();
        }
        Membership { parent: self.clone(), child: child.clone() }
    }

    pub(super) fn nested(&self) -> Vec<Self> {
        lock(&self.0.nested).clone()
    }

    pub(super) fn end_with_parent(&self) {
        self.end(Ending::new(Reason::Request, "its parent has ended"));
        // A thread of the parent's may not signal these guests, so their own tracker does it too.
        self.interrupt([]);
    }

    /// Folds this sandbox's table, and those of all within it, into `total`. A sandbox that cannot be measured
    /// is ended, since a limit may rest on the figure.
    pub(super) fn gather<T>(
        &self,
        mut total: T,
        add: &dyn Fn(&mut T, &mut Table) -> io::Result<()>,
    ) -> T {
        let nested = lock(&self.0.nested);
        let added = add(&mut total, &mut lock(&self.0.table));
        let total = nested.iter().fold(total, |total, nested| nested.gather(total, add));
        drop(nested);
        if let Err(error) = added {
            self.end(Ending::new(Reason::Failure, format!("cannot list the processes: {error}")));
        }
        total
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let mut nested = lock(&self.parent.0.nested);
        nested.retain(|nested| !Arc::ptr_eq(&nested.0, &self.child.0));
        let used = self.child.cpu_time();
        lock(&self.parent.0.table).cpu_of_the_dead += used;
    }
}
