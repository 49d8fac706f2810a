//! Leaving work for the tracker's thread, which is the only one that may use ptrace on the guests.

use std::any::Any;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::Receiver;

use super::{Control, Seizing, TrackerRequest};
use crate::lock;
use crate::sys::interrupt::{self, Sleeper};

/// Work for the tracker to do in a frozen sandbox. The argument is the tracker itself, whose type this
/// module does not know.
pub(crate) type FreezeJob = Box<dyn FnOnce(&mut dyn Any) + Send>;

/// What other threads have asked of the tracker.
#[derive(Default)]
pub(crate) struct Mailbox {
    /// The id of the tracker's thread, or 0 if that is not running.
    pub(crate) tracker_tid: AtomicU32,
    /// Where the tracker blocks, and can be woken.
    pub(crate) sleeper: Sleeper,
    /// How many [`Pause`](super::Pause) guards exist.
    pub(crate) pauses: AtomicUsize,
    /// The threads to interrupt. Even an empty list makes the tracker look at the rest of the mailbox.
    pub(crate) pending_interrupts: Mutex<Option<Vec<u32>>>,
    /// What handlers want done with the calls that the tracker holds.
    pub(crate) calls: Mutex<Vec<TrackerRequest>>,
    /// The jobs of each caller of [`Control::freeze`]. The tracker does nothing else until that caller drops
    /// its sender. This is `None` if the sandbox cannot be frozen.
    pub(crate) freezes: Mutex<Option<Vec<Receiver<FreezeJob>>>>,
    /// Whether [`Control::track_all`] is in force, so that no task may be let go.
    pub(crate) tracks_all: AtomicBool,
    pub(crate) seizing: Mutex<Option<Seizing>>,
}

impl Control {
    /// Has the tracker bring each of `tids` to a stop, and returns once it has asked the kernel to.
    pub(crate) fn interrupt(&self, tids: impl IntoIterator<Item = u32>) {
        if self.has_tracker() {
            lock(&self.0.mailbox.pending_interrupts).get_or_insert_default().extend(tids);
            // A handler's `event` runs on the tracker, which cannot wait for itself.
            let nobody = [0, nix::unistd::gettid().as_raw() as u32];
            interrupt::repeat_while(|| {
                let is_due = !nobody.contains(&self.0.mailbox.tracker_tid.load(SeqCst))
                    && lock(&self.0.mailbox.pending_interrupts).is_some();
                if is_due {
                    self.0.mailbox.sleeper.interrupt();
                    self.unblock_seize();
                }
                is_due
            });
        }
    }

    /// Leaves `request` for the tracker, and wakes it if it sleeps.
    pub(crate) fn ask_tracker(&self, request: TrackerRequest) {
        lock(&self.0.mailbox.calls).push(request);
        // A tracker that is awake looks at the list before it sleeps again.
        self.0.mailbox.sleeper.wake_while(|| !lock(&self.0.mailbox.calls).is_empty());
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::control::Mode;

    #[test]
    fn an_interrupt_waits_for_a_busy_tracker() {
        let control = Control::new(Mode::Traced, Vec::new());
        control.0.mailbox.tracker_tid.store(u32::MAX, SeqCst);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(Duration::from_millis(20));
                while lock(&control.0.mailbox.pending_interrupts).take().is_none() {}
            });
            control.interrupt([1]);
            assert_eq!(*lock(&control.0.mailbox.pending_interrupts), None);
        });
    }
}
