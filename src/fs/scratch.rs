//! Private folders that last as long as one run.

use std::ffi::{CStr, CString};
use std::fs::{DirBuilder, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl, openat, renameat};
use nix::sys::stat::Mode;
use nix::sys::statfs::fstatfs;
use nix::unistd::{UnlinkatFlags, unlinkat};
use sbx_core::{Control, Handler, Interests};

use super::base::link_to;
use crate::Error;

const STEM: &str = "sbx";
/// For a folder whose lock not every supervisor would see. No sweeper takes a name with this stem.
const UNSWEPT_STEM: &str = "sbx-unlocked";

/// A folder that is removed on drop. Its lock tells other supervisors that it is in use.
#[derive(Debug)]
pub(crate) struct Scratch {
    path: PathBuf,
    folder: File,
    /// A mount that the guest gets instead.
    stand_in: Option<(PathBuf, File)>,
}

/// `stem`, a dash and 16 random hexadecimal digits.
pub(crate) fn unique_name(stem: &str) -> String {
    format!("{stem}-{:016x}", RandomState::new().hash_one(()))
}

fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(path)
}

fn whole_file(kind: i32) -> libc::flock {
    libc::flock { l_type: kind as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 }
}

/// Whether `folder` is on a file system that belongs to this machine alone.
///
/// NFS, SMB and FUSE have no lock operation for folders, so the kernel keeps such a lock to itself. Another
/// machine would take the folder for abandoned.
fn is_on_local_disk(folder: &File) -> bool {
    const EXT4: u32 = 0xef53;
    const XFS: u32 = 0x5846_5342;
    const BTRFS: u32 = 0x9123_683e;
    const F2FS: u32 = 0xf2f5_2010;
    const BCACHEFS: u32 = 0xca45_1a4e;
    const ZFS: u32 = 0x2fc1_2fc1;
    const TMPFS: u32 = 0x0102_1994;
    const RAMFS: u32 = 0x8584_58f6;
    const OVERLAYFS: u32 = 0x794c_7630;
    fstatfs(folder).is_ok_and(|status| {
        [EXT4, XFS, BTRFS, F2FS, BCACHEFS, ZFS, TMPFS, RAMFS, OVERLAYFS]
            .contains(&(status.filesystem_type().0 as u32))
    })
}

impl Scratch {
    pub(crate) fn create(parent: &Path) -> Result<Self, Error> {
        // Nothing conflicts with a read lock on a folder, so the guest cannot notice it.
        Self::create_with_lock(parent, |folder| {
            is_on_local_disk(folder)
                && fcntl(folder, FcntlArg::F_OFD_SETLK(&whole_file(libc::F_RDLCK))).is_ok()
        })
    }

    /// `lock` returns whether every sweeper will see that the folder is in use.
    fn create_with_lock(parent: &Path, lock: impl Fn(&File) -> bool) -> Result<Self, Error> {
        // An empty `TMPDIR` counts as unset, as it does for libc.
        let parent = if parent.as_os_str().is_empty() { Path::new("/tmp") } else { parent };
        let make = || {
            let path = std::path::absolute(parent)?.join(unique_name(STEM));
            DirBuilder::new().mode(0o700).create(&path)?;
            let folder = open(&path).inspect_err(|_| drop(std::fs::remove_dir(&path)))?;
            let mut scratch = Self { path, folder, stand_in: None };
            if !lock(&scratch.folder) {
                let path = scratch.path.with_file_name(unique_name(UNSWEPT_STEM));
                std::fs::rename(&scratch.path, &path)?;
                scratch.path = path;
            }
            io::Result::Ok(scratch)
        };
        make().map_err(Error::path("make a private folder in", parent))
    }

    pub(crate) fn path(&self) -> &Path {
        self.stand_in.as_ref().map_or(&self.path, |(path, _)| path)
    }

    /// Its [path](Self::path), without links.
    pub(crate) fn real_path(&self) -> Result<PathBuf, Error> {
        let folder = self.stand_in.as_ref().map_or(&self.folder, |(_, root)| root);
        link_to(folder.as_raw_fd()).read_link().map_err(Error::path("grant", self.path()))
    }

    #[cfg(feature = "branchfs")]
    pub(crate) fn replace_by(&mut self, path: PathBuf, root: File) {
        self.stand_in = Some((path, root));
    }

    /// Moves it to `path`, if that is beside it and vacant. Returns whether it did.
    pub(crate) fn move_to(&mut self, path: &Path) -> bool {
        use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
        let is_moved = self.stand_in.is_none()
            && path.parent() == self.path.parent()
            && renameat2(AT_FDCWD, &self.path, AT_FDCWD, path, RenameFlags::RENAME_NOREPLACE)
                .is_ok();
        if is_moved {
            self.path = path.into();
        }
        is_moved
    }

    pub(crate) fn handle(&self) -> Result<File, Error> {
        self.stand_in
            .as_ref()
            .map_or(&self.folder, |(_, root)| root)
            .try_clone()
            .map_err(Error::path("open", &self.path))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if std::fs::remove_dir(&self.path).is_err() {
            let _ = self.folder.set_permissions(PermissionsExt::from_mode(0o700));
            while self.remove_one_level() {}
            let _ = std::fs::remove_dir(&self.path);
        }
    }
}

/// The guest made the contents, so they may be nested without bound and have any mode. Each pass
/// removes the top level and hoists what lay under it, so no recursion is needed.
impl Scratch {
    /// Returns whether it got anywhere.
    fn remove_one_level(&self) -> bool {
        let mut progress = false;
        for name in names(&self.folder) {
            if !remove(&self.folder, &name)
                && let Some(inner) = unlock(&self.folder, &name)
            {
                for child in names(&inner) {
                    // Moving a folder rewrites its `..`, which takes write permission on it.
                    progress |= remove(&inner, &child)
                        || unlock(&inner, &child).is_some()
                            && renameat(
                                &inner,
                                child.as_c_str(),
                                &self.folder,
                                unique_name(STEM).as_str(),
                            )
                            .is_ok();
                }
                progress |= remove(&self.folder, &name);
            }
        }
        progress
    }
}

fn names(folder: &File) -> Vec<CString> {
    let Ok(mut listing) =
        Dir::openat(folder, c".", OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())
    else {
        return Vec::new();
    };
    let names = listing.iter().flatten().map(|entry| entry.file_name().to_owned());
    names.filter(|name| ![c".", c".."].contains(&name.as_c_str())).collect()
}

/// Removes a file or an empty folder.
fn remove(folder: &File, name: &CStr) -> bool {
    match unlinkat(folder, name, UnlinkatFlags::NoRemoveDir) {
        Err(Errno::EISDIR) => unlinkat(folder, name, UnlinkatFlags::RemoveDir).is_ok(),
        result => result.is_ok(),
    }
}

/// Gives the owner all rights on a folder, never through a link, and returns it.
fn unlock(parent: &File, name: &CStr) -> Option<File> {
    let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    let folder = File::from(openat(parent, name, flags, Mode::empty()).ok()?);
    std::fs::set_permissions(link_to(folder.as_raw_fd()), PermissionsExt::from_mode(0o700)).ok()?;
    Some(folder)
}

/// Removes the folders that killed supervisors left behind, once a run has lasted long enough that the
/// search costs it nothing.
pub(crate) struct Sweeper {
    parents: Vec<PathBuf>,
    waited: AtomicBool,
}

impl Sweeper {
    pub(crate) fn within(parents: Vec<PathBuf>) -> Self {
        Self { parents, waited: false.into() }
    }
}

impl Handler for Sweeper {
    fn interests(&self) -> Interests {
        Interests::new()
    }

    fn watch(&self, _: &Control) -> Option<Duration> {
        static SWEPT: AtomicBool = AtomicBool::new(false);
        if !self.waited.swap(true, Relaxed) {
            return Some(Duration::from_secs(1));
        }
        if !self.parents.is_empty() && !SWEPT.swap(true, Relaxed) {
            let parents = self.parents.clone();
            // This thread enforces the limits, and must not be held up.
            let _ = std::thread::Builder::new()
                .spawn(move || parents.iter().for_each(|parent| sweep(parent)));
        }
        None
    }
}

fn sweep(parent: &Path) {
    let is_ours = |name: &str| {
        name.strip_prefix(STEM)
            .and_then(|rest| rest.strip_prefix('-'))
            .is_some_and(|id| id.len() == 16 && u64::from_str_radix(id, 16).is_ok())
    };
    for entry in parent.read_dir().into_iter().flatten().flatten() {
        let mut lock = whole_file(libc::F_WRLCK);
        if entry.file_name().to_str().is_some_and(is_ours)
            && let Ok(folder) = open(&entry.path())
            && is_on_local_disk(&folder)
            && let Ok(status) = folder.metadata()
            && status.uid() == nix::unistd::geteuid().as_raw()
            // A new folder is not locked for a moment.
            && status.modified().is_ok_and(|time| time.elapsed().is_ok_and(|age| age.as_secs() > 60))
            && fcntl(&folder, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok()
            && i32::from(lock.l_type) == libc::F_UNLCK
        {
            drop(Scratch { path: entry.path(), folder, stand_in: None });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn a_folder_whose_lock_others_cannot_see_is_never_swept() {
        let parent = tempfile::tempdir().unwrap();
        let unlocked = Scratch::create_with_lock(parent.path(), |_| false).unwrap();
        unlocked.folder.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        sweep(parent.path());
        assert!(unlocked.path.exists());
        drop(unlocked);
        assert_eq!(parent.path().read_dir().unwrap().count(), 0);
        assert!(!is_on_local_disk(&open("/proc".as_ref()).unwrap()));
    }

    #[test]
    fn only_abandoned_folders_are_swept() {
        let parent = tempfile::tempdir().unwrap();
        let live = Scratch::create(parent.path()).unwrap();
        let [abandoned, young, foreign] =
            [unique_name(STEM), unique_name(STEM), "sbx-notes".into()]
                .map(|name| parent.path().join(name));
        for path in [&abandoned, &young, &foreign] {
            std::fs::create_dir_all(path.join("inner/deeper")).unwrap();
        }
        for path in [&live.path, &abandoned, &foreign] {
            open(path).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        }
        sweep(parent.path());
        assert_eq!(
            [&live.path, &abandoned, &young, &foreign].map(|path| path.exists()),
            [true, false, true, true]
        );
    }
}
