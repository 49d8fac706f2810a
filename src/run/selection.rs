//! Which plug-ins a sandbox has, given its policy and its registry, and what it goes without.

use sbx_core::{Gap, Registry, RegistryError};
use sbx_plugin::{Duty, Plugin};

use crate::{Error, Policy, PolicyError, plugins};

/// The keys that the launch enforces by itself. Any other key that is set must be some plug-in's, so that a new key
/// cannot be accepted and then ignored.
#[rustfmt::skip]
const KEYS_OF_THE_LAUNCH: &[&str] = &[
    "base", "fs_readable", "fs_writable", "cwd", "env", "clean_env", "keep_fds", "close_fds", "handlers", "strict",
    "syscalls", "allow_syscalls", "deny_syscalls", "on_violation", "isolate_ipc", "isolate_signals",
    "net_connect", "net_bind", "max_open_files", "max_file_size", "max_output",
    "no_randomize_memory", "no_huge_pages", "no_coredump",
    "workdir", "branch", "fs_isolation", "max_disk", "dry_run", "on_exit", "on_error",
    "unshare", "privileged", "hostname", "chroot", "chroot_layer",
];

/// The plug-ins of one sandbox, in order.
pub(crate) struct Selection {
    pub(crate) plugins: Vec<Plugin>,
    /// How many of them, the first ones, are there by the user's choice: for a table, or from the registry.
    pub(crate) chosen_by_user: usize,
    /// Each with whether it is accepted. A plug-in may be left out, but not while the policy asks for what it does.
    pub(crate) gaps: Vec<(Gap, bool)>,
}

/// Every plug-in that a program with some registry has.
pub(crate) struct Available {
    /// The registry's own, and those that a table alone turns on.
    pub(crate) optional: Vec<Plugin>,
    /// The other shipped ones, or what has replaced them.
    pub(crate) standard: Vec<Plugin>,
    left_out: Vec<Plugin>,
}

impl Available {
    pub(crate) fn new(registry: &Registry) -> Result<Self, Error> {
        let mut all = Self { optional: Vec::new(), standard: Vec::new(), left_out: Vec::new() };
        let mut own: Vec<_> = registry.plugins::<Plugin>().cloned().collect();
        let mut factories: Vec<_> =
            registry.names().filter(|name| registry.has_factory(name)).collect();
        own.retain(|plugin| !factories.contains(&plugin.name()));
        for plugin in &own {
            for key in &plugin.traits.keys {
                Policy::known(key)
                    .map_err(|error| RegistryError::settings(plugin.name(), error.into()))?;
            }
        }
        for shipped in plugins::shipped() {
            let name = shipped.name();
            let replacement = match own.iter().position(|plugin| plugin.name() == name) {
                Some(index) => Some(own.remove(index)),
                None if shipped.traits.is_replaceable && factories.contains(&name) => {
                    factories.retain(|other| *other != name);
                    Some(Plugin::of_factory(registry, name, Some(&shipped)))
                }
                None => None,
            };
            if shipped.traits.is_required && (replacement.is_some() || registry.leaves_out(name)) {
                let problem = format!(
                    "the `{name}` handler cannot be left out or replaced: the sandbox rests on it"
                );
                return Err(PolicyError::new(None, problem).into());
            }
            let is_optional = shipped.traits.keys.is_empty() && !shipped.traits.is_always_built;
            match replacement {
                None if registry.leaves_out(name) => all.left_out.push(shipped),
                _ if is_optional => all.optional.push(replacement.unwrap_or(shipped)),
                _ => all.standard.push(replacement.unwrap_or(shipped)),
            }
        }
        all.optional.extend(own);
        all.optional
            .extend(factories.into_iter().map(|name| Plugin::of_factory(registry, name, None)));
        Ok(all)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Plugin> {
        self.optional.iter().chain(&self.standard)
    }

    /// Refuses a table that no plug-in reads.
    fn check_tables(&self, policy: &Policy) -> Result<(), Error> {
        for (name, _) in &policy.handlers {
            match self.all().find(|plugin| plugin.name() == name) {
                Some(plugin) if plugin.traits.is_configurable => {}
                Some(_) => {
                    return Err(PolicyError::new(
                        None,
                        format!("[handlers.{name}] has no settings here"),
                    )
                    .into());
                }
                None => {
                    let known =
                        self.all().filter(|plugin| plugin.traits.is_configurable).map(Plugin::name);
                    return Err(RegistryError::unknown(name, known).into());
                }
            }
        }
        Ok(())
    }

    /// What goes unenforced of the keys that are `set`, and of the default protection.
    fn gaps(&self, set: &[&'static str]) -> Vec<(Gap, bool)> {
        let mut gaps = Vec::new();
        for plugin in &self.left_out {
            let keys: Vec<_> =
                set.iter().copied().filter(|key| plugin.traits.keys.contains(key)).collect();
            let protection = if keys.is_empty() { plugin.name().into() } else { keys.join(", ") };
            if plugin.traits.duty.is_some() || !keys.is_empty() {
                let cause = format!("the `{}` handler is left out of this program", plugin.name());
                gaps.push((Gap::new(protection, cause), keys.is_empty()));
            }
        }
        // What is left is missing because a cargo feature is off, or because a replacement does not do it.
        let known = || self.all().chain(&self.left_out).map(|plugin| &plugin.traits);
        let missing = |protection| Gap::new(protection, "its handler is left out of this program");
        let is_enforced = |key: &&str| {
            KEYS_OF_THE_LAUNCH.contains(key) || known().any(|own| own.keys.contains(key))
        };
        gaps.extend(
            set.iter().copied().filter(|key| !is_enforced(key)).map(|key| (missing(key), false)),
        );
        let undone =
            Duty::ALL.into_iter().filter(|(duty, _)| !known().any(|own| own.duty == Some(*duty)));
        gaps.extend(undone.map(|(_, protection)| (missing(protection), true)));
        gaps
    }

    /// The plug-ins that `policy` wants. Tables come first, in their own order.
    pub(crate) fn select(mut self, policy: &Policy) -> Result<Selection, Error> {
        self.check_tables(policy)?;
        let set = policy.keys_that_are_set();
        let gaps = self.gaps(&set);
        let is_wanted = |plugin: &Plugin| {
            // A plug-in with neither keys nor a table has no switch, so adding it turns it on.
            let has_switch = plugin.traits.is_configurable || !plugin.traits.keys.is_empty();
            plugin.traits.is_always_built
                || !has_switch
                || plugin.table_in(policy).is_some()
                || plugin.traits.keys.iter().any(|key| set.contains(key))
        };
        let place =
            |plugin: &Plugin| policy.handlers.iter().position(|(name, _)| name == plugin.name());
        self.optional.retain(is_wanted);
        self.optional.sort_by_key(|plugin| place(plugin).unwrap_or(usize::MAX));
        self.standard.retain(is_wanted);
        let chosen_by_user = self.optional.len();
        self.optional.append(&mut self.standard);
        Ok(Selection { plugins: self.optional, chosen_by_user, gaps })
    }
}

impl Selection {
    /// Whether some plug-in does `duty`.
    pub(crate) fn does(&self, duty: Duty) -> bool {
        self.plugins.iter().any(|plugin| plugin.traits.duty == Some(duty))
    }

    /// `policy` with the grants that its plug-ins add.
    pub(crate) fn widen(&self, policy: Policy) -> Result<Policy, Error> {
        self.plugins.iter().try_fold(policy, |policy, plugin| {
            plugin.widen(policy).map_err(|cause| blame(plugin, cause))
        })
    }
}

/// The error for a `plugin` that could not be built.
pub(crate) fn blame(plugin: &Plugin, cause: sbx_plugin::Error) -> Error {
    match cause.downcast::<PolicyError>().map_err(|cause| cause.downcast::<RegistryError>()) {
        Ok(error) => (*error).into(),
        Err(Ok(error)) => (*error).into(),
        Err(Err(cause)) => RegistryError::settings(plugin.name(), cause).into(),
    }
}
