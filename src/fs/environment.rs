//! Where the guest starts, and with which variables.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};

use super::base::link_to;
use super::files::Files;
use super::view::View;
use crate::{Error, Namespace, Policy};

const KEPT_WHEN_CLEAN: [&str; 6] = ["PATH", "HOME", "TERM", "LANG", "USER", "SHELL"];

/// The folder to start in, or `None` for the one that is inherited.
pub(crate) fn folder(policy: &Policy, view: &View, files: &Files) -> Result<Option<File>, Error> {
    if let Some(root) = &files.private.root {
        let start = policy.cwd.as_deref().unwrap_or(".".as_ref());
        return open_within(root, start).map(Some).map_err(Error::path("start in", start));
    }
    // Joining a mount namespace moves a process to its root.
    let start = policy.cwd.as_deref().or(policy.unshares(Namespace::Mount).then_some(".".as_ref()));
    // The dot makes the kernel check that it is a folder, and one that may be entered.
    start.map(|path| view.open(&path.join(".")).map_err(Error::path("start in", path))).transpose()
}

/// Opens `folder` in the tree at `root`.
fn open_within(root: &File, folder: &Path) -> std::io::Result<File> {
    // A `..` may lead through a folder that a private one covers. One that only the guest has keeps its spelling.
    let real = folder.canonicalize().or_else(|_| std::path::absolute(folder))?;
    let how = OpenHow::new()
        .flags(OFlag::O_PATH | OFlag::O_CLOEXEC)
        .resolve(ResolveFlag::RESOLVE_IN_ROOT);
    Ok(openat2(root, &real.join("."), how)?.into())
}

fn is_inherited(policy: &Policy, name: &OsStr) -> bool {
    !policy.clean_env || KEPT_WHEN_CLEAN.iter().any(|kept| name == *kept)
}

/// What the guest gets as `name` from the policy or from the caller.
pub(crate) fn value(policy: &Policy, name: &str) -> Option<OsString> {
    let inherited = || std::env::var_os(name).filter(|_| is_inherited(policy, name.as_ref()));
    policy.env.get(OsStr::new(name)).cloned().or_else(inherited)
}

pub(crate) fn variables(
    policy: &Policy,
    folder: Option<&File>,
    files: &Files,
) -> BTreeMap<OsString, OsString> {
    let mut env: BTreeMap<_, _> =
        std::env::vars_os().filter(|(name, _)| is_inherited(policy, name)).collect();
    env.extend(files.temporary.as_ref().map(|path| ("TMPDIR".into(), path.into())));
    env.extend(files.private.variables.iter().map(|(name, path)| (name.clone(), path.into())));
    if let Some(folder) = folder.filter(|_| policy.cwd.is_some() && !policy.clean_env) {
        env.extend(link_to(folder.as_raw_fd()).read_link().map(|path| ("PWD".into(), path.into())));
    }
    env.extend(policy.env.clone());
    env
}
