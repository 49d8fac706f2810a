//! The memory handler.

use std::sync::Arc;

use sbx_core::AnyHandler;
use sbx_handler_memory::Memory;

use super::{Inputs, Parts};
use crate::Error;

pub(super) fn wire(inputs: &Inputs<'_>, parts: &mut Parts) -> Result<AnyHandler, Error> {
    let mut memory = Memory::new(inputs.policy.max_memory).adjustable(inputs.is_adjustable);
    for folder in &inputs.files.scratch {
        memory = memory.counting(folder.handle()?.into());
    }
    if let Some(layer) = inputs.files.root.as_ref().and_then(|root| root.layer.as_ref()) {
        memory = memory
            .counting(layer.try_clone().map_err(Error::system("duplicate a descriptor"))?.into());
    }
    if let Some(uptime) = parts.uptime.take() {
        memory = memory.showing_uptime(uptime);
    }
    let memory = Arc::new(memory);
    #[cfg(feature = "open-path")]
    {
        let memory = memory.clone();
        parts.paths.change(|paths| paths.meminfo(move |call| memory.budget(call.sandbox())));
    }
    let [to_set, to_measure] = [(); 2].map(|()| memory.clone());
    parts.levers.on_update(move |policy| to_set.set_limit(policy.max_memory));
    parts.levers.memory_in_use = Some(Box::new(move |sandbox| to_measure.in_use(sandbox)));
    Ok(AnyHandler::new("memory", memory))
}
