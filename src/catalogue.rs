//! Handlers apart from a run: listing them, and serving someone else's listener with them.

use std::os::fd::OwnedFd;

use sbx_core::{AnyHandler, Feature, Registry, Settings, Syscall};

use crate::sandbox::shipped;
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
    for name in shipped::configurable_names(registry) {
        let built = shipped::configured(
            &Policy::new().handler(&name, Settings::default()),
            registry,
            Vec::new(),
        );
        let enforces = (!registry.names().any(|own| own == name)).then_some(false);
        let unconfigured = || HandlerInfo { name, enforces, syscalls: Vec::new() };
        all.push(
            built
                .ok()
                .and_then(|built| built.first().map(HandlerInfo::of))
                .unwrap_or_else(unconfigured),
        );
    }
    Ok(all)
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
        let open_path = policy
            .handlers
            .iter()
            .any(|(name, _)| name == "open-path")
            .then(|| "the `open-path` handler".into());
        if let Some(what) = shipped::needing_a_launch(policy).or(open_path) {
            return Err(refuse(what));
        }
        let handlers = shipped::configured(policy, registry, Vec::new())?;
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
