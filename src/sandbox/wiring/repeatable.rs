//! The clock and random handlers.

use std::sync::Arc;
use std::time::Duration;

use sbx_core::AnyHandler;

use super::Parts;
use crate::Policy;

pub(super) fn wire(policy: &Policy, uptime: Option<Duration>, parts: &mut Parts) {
    #[cfg(feature = "clock")]
    if policy.time_start.is_some() || policy.time_freeze {
        let start = policy.time_start.unwrap_or_else(std::time::SystemTime::now);
        let clock = sbx_handler_clock::Clock::new(start, policy.time_freeze);
        let clock = Arc::new(uptime.into_iter().fold(clock, |clock, uptime| clock.up_for(uptime)));
        let [for_memory, for_uptime, for_stat, for_saving] = [(); 4].map(|()| clock.clone());
        parts.levers.clock = Some(Box::new(move || (for_saving.now(), for_saving.uptime())));
        parts.uptime = Some(Box::new(move || for_memory.uptime()));
        parts
            .paths
            .change(|paths| paths.proc_file("uptime", move |_| Ok(for_uptime.proc_uptime())));
        parts.paths.change(|paths| paths.proc_file("stat", move |_| Ok(for_stat.proc_stat()?)));
        parts.handlers.push(AnyHandler::new("clock", clock));
    }
    #[cfg(feature = "random")]
    if let Some(seed) = policy.random_seed {
        let random = Arc::new(sbx_handler_random::Random::new(seed));
        let [for_device, for_uuid] = [(); 2].map(|()| random.clone());
        let device = crate::VirtualFile::opened_by(move |call| for_device.open_device(call));
        parts
            .paths
            .change(|paths| paths.file("/dev/random", device.clone()).file("/dev/urandom", device));
        parts.paths.change(|paths| {
            paths.proc_file("sys/kernel/random/uuid", move |call| Ok(for_uuid.uuid(call)))
        });
        parts.handlers.push(AnyHandler::new("random", random));
    }
}
