//! What a handler wants to see.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::Stage;
use crate::arch::RawCall;
use crate::filter::{Arg, Selection, Test, Traps, all_hold};
use crate::host::Feature;
use crate::syscall::{Family, Syscall};

/// The calls and events that a handler wants. They compile into the filter, so a call that matches
/// no interest never leaves the kernel.
///
/// ```
/// use sbx_core::{Arg, Family, Interests, Syscall};
/// let interests = Interests::new()
///     .family(Family::Open)
///     .when(Syscall::mmap, [Arg::long(1).at_least(1 << 20), Arg::int(2).has_any(libc::PROT_WRITE)])
///     .lifecycle();
/// ```
#[derive(Debug, Clone)]
pub struct Interests {
    calls: Vec<Selection>,
    /// The calls that stop at the tracker, since the handler wants their results.
    results: Vec<Syscall>,
    substitutions: Vec<(Syscall, Vec<Test>, u8)>,
    pub(crate) stage: Stage,
    pub(crate) may_inject: bool,
    pub(crate) first_exec: bool,
    pub(crate) offers: Vec<Arc<dyn Any + Send + Sync>>,
    pub(crate) needs: Vec<Feature>,
    pub(crate) lifecycle: bool,
    /// Whether the handler cannot work in a sandbox that is tracked on demand.
    pub(crate) needs_full_tracker: bool,
    pub(crate) every_exec: bool,
    pub(crate) allowed_only: bool,
    is_advisory: bool,
    pub(crate) deadline: Duration,
}

impl Default for Interests {
    fn default() -> Self {
        Self::new()
    }
}

impl Interests {
    /// No interests.
    pub fn new() -> Self {
        Self {
            calls: Vec::new(),
            results: Vec::new(),
            substitutions: Vec::new(),
            stage: Stage::default(),
            may_inject: false,
            first_exec: false,
            offers: Vec::new(),
            needs: Vec::new(),
            lifecycle: false,
            needs_full_tracker: false,
            every_exec: false,
            allowed_only: false,
            is_advisory: false,
            deadline: Duration::from_secs(60),
        }
    }

    /// Every use of `call`.
    pub fn call(self, call: Syscall) -> Self {
        self.when(call, [])
    }

    /// Every use of each of `calls`.
    pub fn calls(self, calls: impl IntoIterator<Item = Syscall>) -> Self {
        calls.into_iter().fold(self, Self::call)
    }

    /// Every use of each call in `family`.
    pub fn family(self, family: Family) -> Self {
        self.calls(family.members().iter().copied())
    }

    /// The uses of `call` for which all `tests` hold. Repeat it for alternatives.
    pub fn when(mut self, call: Syscall, tests: impl IntoIterator<Item = Test>) -> Self {
        self.calls.push((call, tests.into_iter().collect()));
        self.needs(Feature::Listener)
    }

    /// Every use of each call that [takes a path](crate::Call::paths), of `getcwd`, which returns one, and of
    /// the calls whose socket address may be one.
    pub fn paths(self) -> Self {
        self.calls(crate::arch::path_calls())
            .calls([
                Syscall::getcwd,
                Syscall::connect,
                Syscall::bind,
                Syscall::sendmsg,
                Syscall::sendmmsg,
            ])
            .when(Syscall::sendto, [Arg::long(4).is_not(0)])
    }

    /// Those calls that [take a path](crate::Call::paths) and name no descriptor of a folder to start it from.
    pub fn paths_from_current_folder(self) -> Self {
        crate::arch::path_starts().fold(self, |interests, (call, folder)| {
            interests.when(call, folder.map(|index| Arg::int(index as u8).is(libc::AT_FDCWD)))
        })
    }

    /// When the handler is asked. The default is [`Stage::Guard`].
    pub fn stage(self, stage: Stage) -> Self {
        let staged = Self { stage, ..self };
        if stage == Stage::Rewrite { staged.injecting() } else { staged }
    }

    /// Every use of each of `calls`, and leave to use [`Call::inject`](crate::Call::inject).
    ///
    /// These calls go straight to the tracker, which is the cheapest way to their results. The handler may
    /// inject its other calls too. Each of those costs more when it does, and nothing extra when it does not.
    pub fn results(mut self, calls: impl IntoIterator<Item = Syscall>) -> Self {
        for call in calls {
            self.results.push(call);
            self = self.call(call);
        }
        self.injecting()
    }

    /// The tracker keeps room for arguments in each address space, so it must see every exec.
    fn injecting(self) -> Self {
        Self { may_inject: true, every_exec: true, needs_full_tracker: true, ..self }
            .needs(Feature::Ptrace)
    }

    /// Also the `execve` that starts the sandbox's program, and each command that joins it. A program without
    /// a slash gives one call for each folder of `PATH` that is tried.
    ///
    /// Only handlers that ask for it see that call, unless one rewrites it: then the guards judge it too.
    /// The syscall policy does not apply to it.
    pub fn first_exec(self) -> Self {
        Self { first_exec: true, needs_full_tracker: true, ..self }
            .call(Syscall::execve)
            .needs(Feature::Ptrace)
    }

    /// Lets the sandbox's other handlers find `value` by its type, with
    /// [`Call::offered`](crate::Call::offered).
    pub fn offering<T: Any + Send + Sync>(mut self, value: Arc<T>) -> Self {
        self.offers.push(value);
        self
    }

    /// An [`Event::Entering`](crate::Event::Entering) for the uses of `call` in which all `tests` hold and the
    /// pointer in argument `index` is not null, so that the kernel can be given other bytes to read. The
    /// handlers of every stage, and the policy, then see the changed call.
    ///
    /// [`Stage::Rewrite`] can do all that this can. This way is faster if nearly every such call is changed.
    pub fn substituting(
        mut self,
        call: Syscall,
        index: u8,
        tests: impl IntoIterator<Item = Test>,
    ) -> Self {
        let tests = tests.into_iter().chain([Arg::long(index).is_not(0)]);
        self.substitutions.push((call, tests.collect(), index));
        self.lifecycle()
    }

    /// What the filter must do for handlers with these interests.
    pub(crate) fn traps<'a>(all: impl IntoIterator<Item = &'a Self>) -> Traps {
        let mut traps = Traps::default();
        for interests in all {
            traps.notified.extend_from_slice(&interests.calls);
            traps.traced.extend(interests.results.iter().map(|call| (*call, Vec::new())));
            for (call, tests, _) in &interests.substitutions {
                traps.traced.push((*call, tests.clone()));
                traps.marked.insert(*call);
            }
            if interests.may_inject {
                traps.marked.extend(interests.calls.iter().map(|(call, _)| *call));
            }
            traps.first_exec |= interests.first_exec;
        }
        traps
    }

    pub(crate) fn wants_result(&self, raw: &RawCall) -> bool {
        self.results.contains(&Syscall(raw.number))
    }

    /// The argument to substitute, if `raw` is a call that this handler asked for.
    pub(crate) fn substitution(&self, raw: &RawCall) -> Option<u8> {
        self.substitutions
            .iter()
            .find(|(call, tests, _)| call.0 == raw.number && all_hold(tests, &raw.args))
            .map(|(.., index)| *index)
    }

    /// Leaves out the calls that the syscall policy denies. A handler that answers in the kernel's
    /// place, and does not mean to override the policy, needs this.
    pub fn allowed_only(self) -> Self {
        Self { allowed_only: true, ..self }
    }

    /// [`Event`](crate::Event)s, the process table and per-process state, all kept by the tracker.
    pub fn lifecycle(self) -> Self {
        Self { every_exec: true, ..self }.processes()
    }

    /// Like [`lifecycle`](Self::lifecycle), but cheaper: [`Executed`](crate::Event::Executed) is sure to come
    /// only for the commands that are launched, and after [`Call::report_execs`](crate::Call::report_execs).
    pub fn processes(self) -> Self {
        Self { needs_full_tracker: true, ..self }.callers()
    }

    /// Like [`processes`](Self::processes), but only for the processes that make intercepted calls, so that a
    /// sandbox in a PID namespace need not trace the others. Where every task is traced, the two are the same.
    ///
    /// Each command that is launched has its [`Executed`](crate::Event::Executed), and all of
    /// [`Control`](crate::Control) works. Other events come only while a process is traced, and its state may go
    /// back to the default when it no longer is. To keep both for a process and its later children, use
    /// [`Call::report_execs`](crate::Call::report_execs). Even then, nothing is learnt of the forks and execs of a
    /// process while a guest's debugger has it.
    pub fn callers(self) -> Self {
        Self { lifecycle: true, ..self }.needs(Feature::Ptrace)
    }

    /// Stops the launch on a host without `feature`. A best-effort launch leaves the handler out.
    pub fn needs(mut self, feature: Feature) -> Self {
        if !self.needs.contains(&feature) {
            self.needs.push(feature);
        }
        self
    }

    /// How long the handler may wait on one call before it is refused. The default is a minute. It
    /// does not apply to waits that the guest can [interrupt](crate::Call::signalled).
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// Declares that the handler only observes, or that a guest could get round its refusals. This changes
    /// nothing but how it is listed.
    pub fn advisory(self) -> Self {
        Self { is_advisory: true, ..self }
    }

    /// Whether [`advisory`](Self::advisory) was called.
    pub fn is_advisory(&self) -> bool {
        self.is_advisory
    }

    /// The stage at which the handler is asked.
    pub fn asked_at(&self) -> Stage {
        self.stage
    }

    /// Whether the handler cannot do without `feature`.
    pub fn has_need(&self, feature: Feature) -> bool {
        self.needs.contains(&feature)
    }

    /// The calls of which some use is wanted, in numeric order.
    pub fn syscalls(&self) -> Vec<Syscall> {
        let all = self
            .entries()
            .map(|(call, _)| call)
            .chain(self.substitutions.iter().map(|(call, ..)| *call));
        all.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = (Syscall, &[Test])> {
        self.calls.iter().map(|(call, tests)| (*call, tests.as_slice()))
    }
}
