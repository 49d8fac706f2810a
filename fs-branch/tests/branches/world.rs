//! One test's base and store.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use sbx_fs_branch::namespaces::{Kind, Namespaces};
use sbx_fs_branch::{Branch, Error, Options, Site, Store};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Backend {
    Overlay,
    Fuse,
}

pub(crate) struct World {
    pub(crate) root: PathBuf,
    pub(crate) base: PathBuf,
    pub(crate) store: Store,
    backend: Backend,
    _folder: tempfile::TempDir,
}

/// A mount in a namespace of its own, which this process reaches by descriptor.
pub(crate) struct Mount {
    pub(crate) path: PathBuf,
    _held: (File, Namespaces),
}

impl World {
    /// `None` on a host that cannot mount with `backend`, whose refusal is checked instead.
    pub(crate) fn new(backend: Backend) -> Option<Self> {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        let (base, store) = (root.join("base"), Store::open(root.join("store")).unwrap());
        fs::create_dir(&base).unwrap();
        let world = Self { root, base, store, backend, _folder: folder };
        let mut probe =
            world.store.create("probe", &world.base, Options::new().disposable(true)).unwrap();
        match world.try_mount(&mut probe) {
            Ok(_) => Some(world),
            Err(Error::Unavailable(cause)) => {
                assert!(cause.contains("cannot mount") || cause.contains("namespaces"), "{cause}");
                // Not `eprintln!`, which the test harness would swallow.
                let _ = writeln!(std::io::stderr(), "only the refusal was tested: {cause}");
                None
            }
            Err(error) => panic!("{error}"),
        }
    }

    pub(crate) fn each() -> impl Iterator<Item = Self> {
        [Backend::Overlay, Backend::Fuse].into_iter().filter_map(Self::new)
    }

    fn try_mount(&self, branch: &mut Branch) -> Result<Mount, Error> {
        let namespaces = Namespaces::new(&[Kind::Mount])
            .map_err(|error| Error::Unavailable(format!("no namespaces: {error}")))?;
        let root = match self.backend {
            Backend::Overlay => branch.mount_overlay(&namespaces)?,
            Backend::Fuse => branch.mount(Site::Private(&namespaces), &self.base)?,
        };
        let path = format!("/proc/{}/fd/{}/.", std::process::id(), root.as_raw_fd()).into();
        Ok(Mount { path, _held: (root, namespaces) })
    }

    pub(crate) fn mount(&self, branch: &mut Branch) -> Mount {
        self.try_mount(branch).unwrap()
    }

    pub(crate) fn create(&self, name: &str) -> Branch {
        self.store.create(name, &self.base, Options::new()).unwrap()
    }

    pub(crate) fn edit(&self, branch: &mut Branch, script: &str) {
        sh(&self.mount(branch).path, script);
        branch.unmount().unwrap();
    }

    /// A new branch in which `script` has run.
    pub(crate) fn edited(&self, name: &str, script: &str) -> Branch {
        let mut branch = self.create(name);
        self.edit(&mut branch, script);
        branch
    }
}

impl Drop for World {
    fn drop(&mut self) {
        crate::on_overlay::unmount_base(self);
        let _ = Command::new("chmod").args(["-R", "u+rwX"]).arg(&self.root).status();
    }
}

#[track_caller]
pub(crate) fn sh(folder: &Path, script: &str) {
    let output =
        Command::new("/bin/sh").args(["-ec", script]).current_dir(folder).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
}

/// Makes `to` a copy of `from`, with hard links and attributes.
pub(crate) fn mirror(from: &Path, to: &Path) {
    let (from, to) = (from.display(), to.display());
    sh(
        "/".as_ref(),
        &format!(
            "if [ -e '{to}' ]; then chmod -R u+rwX '{to}'; rm -r '{to}'; fi; cp -a '{from}' '{to}'"
        ),
    );
}

pub(crate) type Picture = BTreeMap<PathBuf, String>;

/// All that a commit must carry over but times, by path. Hard links show as the first of their names.
pub(crate) fn picture(top: &Path) -> Picture {
    let (mut picture, mut firsts, mut pending) =
        (Picture::new(), HashMap::new(), vec![PathBuf::new()]);
    while let Some(inner) = pending.pop() {
        let path = top.join(&inner);
        let status = path.symlink_metadata().unwrap();
        let mut value = [0; 64];
        let xattr = rustix::fs::lgetxattr(&path, "user.note", &mut value)
            .ok()
            .map(|length| value[..length].to_vec());
        let content = if status.is_dir() {
            let mut names: Vec<_> = path
                .read_dir()
                .unwrap()
                .map(|entry| inner.join(entry.unwrap().file_name()))
                .collect();
            names.sort();
            pending.extend(names);
            String::new()
        } else {
            let bytes = if status.is_file() { fs::read(&path).unwrap() } else { Vec::new() };
            let first = firsts.entry(status.ino()).or_insert(inner.clone());
            format!(
                "{} {:08x} {:?} {first:?}",
                bytes.len(),
                crc32fast::hash(&bytes),
                path.read_link().ok()
            )
        };
        picture.insert(inner, format!("{:o} {xattr:?} {content}", status.mode()));
    }
    picture
}

#[track_caller]
pub(crate) fn assert_same(found: &Picture, wanted: &Picture, context: impl std::fmt::Display) {
    if let Some(path) =
        found.keys().chain(wanted.keys()).find(|path| found.get(*path) != wanted.get(*path))
    {
        panic!("{context}: {path:?} is {:?}, not {:?}", found.get(path), wanted.get(path));
    }
}
