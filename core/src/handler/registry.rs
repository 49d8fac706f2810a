//! Handlers by name, configured from profiles.

use std::collections::BTreeMap;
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
pub struct Registry(BTreeMap<String, Option<Arc<Factory>>>);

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
        self.0.insert(
            own.clone(),
            Some(Arc::new(move |settings| Ok(AnyHandler::new(&own, factory(settings.parse()?)?)))),
        );
        self
    }

    /// Leaves out the handler `name`, even if it is one that comes by default.
    pub fn without(mut self, name: &str) -> Self {
        self.0.insert(name.to_owned(), None);
        self
    }

    /// Whether `name` has been [left out](Self::without).
    #[doc(hidden)]
    pub fn leaves_out(&self, name: &str) -> bool {
        matches!(self.0.get(name), Some(None))
    }

    /// This registry, and the entries of `defaults` that it says nothing of.
    #[doc(hidden)]
    pub fn or(self, mut defaults: Self) -> Self {
        defaults.0.extend(self.0);
        defaults
    }

    /// The registered names, in alphabetical order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter(|(_, factory)| factory.is_some()).map(|(name, _)| name.as_str())
    }

    /// Makes the handler called `name`.
    pub fn build(&self, name: &str, settings: &Settings) -> Result<AnyHandler, RegistryError> {
        let unknown = || RegistryError::Unknown {
            name: name.into(),
            hint: text::suggest(name, self.names()),
        };
        let factory = self.0.get(name).and_then(Option::as_ref).ok_or_else(unknown)?;
        factory(settings).map_err(|cause| RegistryError::Settings { name: name.into(), cause })
    }
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.names()).finish()
    }
}
