//! What stands in for a working folder in a build without the `branchfs` feature.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use sbx_core::Access;

use super::assemble::Finisher;
use super::files::{Grants, Mirror};
use super::scratch::Scratch;
use super::view::View;
use crate::live::Levers;
use crate::{Error, Handle, Policy, PolicyError};

pub(super) type OnProgress = std::convert::Infallible;

pub(crate) struct Mounted {
    pub(crate) base: PathBuf,
}

/// There never is one.
pub(super) enum Workdir {}

impl Workdir {
    pub(super) fn open(
        policy: &mut Policy,
        _: Option<&Handle>,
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

    pub(super) fn view(&self) -> View {
        match *self {}
    }

    pub(super) fn notices(&self) -> Vec<String> {
        match *self {}
    }

    pub(super) fn lend(&self) -> Result<Arc<Mounted>, Error> {
        match *self {}
    }

    pub(super) fn replaces(&self, _: &Path) -> std::io::Result<bool> {
        match *self {}
    }

    pub(super) fn grant(&self, _: &mut Access, _: &mut Grants) -> Result<Mirror, Error> {
        match *self {}
    }

    pub(super) fn temporary_folder(&self) -> Result<Scratch, Error> {
        match *self {}
    }

    pub(super) fn charge(&mut self, _: &mut [Scratch]) -> Result<(), Error> {
        match *self {}
    }

    pub(super) fn finisher(self, _: Policy, _: &mut Levers) -> Finisher {
        match self {}
    }
}
