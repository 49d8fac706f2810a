//! Acting on a sandbox while it runs.

mod exec;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

pub(crate) use exec::was_ended_from_outside;
pub use exec::{Exec, Running};
use sbx_core::{AnyHandler, Control, Ending, LaunchError, Pause, Reason, lock};
use serde::{Deserialize, Serialize};

use crate::checkpoint::Origin;
use crate::sandbox::Mounted;
use crate::sandbox::files::Grants;
use crate::{Error, Policy, PolicyError, PortMapping, Sandbox};

/// The keys that can change during a run.
const ADJUSTABLE: [&str; 8] = [
    "max_memory",
    "max_processes",
    "max_threads",
    "max_cpu",
    "net_connect",
    "net_allow_hosts",
    "net_deny",
    "net_allow_private",
];

type Lever<T> = Option<Box<T>>;
type Update = dyn Fn(&Policy) + Send + Sync;
type Measure = dyn Fn(&Control) -> u64 + Send + Sync;
type ListPorts = dyn Fn() -> Vec<PortMapping> + Send + Sync;
#[cfg(feature = "branchfs")]
type Snapshot = dyn Fn(&str) -> std::io::Result<crate::branch::Branch> + Send + Sync;
/// Takes a test of whether to hurry, and returns a notice if output was lost.
type Drain = dyn Fn(&dyn Fn() -> bool) -> Option<String> + Send + Sync;
type ReadClock = dyn Fn() -> (SystemTime, Duration) + Send + Sync;

/// The ways to reach the shipped handlers.
#[derive(Default)]
pub(crate) struct Levers {
    updates: Vec<Box<Update>>,
    pub(crate) memory_in_use: Lever<Measure>,
    pub(crate) ports: Lever<ListPorts>,
    /// The virtual time and uptime.
    pub(crate) clock: Lever<ReadClock>,
    #[cfg(feature = "branchfs")]
    pub(crate) snapshot: Lever<Snapshot>,
    pub(crate) origin: Option<Origin>,
    /// Each delivers the guest's last output on a published port.
    pub(crate) drains: Vec<Box<Drain>>,
}

impl Levers {
    pub(crate) fn on_update(&mut self, apply: impl Fn(&Policy) + Send + Sync + 'static) {
        self.updates.push(Box::new(apply));
    }
}

/// What a nested sandbox gets.
#[derive(Clone, Default)]
pub(crate) struct Lent {
    /// The user's handlers.
    pub(crate) handlers: Vec<AnyHandler>,
    pub(crate) budgets: Vec<AnyHandler>,
    pub(crate) mount: Option<Arc<Mounted>>,
}

pub(crate) struct Live {
    policy: Mutex<Policy>,
    grants: Grants,
    levers: Levers,
    /// `None` after the end.
    lent: Mutex<Option<Lent>>,
    pause: Mutex<Option<Pause>>,
    is_adjustable: bool,
    parent: Option<Handle>,
    began: Instant,
    /// Set by a kill, even one that comes after the program's end.
    was_killed: AtomicBool,
    commands: exec::Commands,
    pinned_denials: Vec<(PathBuf, PathBuf)>,
}

impl Live {
    pub(crate) fn new(
        policy: Policy,
        grants: Grants,
        levers: Levers,
        lent: Lent,
        is_adjustable: bool,
        parent: Option<Handle>,
    ) -> Self {
        let pinned_denials = policy.pinned_denials();
        let (policy, lent) = (Mutex::new(policy), Mutex::new(Some(lent)));
        Self {
            policy,
            grants,
            levers,
            lent,
            pause: Mutex::default(),
            is_adjustable,
            parent,
            began: Instant::now(),
            was_killed: false.into(),
            commands: Default::default(),
            pinned_denials,
        }
    }

    /// Lets go of the handlers, and returns the policy as it was at the end.
    pub(crate) fn close(&self) -> Policy {
        drop((lock(&self.lent).take(), lock(&self.pause).take()));
        lock(&self.policy).clone()
    }

    pub(crate) fn note_kill(&self) {
        self.was_killed.store(true, SeqCst);
    }

    /// The timeout, if it has passed.
    pub(crate) fn overdue(&self) -> Option<Duration> {
        lock(&self.policy).timeout.filter(|timeout| self.began.elapsed() >= *timeout)
    }

    /// Whether slow readers of the last output are no longer to be waited for.
    pub(crate) fn is_urgent(&self) -> bool {
        self.was_killed.load(SeqCst) || self.overdue().is_some()
    }

    /// Delivers the last replies on published ports. Returns a notice for each port where that failed.
    pub(crate) fn drain(&self) -> Vec<String> {
        self.levers.drains.iter().filter_map(|drain| drain(&|| self.is_urgent())).collect()
    }

    /// Whether a command that joined the sandbox was killed before its end. Call it when no process is left.
    pub(crate) fn was_any_command_killed(&self) -> bool {
        self.commands.was_any_killed()
    }

    pub(crate) fn ports(&self) -> Vec<PortMapping> {
        self.levers.ports.as_ref().map(|ports| ports()).unwrap_or_default()
    }
}

/// What a sandbox is doing.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its name, if it has one and was asked by that.
    pub name: Option<String>,
    /// The process id of its program.
    pub pid: u32,
    /// That program and its arguments, escaped.
    pub command: Vec<String>,
    /// Whether it has been paused.
    pub paused: bool,
    /// The time since its launch.
    pub wall_seconds: f64,
    /// The CPU time of all its processes.
    pub cpu_seconds: f64,
    /// The memory that it has in use.
    pub memory_bytes: u64,
    /// Its live processes.
    pub processes: usize,
    /// Its live threads.
    pub threads: usize,
    /// The ports that it has bound under `port_remap`.
    pub ports: Vec<PortMapping>,
    /// Its policy as it is now, as a profile.
    pub policy: String,
}

/// A cheap handle on a running sandbox, for any thread. Dropping it changes nothing.
#[derive(Clone)]
pub struct Handle {
    live: Arc<Live>,
    control: Control,
}

impl Handle {
    pub(crate) fn new(live: Arc<Live>, control: Control) -> Self {
        Self { live, control }
    }

    /// The engine's own handle.
    pub fn control(&self) -> &Control {
        &self.control
    }

    /// The policy as it is now.
    pub fn policy(&self) -> Policy {
        lock(&self.live.policy).clone()
    }

    /// The ports that the guest has bound so far, under `port_remap`.
    pub fn ports(&self) -> Vec<PortMapping> {
        self.live.ports()
    }

    /// Measures it.
    pub fn status(&self) -> Status {
        Status {
            name: None,
            pid: self.control.first_pid(),
            command: self.control.command().iter().map(sbx_core::text::show).collect(),
            paused: lock(&self.live.pause).is_some(),
            wall_seconds: self.live.began.elapsed().as_secs_f64(),
            cpu_seconds: self.control.cpu_time().as_secs_f64(),
            memory_bytes: self
                .live
                .levers
                .memory_in_use
                .as_ref()
                .map_or(0, |measure| measure(&self.control)),
            processes: self.control.process_count(),
            threads: self.control.thread_count(),
            ports: self.ports(),
            policy: self.policy().to_toml(),
        }
    }

    /// Holds every process still until [`resume`](Self::resume). No guest can undo it. The timeout runs on.
    pub fn pause(&self) {
        lock(&self.live.pause).get_or_insert_with(|| self.control.pause());
    }

    /// Lets it run again.
    pub fn resume(&self) {
        lock(&self.live.pause).take();
    }

    /// Kills every process in it.
    pub fn kill(&self) {
        self.live.note_kill();
        self.control.end(Ending::new(Reason::Request, "it was killed on request"));
    }

    /// Changes the limits on memory, processes, threads and CPU share, and the rules for connecting. The
    /// sandbox must be [adjustable](Sandbox::adjustable). Any other change is refused, and then nothing changes.
    pub fn update(
        &self,
        change: impl FnOnce(Policy) -> Result<Policy, PolicyError>,
    ) -> Result<(), Error> {
        self.require_adjustable()?;
        let mut policy = lock(&self.live.policy);
        let changed = change(policy.clone())?;
        changed.validate()?;
        if let Some(key) = policy.differs_beyond(&changed, &ADJUSTABLE) {
            return Err(
                PolicyError::new(Some(key), "it cannot change while the sandbox runs").into()
            );
        }
        self.live
            .parent
            .as_ref()
            .map_or(Ok(()), |parent| changed.check_within(&parent.policy()))?;
        self.live.levers.updates.iter().for_each(|apply| apply(&changed));
        *policy = changed;
        Ok(())
    }

    /// A further command under the same policy, budgets, files and ports. The sandbox must be
    /// [adjustable](Sandbox::adjustable).
    pub fn exec(&self, command: impl IntoIterator<Item = impl Into<std::ffi::OsString>>) -> Exec {
        Exec::new(self.clone(), command.into_iter().map(Into::into).collect())
    }

    /// A sandbox within this one. It takes on all of this one's denials, limits and handlers, counts against
    /// its budgets, and is paused and killed with it. A grant that this one lacks stops the launch.
    ///
    /// If this one has a copy-on-write folder, the new one works in a branch of that, and commits into it.
    pub fn sandbox(&self, mut policy: Policy) -> Sandbox {
        policy.workdir = policy.workdir.or(self.mount().map(|mount| mount.base.clone()));
        for (relative, pinned) in &self.live.pinned_denials {
            if !std::path::absolute(relative).is_ok_and(|now| now == *pinned) {
                policy.fs_denied.push(pinned.clone());
            }
        }
        Sandbox::new(policy.narrowed_by(&self.policy())).within(self.clone())
    }

    fn require_adjustable(&self) -> Result<(), Error> {
        let refusal = || {
            LaunchError::Invalid("the sandbox was not started as adjustable, or with a name".into())
                .into()
        };
        if self.live.is_adjustable { Ok(()) } else { Err(refusal()) }
    }

    /// Checks that there is room for one more process, here and above.
    fn require_room(&self) -> Result<(), Error> {
        let policy = self.policy();
        if self.control.process_count() >= policy.max_processes
            || self.control.thread_count() >= policy.max_threads
        {
            return Err(LaunchError::Invalid(
                "the sandbox is at its limit of processes or threads".into(),
            )
            .into());
        }
        self.live.parent.as_ref().map_or(Ok(()), Self::require_room)
    }

    /// Whether `count` more threads fit, here and above.
    pub(crate) fn has_room_for_threads(&self, count: usize) -> bool {
        self.control.thread_count() + count <= self.policy().max_threads
            && self.live.parent.as_ref().is_none_or(|parent| parent.has_room_for_threads(count))
    }

    /// Checks a sandbox that is about to start within this one.
    pub(crate) fn admit(&self, policy: &Policy) -> Result<(), Error> {
        if lock(&self.live.lent).is_none() {
            return Err(LaunchError::Invalid("the parent sandbox has ended".into()).into());
        }
        policy.check_within(&self.policy())?;
        self.require_room()
    }

    /// Its copy-on-write folder, until it ends.
    pub(crate) fn mount(&self) -> Option<Arc<Mounted>> {
        lock(&self.live.lent).as_ref()?.mount.clone()
    }

    pub(crate) fn is_urgent(&self) -> bool {
        self.live.is_urgent()
    }

    pub(crate) fn levers(&self) -> &Levers {
        &self.live.levers
    }

    pub(crate) fn grants(&self) -> &Grants {
        &self.live.grants
    }

    pub(crate) fn lend(&self) -> Lent {
        let lend = |handlers: &[AnyHandler]| handlers.iter().map(AnyHandler::lend).collect();
        lock(&self.live.lent)
            .as_ref()
            .map(|lent| Lent {
                handlers: lend(&lent.handlers),
                budgets: lend(&lent.budgets),
                mount: None,
            })
            .unwrap_or_default()
    }
}

impl std::fmt::Debug for Handle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Handle").field(&self.control.first_pid()).finish()
    }
}
