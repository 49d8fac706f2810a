//! Remembering that a program was asked to end. It may catch the signal and exit with 0, with its work half done.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use sbx_core::lock;

/// An interactive program takes Ctrl-C and goes on. One that ends within this time was ended by it.
const CTRL_C_TIME: Duration = Duration::from_secs(2);

/// The requests to end that one program has had.
#[derive(Default)]
pub(super) struct Interruptions {
    was_signalled: AtomicBool,
    last_ctrl_c: Mutex<Option<Instant>>,
}

impl Interruptions {
    /// Call it before the signal is sent.
    pub(super) fn note_signal(&self, signal: i32) {
        if matches!(signal, libc::SIGHUP | libc::SIGINT | libc::SIGQUIT | libc::SIGTERM) {
            self.was_signalled.store(true, SeqCst);
        }
    }

    pub(super) fn note_ctrl_c(&self) {
        *lock(&self.last_ctrl_c) = Some(Instant::now());
    }

    /// Whether they explain an end at the time `end`.
    pub(super) fn explain(&self, end: Instant) -> bool {
        self.was_signalled.load(SeqCst)
            || lock(&self.last_ctrl_c).is_some_and(|typed| end < typed + CTRL_C_TIME)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ctrl_c_explains_only_an_end_that_follows_it_closely() {
        let (interruptions, now) = (Interruptions::default(), Instant::now());
        interruptions.note_signal(libc::SIGWINCH);
        assert!(!interruptions.explain(now));
        interruptions.note_ctrl_c();
        assert!(interruptions.explain(now));
        assert!(!interruptions.explain(Instant::now() + CTRL_C_TIME));
    }
}
