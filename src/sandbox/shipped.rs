//! Which handlers a sandbox has, and in which order: the user's, the profile's, and the shipped ones.

use sbx_core::{AnyHandler, Gap, Registry, Settings};

use super::files::Files;
use crate::{Error, Policy, PolicyError};

/// The shipped handlers that flags drive, each with its keys and whether it is there even without them.
const DRIVEN: &[(&str, &[&str], bool)] = &[
    ("clone", &["max_processes", "max_threads"], true),
    ("memory", &["max_memory"], false),
    ("open-path", &["fs_denied"], true),
    (
        "connect",
        &["net_allow_hosts", "net_deny", "net_allow_private", "dns_servers", "port_remap"],
        true,
    ),
    ("bind", &["port_remap", "publish"], true),
    ("clock", &["time_start", "time_freeze"], false),
    ("random", &["random_seed"], false),
];

/// The shipped handlers that a `[handlers.NAME]` table turns on.
fn configurable() -> Registry {
    let registry = Registry::new();
    #[cfg(feature = "rules")]
    let registry = registry.register("rules", |config| Ok(sbx_handler_rules::Rules::new(config)?));
    #[cfg(feature = "trace")]
    let registry = registry.register("trace", |config| Ok(sbx_handler_trace::Trace::new(config)?));
    #[cfg(feature = "external")]
    let registry =
        registry.register("external", |config| Ok(sbx_handler_external::External::start(config)?));
    registry
}

fn is_driven(name: &str) -> bool {
    DRIVEN.iter().any(|(driven, ..)| *driven == name)
}

/// Whether the shipped handler `name` is to be used, and neither replaced nor left out.
pub(super) fn is_kept(registry: &Registry, name: &str) -> bool {
    !registry.leaves_out(name) && !registry.names().any(|known| known == name)
}

/// The handlers of the policy's tables after `own`. A trace goes before all, to see every call as it came.
pub(crate) fn configured(
    policy: &Policy,
    registry: &Registry,
    own: Vec<AnyHandler>,
) -> Result<Vec<AnyHandler>, Error> {
    let (mut handlers, all) = (own, registry.clone().or(configurable()));
    for (name, settings) in &policy.handlers {
        match name.as_str() {
            "trace" => handlers.insert(0, all.build(name, settings)?),
            "open-path" if is_kept(registry, name) => {}
            name if is_driven(name) && registry.names().any(|known| known == name) => {}
            name if is_driven(name) => {
                return Err(PolicyError::new(
                    None,
                    format!("[handlers.{name}] has no settings here"),
                )
                .into());
            }
            name => handlers.push(all.build(name, settings)?),
        }
    }
    Ok(handlers)
}

/// Applies the registry's replacements and omissions to `shipped`. A gap comes with whether it is accepted:
/// a handler may be left out, but not while the policy asks for what it does.
pub(super) fn customise(
    shipped: &mut Vec<AnyHandler>,
    policy: &Policy,
    registry: &Registry,
) -> Result<Vec<(Gap, bool)>, Error> {
    let mut gaps = Vec::new();
    shipped.retain(|handler| !is_driven(handler.name()) || is_kept(registry, handler.name()));
    let missing: Vec<_> = DRIVEN
        .iter()
        .filter(|(name, ..)| !shipped.iter().any(|handler| handler.name() == *name))
        .collect();
    for &(name, keys, is_always_on) in missing {
        let set = policy.values_of(keys);
        let table = policy
            .handlers
            .iter()
            .find(|(known, _)| known == name)
            .map(|(_, settings)| settings.clone());
        if set.is_empty() && table.is_none() && !is_always_on {
            continue;
        }
        if registry.names().any(|known| known == name) {
            let mut settings =
                Settings::of(&set).map_err(|error| PolicyError::new(None, error.to_string()))?;
            settings.merge(table.unwrap_or_default());
            shipped.push(registry.build(name, &settings)?);
        } else {
            let protection = if set.is_empty() {
                name.into()
            } else {
                set.keys().cloned().collect::<Vec<_>>().join(", ")
            };
            gaps.push((
                Gap::new(protection, format!("the `{name}` handler is left out of this program")),
                set.is_empty(),
            ));
        }
    }
    Ok(gaps)
}

/// What `files` would go without, were the `open-path` handler left out.
pub(super) fn path_gaps(files: &Files) -> impl Iterator<Item = Gap> {
    let cause = "the `open-path` handler is left out of this program";
    let view = (!files.grants.proc.is_empty()).then(|| Gap::new("the view of /proc", cause));
    let hides = files.mirror.as_ref().is_some_and(|mirror| !mirror.hidden.is_empty());
    view.into_iter().chain(hides.then(|| {
        Gap::new(
            "hiding the branch store and the real folder",
            format!("a grant covers them, and {cause}"),
        )
    }))
}

/// The first key of `policy` that only a launched sandbox can enforce, and the handler behind it.
pub(crate) fn needing_a_launch(policy: &Policy) -> Option<String> {
    let key = policy.first_key()?;
    Some(match DRIVEN.iter().find(|(_, keys, _)| keys.contains(&key)) {
        Some((name, ..)) => format!("`{key}` (the `{name}` handler)"),
        None => format!("`{key}`"),
    })
}

/// The names of the handlers that a table can turn on.
pub(crate) fn configurable_names(registry: &Registry) -> Vec<String> {
    registry
        .clone()
        .or(configurable())
        .names()
        .filter(|name| !is_driven(name))
        .map(Into::into)
        .collect()
}
