//! How far a call has come, and what its handlers have left for those after them.

use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, MutexGuard};

use super::{Call, Conclusion, Emulation, Result, Slot};
use crate::lock;

/// Values that handlers share, each with the version of the call that it was made from.
type Values = Vec<(usize, Arc<dyn Any + Send + Sync>)>;

#[derive(Default)]
pub(super) struct Progress {
    /// The handler that is being waited for.
    current: usize,
    /// Goes up each time a handler gets the call, so that each has its whole deadline.
    turn: u64,
    /// Whether an emulation is running.
    pub(super) is_emulating: bool,
    /// For each rewrite so far, the handler that made it and the arguments before it. A call's *version*
    /// is the number of its rewrites.
    rewrites: Vec<(usize, [u64; 6])>,
    /// The version that handlers see. It is an earlier one only while they are told the outcome.
    shown: usize,
    shared: Values,
    pinned: Values,
    emulations: Vec<(usize, Emulation)>,
    /// The handlers that are waiting in `inject`, outermost first.
    pub(super) injecting: Vec<usize>,
    /// The handler whose `inject` returned last, and what came of it.
    pub(super) injected: Option<(usize, Conclusion)>,
    /// The handlers from this position on have been told the outcome.
    told_from: Option<usize>,
    /// Room for each handler's future, kept from call to call.
    slots: Vec<Option<Box<dyn Slot>>>,
}

/// What a call goes back to when an `inject` has returned.
pub(super) struct Savepoint {
    args: [u64; 6],
    rewrites: usize,
    shared: usize,
}

impl Call {
    /// This call's one `T`, which `make` makes for the first handler that asks. With it, handlers that
    /// know nothing of each other judge the same values. It counts as a look at guest memory, and lasts
    /// through [`answered`](crate::Handler::answered). After a rewrite, later handlers get a new one.
    pub fn shared<T: Any + Send + Sync>(&self, make: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        self.keep(|progress| &mut progress.shared, make)
    }

    /// Like [`shared`](Self::shared), for a `T` that holds descriptors. It is dropped before the guest is
    /// answered, so that a file or a port is free as soon as the guest closes it.
    pub fn pinned<T: Any + Send + Sync>(&self, make: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        self.keep(|progress| &mut progress.pinned, make)
    }

    fn keep<T: Any + Send + Sync>(
        &self,
        place: fn(&mut Progress) -> &mut Values,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<Arc<T>> {
        self.note_look();
        let mut progress = self.progress();
        let version = progress.shown;
        let mut current = place(&mut progress).iter().filter(|(own, _)| *own == version);
        if let Some(made) = current.find_map(|(_, any)| any.clone().downcast().ok()) {
            return Ok(made);
        }
        drop(progress);
        let made = Arc::new(make()?);
        place(&mut self.progress()).push((version, made.clone()));
        Ok(made)
    }

    pub(super) fn progress(&self) -> MutexGuard<'_, Progress> {
        lock(&self.inner.progress)
    }

    /// Starts the turn of `handler`, or of its emulation.
    pub(crate) fn begin_turn(&self, handler: usize, is_emulating: bool) {
        self.inner.looked.store(false, Relaxed);
        let mut progress = self.progress();
        (progress.current, progress.is_emulating) = (handler, is_emulating);
        progress.turn += 1;
    }

    /// The handler that is being waited for, and a number that changes with each turn.
    pub(crate) fn turn(&self) -> (usize, u64) {
        let progress = self.progress();
        (progress.current, progress.turn)
    }

    pub(crate) fn take_slot(&self, handler: usize) -> Option<Box<dyn Slot>> {
        self.progress().slots.get_mut(handler)?.take()
    }

    /// Keeps `handler`'s slot for the next call, and returns what came of its last `inject`, if it made one.
    pub(crate) fn end_turn(&self, handler: usize, slot: Box<dyn Slot>) -> Option<Conclusion> {
        let mut progress = self.progress();
        if progress.slots.len() <= handler {
            progress.slots.resize_with(handler + 1, || None);
        }
        progress.slots[handler] = Some(slot);
        progress.injected.filter(|(own, _)| *own == handler).map(|(_, conclusion)| conclusion)
    }

    /// Gives the call new arguments. What was pinned or deferred for the old ones has not been judged for these.
    pub(crate) fn rewrite(&self, author: usize, args: [u64; 6]) {
        self.unpin();
        let mut progress = self.progress();
        progress.rewrites.push((author, self.raw().args));
        progress.shown = progress.rewrites.len();
        self.load_args(args);
    }

    pub(crate) fn is_rewritten(&self) -> bool {
        self.raw().args != self.original().args
    }

    pub(crate) fn defer(&self, handler: usize, emulation: Emulation) {
        self.progress().emulations.push((handler, emulation));
    }

    /// The emulation that is next in line. Fallbacks come last, and only if they are `due`.
    pub(crate) fn take_emulation(&self, fallbacks_are_due: bool) -> Option<(usize, Emulation)> {
        let emulations = &mut self.progress().emulations;
        let next = emulations.iter().rposition(|(_, emulation)| !emulation.is_fallback);
        let next = next.or(emulations.len().checked_sub(1).filter(|_| fallbacks_are_due))?;
        Some(emulations.remove(next))
    }

    /// Closes what handlers have pinned.
    pub(crate) fn unpin(&self) {
        let mut progress = self.progress();
        progress.emulations.clear();
        progress.pinned.clear();
    }

    pub(super) fn savepoint(&self) -> Savepoint {
        let mut progress = self.progress();
        progress.told_from = None;
        Savepoint {
            args: self.raw().args,
            rewrites: progress.rewrites.len(),
            shared: progress.shared.len(),
        }
    }

    /// Undoes what the handlers within an `inject` have done to the call, and forgets the memory that was
    /// read, which the call may have changed.
    pub(super) fn roll_back(&self, savepoint: &Savepoint) {
        self.unpin();
        lock(&self.inner.snapshot).clear();
        let mut progress = self.progress();
        progress.rewrites.truncate(savepoint.rewrites);
        progress.shared.truncate(savepoint.shared);
        progress.shown = savepoint.rewrites;
        self.load_args(savepoint.args);
    }

    /// The handlers from `from` on are about to be told the outcome. Returns the position before which to stop,
    /// if the later ones have been told already.
    pub(crate) fn begin_telling(&self, from: usize) -> Option<usize> {
        self.progress().told_from.replace(from)
    }

    /// Shows the call as `handler` was asked about it. `latest` are the arguments after all rewrites.
    pub(crate) fn show_as_given_to(&self, handler: usize, latest: [u64; 6]) {
        let mut progress = self.progress();
        let version = progress.rewrites.iter().take_while(|(author, _)| *author < handler).count();
        progress.shown = version;
        self.load_args(progress.rewrites.get(version).map_or(latest, |(_, before)| *before));
    }

    /// Whether an `inject` has returned.
    pub(crate) fn was_injected(&self) -> bool {
        let progress = self.progress();
        progress.injected.is_some_and(|(handler, _)| !progress.injecting.contains(&handler))
    }

    pub(crate) fn has_versions(&self) -> bool {
        !self.progress().rewrites.is_empty()
    }

    /// Drops all that handlers have left.
    pub(crate) fn release(&self) {
        let mut progress = self.progress();
        progress.emulations.clear();
        progress.pinned.clear();
        progress.shared.clear();
        progress.rewrites.clear();
        (progress.shown, progress.injected, progress.told_from) = (0, None, None);
    }
}
