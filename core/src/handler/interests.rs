//! What a handler wants to see.

use std::time::Duration;

use crate::arch::RawCall;
use crate::filter::all_hold;
use crate::tracker::MARK;
use crate::{Arg, Family, Feature, Syscall, Test};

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
    calls: Vec<(Syscall, Vec<Test>)>,
    pub(crate) substitutions: Vec<(Syscall, Vec<Test>, u8)>,
    pub(crate) needs: Vec<Feature>,
    pub(crate) lifecycle: bool,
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
            substitutions: Vec::new(),
            needs: Vec::new(),
            lifecycle: false,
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

    /// An [`Event::Entering`](crate::Event::Entering) for the uses of `call` in which all `tests` hold and the
    /// pointer in argument `index` is not null, so that the kernel can be given other bytes to read. The
    /// other handlers and the policy then see the changed call. It costs about ten interceptions.
    pub fn substituting(
        mut self,
        call: Syscall,
        index: u8,
        tests: impl IntoIterator<Item = Test>,
    ) -> Self {
        let pointer = Arg::long(index);
        let tests =
            tests.into_iter().chain([pointer.is_not(0), pointer.masked(MARK.0).is_not(MARK.1)]);
        self.substitutions.push((call, tests.collect(), index));
        self.lifecycle()
    }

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
