//! Taking one call through the handlers that asked for it, and answering it.

use std::io;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};

use super::Reactor;
use crate::arch::RawCall;
use crate::control::Mode;
use crate::filter::{Chain, Ruling, Test, all_hold};
use crate::handler::{Failure, Slot, Source};
use crate::lock;
use crate::tracker::ERESTARTSYS;
use crate::{
    Answer, AnyHandler, Call, Ending, Errno, Error, Outcome, Reason, Result, Verdict, procfs,
};

pub(crate) struct Router {
    pub(crate) handlers: Vec<AnyHandler>,
    /// For each call number, the interested handlers in order, each with one of its conditions.
    routes: Vec<Vec<(usize, Vec<Test>)>>,
    rulings: Vec<Chain<Ruling>>,
    kill_on_violation: bool,
    /// Where futures wait, whichever listener their calls came from.
    reactor: Mutex<Option<Reactor>>,
}

/// A spare slot for each handler.
#[derive(Default)]
pub(crate) struct Slots(Vec<Option<Box<dyn Slot>>>);

/// A handler whose future was not ready.
pub(crate) struct Waiting {
    pub(super) handler: usize,
    pub(super) slot: Box<dyn Slot>,
    pub(super) is_emulation: bool,
}

impl Router {
    pub(crate) fn new(
        handlers: Vec<AnyHandler>,
        rulings: Vec<Chain<Ruling>>,
        kill_on_violation: bool,
    ) -> Self {
        let mut routes = vec![Vec::new(); rulings.len()];
        for (index, handler) in handlers.iter().enumerate() {
            for (call, tests) in handler.interests.entries() {
                routes[call.0 as usize].push((index, tests.to_vec()));
            }
        }
        Self { handlers, routes, rulings, kill_on_violation, reactor: Mutex::default() }
    }

    pub(super) fn with_reactor<T>(
        &self,
        work: impl FnOnce(&mut Reactor) -> io::Result<T>,
    ) -> io::Result<T> {
        match &mut *lock(&self.reactor) {
            Some(reactor) => work(reactor),
            none => work(none.insert(Reactor::new()?)),
        }
    }

    /// Drops the futures that still wait.
    pub(crate) fn stop_waiting(&self) {
        let reactor = lock(&self.reactor).take();
        drop(reactor);
    }

    /// Whether the filter sends `call` to the listener, given that the call did not fail at once.
    pub(crate) fn intercepts(&self, call: &RawCall) -> bool {
        self.next_handler(call, 0).is_some() || self.ruling(call) != Ruling::Allow
    }

    fn ruling(&self, call: &RawCall) -> Ruling {
        self.rulings
            .get(call.number as usize)
            .map_or(Ruling::Refuse(Errno::ENOSYS), |chain| chain.decide(&call.args))
    }

    fn next_handler(&self, call: &RawCall, from: usize) -> Option<usize> {
        let routes = self.routes.get(call.number as usize)?;
        let wants = |index: usize| {
            !self.handlers[index].interests.allowed_only || self.ruling(call) == Ruling::Allow
        };
        routes
            .iter()
            .find(|(index, tests)| *index >= from && all_hold(tests, &call.args) && wants(*index))
            .map(|(index, _)| *index)
    }

    /// Asks the handlers from number `from` on, until the call is answered or one of them waits.
    pub(crate) fn advance(
        &self,
        call: &Call,
        slots: &mut Slots,
        mut from: usize,
    ) -> Result<Verdict, Waiting> {
        if call.thread().is_lent() {
            let verdict = reply(call, Verdict::Continued);
            call.release();
            return Ok(verdict);
        }
        slots.0.resize_with(self.handlers.len(), || None);
        while let Some(handler) = self.next_handler(call.raw(), from) {
            let mut slot = slots.0[handler].take().unwrap_or_else(|| self.handlers[handler].slot());
            let Poll::Ready(result) = begin(call, handler, &mut *slot) else {
                return Err(Waiting { handler, slot, is_emulation: false });
            };
            slots.0[handler] = Some(slot);
            if let Break(verdict) = self.settle(call, handler, false, result) {
                return Ok(verdict);
            }
            from = handler + 1;
        }
        match (self.apply_policy(call), call.take_deferred()) {
            (Answer::Pass, Some((handler, emulation))) => {
                let mut slot = emulation.slot();
                match begin(call, handler, &mut *slot) {
                    Poll::Ready(result) => Ok(self.finish(call, Some(handler), result)),
                    Poll::Pending => Err(Waiting { handler, slot, is_emulation: true }),
                }
            }
            (answer, _) => Ok(self.finish(call, None, Ok(answer))),
        }
    }

    /// Acts on one handler's result, and continues if that was a pass.
    pub(super) fn settle(
        &self,
        call: &Call,
        handler: usize,
        is_emulation: bool,
        result: Result<Answer>,
    ) -> ControlFlow<Verdict> {
        let result = match result {
            result if is_emulation => result,
            Ok(Answer::Emulate(emulation)) => {
                call.defer(handler, emulation);
                return Continue(());
            }
            Ok(Answer::Pass) if call.has_looked() => Err(Error::failure(
                "it passed after a look at guest memory, which takes Answer::PassDespiteRace",
            )),
            Ok(Answer::Pass | Answer::PassDespiteRace) => return Continue(()),
            result => result,
        };
        Break(self.finish(call, Some(handler), result))
    }

    fn apply_policy(&self, call: &Call) -> Answer {
        let task = |arg: u8| call.sandbox().host_id(call.arg(arg.into()));
        match self.ruling(call.raw()) {
            Ruling::Allow => Answer::Pass,
            Ruling::IfOwnTask(arg) if task(arg).is_some_and(|id| call.sandbox().contains(id)) => {
                Answer::Pass
            }
            // A task of the sandbox may have just ended, and naming it is no violation.
            Ruling::IfOwnTask(arg) if task(arg).is_none_or(|id| is_gone(call, id)) => {
                Answer::Errno(Errno::ESRCH)
            }
            Ruling::Refuse(errno) => Answer::Errno(errno),
            Ruling::Violation | Ruling::IfOwnTask(_) => {
                call.sandbox().record_denial(None, call.syscall(), b"", Errno::EPERM);
                if self.kill_on_violation { Answer::Kill } else { Answer::Errno(Errno::EPERM) }
            }
        }
    }

    fn finish(&self, call: &Call, handler: Option<usize>, result: Result<Answer>) -> Verdict {
        let decided_by = handler.map(|index| self.handlers[index].name());
        call.unpin();
        let verdict = match result {
            Ok(Answer::Pass | Answer::PassDespiteRace) => reply(call, Verdict::Continued),
            Ok(Answer::Value(value)) => reply(call, Verdict::Value(value)),
            Ok(Answer::Errno(errno)) | Err(Error(Failure::Guest(errno))) => {
                reply(call, Verdict::Errno(errno))
            }
            Ok(Answer::Descriptor { fd, close_on_exec }) => {
                call.thread().set_started(None);
                match call.source() {
                    Source::Fake(fake) => Verdict::Value(fake.install(fd).into()),
                    Source::Kernel(listener) => {
                        match listener.reply_with_descriptor(call.id(), fd, close_on_exec) {
                            Ok(number) => Verdict::Value(number),
                            // The guest's table is full, most likely, and it still waits.
                            Err(error) => reply(call, Verdict::Errno(Errno::of(error))),
                        }
                    }
                }
            }
            Ok(Answer::Emulate(_)) => {
                return self.finish(
                    call,
                    handler,
                    Err(Error::failure("an emulation answered with another")),
                );
            }
            Ok(Answer::Kill) => {
                let who = decided_by
                    .map_or("the syscall policy".into(), |name| format!("the `{name}` handler"));
                call.sandbox()
                    .end(Ending::new(Reason::Syscall, format!("{who} forbids {}", call.syscall())));
                // The table may lack the caller. While it waits, its id is still its own.
                if matches!(call.source(), Source::Kernel(_)) && call.verify().is_ok() {
                    let _ = call.thread().signal(libc::SIGKILL);
                }
                reply(call, Verdict::Errno(Errno::EPERM));
                Verdict::Killed
            }
            Err(Error(Failure::Interrupted)) => reply(call, Verdict::Interrupted),
            Err(Error(Failure::Abandoned)) => {
                reply(call, Verdict::Errno(Errno::EPERM));
                Verdict::Abandoned
            }
            Err(Error(Failure::Handler(cause))) => {
                let subject = format!("the handler failed: {cause}");
                call.sandbox().record_denial(
                    handler,
                    call.syscall(),
                    subject.as_bytes(),
                    Errno::EPERM,
                );
                reply(call, Verdict::Errno(Errno::EPERM))
            }
        };
        let outcome = Outcome { verdict, decided_by, elapsed: call.received().elapsed() };
        let mut from = 0;
        while let Some(index) = self.next_handler(call.raw(), from) {
            self.handlers[index].answered(call, &outcome);
            from = index + 1;
        }
        call.release();
        verdict
    }
}

fn begin(call: &Call, handler: usize, slot: &mut dyn Slot) -> Poll<Result<Answer>> {
    call.hand_to(handler);
    slot.start(call.share());
    // No waker is needed: tokio polls a waiting future again as soon as it has it.
    slot.poll(&mut Context::from_waker(Waker::noop()))
}

fn is_gone(call: &Call, tid: u32) -> bool {
    matches!(call.source(), Source::Kernel(_))
        && procfs::state(tid).is_none_or(|(state, _)| matches!(state, 'Z' | 'X'))
}

/// Gives the guest `verdict`, and returns what really became of the call.
fn reply(call: &Call, verdict: Verdict) -> Verdict {
    let (control, thread) = (call.sandbox(), call.thread());
    let result = match verdict {
        Verdict::Continued => None,
        Verdict::Value(value) => Some(value),
        Verdict::Errno(errno) => Some(-i64::from(errno.number())),
        Verdict::Interrupted if control.0.mode == Mode::Traced => {
            // The restart code is resolved only on the way through signal delivery. The signal may
            // go to another thread after all, so make sure that this one takes that way.
            control.interrupt([thread.id()]);
            Some(-ERESTARTSYS)
        }
        _ => Some(-i64::from(libc::EINTR)),
    };
    thread.set_started(
        matches!(verdict, Verdict::Continued | Verdict::Interrupted).then_some(*call.raw()),
    );
    thread.swap_interrupted(verdict == Verdict::Interrupted);
    let delivered = match call.source() {
        Source::Kernel(listener) => listener.reply(call.id(), result).is_ok(),
        Source::Fake(_) => call.verify().is_ok(),
    };
    if delivered { verdict } else { Verdict::Abandoned }
}
