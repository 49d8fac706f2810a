//! What stands in for a working folder in a build without the `branchfs` feature.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use sbx_core::Access;
use sbx_plugin::Mirror;

use super::Parent;
use super::files::Grants;
use super::scratch::Scratch;
use super::view::View;
use crate::report::Finisher;
use crate::{Error, Policy, PolicyError};

pub(crate) type OnProgress = std::convert::Infallible;
pub(crate) type Snapshot = std::convert::Infallible;

pub(crate) struct Mounted {
    pub(crate) base: PathBuf,
    pub(crate) root: std::fs::File,
}

/// There never is one.
pub(crate) enum Workdir {}

impl Workdir {
    pub(crate) fn open(
        policy: &mut Policy,
        _: View,
        _: Option<&Parent<'_>>,
        _: Option<OnProgress>,
        _: bool,
    ) -> Result<Option<Self>, Error> {
        if policy.is_copy_on_write() {
            let key = if policy.branch.is_some() { "branch" } else { "workdir" };
            return Err(PolicyError::new(
                Some(key),
                "the `branchfs` feature is left out of this program",
            )
            .into());
        }
        policy.use_real_workdir();
        Ok(None)
    }

    pub(crate) fn has_quota(&self) -> bool {
        match *self {}
    }

    pub(crate) fn view(&self) -> View {
        match *self {}
    }

    pub(crate) fn hide(&self, _: &[PathBuf]) -> Result<bool, Error> {
        match *self {}
    }

    pub(crate) fn store_path(&self) -> &Path {
        match *self {}
    }

    pub(crate) fn notices(&self) -> Vec<String> {
        match *self {}
    }

    pub(crate) fn lend(&self) -> Result<Arc<Mounted>, Error> {
        match *self {}
    }

    pub(crate) fn replaces(&self, _: &Path) -> std::io::Result<bool> {
        match *self {}
    }

    pub(crate) fn grant(&self, _: &mut Access, _: &mut Grants) -> Result<Mirror, Error> {
        match *self {}
    }

    pub(crate) fn temporary_folder(&self) -> Result<Scratch, Error> {
        match *self {}
    }

    pub(crate) fn charge(&mut self, _: &mut [Scratch]) -> Result<(), Error> {
        match *self {}
    }

    pub(crate) fn finisher(self, _: Policy, _: &mut Option<Snapshot>) -> Finisher {
        match self {}
    }
}
