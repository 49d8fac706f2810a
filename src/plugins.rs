//! The shipped plug-ins.

use sbx_plugin::Plugin;

use crate::builtin::plugins as builtin;

/// All of them, in the order in which their handlers are asked within a stage.
///
/// Those that only a `[handlers.NAME]` table turns on go by the order of the tables instead, before all others.
#[rustfmt::skip]
pub(crate) fn shipped() -> Vec<Plugin> {
    vec![
        #[cfg(feature = "trace")] sbx_handler_trace::plugin(),
        #[cfg(feature = "rules")] sbx_handler_rules::plugin(),
        #[cfg(feature = "external")] sbx_handler_external::plugin(),
        builtin::base(),
        builtin::locality(),
        #[cfg(feature = "clone")] sbx_handler_clone::plugin(),
        #[cfg(feature = "memory")] sbx_handler_memory::plugin(),
        #[cfg(feature = "open-path")] sbx_handler_open_path::plugin(),
        #[cfg(feature = "network")] sbx_handler_connect::plugin(),
        #[cfg(feature = "network")] sbx_handler_bind::plugin(),
        #[cfg(feature = "clock")] sbx_handler_clock::plugin(),
        #[cfg(feature = "random")] sbx_handler_random::plugin(),
        builtin::dumpable(),
        builtin::job_control(),
        builtin::timeout(),
        builtin::cpu_time(),
        builtin::max_cpu(),
        builtin::unshare(),
        builtin::exec(),
    ]
}
