//! Making the shipped handlers from a policy, and giving each what the others offer it.
//!
//! A handler is a cargo feature. Where one is off, so is its step here, and
//! [`customise`](super::shipped::customise) names what goes unenforced.
#![cfg_attr(
    not(all(feature = "memory", feature = "network", feature = "clock")),
    allow(dead_code, unused)
)]

#[cfg(feature = "memory")]
mod memory;
#[cfg(feature = "network")]
pub(crate) mod network;
#[cfg(feature = "open-path")]
mod paths;
#[cfg(any(feature = "clock", feature = "random"))]
mod repeatable;

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sbx_core::{Access, AnyHandler};

use super::files::Files;
use super::scratch::Sweeper;
use crate::builtin::{CpuTime, Dumpable, JobControl, Throttle, Timeout};
use crate::live::Levers;
use crate::{Error, Policy};

/// A name under which the guest found an address, and whether that address is private.
pub(crate) type NameOf = Box<dyn Fn(IpAddr) -> Option<(String, bool)> + Send>;
type IsDenied = Arc<dyn Fn(&Path) -> bool + Send + Sync>;

/// What the steps start from.
pub(super) struct Inputs<'a> {
    pub(super) policy: &'a Policy,
    pub(super) files: &'a Files,
    pub(super) access: &'a mut Access,
    pub(super) is_adjustable: bool,
    pub(super) is_learning: bool,
    /// What a virtual clock goes on from, after a checkpoint.
    pub(super) uptime: Option<Duration>,
    #[cfg(feature = "open-path")]
    pub(super) virtual_files: Vec<(std::path::PathBuf, crate::VirtualFile)>,
    /// Whether the `[handlers.open-path]` table is meant for the shipped handler.
    pub(super) reads_path_settings: bool,
}

/// What they make.
#[derive(Default)]
pub(super) struct Parts {
    pub(super) handlers: Vec<AnyHandler>,
    pub(super) levers: Levers,
    /// What must be dropped when no process is left.
    pub(super) helpers: Vec<Box<dyn Send>>,
    /// `None` if nothing is.
    pub(super) is_denied: Option<IsDenied>,
    pub(super) name_of: Option<NameOf>,
    uptime: Option<Box<dyn Fn() -> Duration + Send + Sync>>,
    #[cfg(feature = "open-path")]
    paths: paths::Paths,
}

pub(super) fn wire(mut inputs: Inputs<'_>) -> Result<Parts, Error> {
    let (policy, mut parts) = (inputs.policy, Parts::default());
    #[cfg(feature = "open-path")]
    paths::begin(&mut inputs, &mut parts)?;
    #[cfg(feature = "network")]
    network::wire(&mut inputs, &mut parts)?;
    #[cfg(any(feature = "clock", feature = "random"))]
    repeatable::wire(policy, inputs.uptime, &mut parts);
    #[cfg(feature = "memory")]
    let memory = memory::wire(&inputs, &mut parts)?;
    #[cfg(feature = "open-path")]
    paths::finish(&mut inputs, &mut parts).map(|handler| parts.handlers.insert(0, handler))?;
    // It comes before the clock, for which it answers `sysinfo`.
    #[cfg(feature = "memory")]
    parts.handlers.insert(0, memory);
    #[cfg(feature = "clone")]
    {
        let tasks =
            Arc::new(sbx_handler_clone::TaskLimits::new(policy.max_processes, policy.max_threads));
        parts.handlers.insert(0, AnyHandler::new("clone", tasks.clone()));
        parts.levers.on_update(move |policy| tasks.set(policy.max_processes, policy.max_threads));
    }

    parts.handlers.push(AnyHandler::new("dumpable", Dumpable));
    parts
        .handlers
        .extend(policy.isolate_signals.then(|| AnyHandler::new("job_control", JobControl)));
    parts
        .handlers
        .extend(policy.timeout.map(|limit| AnyHandler::new("timeout", Timeout::new(limit))));
    parts.handlers.extend(policy.cpu_time.map(|limit| AnyHandler::new("cpu_time", CpuTime(limit))));
    if policy.max_cpu.is_some() || inputs.is_adjustable {
        let throttle = Arc::new(Throttle::new(policy.max_cpu));
        parts.handlers.push(AnyHandler::new("max_cpu", throttle.clone()));
        parts.levers.on_update(move |policy| throttle.set(policy.max_cpu));
    }
    parts.handlers.push(AnyHandler::new("sweeper", Sweeper::beside(&inputs.files.scratch)));
    Ok(parts)
}
