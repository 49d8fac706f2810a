//! This handler as a plug-in.

use std::sync::Arc;

use sbx_core::Call;
use sbx_plugin::{Error, MemoryBudget, Plugin, Setup};

use crate::Memory;

const KEYS: [&str; 1] = ["max_memory"];

/// The `memory` plug-in. Without a limit, it still measures for the report.
pub fn plugin() -> Plugin {
    Plugin::new("memory", build).keys(KEYS).always().replaceable()
}

fn build(setup: &mut Setup<'_>) -> Result<(), Error> {
    let mut memory = Memory::new(setup.policy().max_memory).adjustable(setup.is_adjustable());
    for folder in &setup.files().private_folders {
        memory = memory.counting(folder.try_clone()?.into());
    }
    let memory = Arc::new(memory);
    setup.handler(memory.clone());
    setup.offer::<dyn MemoryBudget>(memory.clone());
    let measured = memory.clone();
    setup.report_memory(move |sandbox| measured.in_use(sandbox));
    setup.on_update(KEYS, move |policy| memory.set_limit(policy.max_memory));
    Ok(())
}

impl MemoryBudget for Memory {
    fn budget(&self, call: &Call) -> Option<(u64, u64)> {
        self.budget(call.sandbox())
    }
}
