//! This handler as a plug-in.

use std::sync::Arc;

use sbx_plugin::{Duty, Error, Plugin, Setup};

use crate::TaskLimits;

const KEYS: [&str; 2] = ["max_processes", "max_threads"];

/// The `clone` plug-in.
pub fn plugin() -> Plugin {
    Plugin::new("clone", build)
        .keys(KEYS)
        .duty(Duty::Tasks)
        .replaceable()
        .remedy("nothing: it is always refused")
}

fn build(setup: &mut Setup<'_>) -> Result<(), Error> {
    if setup.has_kernel_task_limit() {
        return Ok(());
    }
    let limits =
        Arc::new(TaskLimits::new(setup.policy().max_processes, setup.policy().max_threads));
    setup.handler(limits.clone());
    setup.on_update(KEYS, move |policy| limits.set(policy.max_processes, policy.max_threads));
    Ok(())
}
