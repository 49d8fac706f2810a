//! Where the guest starts, and with which variables.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

use super::base::link_to;
use super::view::View;
use crate::{Error, Namespace, Policy};

const KEPT_WHEN_CLEAN: [&str; 6] = ["PATH", "HOME", "TERM", "LANG", "USER", "SHELL"];

/// The folder to start in, or `None` for the one that is inherited.
pub(crate) fn folder(policy: &Policy, view: &View) -> Result<Option<File>, Error> {
    // Joining a mount namespace moves a process to its root.
    let start = policy.cwd.as_deref().or(policy.unshares(Namespace::Mount).then_some(".".as_ref()));
    // The dot makes the kernel check that it is a folder, and one that may be entered.
    start.map(|path| view.open(&path.join(".")).map_err(Error::path("start in", path))).transpose()
}

pub(crate) fn variables(
    policy: &Policy,
    folder: Option<&File>,
    temporary: Option<&Path>,
) -> BTreeMap<OsString, OsString> {
    let kept =
        |name: &OsString| !policy.clean_env || KEPT_WHEN_CLEAN.iter().any(|kept| name == kept);
    let mut env: BTreeMap<_, _> = std::env::vars_os().filter(|(name, _)| kept(name)).collect();
    env.extend(temporary.map(|path| ("TMPDIR".into(), path.into())));
    if let Some(folder) = folder.filter(|_| policy.cwd.is_some() && !policy.clean_env) {
        env.extend(link_to(folder.as_raw_fd()).read_link().map(|path| ("PWD".into(), path.into())));
    }
    env.extend(policy.env.clone());
    env
}
