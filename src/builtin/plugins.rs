//! The small handlers of this crate, as plug-ins.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use sbx_checkpoint::CheckpointHandler;
use sbx_core::{Feature, Handler, Stage, Syscall, SyscallSet};
use sbx_plugin::{DeniedPaths, Nesting, Plugin, Setup};

use super::locality::Scope;
use super::{
    CpuTime, Dumpable, HostSockets, Idle, JobControl, Locality, Siblings, Throttle, Timeout,
    TopFolder,
};
use crate::Namespace;
use crate::fs::private::Redirects;
use crate::fs::scratch::Sweeper;

/// A plug-in that each sandbox has of its own, with the handler that `make` gives, if it gives one. It is made last,
/// so that `make` can find what other plug-ins offer.
fn single<H: Handler>(
    name: &str,
    make: impl Fn(&mut Setup<'_>) -> Option<H> + Clone + Send + Sync + 'static,
) -> Plugin {
    let build = move |setup: &mut Setup<'_>| {
        let make = make.clone();
        setup.later(move |setup| {
            make(setup).into_iter().for_each(|handler| setup.handler(handler));
            Ok(())
        });
        Ok(())
    };
    Plugin::new(name, build).always().nesting(Nesting::Rebuilt)
}

/// Whether every open is intercepted anyway.
fn sees_opens(setup: &Setup<'_>) -> bool {
    setup.find::<dyn DeniedPaths>().is_some()
        || !setup.files().proc.is_empty() && !setup.files().is_private
}

/// It protects nothing, so its absence is no gap.
pub(crate) fn base() -> Plugin {
    let make = |setup: &mut Setup<'_>| {
        let is_denied =
            setup.find::<dyn DeniedPaths>().is_some_and(|denied| denied.matches("/".as_ref()));
        let may_list_top = setup.host_has(Feature::Listener) && setup.policy().base && !is_denied;
        // A private guest would have no other open intercepted, and would be traced for the sake of this one.
        let sees_opens = sees_opens(setup);
        (may_list_top && (sees_opens || !setup.files().is_private))
            .then_some(TopFolder { sees_opens })
    };
    single("base", make).stage(Stage::Make)
}

/// It protects nothing either.
pub(crate) fn locality() -> Plugin {
    single("locality", |setup| {
        let needs = [Feature::Listener, Feature::Ptrace, Feature::FastWakeups];
        let (makes_opens, holds_tracker) =
            (setup.find::<dyn DeniedPaths>().is_some(), !setup.is_adjustable());
        let may_hold = setup.policy().cpu_pinning
            && !setup.files().is_private
            && (makes_opens || holds_tracker)
            && needs.into_iter().all(|need| setup.host_has(need));
        let scope = Scope {
            sees_opens: sees_opens(setup),
            makes_opens,
            holds_tracker,
            holds_launch: holds_tracker && setup.is_alone_in_process(),
        };
        may_hold.then(|| Locality::new(scope))?
    })
    .keys(["cpu_pinning"])
}

pub(crate) fn dumpable() -> Plugin {
    single("dumpable", |_| Some(Dumpable)).required()
}

pub(crate) fn job_control() -> Plugin {
    single("job_control", |setup| setup.policy().isolate_signals.then_some(JobControl))
        .required()
        .remedy("--no-isolate-signals")
}

pub(crate) fn timeout() -> Plugin {
    single("timeout", |setup| setup.policy().timeout.map(Timeout::new)).keys(["timeout"])
}

pub(crate) fn cpu_time() -> Plugin {
    single("cpu_time", |setup| setup.policy().cpu_time.map(CpuTime)).keys(["cpu_time"])
}

pub(crate) fn max_cpu() -> Plugin {
    let make = |setup: &mut Setup<'_>| {
        let share = setup.policy().max_cpu;
        let throttle =
            (share.is_some() || setup.is_adjustable()).then(|| Arc::new(Throttle::new(share)))?;
        let to_set = throttle.clone();
        setup.on_update(["max_cpu"], move |policy| to_set.set(policy.max_cpu));
        Some(throttle)
    };
    single("max_cpu", make).keys(["max_cpu"])
}

pub(crate) fn unshare() -> Plugin {
    single("unshare", |setup| {
        let policy = setup.policy();
        let is_transparent = setup.files().is_private && !policy.unshares(Namespace::Net);
        (is_transparent || policy.borrows_sockets(setup.is_adjustable()))
            .then_some(HostSockets { shows_interfaces: is_transparent })
    })
    .stage(Stage::Make)
}

pub(crate) fn exec() -> Plugin {
    single("exec", |setup| setup.is_adjustable().then(Siblings::default)).stage(Stage::Make)
}

/// For a sandbox that can be saved, or is restored.
pub(crate) fn checkpoint() -> Plugin {
    let make = |setup: &mut Setup<'_>| {
        let policy = setup.policy();
        Some(CheckpointHandler::new(|call| {
            policy.deny_syscalls.contains(&call)
                || policy.syscalls == SyscallSet::Strict
                    && [Syscall::prctl, Syscall::umask].contains(&call)
        }))
    };
    single("checkpoint", make)
}

/// For the supervisor's route to `private`.
pub(crate) fn private(redirects: Redirects) -> Plugin {
    single("private", move |_| Some(redirects.clone()))
}

pub(crate) fn keep_open(idle_time: Duration) -> Plugin {
    single("keep_open", move |_| Some(Idle::new(idle_time)))
}

/// For the private folders that killed supervisors have left in `parents`.
pub(crate) fn sweeper(parents: Vec<PathBuf>) -> Plugin {
    single("sweeper", move |_| Some(Sweeper::within(parents.clone())))
}
