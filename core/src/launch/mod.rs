//! Describing a launch, and turning the description into a plan for the child.

mod access;
mod error;
mod huge_pages;
mod join;
mod program;
mod run;

use std::ffi::OsString;
use std::fmt;
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::path::Path;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use access::Holder;
pub use access::{Access, Grant};
pub use error::{Gap, LaunchError};
pub use join::Joined;
pub(crate) use join::{Mould, Order};
use nix::sys::resource::{Resource, getrlimit};
use program::Program;

use crate::control::Mode;
use crate::filter::{self, Action, FilterOptions};
use crate::supervisor::Router;
use crate::sys::child::Plan;
use crate::sys::{privileges, process};
use crate::tracker::OnStop;
use crate::{
    AnyHandler, Control, Denial, Ending, Errno, Feature, Host, Interests, SyscallPolicy, lock,
};

type Refusal = Box<dyn Fn(&Path) -> bool + Send>;

/// A resource limit that the kernel applies to each process.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// One more than the highest descriptor number.
    OpenFiles,
    /// The size of a file that is written, in bytes.
    FileSize,
    /// The size of a core dump, in bytes.
    CoreSize,
}

impl Limit {
    pub(crate) fn resource(self) -> Resource {
        match self {
            Self::OpenFiles => Resource::RLIMIT_NOFILE,
            Self::FileSize => Resource::RLIMIT_FSIZE,
            Self::CoreSize => Resource::RLIMIT_CORE,
        }
    }
}

/// How a sandbox ended.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Summary {
    /// The status of the first process.
    pub status: ExitStatus,
    /// Why the sandbox was ended, unless the first process ended by itself.
    pub ending: Option<Ending>,
    /// The time from the launch until no process was left.
    pub wall_time: Duration,
    /// The CPU time of all processes.
    pub cpu_time: Duration,
    /// The highest figure given to [`Control::record_memory`].
    pub peak_memory: u64,
    /// The largest resident size that any one process reached, in bytes.
    pub largest_process: u64,
    /// What the supervisor refused, up to 256 kinds.
    pub denials: Vec<Denial>,
    /// How many more refusals there were.
    pub denials_omitted: u64,
    /// The protections that a best-effort launch went without.
    pub gaps: Vec<Gap>,
    /// Whether calls had [`Feature::FastWakeups`].
    pub fast_wakeups: bool,
}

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
    is_refused: Refusal,
    is_joinable: bool,
    stays_open: bool,
    is_withheld: bool,
    reads_peak: bool,
    parent: Option<Control>,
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

    /// Whether [`Summary::largest_process`] takes in the first process, as it does by default. That costs a
    /// ptrace stop at its exit.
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

    /// Whether to run without the protections that the host lacks. [`Summary::gaps`] lists them.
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

    /// What `host` cannot enforce of this launch.
    pub fn gaps(&self, host: &Host) -> Vec<Gap> {
        let mut gaps: Vec<_> = self.access.gaps(host.landlock_abi()).collect();
        if !host.has(Feature::Ptrace) {
            gaps.push(Gap::new("ending every process with the run", Feature::Ptrace.advice()));
        }
        if self.is_joinable && !host.has(Feature::Ptrace) {
            gaps.push(Gap::new("further commands", Feature::Ptrace.advice()));
        }
        let unmet =
            |handler: &AnyHandler| Some(Gap::new(handler.name(), lacking(handler, host)?.advice()));
        gaps.extend(self.handlers.iter().filter_map(unmet));
        gaps.extend(self.known_gaps.iter().map(|(gap, _)| gap.clone()));
        gaps
    }

    /// Starts the program, and returns once it has been executed.
    ///
    /// The sandbox has threads of its own, so the calling thread may end. One of them calls `on_end`,
    /// with the caller's rights, when no process is left. Do not wait for "any child" elsewhere in
    /// the program meanwhile: that would take the tracker's reports.
    pub fn start(
        mut self,
        on_end: impl FnOnce(Summary) + Send + 'static,
    ) -> Result<Control, LaunchError> {
        let host = self
            .host
            .unwrap_or_else(|| if self.best_effort { Host::probe() } else { Host::presume() });
        let gaps = self.gaps(&host);
        let unaccepted: Vec<_> = gaps
            .iter()
            .filter(|gap| !self.known_gaps.contains(&((*gap).clone(), true)))
            .cloned()
            .collect();
        if !unaccepted.is_empty() && !self.best_effort {
            return Err(LaunchError::Unsupported(unaccepted));
        }
        self.handlers.retain(|handler| lacking(handler, &host).is_none());
        // Before anything is opened here, which could take the number of one that is not open.
        if let Some(fd) = self.keep.iter().find(|fd| !process::is_open(**fd)) {
            return Err(LaunchError::Invalid(format!(
                "cannot keep descriptor {fd}: it is not open"
            )));
        }
        let mut access = std::mem::take(&mut self.access);
        let proc = Access::open("/proc").map_err(LaunchError::at("open /proc"))?;
        access.grant_to_handlers(proc, &[Grant::Read]);
        let access = Arc::new(access);
        let theirs = access.clone();
        let confine = move || {
            let ruleset = ruleset(&theirs, Holder::Handlers, &host)?;
            privileges::drop_all().map_err(LaunchError::at("drop capabilities"))?;
            let entered =
                ruleset.map_or(Ok(()), |ruleset| privileges::enter_domain(ruleset.as_fd()));
            entered.map_err(LaunchError::at("apply the Landlock rules"))
        };
        let started = run::start(confine, || self.prepare(&access, &host, gaps), on_end)?;
        // Its many descriptors are closed while the child starts.
        drop(access);
        started.wait()
    }

    fn prepare(
        self,
        access: &Access,
        host: &Host,
        gaps: Vec<Gap>,
    ) -> Result<run::Prepared, LaunchError> {
        let invalid = LaunchError::Invalid;
        let means = FilterOptions {
            listener: host.has(Feature::Listener),
            tracker: host.has(Feature::Ptrace),
            kill_on_violation: self.syscalls.kills,
            reports: self.syscalls.reports,
            cookie: process::random_u64().map_err(LaunchError::at("get random bytes"))?,
        };
        let rulings =
            if means.listener { self.syscalls } else { self.syscalls.unsupervised() }.rulings();
        let traps = Interests::traps(self.handlers.iter().map(|handler| &handler.interests));
        let chains = filter::combine(&rulings, &traps, means);
        let foreign =
            if means.kill_on_violation { Action::Kill } else { Action::Errno(Errno::ENOSYS) };
        let filter = filter::compile(&chains, foreign).map_err(|length| {
            invalid(format!("the filter has {length} instructions, and the kernel takes 4096"))
        })?;

        let plan = Plan {
            namespaces: self.namespaces,
            folder: self.folder,
            close_others: self.close_others,
            randomizes_memory: self.randomizes_memory,
            has_huge_pages: self.has_huge_pages,
            limits: self.limits.iter().map(|(limit, value)| within_own(*limit, *value)).collect(),
            ruleset: ruleset(access, Holder::Guest, host)?,
            filter,
            filter_flags: if means.listener {
                libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | crate::host::KILLABLE
            } else {
                0
            },
            cookie: means.cookie,
            ..Plan::default()
        };
        let copy = self
            .is_joinable
            .then(|| plan.try_clone())
            .transpose()
            .map_err(LaunchError::at("duplicate a descriptor"))?;
        let program = Program::new(
            Plan { keep: self.keep, ..plan },
            &self.command,
            &self.env,
            self.stdio,
            &self.is_refused,
        )?;
        let router = Arc::new(Router::new(self.handlers, rulings, means.kill_on_violation));
        let control =
            Control::new(if means.tracker { Mode::Traced } else { Mode::Untraced }, router.names());
        let _ = control.0.command.set(self.command);
        if self.is_withheld {
            if !means.tracker {
                let gap = Gap::new("holding a program back", Feature::Ptrace.advice());
                return Err(LaunchError::Unsupported(vec![gap]));
            }
            control.0.is_withheld.store(true, SeqCst);
            control.0.pauses.fetch_add(1, SeqCst);
        }
        if let Some(plan) = copy.filter(|_| means.tracker) {
            *lock(&control.0.mould) = Some(Mould {
                plan: Plan { close_others: true, ..plan },
                env: self.env,
                is_refused: self.is_refused,
            });
            *lock(&control.0.orders) = Some(Vec::new());
            control.0.stays_open.store(self.stays_open, SeqCst);
        }
        Ok(run::Prepared {
            program,
            parent: self.parent,
            control,
            router,
            on_stop: self.on_stop,
            fast_wakeups: host.has(Feature::FastWakeups),
            guards_replies: !host.has(Feature::ReliableReplies),
            reads_peak: self.reads_peak,
            filter_kills: means.kill_on_violation,
            gaps,
        })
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

fn ruleset(access: &Access, holder: Holder, host: &Host) -> Result<Option<OwnedFd>, LaunchError> {
    access
        .ruleset(holder, host.landlock_abi())
        .map_err(std::io::Error::other)
        .map_err(LaunchError::at("build the Landlock rules"))
}

fn lacking(handler: &AnyHandler, host: &Host) -> Option<Feature> {
    handler.interests.needs.iter().copied().find(|feature| !host.has(*feature))
}

fn within_own(limit: Limit, value: u64) -> (u32, u64) {
    let resource = limit.resource();
    (resource as u32, getrlimit(resource).map_or(value, |(_, hard)| value.min(hard)))
}
