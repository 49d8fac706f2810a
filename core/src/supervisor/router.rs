//! Taking one call through the handlers that asked for it, stage by stage.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::{Arc, Mutex};

use crate::arch::RawCall;
use crate::control::{Ending, Origin, Reason};
use crate::errno::Errno;
use crate::filter::{Chain, Ruling, Selection, Test, all_hold};
use crate::handler::{
    Answer, AnyHandler, Call, Conclusion, Error, Failure, Outcome, Pipeline, Result, Slot, Source,
    Stage, Verdict,
};
use crate::reactor::Reactor;
use crate::{lock, procfs};

pub(crate) struct Router {
    /// In the order in which they are asked.
    pub(crate) handlers: Vec<AnyHandler>,
    /// For each call number, the interested handlers in order, each with one of its conditions.
    routes: Vec<Vec<(usize, Vec<Test>)>>,
    /// The position of the first handler that comes after the guards.
    first_maker: usize,
    rulings: Vec<Chain<Ruling>>,
    kill_on_violation: bool,
    /// The calls that the supervisor intercepts for its own sake.
    own_traps: Vec<Selection>,
    /// Where futures wait, whichever listener their calls came from.
    reactor: Mutex<Option<Reactor>>,
}

impl Router {
    pub(crate) fn new(
        mut handlers: Vec<AnyHandler>,
        rulings: Vec<Chain<Ruling>>,
        kill_on_violation: bool,
    ) -> Self {
        handlers.sort_by_key(|handler| handler.interests.stage);
        let mut routes = vec![Vec::new(); rulings.len()];
        for (index, handler) in handlers.iter().enumerate() {
            for (call, tests) in handler.interests.entries() {
                routes[call.0 as usize].push((index, tests.to_vec()));
            }
        }
        Self {
            first_maker: handlers.partition_point(|handler| handler.interests.stage < Stage::Make),
            handlers,
            routes,
            rulings,
            kill_on_violation,
            own_traps: Vec::new(),
            reactor: Mutex::default(),
        }
    }

    pub(crate) fn with_own_traps(self, own_traps: Vec<Selection>) -> Self {
        Self { own_traps, ..self }
    }

    /// The handlers' names, by position.
    pub(crate) fn names(&self) -> Vec<String> {
        self.handlers.iter().map(|handler| handler.name().to_owned()).collect()
    }

    pub(crate) fn with_reactor<T>(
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

    /// Whether the filter sends `call` to the supervisor, given that the call did not fail at once.
    pub(crate) fn intercepts(&self, call: &RawCall) -> bool {
        let selects =
            |(own, tests): &Selection| own.0 == call.number && all_hold(tests, &call.args);
        self.interested(call).next().is_some()
            || !self.allows(call)
            || self.own_traps.iter().any(selects)
    }

    /// Whether the syscall policy allows `call`, whatever task it names.
    pub(super) fn allows(&self, call: &RawCall) -> bool {
        self.ruling(call) == Ruling::Allow
    }

    /// The handlers that want `call`, in order. One may come several times in a row.
    pub(crate) fn interested(&self, call: &RawCall) -> impl Iterator<Item = usize> {
        let routes = self.routes.get(call.number as usize).into_iter().flatten();
        routes.filter(|(_, tests)| all_hold(tests, &call.args)).map(|(index, _)| *index)
    }

    /// The first handler that substitutes an argument of `call`, and the index of that argument.
    pub(crate) fn substitution(&self, call: &RawCall) -> Option<(&AnyHandler, usize)> {
        let wanted = |handler: &AnyHandler| handler.interests.substitution(call).map(usize::from);
        self.handlers.iter().find_map(|handler| Some((handler, wanted(handler)?)))
    }

    fn ruling(&self, call: &RawCall) -> Ruling {
        self.rulings
            .get(call.number as usize)
            .map_or(Ruling::Refuse(Errno::ENOSYS), |chain| chain.decide(&call.args))
    }

    /// The first handler from position `from` on that is to be asked about `call` as it stands.
    fn next_handler(&self, call: &Call, from: usize) -> Option<usize> {
        let raw = call.raw();
        self.interested(&raw).filter(|index| *index >= from).find(|index| {
            let interests = &self.handlers[*index].interests;
            match call.origin() {
                Origin::Launch => {
                    interests.first_exec || interests.stage == Stage::Guard && call.is_rewritten()
                }
                Origin::Unjudged => false,
                Origin::Frozen if interests.may_inject => false,
                _ => !interests.allowed_only || self.ruling(&raw) == Ruling::Allow,
            }
        })
    }

    /// Takes `call` from the handler at position `from` until something has answered it, or it is left to the
    /// kernel.
    pub(super) async fn decide(&self, call: &Call, mut from: usize) -> Conclusion {
        let mut is_allowed = from > self.first_maker;
        let (by, answer) = loop {
            let next = self.next_handler(call, from);
            if !is_allowed && next.is_none_or(|handler| handler >= self.first_maker) {
                match self.apply_policy(call) {
                    Answer::Pass => is_allowed = true,
                    refusal => break (None, Ok(refusal)),
                }
            }
            if is_allowed && let Some((handler, emulation)) = call.take_emulation(next.is_none()) {
                match run(call, handler, true, &mut *emulation.slot()).await {
                    Ok(Answer::Pass | Answer::PassDespiteRace) => continue,
                    Ok(Answer::Emulate(next)) => {
                        call.defer(handler, next);
                        continue;
                    }
                    answer => break (Some(handler), answer),
                }
            }
            let Some(handler) = next else { return Conclusion::new(None, Verdict::Continued) };
            let mut slot = call.take_slot(handler).unwrap_or_else(|| self.handlers[handler].slot());
            let answer = run(call, handler, false, &mut *slot).await;
            let is_guard = self.handlers[handler].interests.stage == Stage::Guard;
            match (call.end_turn(handler, slot), answer) {
                (Some(injected), answer) if injected.is_kept_by(&answer) => return injected,
                (None, Ok(Answer::Emulate(emulation))) => call.defer(handler, emulation),
                (None, Ok(Answer::Pass)) if is_guard && call.has_looked() => {
                    let mistake = "it passed after a look at guest memory, which takes Answer::PassDespiteRace";
                    break (Some(handler), Err(Error::failure(mistake)));
                }
                (None, Ok(Answer::Pass | Answer::PassDespiteRace)) => {}
                (_, answer) => break (Some(handler), answer),
            }
            from = handler + 1;
        };
        if matches!(answer, Ok(Answer::Value(_) | Answer::Descriptor { .. }))
            && let Some((unused, _)) = call.take_emulation(false)
        {
            tracing::warn!(
                call = %call.syscall(),
                of = self.handlers[unused].name(),
                answered_by = by.map(|by| self.handlers[by].name()),
                "an emulation was not used, because another handler answered the call",
            );
        }
        // Our copies of the guest's files are closed before it gets a descriptor or its answer.
        call.unpin();
        let answer = match answer {
            // This fails if the guest's table is full, and then it still waits.
            Ok(Answer::Descriptor { fd, close_on_exec }) => {
                call.install(move |give| give(fd.as_fd(), close_on_exec)).await.map(Answer::Value)
            }
            answer => answer,
        };
        self.conclude(call, by, answer)
    }

    fn apply_policy(&self, call: &Call) -> Answer {
        let task = |arg: u8| call.sandbox().host_id(call.arg(arg.into()));
        match self.ruling(&call.raw()) {
            _ if matches!(call.origin(), Origin::Launch | Origin::Unjudged) => Answer::Pass,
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

    /// Acts on a final `answer` of the handler at position `by`, or of the policy.
    pub(super) fn conclude(
        &self,
        call: &Call,
        by: Option<usize>,
        answer: Result<Answer>,
    ) -> Conclusion {
        let verdict = match answer {
            Ok(Answer::Value(value)) => Verdict::Value(value),
            Ok(Answer::Errno(errno)) | Err(Error(Failure::Guest(errno))) => Verdict::Errno(errno),
            Ok(Answer::Kill) => {
                self.kill(call, by);
                Verdict::Killed
            }
            Ok(other) => {
                let mistake =
                    format!("it answered with {other:?} where that cannot be carried out");
                return self.conclude(call, by, Err(Error::failure(mistake)));
            }
            Err(Error(Failure::Interrupted)) => Verdict::Interrupted,
            Err(Error(Failure::Abandoned)) => Verdict::Abandoned,
            Err(Error(Failure::Handler(cause))) => {
                let subject = format!("the handler failed: {cause}");
                let name = by.map_or("syscalls", |index| self.handlers[index].name());
                let remedy = format!("nothing: the `{name}` handler failed");
                call.for_handler(by.unwrap_or_default()).deny_with(Errno::EPERM, subject, remedy);
                Verdict::Errno(Errno::EPERM)
            }
        };
        Conclusion::new(by, verdict)
    }

    fn kill(&self, call: &Call, by: Option<usize>) {
        let who = by.map_or("the syscall policy".into(), |index| {
            format!("the `{}` handler", self.handlers[index].name())
        });
        call.sandbox()
            .end(Ending::new(Reason::Syscall, format!("{who} forbids {}", call.syscall())));
        // The table may lack the caller. While it waits, its id is still its own.
        if !matches!(call.source(), Source::Fake(_)) && call.verify().is_ok() {
            let _ = call.thread().signal(libc::SIGKILL);
        }
    }

    /// Tells the interested handlers from position `from` on how `call` ended, unless they know already.
    pub(super) fn tell(&self, call: &Call, mut from: usize, conclusion: Conclusion) {
        let outcome = Outcome {
            verdict: conclusion.verdict,
            result: conclusion.result(),
            decided_by: conclusion.by.map(|index| self.handlers[index].name()),
            elapsed: call.received().elapsed(),
        };
        let until = call.begin_telling(from).unwrap_or(self.handlers.len());
        if call.has_versions() {
            // Whether a handler is interested depends on the arguments that it was given.
            let latest = call.raw().args;
            for index in from..until {
                call.show_as_given_to(index, latest);
                if self.next_handler(call, index) == Some(index) {
                    self.handlers[index].answered(&call.for_handler(index), &outcome);
                }
            }
            return;
        }
        while let Some(index) = self.next_handler(call, from).filter(|index| *index < until) {
            self.handlers[index].answered(&call.for_handler(index), &outcome);
            from = index + 1;
        }
    }
}

impl Pipeline for Router {
    fn handlers(&self) -> &[AnyHandler] {
        &self.handlers
    }

    fn resume(
        self: Arc<Self>,
        call: Call,
        handler: usize,
    ) -> Pin<Box<dyn Future<Output = Conclusion> + Send>> {
        Box::pin(async move {
            let mut conclusion = self.decide(&call, handler + 1).await;
            if conclusion.raw.is_none() {
                call.unpin();
                conclusion = match call.run_in_kernel().await {
                    Some(raw) => Conclusion { raw: Some(raw), ..conclusion },
                    None => Conclusion::new(None, Verdict::Abandoned),
                };
            }
            self.tell(&call, handler + 1, conclusion);
            conclusion
        })
    }
}

/// Gives `call` to the handler at position `handler`, or to its emulation, and waits for the answer.
async fn run(
    call: &Call,
    handler: usize,
    is_emulation: bool,
    slot: &mut dyn Slot,
) -> Result<Answer> {
    call.begin_turn(handler, is_emulation);
    slot.start(call.for_handler(handler));
    poll_fn(|context| slot.poll(context)).await
}

fn is_gone(call: &Call, tid: u32) -> bool {
    !matches!(call.source(), Source::Fake(_))
        && procfs::state(tid).is_none_or(|(state, _)| matches!(state, 'Z' | 'X'))
}
