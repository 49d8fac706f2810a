//! Handlers by name, configured from profiles.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{AnyHandler, Handler};
use crate::text;

type Cause = Box<dyn std::error::Error + Send + Sync>;
type Factory = dyn Fn(&Settings) -> Result<AnyHandler, Cause> + Send + Sync;

/// The contents of one `[handlers.NAME]` table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Settings(toml::Table);

impl Settings {
    /// Parses the body of a table.
    pub fn from_toml(text: &str) -> Result<Self, Cause> {
        Ok(Self(text.parse()?))
    }

    /// The table that `value`, a map or a struct, serializes to.
    #[doc(hidden)]
    pub fn of(value: impl Serialize) -> Result<Self, Cause> {
        Ok(Self(toml::Table::try_from(value)?))
    }

    /// Reads the table as a `T`.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Cause> {
        self.0
            .clone()
            .try_into()
            .map_err(|error: toml::de::Error| error.to_string().trim().replace('\n', " ").into())
    }

    /// Lays `other` over these settings: its values win, its lists add and its tables merge.
    #[doc(hidden)]
    pub fn merge(&mut self, other: Self) {
        merge(&mut self.0, other.0);
    }
}

fn merge(into: &mut toml::Table, from: toml::Table) {
    use toml::Value::{Array, Table};
    for (key, value) in from {
        match (into.get_mut(&key), value) {
            (Some(Array(old)), Array(new)) => old.extend(new),
            (Some(Table(old)), Table(new)) => merge(old, new),
            (_, value) => drop(into.insert(key, value)),
        }
    }
}

/// Why a [`Registry`] could not make a handler.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RegistryError {
    /// No factory has this name.
    #[error("unknown handler `{}`{hint}", text::escape(name))]
    #[non_exhaustive]
    Unknown {
        /// The name that was asked for.
        name: String,
        /// A suggestion, or nothing.
        hint: String,
    },
    /// The settings do not suit the handler.
    #[error("[handlers.{name}]: {cause}")]
    #[non_exhaustive]
    Settings {
        /// The handler.
        name: String,
        /// What is wrong with them.
        cause: Cause,
    },
}

/// Maps a name to a factory that makes a handler from the profile's `[handlers.NAME]` table.
///
/// ```
/// use sbx_core::{Handler, Interests, Registry, Settings};
///
/// #[derive(serde::Deserialize)]
/// #[serde(deny_unknown_fields)]
/// struct Quota { calls: u32 }
/// # impl Handler for Quota { fn interests(&self) -> Interests { Interests::new() } }
///
/// let registry = Registry::new().register("quota", |quota: Quota| Ok(quota));
/// assert!(registry.build("quota", &Settings::from_toml("calls = 3")?).is_ok());
/// assert!(registry.build("quota", &Settings::from_toml("cals = 3")?).is_err());
/// # Ok::<(), Box<dyn std::error::Error + Send + Sync>>(())
/// ```
#[derive(Clone, Default)]
pub struct Registry {
    /// `None` for a handler that is left out.
    factories: BTreeMap<String, Option<Arc<Factory>>>,
    plugins: Vec<Arc<dyn Registrable>>,
}

/// What [`Registry::plugin`] takes. The one implementation is `sbx::plugin::Plugin`, which this crate cannot name.
#[doc(hidden)]
pub trait Registrable: Any + Send + Sync {
    /// The name of its handler.
    fn registered_name(&self) -> &str;
}

impl RegistryError {
    /// The error for a handler that is not among `known`.
    #[doc(hidden)]
    pub fn unknown<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        Self::Unknown { name: name.into(), hint: text::suggest(name, known) }
    }

    /// The error for a handler that cannot use its settings.
    #[doc(hidden)]
    pub fn settings(name: &str, cause: Cause) -> Self {
        Self::Settings { name: name.into(), cause }
    }
}

impl Registry {
    /// A registry with no factories.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a factory, in place of any other of that name. It runs once for each sandbox.
    pub fn register<C: DeserializeOwned, H: Handler>(
        mut self,
        name: &str,
        factory: impl Fn(C) -> Result<H, Cause> + Send + Sync + 'static,
    ) -> Self {
        let own = name.to_owned();
        self.factories.insert(
            own.clone(),
            Some(Arc::new(move |settings| Ok(AnyHandler::new(&own, factory(settings.parse()?)?)))),
        );
        self
    }

    /// Adds a plug-in, in place of any other of its name, even a shipped one. Unlike a factory, a plug-in can read
    /// the policy, add grants, virtual files and report fields, and follow updates.
    pub fn plugin(mut self, plugin: impl Registrable) -> Self {
        self.factories.remove(plugin.registered_name());
        self.plugins.retain(|other| other.registered_name() != plugin.registered_name());
        self.plugins.push(Arc::new(plugin));
        self
    }

    /// The plug-ins of type `T`, in the order in which they were added.
    #[doc(hidden)]
    pub fn plugins<T: Any>(&self) -> impl Iterator<Item = &T> {
        self.plugins.iter().filter_map(|plugin| (&**plugin as &dyn Any).downcast_ref())
    }

    /// Leaves out the handler `name`, even if it is one that comes by default. A launch refuses to go without the
    /// few that the sandbox itself rests on, and names them.
    pub fn without(mut self, name: &str) -> Self {
        self.plugins.retain(|plugin| plugin.registered_name() != name);
        self.factories.insert(name.to_owned(), None);
        self
    }

    /// Whether `name` has been [left out](Self::without).
    #[doc(hidden)]
    pub fn leaves_out(&self, name: &str) -> bool {
        matches!(self.factories.get(name), Some(None))
    }

    /// Whether a factory has this name.
    #[doc(hidden)]
    pub fn has_factory(&self, name: &str) -> bool {
        matches!(self.factories.get(name), Some(Some(_)))
    }

    /// The registered names, in alphabetical order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let factories =
            self.factories.keys().map(String::as_str).filter(|name| self.has_factory(name));
        let plugins = self.plugins.iter().map(|plugin| plugin.registered_name());
        factories.chain(plugins).collect::<BTreeSet<_>>().into_iter()
    }

    /// Makes the handler called `name`.
    pub fn build(&self, name: &str, settings: &Settings) -> Result<AnyHandler, RegistryError> {
        let unknown = || RegistryError::unknown(name, self.names());
        let factory = self.factories.get(name).and_then(Option::as_ref).ok_or_else(unknown)?;
        factory(settings).map_err(|cause| RegistryError::settings(name, cause))
    }
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.names()).finish()
    }
}
