//! This handler as a plug-in.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use sbx_plugin::{Error, Nesting, Plugin, Setup, VirtualClock};

use crate::Clock;

/// The `clock` plug-in.
pub fn plugin() -> Plugin {
    Plugin::new("clock", build)
        .keys(["time_start", "time_freeze"])
        .nesting(Nesting::Rebuilt)
        .replaceable()
}

fn build(setup: &mut Setup<'_>) -> Result<(), Error> {
    let policy = setup.policy();
    let clock = Clock::new(policy.time_start.unwrap_or_else(SystemTime::now), policy.time_freeze);
    let clock = Arc::new(setup.saved_uptime().into_iter().fold(clock, Clock::up_for));
    setup.handler(clock.clone());
    setup.offer::<dyn VirtualClock>(clock.clone());
    let for_uptime = clock.clone();
    setup.proc_file("uptime", move |_| Ok(for_uptime.proc_uptime()));
    setup.proc_file("stat", move |_| Ok(clock.proc_stat()?));
    Ok(())
}

impl VirtualClock for Clock {
    fn read(&self) -> (SystemTime, Duration) {
        (self.now(), self.uptime())
    }
}
