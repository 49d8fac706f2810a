//! Attending to a call whose handler waits.
//!
//! The kernel says nothing when a waiting thread is signalled, so this looks, less and less
//! often as the wait goes on.

use std::future::poll_fn;
use std::ops::ControlFlow::Break;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::router::{Router, Slots, Waiting};
use crate::handler::Failure;
use crate::{Call, Error, Verdict, procfs};

const SHORTEST_NAP: Duration = Duration::from_millis(1);
const LONGEST_NAP: Duration = Duration::from_millis(50);

/// Takes `call` from its first wait to its answer.
pub(crate) fn attend(
    router: Arc<Router>,
    call: Call,
    waiting: Waiting,
) -> impl Future<Output = Verdict> + Send {
    call.thread().count_waits(1);
    let mut pending = Pending { router, call, waiting, answered: false };
    async move { pending.complete().await }
}

struct Pending {
    router: Arc<Router>,
    call: Call,
    waiting: Waiting,
    answered: bool,
}

impl Pending {
    async fn complete(&mut self) -> Verdict {
        let Self { router, call, waiting, answered } = self;
        let verdict = loop {
            let deadline = router.handlers[waiting.handler].interests.deadline;
            let result = tokio::select! {
                biased;
                result = poll_fn(|context| waiting.slot.poll(context)) => result,
                error = until_hopeless(call, deadline) => Err(error),
            };
            waiting.slot.cancel();
            if let Break(verdict) =
                router.settle(call, waiting.handler, waiting.is_emulation, result)
            {
                break verdict;
            }
            match router.advance(call, &mut Slots::default(), waiting.handler + 1) {
                Ok(verdict) => break verdict,
                Err(next) => *waiting = next,
            }
        };
        *answered = true;
        verdict
    }
}

/// Handlers learn of a call that the sandbox's end cut short, too.
impl Drop for Pending {
    fn drop(&mut self) {
        if !self.answered {
            self.waiting.slot.cancel();
            let _ = self.router.settle(
                &self.call,
                self.waiting.handler,
                true,
                Err(Error(Failure::Abandoned)),
            );
        }
        self.call.thread().count_waits(-1);
    }
}

/// Completes when the handler's future should be dropped.
async fn until_hopeless(call: &Call, deadline: Duration) -> Error {
    let began = Instant::now();
    let (mut patient_since, mut unclaimed_since) = (began, None);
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
        if call.is_interruptible() {
            patient_since = Instant::now();
            if due != 0 {
                call.announce_signal();
            }
        } else if due & !signals.caught != 0 {
            return Error::interrupted();
        } else if patient_since.elapsed() >= deadline {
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
