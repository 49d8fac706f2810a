//! This handler as a plug-in.

use std::fs::File;
use std::sync::Arc;

use sbx_core::{Call, lock};
use sbx_plugin::{Error, Files, MemoryBudget, Plugin, Setup};
use sbx_policy::MemoryMode;

use crate::Memory;
use crate::stores::{Stores, whole_tmpfs};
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

    fn include(&self, files: &Files) -> std::io::Result<Box<dyn Send>> {
        let ipc_tables = files.ipc_tables.iter().map(File::try_clone).collect::<Result<_, _>>()?;
        let mut stores = Stores { ipc_tables, ..Stores::default() };
        for folder in &files.private_folders {
            let folder = folder.try_clone()?.into();
            stores.file_systems.extend(whole_tmpfs(&folder).map(|device| (device, folder)));
        }
        let (stores, nested) = (Arc::new(stores), &mut lock(&self.meter).stores.nested);
        nested.retain(|earlier| earlier.strong_count() > 0);
        nested.push(Arc::downgrade(&stores));
        Ok(Box::new(stores))
    }
}
