//! What a running sandbox calls in its plug-ins.

use std::collections::BTreeMap;

use sbx_core::Control;
use sbx_handler_broker::socket::PortMapping;
use sbx_policy::Policy;
use serde_json::Value;

type Update = dyn Fn(&Policy) + Send + Sync;
type Measure = dyn Fn(&Control) -> u64 + Send + Sync;
type Read<T> = dyn Fn() -> T + Send + Sync;
type End = dyn Fn(&dyn Fn() -> bool) -> Option<String> + Send + Sync;

/// The functions that plug-ins have left with [`Setup`](crate::Setup).
#[derive(Default)]
#[doc(hidden)]
pub struct Hooks {
    pub(crate) adjustable_keys: Vec<&'static str>,
    pub(crate) updates: Vec<Box<Update>>,
    pub(crate) memory: Option<Box<Measure>>,
    pub(crate) ports: Option<Box<Read<Vec<PortMapping>>>>,
    /// Each with its plug-in's name and its own.
    pub(crate) fields: Vec<(String, String, Box<Read<Value>>)>,
    pub(crate) endings: Vec<Box<End>>,
}

impl Hooks {
    pub fn is_adjustable(&self, key: &str) -> bool {
        self.adjustable_keys.contains(&key)
    }

    pub fn update(&self, policy: &Policy) {
        self.updates.iter().for_each(|apply| apply(policy));
    }

    pub fn memory_in_use(&self, sandbox: &Control) -> u64 {
        self.memory.as_ref().map_or(0, |measure| measure(sandbox))
    }

    pub fn ports(&self) -> Vec<PortMapping> {
        self.ports.as_ref().map(|ports| ports()).unwrap_or_default()
    }

    /// The report's fields, by plug-in.
    pub fn fields(&self) -> BTreeMap<String, BTreeMap<String, Value>> {
        let mut all = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (plugin, name, read) in &self.fields {
            all.entry(plugin.clone()).or_default().insert(name.clone(), read());
        }
        all
    }

    /// Lets each plug-in finish its work, and returns what the user should know of that.
    pub fn finish(&self, is_urgent: &dyn Fn() -> bool) -> Vec<String> {
        self.endings.iter().filter_map(|finish| finish(is_urgent)).collect()
    }
}

impl std::fmt::Debug for Hooks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Hooks")
            .field("adjustable_keys", &self.adjustable_keys)
            .finish_non_exhaustive()
    }
}
