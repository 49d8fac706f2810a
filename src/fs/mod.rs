//! The files that a guest has: grants, the base policy, private folders, namespaces and the working folder.

pub(crate) mod base;
pub(crate) mod environment;
pub(crate) mod files;
#[cfg(feature = "branchfs")]
mod half_done;
pub(crate) mod hide;
pub(crate) mod layer;
pub(crate) mod private;
mod root;
pub(crate) mod scratch;
#[cfg(feature = "branchfs")]
mod settle;
pub(crate) mod view;
#[cfg_attr(not(feature = "branchfs"), path = "no_workdir.rs")]
pub(crate) mod workdir;

use std::sync::Arc;

use crate::Policy;

/// What a nested sandbox must know of its parent's files.
#[cfg_attr(not(feature = "branchfs"), allow(dead_code))]
pub(crate) struct Parent<'a> {
    pub(crate) policy: Policy,
    pub(crate) grants: &'a files::Grants,
    /// Its copy-on-write folder, until it ends.
    pub(crate) mount: Option<Arc<workdir::Mounted>>,
}
