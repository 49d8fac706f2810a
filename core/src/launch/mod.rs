//! Describing a launch, and starting it.

mod access;
mod huge_pages;
mod init;
mod run;
mod start;

use std::ffi::OsString;
use std::fmt;
use std::os::fd::{OwnedFd, RawFd};
use std::path::Path;

pub use access::{Access, Grant};

use crate::command::{Gap, ProgramFilter};
use crate::control::{Control, Limit};
use crate::filter::SyscallPolicy;
use crate::handler::AnyHandler;
use crate::host::Host;
use crate::tracker::OnStop;

/// A program, and all that confines it.
///
/// It starts with nothing: no files, no ports and an empty environment. The `sbx` crate fills one in
/// from a policy.
pub struct Launch {
    command: Vec<OsString>,
    env: Vec<(OsString, OsString)>,
    namespaces: Vec<OwnedFd>,
    folder: Option<OwnedFd>,
    stdio: [Option<OwnedFd>; 3],
    keep: Vec<RawFd>,
    close_others: bool,
    limits: Vec<(Limit, u64)>,
    randomizes_memory: bool,
    has_huge_pages: bool,
    access: Access,
    syscalls: SyscallPolicy,
    handlers: Vec<AnyHandler>,
    host: Option<Host>,
    best_effort: bool,
    /// Gaps that the caller knows of, each with whether it has been accepted.
    known_gaps: Vec<(Gap, bool)>,
    on_stop: Option<OnStop>,
    is_refused: ProgramFilter,
    is_joinable: bool,
    stays_open: bool,
    is_withheld: bool,
    reads_peak: bool,
    parent: Option<Control>,
    /// A procfs of the PID namespace, if the sandbox may be tracked on demand.
    proc: Option<OwnedFd>,
}

impl Launch {
    /// A launch of `command`: the program, then its arguments. A program without a slash is looked up
    /// in the guest's `PATH`.
    pub fn new(command: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        Self {
            command: command.into_iter().map(Into::into).collect(),
            env: Vec::new(),
            namespaces: Vec::new(),
            folder: None,
            stdio: [None, None, None],
            keep: Vec::new(),
            close_others: true,
            limits: Vec::new(),
            randomizes_memory: true,
            has_huge_pages: true,
            access: Access::new(),
            syscalls: SyscallPolicy::default(),
            handlers: Vec::new(),
            host: None,
            best_effort: false,
            reads_peak: true,
            known_gaps: Vec::new(),
            on_stop: None,
            is_refused: Box::new(|_| false),
            is_joinable: false,
            stays_open: false,
            is_withheld: false,
            parent: None,
            proc: None,
        }
    }

    /// Treats the files that `is_refused` picks as not executable. Handlers do not see the first exec.
    #[doc(hidden)]
    pub fn refuse_programs(self, is_refused: impl Fn(&Path) -> bool + Send + 'static) -> Self {
        Self { is_refused: Box::new(is_refused), ..self }
    }

    /// Lets further programs [join](Control::join). If it `stays_open`, the sandbox does not end with its first
    /// process, but only when it is [told to](Control::end).
    pub fn joinable(self, stays_open: bool) -> Self {
        Self { is_joinable: true, stays_open, ..self }
    }

    /// Loads the program, but runs none of it until [`Frozen::start`](crate::Frozen::start). Handlers learn
    /// of it from [`Frozen::announce_program`](crate::Frozen::announce_program).
    #[doc(hidden)]
    pub fn withheld(self) -> Self {
        Self { is_withheld: true, ..self }
    }

    /// Makes the sandbox part of `parent`: it is counted with it, paused with it and killed with it.
    pub fn within(self, parent: Control) -> Self {
        Self { parent: Some(parent), ..self }
    }

    /// Sets the whole environment.
    pub fn env(self, env: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        Self { env: env.into_iter().collect(), ..self }
    }

    /// Joins `namespaces` in order, of which the first must be a user namespace that the caller owns.
    /// The guest gets no capability in it. A mount namespace puts the guest in its root, unless
    /// [`current_dir`](Self::current_dir) gives a folder that was opened in there.
    pub fn namespaces(self, namespaces: impl IntoIterator<Item = OwnedFd>) -> Self {
        Self { namespaces: namespaces.into_iter().collect(), ..self }
    }

    /// Traces only the processes that need it, so that the forks, execs, threads and signals of the others never
    /// stop at the supervisor. Guests may then use debuggers on each other.
    ///
    /// The [namespaces](Self::namespaces) must include a PID namespace that serves this sandbox alone. Its init must
    /// be a child of this program, reap orphans by waiting, and end when this program does. It is killed at the
    /// end of the run. `proc` is a procfs of that namespace.
    ///
    /// Every task is traced all the same if the launch is [withheld](Self::withheld), if the host lacks a listener
    /// or Landlock, or if a handler needs more than [`Interests::callers`](crate::Interests::callers).
    /// [`Control::is_fully_tracked`] says which it is.
    #[doc(hidden)]
    pub fn track_on_demand(self, proc: OwnedFd) -> Self {
        Self { proc: Some(proc), ..self }
    }

    /// Starts in `folder`, not in the caller's current one.
    pub fn current_dir(self, folder: OwnedFd) -> Self {
        Self { folder: Some(folder), ..self }
    }

    /// Replaces standard input, output and error. `None` inherits the caller's.
    pub fn stdio(self, stdio: [Option<OwnedFd>; 3]) -> Self {
        Self { stdio, ..self }
    }

    /// Lets the guest inherit `fds`, under the same numbers.
    pub fn keep_fds(self, fds: impl IntoIterator<Item = RawFd>) -> Self {
        Self { keep: fds.into_iter().collect(), ..self }
    }

    /// Whether to close the other descriptors that exec would leave open. The default is to.
    pub fn close_fds(self, close_others: bool) -> Self {
        Self { close_others, ..self }
    }

    /// Sets both the soft and the hard limit, to no more than the caller's hard limit.
    pub fn limit(mut self, limit: Limit, value: u64) -> Self {
        self.limits.push((limit, value));
        self
    }

    /// Whether the kernel may randomize the guest's addresses. The default is that it may.
    pub fn randomize_memory(self, randomizes_memory: bool) -> Self {
        Self { randomizes_memory, ..self }
    }

    /// Whether the guest may have transparent huge pages. The default is that it may.
    pub fn huge_pages(self, has_huge_pages: bool) -> Self {
        Self { has_huge_pages, ..self }
    }

    /// Whether [`Summary::largest_process`](crate::Summary::largest_process) takes in the first process, as it does by default. That costs a
    /// ptrace stop at its exit, or a look at each process now and then where not all are traced.
    pub fn read_peak(self, reads_peak: bool) -> Self {
        Self { reads_peak, ..self }
    }

    /// Sets what Landlock allows.
    pub fn access(self, access: Access) -> Self {
        Self { access, ..self }
    }

    /// Sets what the filter allows.
    pub fn syscalls(self, syscalls: SyscallPolicy) -> Self {
        Self { syscalls, ..self }
    }

    /// Adds handlers, after any that were added before.
    pub fn handlers(mut self, handlers: impl IntoIterator<Item = AnyHandler>) -> Self {
        self.handlers.extend(handlers);
        self
    }

    /// Uses no more than `host` offers.
    pub fn host(self, host: Host) -> Self {
        Self { host: Some(host), ..self }
    }

    /// Whether to run without the protections that the host lacks. [`Summary::gaps`](crate::Summary::gaps) lists them.
    pub fn best_effort(self, best_effort: bool) -> Self {
        Self { best_effort, ..self }
    }

    /// Adds a gap that is not the host's. Unless it `is_accepted`, it stops the launch as those do.
    #[doc(hidden)]
    pub fn gap(mut self, gap: Gap, is_accepted: bool) -> Self {
        self.known_gaps.push((gap, is_accepted));
        self
    }

    /// The handlers so far, in their order.
    #[doc(hidden)]
    pub fn handler_list(&self) -> &[AnyHandler] {
        &self.handlers
    }

    /// Calls `notify` with the signal whenever job control stops the first process. It must not block.
    pub fn on_stop(self, notify: impl Fn(i32) + Send + 'static) -> Self {
        Self { on_stop: Some(Box::new(notify)), ..self }
    }
}

impl fmt::Debug for Launch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Launch")
            .field("command", &self.command)
            .field("handlers", &self.handlers)
            .finish_non_exhaustive()
    }
}
