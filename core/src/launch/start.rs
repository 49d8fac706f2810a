//! Turning the description of a launch into a filter, Landlock rules and a plan for the child.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::resource::getrlimit;

use super::access::Holder;
use super::init::Init;
use super::{Access, Grant, Launch, run};
use crate::command::{Gap, LaunchError, Program};
use crate::control::{Census, Control, JoinTemplate, Limit, Mode, Summary};
use crate::errno::Errno;
use crate::filter::{self, Action, FilterOptions};
use crate::handler::{AnyHandler, Interests};
use crate::host::{Feature, Host};
use crate::lock;
use crate::supervisor::{Router, on_demand};
use crate::sys::child::Plan;
use crate::sys::{privileges, process};

impl Launch {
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

    /// The way to find the sandbox's processes, if it is to be tracked on demand.
    fn census(&self, host: &Host) -> Result<Option<Census>, LaunchError> {
        // Only Landlock keeps a guest's debugger from a launching child, which has our memory and the cookie.
        let is_possible = host.has(Feature::Listener)
            && host.has(Feature::Ptrace)
            && host.landlock_abi() > 0
            && !self.is_withheld
            && !self.handlers.iter().any(|handler| handler.interests.needs_full_tracker);
        let Some(proc) = self.proc.as_ref().filter(|_| is_possible) else { return Ok(None) };
        let namespace = self.namespaces.iter().find(|fd| process::is_pid_namespace(fd.as_fd()));
        let namespace = namespace.ok_or_else(|| {
            LaunchError::Invalid("tracking on demand needs a PID namespace".into())
        })?;
        Census::new(proc.as_fd(), namespace.as_fd())
            .map(Some)
            .map_err(LaunchError::at("list the PID namespace, which takes Linux 6.11"))
    }

    fn prepare(
        self,
        access: &Access,
        host: &Host,
        gaps: Vec<Gap>,
    ) -> Result<run::Prepared, LaunchError> {
        let invalid = LaunchError::Invalid;
        let census = self.census(host)?;
        let options = FilterOptions {
            listener: host.has(Feature::Listener),
            tracker: host.has(Feature::Ptrace),
            on_demand: census.is_some(),
            kill_on_violation: self.syscalls.kills,
            reports: self.syscalls.reports,
            cookie: process::random_u64().map_err(LaunchError::at("get random bytes"))?,
        };
        let syscalls = if options.listener { self.syscalls } else { self.syscalls.unsupervised() };
        let rulings =
            if options.on_demand { syscalls.with_debuggers() } else { syscalls }.rulings();
        let mut traps = Interests::traps(self.handlers.iter().map(|handler| &handler.interests));
        let own_traps = if options.on_demand { on_demand::traps(&rulings) } else { Vec::new() };
        traps.notified.extend_from_slice(&own_traps);
        // A debugger can put a mark in its tracee's registers. Every interest that needs marks needs the full tracker.
        assert!(
            !options.on_demand || traps.marked.is_empty(),
            "marks in a filter that allows ptrace"
        );
        let chains = filter::combine(&rulings, &traps, options);
        let foreign =
            if options.kill_on_violation { Action::Kill } else { Action::Errno(Errno::ENOSYS) };
        let filter = filter::compile(&chains, foreign).map_err(|length| {
            invalid(format!("the filter has {length} instructions, and the kernel takes 4096"))
        })?;

        tracing::debug!(instructions = filter.len(), "compiled the filter");

        let plan = Plan {
            namespaces: self.namespaces,
            folder: self.folder,
            close_others: self.close_others,
            randomizes_memory: self.randomizes_memory,
            has_huge_pages: self.has_huge_pages,
            limits: self.limits.iter().map(|(limit, value)| within_own(*limit, *value)).collect(),
            ruleset: ruleset(access, Holder::Guest, host)?,
            filter,
            filter_flags: if options.listener {
                libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | crate::host::KILLABLE
            } else {
                0
            },
            cookie: options.cookie,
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
        let router = Router::new(self.handlers, rulings, options.kill_on_violation);
        let router = Arc::new(router.with_own_traps(own_traps));
        let mode = match options.tracker {
            true if options.on_demand => Mode::OnDemand,
            true => Mode::Traced,
            false => Mode::Untraced,
        };
        tracing::debug!(?mode, "chose how to track the processes");
        let control = Control::new(mode, router.names());
        let init = census.as_ref().map(|census| Init::new(census.init)).transpose();
        let init = init.map_err(LaunchError::at("open a pidfd for init"))?;
        lock(&control.0.table).census = census;
        let _ = control.0.first.command.set(self.command);
        if self.is_withheld {
            if !options.tracker {
                let gap = Gap::new("holding a program back", Feature::Ptrace.advice());
                return Err(LaunchError::Unsupported(vec![gap]));
            }
            control.0.first.is_withheld.store(true, SeqCst);
            control.0.mailbox.pauses.fetch_add(1, SeqCst);
        }
        if let Some(plan) = copy.filter(|_| options.tracker) {
            *lock(&control.0.joins.template) = Some(JoinTemplate {
                plan: Plan { close_others: true, ..plan },
                env: self.env,
                is_refused: self.is_refused,
            });
            *lock(&control.0.joins.requests) = Some(Vec::new());
            control.0.end.stays_open.store(self.stays_open, SeqCst);
        }
        Ok(run::Prepared {
            program,
            init,
            parent: self.parent,
            control,
            router,
            on_stop: self.on_stop,
            fast_wakeups: host.has(Feature::FastWakeups),
            guards_replies: !host.has(Feature::ReliableReplies),
            reads_peak: self.reads_peak,
            filter_kills: options.kill_on_violation,
            gaps,
        })
    }
}

fn ruleset(access: &Access, holder: Holder, host: &Host) -> Result<Option<OwnedFd>, LaunchError> {
    access
        .ruleset(holder, host.landlock_abi())
        .map_err(std::io::Error::other)
        .map_err(LaunchError::at("build the Landlock rules"))
}

/// A feature that `handler` needs and `host` lacks.
fn lacking(handler: &AnyHandler, host: &Host) -> Option<Feature> {
    handler.interests.needs.iter().copied().find(|feature| !host.has(*feature))
}

/// The resource's number, and `value` cut down to our own hard limit.
fn within_own(limit: Limit, value: u64) -> (u32, u64) {
    let resource = limit.resource();
    (resource as u32, getrlimit(resource).map_or(value, |(_, hard)| value.min(hard)))
}
