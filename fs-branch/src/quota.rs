//! A budget of bytes, shared by a branch and its scratch folders.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::io::Errno;

/// What a name costs, whatever it leads to.
pub(crate) const ENTRY_COST: u64 = 1024;
pub(crate) const BLOCK: u64 = 4096;

#[derive(Debug, Default)]
pub(crate) struct Quota {
    pub(crate) limit: Option<u64>,
    /// What the parent branch had used for metadata, which is not this one's to pay for.
    inherited: u64,
    /// The parent's layers. Their files cost nothing, and so removing one gives nothing back.
    lent_layers: HashSet<u64>,
    used: AtomicU64,
    /// The removed files that the kernel has not let go of yet.
    pub(crate) orphans: AtomicU64,
}

/// Room for work that is under way. Charge what it really took before dropping this.
pub(crate) struct Reservation<'a>(&'a Quota, u64);

impl Quota {
    pub(crate) fn new(limit: Option<u64>, inherited: u64, lent_layers: HashSet<u64>) -> Self {
        Self { limit, inherited, lent_layers, ..Self::default() }
    }

    pub(crate) fn counts(&self, layer: u64) -> bool {
        !self.lent_layers.contains(&layer)
    }

    pub(crate) fn used(&self) -> u64 {
        self.used.load(SeqCst).saturating_sub(self.inherited)
    }

    pub(crate) fn free(&self) -> u64 {
        self.limit.map_or(u64::MAX, |limit| limit.saturating_sub(self.used()))
    }

    pub(crate) fn adjust(&self, before: u64, after: u64) {
        self.used.fetch_add(after.wrapping_sub(before), SeqCst);
    }

    pub(crate) fn reserve(&self, bytes: u64) -> io::Result<Reservation<'_>> {
        let Some(limit) = self.limit.filter(|_| bytes > 0) else { return Ok(Reservation(self, 0)) };
        let most = limit.saturating_add(self.inherited);
        self.used
            .fetch_update(SeqCst, SeqCst, |used| used.checked_add(bytes).filter(|sum| *sum <= most))
            .map_err(|_| Errno::NOSPC)?;
        Ok(Reservation(self, bytes))
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.0.adjust(self.1, 0);
    }
}
