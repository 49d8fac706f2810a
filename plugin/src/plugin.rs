//! What a plug-in says about itself.

use std::fmt;
use std::sync::Arc;

use sbx_core::{Registrable, Registry, Settings, Stage};
use sbx_policy::Policy;

use crate::{Error, Setup};

type Build = dyn Fn(&mut Setup<'_>) -> Result<(), Error> + Send + Sync;
type Widen = dyn Fn(Policy, &Settings) -> Result<Policy, Error> + Send + Sync;

/// What a sandbox that is nested in another has of that one's plug-in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Nesting {
    /// Its calls go through the parent's handlers too, so they share one state, such as a budget.
    #[default]
    Inherited,
    /// Nothing. It builds its own from its own policy, whose keys have been narrowed by the parent's.
    Rebuilt,
}

/// A part of the default protection that the kernel cannot give by itself. A sandbox that has no plug-in for one of
/// these lists that as a gap, and the filter refuses more in its place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Duty {
    /// Limiting processes and threads.
    Tasks,
    /// Guarding file metadata, denied paths and `/proc`, and serving virtual files.
    Paths,
    /// Judging where sockets connect and send to.
    Destinations,
    /// Judging where sockets bind and listen.
    Listeners,
}

impl Duty {
    /// Each duty, with what goes unenforced without it.
    #[doc(hidden)]
    pub const ALL: [(Self, &str); 4] = [
        (Self::Tasks, "limits on processes and threads"),
        (Self::Paths, "guards on file metadata"),
        (Self::Destinations, "guards on socket files and UDP"),
        (Self::Listeners, "guards on listening"),
    ];
}

/// One feature of a sandbox: a name, and a function that builds the feature for each launch.
///
/// It is built if one of its [keys](Self::keys) is set, if it is [configurable](Self::configurable) and the policy has
/// its table, or if it is wanted [always](Self::always). One that has neither keys nor a table is always built.
#[derive(Clone)]
pub struct Plugin {
    #[doc(hidden)]
    pub traits: Traits,
    build: Arc<Build>,
    widen: Option<Arc<Widen>>,
}

/// What the launch needs to know in order to choose a plug-in.
#[derive(Debug, Clone, Default)]
#[doc(hidden)]
pub struct Traits {
    pub name: String,
    pub keys: Vec<&'static str>,
    pub stage: Stage,
    pub nesting: Nesting,
    pub duty: Option<Duty>,
    pub is_always_built: bool,
    pub is_configurable: bool,
    pub is_replaceable: bool,
    pub is_required: bool,
    pub is_advisory: bool,
    pub remedy: Option<String>,
}

impl Plugin {
    /// A plug-in called `name`, which its handlers have in reports too. `build` runs once for each sandbox.
    pub fn new(
        name: &str,
        build: impl Fn(&mut Setup<'_>) -> Result<(), Error> + Send + Sync + 'static,
    ) -> Self {
        Self {
            traits: Traits { name: name.into(), ..Traits::default() },
            build: Arc::new(build),
            widen: None,
        }
    }

    fn with(mut self, change: impl FnOnce(&mut Traits)) -> Self {
        change(&mut self.traits);
        self
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.traits.name
    }

    /// The policy keys that it enforces. If the plug-in is left out, a policy that sets one of them is refused.
    /// A name that is no key of a [`Policy`] stops the launch.
    pub fn keys(self, keys: impl IntoIterator<Item = &'static str>) -> Self {
        self.with(|traits| traits.keys.extend(keys))
    }

    /// Lets it have a `[handlers.NAME]` table, which [`Setup::settings`] reads.
    pub fn configurable(self) -> Self {
        self.with(|traits| traits.is_configurable = true)
    }

    /// Has it built for every sandbox. It may then decide to add nothing.
    pub fn always(self) -> Self {
        self.with(|traits| traits.is_always_built = true)
    }

    /// Says that it does `duty`, and so is built always.
    pub fn duty(self, duty: Duty) -> Self {
        self.with(|traits| traits.duty = Some(duty)).always()
    }

    /// The stage of those of its handlers that choose none.
    pub fn stage(self, stage: Stage) -> Self {
        self.with(|traits| traits.stage = stage)
    }

    /// What a nested sandbox has of it. The default is [`Nesting::Inherited`].
    pub fn nesting(self, nesting: Nesting) -> Self {
        self.with(|traits| traits.nesting = nesting)
    }

    /// Lets a [factory](Registry::register) of the same name take its place. That gets the plug-in's keys among its
    /// settings.
    pub fn replaceable(self) -> Self {
        self.with(|traits| traits.is_replaceable = true)
    }

    /// Makes a launch fail if the plug-in has been [left out](Registry::without) or replaced.
    pub fn required(self) -> Self {
        self.with(|traits| traits.is_required = true)
    }

    /// Lists it as one that only advises, where it cannot be built without settings.
    pub fn advisory(self) -> Self {
        self.with(|traits| traits.is_advisory = true)
    }

    /// What `--explain` says of its denials that have no [remedy of their own](sbx_core::Call::deny_with).
    pub fn remedy(self, remedy: &str) -> Self {
        self.with(|traits| traits.remedy = Some(remedy.into()))
    }

    /// Lets it add grants for the guest, given the policy and its own table. This comes before anything is opened or
    /// mounted, so the grants are treated like the user's own: a nested sandbox cannot go beyond its parent by them.
    pub fn granting(
        self,
        widen: impl Fn(Policy, &Settings) -> Result<Policy, Error> + Send + Sync + 'static,
    ) -> Self {
        Self { widen: Some(Arc::new(widen)), ..self }
    }

    /// The plug-in whose handler the factory `name` of `registry` makes, in the place of `shipped` if there is one.
    #[doc(hidden)]
    pub fn of_factory(registry: &Registry, name: &str, shipped: Option<&Self>) -> Self {
        let mut traits = shipped
            .map_or(Traits { name: name.into(), ..Traits::default() }, |own| own.traits.clone());
        (traits.is_always_built, traits.is_configurable) = (traits.duty.is_some(), true);
        (traits.is_advisory, traits.remedy) = (false, None);
        let (registry, name, keys) = (registry.clone(), name.to_owned(), traits.keys.clone());
        let build = move |setup: &mut Setup<'_>| {
            let mut settings = setup.policy().settings_of(&keys)?;
            settings.merge(setup.table());
            setup.any_handler(registry.build(&name, &settings)?);
            Ok(())
        };
        Self { traits, build: Arc::new(build), widen: None }
    }

    /// `policy` with this plug-in's grants.
    #[doc(hidden)]
    pub fn widen(&self, policy: Policy) -> Result<Policy, Error> {
        let Some(widen) = &self.widen else { return Ok(policy) };
        let table = self.table_in(&policy).cloned().unwrap_or_default();
        widen(policy, &table)
    }

    /// Its table, if `policy` has one.
    #[doc(hidden)]
    pub fn table_in<'a>(&self, policy: &'a Policy) -> Option<&'a Settings> {
        let table = policy.handlers.iter().find(|(name, _)| name == self.name());
        table.map(|(_, settings)| settings).filter(|_| self.traits.is_configurable)
    }

    pub(crate) fn build(&self, setup: &mut Setup<'_>) -> Result<(), Error> {
        (self.build)(setup)
    }
}

impl Registrable for Plugin {
    fn registered_name(&self) -> &str {
        self.name()
    }
}

impl fmt::Debug for Plugin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Plugin").field(&self.traits).finish()
    }
}
