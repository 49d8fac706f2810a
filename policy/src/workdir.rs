//! The keys for a copy-on-write working folder.

use serde::Serialize;

use super::{Policy, PolicyError};

/// How a working folder is made copy-on-write.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FsIsolation {
    /// overlayfs, or BranchFS for a quota, for a stored branch, and where overlayfs cannot be mounted.
    #[default]
    Auto,
    /// The kernel's overlayfs, which is the faster.
    Overlayfs,
    /// The FUSE file system, which has quotas and can rename any folder.
    Branchfs,
    /// Not at all: the guest writes to the real folder.
    None,
}

/// What becomes of the changes that a run has made.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Disposal {
    /// They are made in the real folder.
    Commit,
    /// They are discarded.
    Abort,
    /// They stay in a branch.
    Keep,
}

/// How many of the writable grants on `.` come from a built-in profile, in which that stands for the project.
#[derive(Debug, Clone, Default)]
pub(super) struct ProjectGrants(pub(super) usize);

/// Where a grant came from makes no difference to what a policy allows.
impl PartialEq for ProjectGrants {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Policy {
    /// Takes back a built-in profile's grant on the current folder, once the project is a working folder.
    pub(super) fn withdraw_project_grants(&mut self) {
        if self.workdir.is_none() && self.branch.is_none() {
            return;
        }
        for _ in 0..std::mem::take(&mut self.project_grants.0) {
            if let Some(index) = self.fs_writable.iter().position(|path| path.as_os_str() == ".") {
                self.fs_writable.remove(index);
            }
        }
    }

    pub(super) fn validate_workdir(&self) -> Result<(), PolicyError> {
        let refuse = |key, problem: &str| Err(PolicyError::new(Some(key), problem));
        let dependents = [
            ("branch", self.branch.is_some()),
            ("max_disk", self.max_disk.is_some()),
            ("dry_run", self.dry_run),
            ("on_exit", self.on_exit.is_some()),
            ("on_error", self.on_error.is_some()),
            ("fs_isolation", !matches!(self.fs_isolation, FsIsolation::Auto | FsIsolation::None)),
        ];
        let Some((key, _)) = dependents.into_iter().find(|(_, is_set)| *is_set) else {
            return Ok(());
        };
        match (self.workdir.is_some(), self.branch.is_some(), self.fs_isolation) {
            (false, false, _) => refuse(key, "it needs a workdir or a branch"),
            (true, true, _) => refuse(
                "branch",
                "a branch has a folder of its own, so it cannot have a workdir too",
            ),
            (_, _, FsIsolation::None) => {
                refuse(key, "it needs a copy-on-write folder, and the isolation is `none`")
            }
            (_, _, FsIsolation::Overlayfs) if self.max_disk.is_some() => {
                refuse("max_disk", "overlayfs has no quota; use branchfs or auto")
            }
            _ => Ok(()),
        }
    }

    #[doc(hidden)]
    pub fn is_copy_on_write(&self) -> bool {
        self.branch.is_some() || self.workdir.is_some() && self.fs_isolation != FsIsolation::None
    }

    /// Grants the working folder, if there is one, and starts there.
    #[doc(hidden)]
    pub fn use_real_workdir(&mut self) {
        self.anchor_denials(self.workdir.clone().as_deref());
        self.fs_writable.extend(self.workdir.clone());
        self.cwd = self.cwd.take().or(self.workdir.clone());
    }

    #[doc(hidden)]
    pub fn disposal(&self, succeeded: bool) -> Disposal {
        let (chosen, default) = match succeeded {
            true => (self.on_exit, Disposal::Commit),
            false => (self.on_error, Disposal::Abort),
        };
        match self.dry_run {
            true => Disposal::Abort,
            false => chosen.unwrap_or(if self.branch.is_some() { Disposal::Keep } else { default }),
        }
    }
}
