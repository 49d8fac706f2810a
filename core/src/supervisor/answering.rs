//! The whole life of one call, as a future that the receiver, the tracker or tokio polls.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use super::Router;
use super::waiting::reason_to_give_up;
use crate::handler::{Call, Conclusion, Source, Verdict};

/// Takes `call` through its handlers, and answers the guest. It allocates nothing unless a handler waits.
pub(crate) fn answer(router: Arc<Router>, call: Call) -> impl Future<Output = Conclusion> + Send {
    let mut answering = Answering { router, call, has_waited: false, is_answered: false };
    async move {
        let conclusion = answering.decide().await;
        answering.finish(conclusion)
    }
}

struct Answering {
    router: Arc<Router>,
    call: Call,
    has_waited: bool,
    is_answered: bool,
}

impl Answering {
    async fn decide(&mut self) -> Conclusion {
        let Self { router, call, has_waited, .. } = self;
        let (mut deciding, mut watchdog) = (pin!(router.decide(call, 0)), None);
        poll_fn(|context| {
            if let Poll::Ready(conclusion) = deciding.as_mut().poll(context) {
                return Poll::Ready(conclusion);
            }
            if !std::mem::replace(has_waited, true) {
                call.thread().count_waits(1);
            }
            // A thread that is in the kernel takes its signals as it would unconfined, and has no deadline.
            if call.is_in_kernel() {
                watchdog = None;
                return Poll::Pending;
            }
            let watchdog =
                watchdog.get_or_insert_with(|| Box::pin(reason_to_give_up(router, call)));
            let give_up = |error| router.conclude(call, Some(call.turn().0), Err(error));
            watchdog.as_mut().poll(context).map(give_up)
        })
        .await
    }

    /// Answers the guest, and returns what really became of the call.
    fn finish(&mut self, mut conclusion: Conclusion) -> Conclusion {
        self.is_answered = true;
        self.call.unpin();
        if let (None, Source::Fake(fake)) = (conclusion.raw, self.call.source()) {
            conclusion.raw = fake.make(&self.call);
        }
        if !self.call.reply(conclusion.raw) && conclusion.verdict != Verdict::Killed {
            conclusion.verdict = Verdict::Abandoned;
        }
        tracing::trace!(call = ?self.call, verdict = ?conclusion.verdict, "answered");
        self.router.tell(&self.call, 0, conclusion);
        self.call.release();
        conclusion
    }
}

/// Handlers learn of a call that the sandbox's end cut short, too.
impl Drop for Answering {
    fn drop(&mut self) {
        if !self.is_answered {
            self.finish(Conclusion::new(Some(self.call.turn().0), Verdict::Abandoned));
        }
        if self.has_waited {
            self.call.thread().count_waits(-1);
        }
    }
}
