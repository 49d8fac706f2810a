//! Handlers apart from a run: listing them, and serving someone else's listener with them.

use std::os::fd::OwnedFd;

use sbx_core::{Access, AnyHandler, Feature, Registry, Syscall};
use sbx_plugin::{Built, Context, Plugin};

use crate::run::selection::{Available, blame};
use crate::{Error, Policy, PolicyError, Report, Sandbox};

/// What a handler does.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct HandlerInfo {
    /// Its name.
    pub name: String,
    /// Whether a guest cannot get round its refusals. `None` if that depends on settings that it needs.
    pub enforces: Option<bool>,
    /// The calls that it may intercept. None are listed where its settings choose them.
    pub syscalls: Vec<Syscall>,
}

impl HandlerInfo {
    fn of(handler: &AnyHandler) -> Self {
        let interests = handler.interests();
        Self {
            name: handler.name().into(),
            enforces: Some(!interests.is_advisory()),
            syscalls: interests.syscalls(),
        }
    }
}

/// The shipped handlers and those in `registry`, each as it is with all of its features in use.
pub fn handlers(registry: &Registry) -> Result<Vec<HandlerInfo>, Error> {
    let everything = Policy::new()
        .max_memory(1 << 30)
        .fs_readable("/proc")
        .fs_denied("/proc/kcore")
        .net_allow_hosts("localhost");
    let everything = everything.port_remap(true).time_freeze(true).random_seed(0);
    let mut all: Vec<_> = Sandbox::new(everything)
        .registry(registry.clone())
        .handler_list()?
        .iter()
        .map(HandlerInfo::of)
        .collect();
    all.retain(|info| !info.syscalls.is_empty());
    let mut optional = Available::new(registry)?.optional;
    optional.retain(|plugin| !all.iter().any(|listed| listed.name == plugin.name()));
    optional.sort_by(|a, b| a.name().cmp(b.name()));
    for plugin in optional {
        let built = build_alone(std::slice::from_ref(&plugin), &Policy::new());
        let enforces = plugin.traits.is_advisory.then_some(false);
        let unconfigured =
            || HandlerInfo { name: plugin.name().into(), enforces, syscalls: Vec::new() };
        let first = built
            .ok()
            .and_then(|built| built.handlers.first().map(|(_, handler)| HandlerInfo::of(handler)));
        all.push(first.unwrap_or_else(unconfigured));
    }
    Ok(all)
}

/// Builds `plugins` for no launch, and so with no files.
fn build_alone(plugins: &[Plugin], policy: &Policy) -> Result<Built, Error> {
    Built::new(plugins, policy, &mut Access::new(), Context::default())
        .map_err(|(position, cause)| blame(&plugins[position], cause))
}

/// The handlers of a policy's `[handlers.NAME]` tables, ready to serve a listener that an OCI runtime made.
#[derive(Debug)]
pub struct Service(Vec<AnyHandler>);

impl Service {
    /// Refuses, by name, whatever needs the tracker or Landlock behind it.
    pub fn new(policy: &Policy, registry: &Registry) -> Result<Self, Error> {
        let refuse = |what: String| {
            PolicyError::new(
                None,
                format!(
                    "{what} needs the tracker or Landlock, which only a launch by sbx provides"
                ),
            )
            .into()
        };
        let selection = Available::new(registry)?.select(policy)?;
        let (chosen, standard) = selection.plugins.split_at(selection.chosen_by_user);
        if let Some(key) = policy.keys_that_are_set().into_iter().find(|key| *key != "handlers") {
            let plugin = selection.plugins.iter().find(|plugin| plugin.traits.keys.contains(&key));
            let by = plugin
                .map(|plugin| format!(" (the `{}` handler)", plugin.name()))
                .unwrap_or_default();
            return Err(refuse(format!("`{key}`{by}")));
        }
        if let Some(plugin) = standard.iter().find(|plugin| plugin.table_in(policy).is_some()) {
            return Err(refuse(format!("the `{}` handler", plugin.name())));
        }
        let built = build_alone(chosen, policy)?;
        if !built.virtual_files.is_empty() || selection.widen(policy.clone())? != *policy {
            return Err(refuse("a plug-in's grant or virtual file".into()));
        }
        let handlers: Vec<_> = built.handlers.into_iter().map(|(_, handler)| handler).collect();
        match handlers.iter().find(|handler| handler.interests().has_need(Feature::Ptrace)) {
            Some(handler) => Err(refuse(format!("the `{}` handler", handler.name()))),
            None => Ok(Self(handlers)),
        }
    }

    /// Its handlers, each with the calls that the runtime's filter must send to the listener.
    pub fn handlers(&self) -> Vec<HandlerInfo> {
        self.0.iter().map(HandlerInfo::of).collect()
    }

    /// Serves `listener` until its last process has ended. A handler's kill ends `first_pid`. Of the
    /// report, only the message, the wall time and the denials mean anything.
    pub fn serve(self, listener: OwnedFd, first_pid: u32) -> Result<Report, Error> {
        let summary = sbx_core::serve(listener, first_pid, self.0)
            .map_err(Error::system("serve the listener"))?;
        Ok(Report::new(summary, None))
    }
}
