//! What a handler wants to see.

use std::time::Duration;

use crate::{Family, Feature, Syscall, Test};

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
    pub(crate) needs: Vec<Feature>,
    pub(crate) lifecycle: bool,
    pub(crate) allowed_only: bool,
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
            needs: Vec::new(),
            lifecycle: false,
            allowed_only: false,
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

    /// Leaves out the calls that the syscall policy denies. A handler that answers in the kernel's
    /// place, and does not mean to override the policy, needs this.
    pub fn allowed_only(self) -> Self {
        Self { allowed_only: true, ..self }
    }

    /// [`Event`](crate::Event)s, the process table and per-process state, all kept by the tracker.
    pub fn lifecycle(self) -> Self {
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

    pub(crate) fn entries(&self) -> impl Iterator<Item = (Syscall, &[Test])> {
        self.calls.iter().map(|(call, tests)| (*call, tests.as_slice()))
    }
}
