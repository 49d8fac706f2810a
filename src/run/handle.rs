//! Acting on a sandbox while it runs.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use sbx_core::{AnyHandler, Control, Ending, LaunchError, Pause, Reason, lock};
use sbx_namespaces::Namespaces;
use sbx_plugin::{Hooks, MemoryBudget, VirtualClock};

use super::Sandbox;
use super::exec::{self, Exec};
use super::interruption::Interruptions;
use super::save::Origin;
use crate::fs::Parent;
use crate::fs::files::Grants;
use crate::fs::workdir::{Mounted, Snapshot};
use crate::{Error, Policy, PolicyError, PortMapping, Report, Status};

/// The ways to reach the parts of a running sandbox.
pub(super) struct LiveHooks {
    pub(super) plugins: Hooks,
    pub(super) clock: Option<Arc<dyn VirtualClock>>,
    /// Makes a snapshot of the working folder.
    pub(super) snapshot: Option<Snapshot>,
    /// `None` if the sandbox cannot be saved.
    pub(super) origin: Option<Origin>,
    /// The namespaces of a guest that reads its own `/proc` unseen, until the run ends.
    pub(super) private: Weak<Namespaces>,
}

impl LiveHooks {
    pub(super) fn new(
        clock: Option<Arc<dyn VirtualClock>>,
        origin: Option<Origin>,
        plugins: Hooks,
    ) -> Self {
        Self { plugins, clock, snapshot: None, origin, private: Weak::new() }
    }
}

/// What a nested sandbox gets.
#[derive(Clone, Default)]
pub(super) struct InheritedByNested {
    /// The user's handlers.
    pub(super) handlers: Vec<AnyHandler>,
    /// The shipped handlers that count for both sandboxes together.
    pub(super) budgets: Vec<AnyHandler>,
    /// The limits on memory, of this sandbox and of those around it.
    pub(super) memory: Vec<Arc<dyn MemoryBudget>>,
    pub(super) mount: Option<Arc<Mounted>>,
}

pub(super) struct Live {
    policy: Mutex<Policy>,
    grants: Grants,
    hooks: LiveHooks,
    /// `None` after the end.
    inherited: Mutex<Option<InheritedByNested>>,
    pause: Mutex<Option<Pause>>,
    is_adjustable: bool,
    parent: Option<Handle>,
    began: Instant,
    /// Set by a kill, even one that comes after the program's end.
    was_killed: AtomicBool,
    pub(super) commands: exec::Commands,
    /// Those of the first program.
    pub(super) interruptions: Interruptions,
    pinned_denials: Vec<(PathBuf, PathBuf)>,
}

impl Live {
    pub(super) fn new(
        policy: Policy,
        grants: Grants,
        hooks: LiveHooks,
        inherited: InheritedByNested,
        is_adjustable: bool,
        parent: Option<Handle>,
    ) -> Self {
        let pinned_denials = policy.pinned_denials();
        let (policy, inherited) = (Mutex::new(policy), Mutex::new(Some(inherited)));
        Self {
            policy,
            grants,
            hooks,
            inherited,
            pause: Mutex::default(),
            is_adjustable,
            parent,
            began: Instant::now(),
            was_killed: false.into(),
            commands: Default::default(),
            interruptions: Default::default(),
            pinned_denials,
        }
    }

    /// Lets go of the handlers, and returns the policy as it was at the end.
    pub(super) fn close(&self) -> Policy {
        drop((lock(&self.inherited).take(), lock(&self.pause).take()));
        lock(&self.policy).clone()
    }

    pub(super) fn note_kill(&self) {
        self.was_killed.store(true, SeqCst);
    }

    /// The timeout, if it has passed.
    pub(super) fn overdue(&self) -> Option<Duration> {
        lock(&self.policy).timeout.filter(|timeout| self.began.elapsed() >= *timeout)
    }

    /// Whether slow readers of the last output are no longer to be waited for.
    pub(super) fn is_urgent(&self) -> bool {
        self.was_killed.load(SeqCst) || self.overdue().is_some()
    }

    /// Lets the plug-ins finish their work, and adds what they have to say to `report`.
    pub(super) fn finish_plugins(&self, report: &mut Report) {
        report.notices.extend(self.hooks.plugins.finish(&|| self.is_urgent()));
        (report.ports, report.plugins) = (self.hooks.plugins.ports(), self.hooks.plugins.fields());
    }

    /// Whether a command that joined the sandbox was killed before its end. Call it when no process is left.
    pub(super) fn was_any_command_killed(&self) -> bool {
        self.commands.was_any_killed()
    }
}

/// A cheap handle on a running sandbox, for any thread. Dropping it changes nothing.
#[derive(Clone)]
pub struct Handle {
    pub(super) live: Arc<Live>,
    control: Control,
}

impl Handle {
    pub(super) fn new(live: Arc<Live>, control: Control) -> Self {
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
        self.live.hooks.plugins.ports()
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
            memory_bytes: self.live.hooks.plugins.memory_in_use(&self.control),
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
        let plugins = &self.live.hooks.plugins;
        if let Some(key) =
            policy.keys_that_differ(&changed).into_iter().find(|key| !plugins.is_adjustable(key))
        {
            return Err(
                PolicyError::new(Some(key), "it cannot change while the sandbox runs").into()
            );
        }
        self.live
            .parent
            .as_ref()
            .map_or(Ok(()), |parent| changed.check_within(&parent.policy()))?;
        plugins.update(&changed);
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

    pub(super) fn require_adjustable(&self) -> Result<(), Error> {
        let refusal = || {
            LaunchError::Invalid("the sandbox was not started as adjustable, or with a name".into())
                .into()
        };
        if self.live.is_adjustable { Ok(()) } else { Err(refusal()) }
    }

    /// Checks that there is room for one more process, here and above.
    pub(super) fn require_room(&self) -> Result<(), Error> {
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
    pub(super) fn has_room_for_threads(&self, count: usize) -> bool {
        self.control.thread_count() + count <= self.policy().max_threads
            && self.live.parent.as_ref().is_none_or(|parent| parent.has_room_for_threads(count))
    }

    /// Checks a sandbox that is about to start within this one.
    pub(super) fn admit(&self, policy: &Policy) -> Result<(), Error> {
        if lock(&self.live.inherited).is_none() {
            return Err(LaunchError::Invalid("the parent sandbox has ended".into()).into());
        }
        policy.check_within(&self.policy())?;
        self.require_room()
    }

    /// Its copy-on-write folder, until it ends.
    pub(super) fn mount(&self) -> Option<Arc<Mounted>> {
        lock(&self.live.inherited).as_ref()?.mount.clone()
    }

    pub(super) fn is_urgent(&self) -> bool {
        self.live.is_urgent()
    }

    pub(super) fn hooks(&self) -> &LiveHooks {
        &self.live.hooks
    }

    /// What a sandbox within this one must know of its files.
    pub(super) fn files(&self) -> Parent<'_> {
        Parent { policy: self.policy(), grants: &self.live.grants, mount: self.mount() }
    }

    pub(super) fn inherited_by_nested(&self) -> InheritedByNested {
        let lend = |handlers: &[AnyHandler]| handlers.iter().map(AnyHandler::lend).collect();
        lock(&self.live.inherited)
            .as_ref()
            .map(|inherited| InheritedByNested {
                handlers: lend(&inherited.handlers),
                budgets: lend(&inherited.budgets),
                memory: inherited.memory.clone(),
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
