//! This handler as a plug-in.

use std::sync::Arc;

use sbx_core::{Call, lock};
use sbx_plugin::{Error, MemoryBudget, Plugin, Setup};
use sbx_policy::MemoryMode;

use crate::Memory;
use crate::unseen::Unseen;

/// The `memory` plug-in. Without a limit, it still measures for the report.
pub fn plugin() -> Plugin {
    Plugin::new("memory", build).keys(["max_memory", "memory_mode"]).always().replaceable()
}

fn build(setup: &mut Setup<'_>) -> Result<(), Error> {
    let mut memory = Memory::new(setup.policy().max_memory).adjustable(setup.is_adjustable());
    memory.judges_requests = setup.policy().memory_mode == MemoryMode::Requests;
    if !memory.judges_requests && (memory.limit().is_some() || memory.is_adjustable) {
        lock(&memory.meter).unseen = Some(Unseen::new()?);
    }
    for table in &setup.files().ipc_tables {
        lock(&memory.meter).stores.ipc_tables.push(table.try_clone()?);
    }
    for folder in &setup.files().private_folders {
        lock(&memory.meter).add_folder(folder.try_clone()?.into());
    }
    let memory = Arc::new(memory);
    setup.handler(memory.clone());
    setup.offer::<dyn MemoryBudget>(memory.clone());
    let measured = memory.clone();
    setup.report_memory(move |sandbox| measured.in_use(sandbox));
    setup.on_update(["max_memory"], move |policy| memory.set_limit(policy.max_memory));
    Ok(())
}

impl MemoryBudget for Memory {
    fn budget(&self, call: &Call) -> Option<(u64, u64)> {
        self.budget(call.sandbox())
    }
}
