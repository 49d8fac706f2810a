//! Changing the guest's root, with its grants bound in.
//!
//! A Landlock rule on the root covers every mount beneath it. So only what is granted is mounted, and what
//! may only be read is mounted read-only.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use sbx_core::{Access, Grant};
use sbx_namespaces::{Mount, Namespaces, Use};

use super::base::link_to;
use super::files::Files;
use crate::{Error, Policy};

const DEVICES: [&str; 6] =
    ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty"];
const LINKS: [(&str, &str); 5] = [
    ("/dev/ptmx", "pts/ptmx"),
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
];

/// What the rest of the sandbox must know about a changed root.
pub(crate) struct Root {
    /// Where it is on the host.
    pub(crate) folder: PathBuf,
    is_writable: bool,
    /// The folder in memory that takes what is written to a throw-away layer.
    pub(crate) layer: Option<File>,
}

impl Root {
    /// The guest's path for `path` of the host, if that is in the root.
    pub(crate) fn inner(&self, path: &Path) -> Option<PathBuf> {
        path.strip_prefix(&self.folder).ok().map(|inner| Path::new("/").join(inner))
    }

    fn place_of(&self, path: &Path) -> PathBuf {
        self.inner(path).unwrap_or_else(|| path.into())
    }
}

/// A mount, and where it is to go.
struct Bind {
    target: PathBuf,
    mount: Mount,
    is_writable: bool,
}

/// Makes `folder` the root, and rewrites the paths in `files` and the starting folder as the guest's.
/// Returns what is to be mounted at `/proc`: the `fresh` one, or the host's if the policy has a view of it.
pub(crate) fn change(
    namespaces: &Namespaces,
    folder: &Path,
    policy: &mut Policy,
    files: &mut Files,
    access: &mut Access,
    fresh: Option<Mount>,
) -> Result<Option<Mount>, Error> {
    let failed = || Error::path("change the root to", folder);
    let real = folder.join(".").canonicalize().map_err(failed())?;
    if real == Path::new("/") {
        return Err(failed()(io::Error::other("it is the root already")));
    }
    let is_granted = files.grants.writable.contains(&real);
    if is_granted && policy.chroot_layer {
        return Err(failed()(io::Error::other(
            "it cannot both be writable and have a throw-away layer",
        )));
    }
    if let Some(fd) = policy.keep_fds.iter().find(|fd| link_to(**fd).is_dir()) {
        let problem = format!("descriptor {fd} is a folder, and would lead out of it");
        return Err(failed()(io::Error::other(problem)));
    }
    let is_writable = is_granted || policy.chroot_layer;
    let mut root = Root { folder: real, is_writable, layer: None };
    // A grant above the root shows its files a second time, at the host's paths.
    if files
        .grants
        .readable
        .iter()
        .any(|path| *path != root.folder && root.folder.starts_with(path))
    {
        let within = policy.fs_denied.iter().filter_map(|path| path.strip_prefix("/").ok());
        let twins = Vec::from_iter(within.map(|path| root.folder.join(path)));
        policy.fs_denied.extend(twins);
        let within = files.hidden.patterns.iter().filter_map(|path| path.strip_prefix("/").ok());
        let twins = Vec::from_iter(within.map(|path| root.folder.join(path)));
        files.hidden.patterns.extend(twins);
    }
    let (binds, links) = (binds(namespaces, &root, files)?, links(&root, policy));
    let copy = |path: &str, allowed| {
        namespaces.copy(path.as_ref(), allowed).map_err(Error::path("bind", path))
    };
    let devices = DEVICES.into_iter().filter(|path| {
        policy.base
            && Path::new(path).exists()
            && (*path != "/dev/tty" || policy.max_output.is_none())
    });
    // The nodes are the host's, and a writable root would allow a chmod of them.
    let allowed = if is_writable { Use::Read } else { Use::Any };
    let devices =
        devices.map(|path| Ok((path, copy(path, allowed)?))).collect::<Result<Vec<_>, Error>>()?;
    let proc = match fresh {
        None if !files.grants.proc.is_empty() => Some(copy("/proc", Use::Any)?),
        fresh => fresh,
    };

    // Even a root that stays as it is gets a layer, for the mount points.
    let top = if is_granted {
        namespaces.copy(&root.folder, Use::Any).map_err(failed())?
    } else {
        let size = policy.max_memory.into_iter().chain(policy.max_disk).min();
        let (top, layer) = namespaces.new_layer(&root.folder, size).map_err(failed())?;
        access.grant_to_handlers(layer.try_clone().map_err(failed())?, &[Grant::Read]);
        root.layer = policy.chroot_layer.then_some(layer);
        top
    };
    let grant = if is_writable { Grant::Full } else { Grant::Read };
    access.grant(namespaces.pivot(top, &root.folder).map_err(failed())?, &[grant]);

    files.grants.writable = is_writable.then(|| "/".into()).into_iter().collect();
    let dev = policy.base.then(|| furnish_devices(namespaces, devices, access));
    let dev = dev.transpose().map_err(Error::path("make", "/dev"))?;
    files.grants.writable.extend(policy.base.then(|| "/dev/pts".into()));
    for Bind { target, mount, is_writable } in binds {
        // A link in the root may lead it elsewhere.
        let place =
            namespaces.attach(mount, &target).and_then(|top| link_to(top.as_raw_fd()).read_link());
        let place = place.map_err(Error::path("mount", &target))?;
        files.grants.writable.extend(is_writable.then_some(place));
    }
    for (path, text) in links {
        // It may lie in a read-only grant, which then has the link itself.
        let _ = namespaces.link(&path, &text);
    }
    // It is in memory that no limit counts.
    dev.map_or(Ok(()), |dev| namespaces.seal(&dev, false)).map_err(Error::path("make", "/dev"))?;
    let cwd = policy.cwd.as_ref().map(|cwd| Path::new("/").join(root.place_of(cwd)));
    policy.cwd = Some(cwd.unwrap_or("/".into()));
    files.root = Some(root);
    Ok(proc)
}

/// The grants and the private folders, outer ones first.
fn binds(namespaces: &Namespaces, root: &Root, files: &mut Files) -> Result<Vec<Bind>, Error> {
    let (grants, mut wanted) = (&files.grants, Vec::new());
    let is_writable = |path: &Path| grants.writable.iter().any(|outer| path.starts_with(outer));
    for path in grants.readable.iter().filter(|path| path.is_absolute() && **path != root.folder) {
        if path == Path::new("/") {
            return Err(Error::path("bind", path)(io::Error::other("it would cover the new root")));
        }
        wanted.push((root.place_of(path), path.clone(), is_writable(path)));
    }
    for (index, folder) in files.scratch.iter().enumerate() {
        let is_tmp = index == 0 && !wanted.iter().any(|(target, ..)| target == Path::new("/tmp"));
        let target = if is_tmp { "/tmp".into() } else { folder.path().to_owned() };
        if index == 0 {
            files.temporary = Some(target.clone());
        }
        wanted.push((target, folder.path().into(), true));
    }
    wanted.sort();
    wanted.dedup();
    let bind = |(target, source, is_writable): (PathBuf, PathBuf, bool)| {
        let is_covered = root.is_writable
            || wanted
                .iter()
                .any(|(outer, _, is_writable)| *is_writable && target.starts_with(outer));
        let read = if is_covered { Use::ReadFiles } else { Use::Read };
        let mount = namespaces.copy(&source, if is_writable { Use::Any } else { read });
        Ok(Bind { target, mount: mount.map_err(Error::path("bind", &source))?, is_writable })
    };
    wanted.iter().cloned().map(bind).collect()
}

/// For each grant that was named through a link, such as `/lib`, that name and where it leads.
fn links(root: &Root, policy: &Policy) -> Vec<(PathBuf, PathBuf)> {
    let link = |path: &PathBuf| {
        let (named, real) = (std::path::absolute(path).ok()?, path.canonicalize().ok()?);
        let is_plain = !named.starts_with("/proc") && !named.iter().any(|part| part == "..");
        (is_plain && named != real).then(|| (root.place_of(&named), root.place_of(&real)))
    };
    policy.fs_readable.iter().chain(&policy.fs_writable).filter_map(link).collect()
}

/// Returns the top of `/dev`.
fn furnish_devices(
    namespaces: &Namespaces,
    devices: Vec<(&str, Mount)>,
    access: &mut Access,
) -> io::Result<File> {
    let top = namespaces.attach(namespaces.new_folder()?, "/dev".as_ref())?;
    for (path, device) in devices {
        namespaces.attach(device, path.as_ref())?;
    }
    let terminals = namespaces.attach(namespaces.new_terminals()?, "/dev/pts".as_ref())?;
    access.grant(terminals, &[Grant::Read, Grant::Write]);
    LINKS.into_iter().try_for_each(|(path, text)| namespaces.link(path.as_ref(), text.as_ref()))?;
    Ok(top)
}
