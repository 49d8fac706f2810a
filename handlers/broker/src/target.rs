//! What a guest's path or descriptor leads to.

use std::ffi::OsStr;
use std::fs::Metadata;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::statvfs::{FsFlags, fstatvfs};
use sbx_core::{Call, Errno, Result, procfs};

use crate::context::guest_file;
use crate::locks::{self, LockSafeFd};
use crate::pinned::{Pinned, flags_in, gives_access, path_of};
use crate::walk::Walk;

/// How to treat the last name of a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Last {
    /// Follow it if it is a symbolic link, as `open` does.
    Follow,
    /// Follow it only if a slash comes after it, as `lstat` does.
    NoFollow,
    /// Follow it unless a slash comes after it, as `open` does with `O_CREAT`.
    Create,
    /// Take the name itself, as `mkdir`, `unlink` and `rename` do.
    Entry,
}

/// A name in a pinned folder.
#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) folder: Arc<OwnedFd>,
    /// One component, and a slash if the guest wrote one after it.
    pub(crate) name: Vec<u8>,
}

impl Entry {
    pub(crate) fn has_slash(&self) -> bool {
        self.name.ends_with(b"/")
    }

    /// The name, unless it is `.`, `..` or the root.
    pub(crate) fn plain_name(&self) -> Option<&OsStr> {
        let name = self.name.strip_suffix(b"/").unwrap_or(&self.name);
        (![&b""[..], b".", b".."].contains(&name)).then(|| OsStr::from_bytes(name))
    }
}

/// A file that the guest has named, or the place for one. The file and its folder are pinned.
#[derive(Debug)]
pub struct Target {
    pub(crate) entry: Option<Entry>,
    pub(crate) file: Option<Pinned>,
    pub(crate) links: Vec<PathBuf>,
    /// The `O_*` flags of the guest's descriptor, if that is how it named the file.
    pub(crate) flags: Option<i32>,
    /// Whether `file` is a duplicate of that descriptor.
    pub(crate) is_copy: bool,
}

impl Target {
    /// Resolves `path` from the guest's descriptor `dirfd`, or from its current folder for `AT_FDCWD`.
    /// The last name need not exist. Any other failure is the one that the guest would have had.
    pub fn resolve(call: &Call, dirfd: RawFd, path: &Path, last: Last) -> Result<Self> {
        Self::resolve_with(call, dirfd, path, last, 0)
    }

    pub(crate) fn resolve_with(
        call: &Call,
        dirfd: RawFd,
        path: &Path,
        last: Last,
        resolve: u64,
    ) -> Result<Self> {
        let target = Walk::new(call, resolve).run(dirfd, path.as_os_str().as_bytes(), last);
        call.verify()?;
        Ok(target?)
    }

    /// The file behind the guest's descriptor `fd`, or its current folder for `AT_FDCWD`.
    pub fn of_descriptor(call: &Call, fd: RawFd) -> Result<Self> {
        let copy = (!locks::leads_to_locked_file(call, fd)).then(|| call.descriptor(fd).ok());
        let (file, flags, is_copy) = match copy.flatten() {
            Some(copy) => {
                let flags = fcntl(&copy, FcntlArg::F_GETFL).ok();
                (Pinned::new(copy)?, flags, true)
            }
            // Where descriptors cannot be copied, /proc still leads to the file.
            None => {
                let file = guest_file(call, fd);
                call.verify()?;
                let file = Pinned::new(Arc::try_unwrap(file?).or_else(|kept| kept.try_clone())?)?;
                let info = file.info_in_guest(call.thread().id(), fd)?;
                call.verify()?;
                (file, info.as_deref().and_then(flags_in), false)
            }
        };
        Ok(Self { entry: None, file: Some(file), links: Vec::new(), flags, is_copy })
    }

    /// Where it is now: an absolute path with no links in it. A deleted file has its last path, and
    /// something outside the file tree has a relative one, like `pipe:[12]`.
    pub fn path(&self) -> Result<PathBuf> {
        match (&self.entry, &self.file) {
            (Some(entry), _) if entry.plain_name().is_some() => {
                Ok(path_of(entry.folder.as_fd())?.join(entry.plain_name().unwrap_or_default()))
            }
            (_, Some(file)) => {
                let path = path_of(file.as_fd())?;
                let unmarked = path.as_os_str().as_bytes().strip_suffix(b" (deleted)");
                let is_deleted =
                    || nix::sys::stat::fstat(file).is_ok_and(|status| status.st_nlink == 0);
                Ok(unmarked
                    .filter(|_| is_deleted())
                    .map_or(path.clone(), |path| OsStr::from_bytes(path).into()))
            }
            (Some(entry), None) => Ok(path_of(entry.folder.as_fd())?),
            (None, None) => Err(Errno::ENOENT.into()),
        }
    }

    /// The file's status when it was pinned, or `None` if there is no such file.
    pub fn metadata(&self) -> Option<&Metadata> {
        self.file.as_ref().map(|file| &file.metadata)
    }

    /// The file's device and inode number.
    pub fn id(&self) -> Option<(u64, u64)> {
        self.metadata().map(|file| (file.dev(), file.ino()))
    }

    /// The pinned file. As a rule this is an `O_PATH` descriptor.
    pub fn file(&self) -> Option<BorrowedFd<'_>> {
        self.file.as_ref().map(AsFd::as_fd)
    }

    /// The pinned folder, and the name in it. A descriptor has neither.
    pub fn entry(&self) -> Option<(BorrowedFd<'_>, &OsStr)> {
        self.entry.as_ref().map(|entry| (entry.folder.as_fd(), OsStr::from_bytes(&entry.name)))
    }

    /// The paths of the symbolic links that were followed on the way.
    pub fn links(&self) -> &[PathBuf] {
        &self.links
    }

    /// Whether the guest named it by a descriptor that is open for writing.
    pub fn is_open_for_writing(&self) -> bool {
        self.flags
            .is_some_and(|flags| matches!(flags & libc::O_ACCMODE, libc::O_WRONLY | libc::O_RDWR))
    }

    /// Whether the guest named it by a descriptor through which it can read or write.
    #[doc(hidden)]
    pub fn is_open_for_access(&self) -> bool {
        self.flags.is_some_and(gives_access)
    }

    /// Whether its [path](Self::path) leads the guest to the same file, on a mount that can be written. In a
    /// changed root, the path of an inherited file is the host's, and says nothing of its grant.
    pub fn is_writable_by_path(&self, call: &Call) -> bool {
        let check = || {
            let found =
                Self::resolve(call, libc::AT_FDCWD, &self.path().ok()?, Last::NoFollow).ok()?;
            let is_read_only = fstatvfs(found.file()?).ok()?.flags().contains(FsFlags::ST_RDONLY);
            Some(found.id() == self.id() && !is_read_only)
        };
        // Another thread may be renaming it.
        (0..3).any(|_| check() == Some(true))
            || self.is_removed_from_writable_mount(call) == Some(true)
    }

    /// A name that has been removed leads nowhere. The mount then tells whose the file is: it must be the one that the
    /// guest has at the nearest folder that is left.
    fn is_removed_from_writable_mount(&self, call: &Call) -> Option<bool> {
        let path = self
            .path()
            .ok()
            .filter(|path| path.as_os_str().as_encoded_bytes().ends_with(b" (deleted)"))?;
        let find = |folder| {
            Self::resolve(call, libc::AT_FDCWD, folder, Last::NoFollow)
                .ok()
                .filter(|found| found.file().is_some())
        };
        let folder = path.ancestors().skip(1).find_map(find)?;
        let mount_of = |file: BorrowedFd<'_>| {
            let info = procfs::read(
                nix::unistd::gettid().as_raw() as u32,
                &format!("fdinfo/{}", file.as_raw_fd()),
            )?;
            procfs::field(&info, "mnt_id").map(String::from)
        };
        let is_read_only = fstatvfs(self.file()?).ok()?.flags().contains(FsFlags::ST_RDONLY);
        Some(mount_of(self.file()?)? == mount_of(folder.file()?)? && !is_read_only)
    }

    /// Whether the guest named it by a descriptor that is more than an `O_PATH` one.
    pub(crate) fn is_open(&self) -> bool {
        self.flags.is_some_and(|flags| flags & libc::O_PATH == 0)
    }

    pub(crate) fn existing(&self) -> Result<&Pinned, Errno> {
        self.file.as_ref().ok_or(Errno::ENOENT)
    }

    pub(crate) fn named(&self) -> Result<(BorrowedFd<'_>, &OsStr), Errno> {
        self.entry().ok_or(Errno::ENOENT)
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        if let Some(copy) = self.file.take_if(|_| self.is_copy) {
            drop(LockSafeFd::from(OwnedFd::from(copy)));
        }
    }
}
