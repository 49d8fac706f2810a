//! Watching over a call whose handler waits.
//!
//! The kernel says nothing when a waiting thread is signalled, so this looks, less and less
//! often as the wait goes on.

use std::time::{Duration, Instant};

use super::Router;
use crate::handler::{Call, Error};
use crate::procfs;

const SHORTEST_NAP: Duration = Duration::from_millis(1);
const LONGEST_NAP: Duration = Duration::from_millis(50);

/// Completes when the handlers should be waited for no longer: the guest has ended, it has a signal that
/// stops or kills it, or a deadline has passed.
pub(super) async fn reason_to_give_up(router: &Router, call: &Call) -> Error {
    let began = Instant::now();
    let (mut turn, mut waiting_since, mut unclaimed_since) = (call.turn(), began, None);
    loop {
        let nap = (began.elapsed() / 8).clamp(SHORTEST_NAP, LONGEST_NAP);
        let _ = tokio::time::timeout(nap, call.thread().ended()).await;
        let signals = Signals::of(call.thread().id()).unwrap_or_default();
        if let Err(error) = call.verify() {
            return error;
        }
        // The kernel offers a process's signal to its first thread. Another thread takes it only
        // when it has plainly been left lying.
        unclaimed_since =
            (signals.shared != 0).then(|| unclaimed_since.unwrap_or_else(Instant::now));
        let takes_shared = call.thread().id() == call.process().id()
            || unclaimed_since.is_some_and(|since| since.elapsed() > 2 * LONGEST_NAP);
        let due = signals.own | if takes_shared { signals.shared } else { 0 };
        if std::mem::replace(&mut turn, call.turn()) != turn || call.is_interruptible() {
            waiting_since = Instant::now();
        }
        let deadline = router.handlers[turn.0].interests.deadline;
        if call.is_interruptible() {
            if due != 0 {
                call.announce_signal();
            }
        // A call that has been made must not start again, so its handler may finish.
        } else if due & !signals.caught != 0 && !call.was_injected() {
            return Error::interrupted();
        } else if waiting_since.elapsed() >= deadline {
            return Error::failure(format!("no answer within {deadline:?}"));
        }
    }
}

/// The pending signals that would have an effect on a thread, as bit masks.
#[derive(Default)]
struct Signals {
    own: u64,
    shared: u64,
    caught: u64,
}

impl Signals {
    fn of(tid: u32) -> Option<Self> {
        let status = procfs::read(tid, "status")?;
        let mask = |key| u64::from_str_radix(procfs::field(&status, key)?, 16).ok();
        let harmless: u64 = [libc::SIGCHLD, libc::SIGCONT, libc::SIGURG, libc::SIGWINCH]
            .map(|s| 1 << (s - 1))
            .iter()
            .sum();
        let caught = mask("SigCgt")?;
        let effective = !(mask("SigBlk")? | mask("SigIgn")? | (harmless & !caught));
        Some(Self { own: mask("SigPnd")? & effective, shared: mask("ShdPnd")? & effective, caught })
    }
}
