//! A file that is held by descriptor, so that it stays the same whatever happens to its name.

use std::ffi::{CString, OsStr};
use std::fs::{File, Metadata};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::OnceLock;

use nix::dir::Dir;
use nix::fcntl::{AtFlags, OFlag, OpenHow, ResolveFlag, openat, openat2, readlinkat};
use nix::sys::stat::{Mode, fstat, fstatat};
use nix::sys::statfs::{FsType, fstatfs};
use sbx_core::{Errno, procfs};

use crate::ForGuest;

#[derive(Debug)]
pub(crate) struct Pinned {
    file: File,
    /// As it was when the file was pinned.
    pub(crate) metadata: Metadata,
}

impl Pinned {
    pub(crate) fn new(fd: OwnedFd) -> Result<Self, Errno> {
        let file = File::from(fd);
        Ok(Self { metadata: file.metadata().for_guest()?, file })
    }

    pub(crate) fn id(&self) -> (u64, u64) {
        (self.metadata.dev(), self.metadata.ino())
    }

    /// Whether it lies on a file system of this kind, which must be one without a device.
    pub(crate) fn is_on(&self, kind: FsType) -> Result<bool, Errno> {
        Ok(libc::major(self.metadata.dev()) == 0
            && fstatfs(self).for_guest()?.filesystem_type() == kind)
    }

    /// Opens the same file anew. Permissions and Landlock apply as they would to its name.
    pub(crate) fn reopen(&self, flags: OFlag) -> Result<OwnedFd, Errno> {
        let (folder, name) = link(self.as_fd())?;
        openat(folder, name.as_str(), flags | OFlag::O_CLOEXEC | OFlag::O_NOCTTY, Mode::empty())
            .for_guest()
    }

    /// The `fdinfo` text of the guest's descriptor `fd`, from which this file was pinned. The guest can
    /// swap a descriptor at any time, so it is `None` if the text is about another file.
    pub(crate) fn info_in_guest(&self, tid: u32, fd: i32) -> Result<Option<String>, Errno> {
        let theirs = match procfs::try_read(tid, &format!("fdinfo/{fd}")) {
            Err(error) if procfs::is_absent(&error) => return Ok(None),
            theirs => theirs.for_guest()?,
        };
        let ours = format!("/proc/thread-self/fdinfo/{}", self.file.as_raw_fd());
        let ours = std::fs::read_to_string(ours).for_guest()?;
        let is_same = |key| procfs::field(&theirs, key) == procfs::field(&ours, key);
        Ok((is_same("mnt_id") && is_same("ino")).then_some(theirs))
    }

    /// A path that leads to it, for the calls that take no descriptor. It does so even for a symbolic link.
    pub(crate) fn link_path(&self) -> Result<CString, Errno> {
        CString::new(format!("/proc/thread-self/fd/{}", self.file.as_raw_fd())).for_guest()
    }
}

impl AsFd for Pinned {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

/// The `O_*` flags in the text of an `fdinfo` file.
pub(crate) fn flags_in(info: &str) -> Option<i32> {
    i32::from_str_radix(procfs::field(info, "flags")?, 8).ok()
}

/// Whether a descriptor with these flags can read or write. One that can do neither proves no right to its
/// file, because Landlock lets anyone have it: by `O_PATH`, or by the access mode 3.
pub(crate) fn gives_access(flags: i32) -> bool {
    flags & libc::O_PATH == 0 && flags & libc::O_ACCMODE != libc::O_ACCMODE
}

/// An `O_PATH` descriptor for `name` in `folder`.
pub(crate) fn pin(
    folder: impl AsFd,
    name: &[u8],
    flags: OFlag,
    resolve: ResolveFlag,
) -> Result<OwnedFd, Errno> {
    let how = OpenHow::new().flags(flags | OFlag::O_PATH | OFlag::O_CLOEXEC).resolve(resolve);
    openat2(folder, name, how).for_guest()
}

/// The folder of our own descriptors, and the name of `fd` in it.
pub(crate) fn link(fd: BorrowedFd<'_>) -> Result<(BorrowedFd<'static>, String), Errno> {
    Ok((own_descriptors()?, fd.as_raw_fd().to_string()))
}

/// The folder `/proc/self/fd`.
pub(crate) fn own_descriptors() -> Result<BorrowedFd<'static>, Errno> {
    static FOLDER: OnceLock<OwnedFd> = OnceLock::new();
    let folder = match FOLDER.get() {
        Some(folder) => folder,
        None => {
            let opened = pin(
                nix::fcntl::AT_FDCWD,
                b"/proc/self/fd",
                OFlag::O_DIRECTORY,
                ResolveFlag::empty(),
            )?;
            FOLDER.get_or_init(|| opened)
        }
    };
    Ok(folder.as_fd())
}

/// Where `fd` is now, with no links in the path. A pipe or a socket has a name like `pipe:[12]`.
pub(crate) fn path_of(fd: BorrowedFd<'_>) -> Result<PathBuf, Errno> {
    /// A folder can lie deeper than the kernel will print. It is then climbed from, this far at most.
    const MAX_CLIMB: usize = 4096;
    let (mut names, mut reached) = (Vec::new(), None::<OwnedFd>);
    while names.len() < MAX_CLIMB {
        let current = reached.as_ref().map_or(fd, AsFd::as_fd);
        let (folder, name) = link(current)?;
        match readlinkat(folder, name.as_str()) {
            Ok(top) => return Ok([top].into_iter().chain(names.into_iter().rev()).collect()),
            Err(nix::Error::ENAMETOOLONG) => {}
            Err(error) => return Err(Errno::of(error)),
        }
        let (parent, name) = climb(current).ok_or(Errno::ENAMETOOLONG)?;
        names.push(name);
        reached = Some(parent);
    }
    Err(Errno::ENAMETOOLONG)
}

fn climb(folder: BorrowedFd<'_>) -> Option<(OwnedFd, std::ffi::OsString)> {
    let own = fstat(folder).ok()?;
    let parent = pin(folder, b"..", OFlag::O_DIRECTORY, ResolveFlag::empty()).ok()?;
    let mut listing = Dir::openat(&parent, ".", OFlag::O_CLOEXEC, Mode::empty()).ok()?;
    let is_own = |name: &std::ffi::CStr| {
        fstatat(&parent, name, AtFlags::AT_SYMLINK_NOFOLLOW)
            .is_ok_and(|s| (s.st_dev, s.st_ino) == (own.st_dev, own.st_ino))
    };
    let entry = listing.iter().flatten().find(|entry| is_own(entry.file_name()))?;
    Some((parent, OsStr::from_bytes(entry.file_name().to_bytes()).into()))
}

impl From<Pinned> for OwnedFd {
    fn from(pinned: Pinned) -> Self {
        pinned.file.into()
    }
}
