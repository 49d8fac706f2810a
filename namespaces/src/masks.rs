//! Covering single files and folders with empty ones that nobody can open.

use std::ffi::{CStr, CString};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, CWD, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use rustix::mount::{self, MountAttrFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags};
use rustix::process::{getegid, geteuid};

use crate::{Namespaces, mounts, sys, write};

const PIN: OFlags = OFlags::PATH.union(OFlags::CLOEXEC).union(OFlags::NOFOLLOW);

impl Namespaces {
    /// Covers each of `paths`, which are relative to the folder `top` and lead through no link. A covered entry
    /// cannot be removed or renamed. One that does not exist is left out. Call it before `/proc` is replaced.
    #[doc(hidden)]
    pub fn mask(&self, top: &Path, paths: &[PathBuf]) -> io::Result<()> {
        let text = |path: &Path| CString::new(path.as_os_str().as_bytes());
        let paths = paths.iter().map(|path| text(path)).collect::<Result<Vec<_>, _>>()?;
        let (top, stranger) = (text(top)?, self.ids_without_ours().ok());
        self.inside(|| {
            let (folder, masks) = (fs::open(&*top, PIN, Mode::empty())?, new_masks(&stranger)?);
            // Before Linux 6.15, only a mount that is in the file tree can be copied.
            mount::move_mount(&masks, c"", CWD, &*top, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?;
            paths.iter().try_for_each(|path| cover(&folder, path, &masks))?;
            mount::unmount(&*top, UnmountFlags::DETACH)
        })
    }

    /// A user namespace that has no ids with the numbers of the caller's user and group.
    fn ids_without_ours(&self) -> io::Result<OwnedFd> {
        let [user, group] =
            [geteuid().as_raw(), getegid().as_raw()].map(|id| format!("{} {id} 1", id ^ 1));
        self.inside(|| {
            sys::unshare(libc::CLONE_NEWUSER)?;
            write(c"/proc/self/setgroups", "deny")?;
            write(c"/proc/self/uid_map", &user)?;
            write(c"/proc/self/gid_map", &group)?;
            fs::open(c"/proc/self/ns/user", OFlags::CLOEXEC, Mode::empty())
        })
    }
}

/// A mount that holds `file` and `folder`, both with mode 0, which cannot be changed.
fn new_masks(stranger: &Option<OwnedFd>) -> Result<OwnedFd, Errno> {
    // Its top must stay open to a process that no longer owns it.
    let masks = mounts::create(c"tmpfs", &[(c"mode", c"755")], MountAttrFlags::empty())?.0;
    fs::mknodat(&masks, c"file", FileType::RegularFile, Mode::empty(), 0)?;
    fs::mkdirat(&masks, c"folder", Mode::empty())?;
    // Masks that belong to nobody refuse every open with EACCES. That takes Linux 6.3. Read-only ones are as
    // safe, but an open that would truncate gets EROFS.
    if stranger.as_ref().is_none_or(|ids| sys::map_owners(masks.as_fd(), ids.as_fd()).is_err()) {
        sys::restrict_mounts(masks.as_fd(), MountAttrFlags::MOUNT_ATTR_RDONLY.bits(), false)?;
    }
    Ok(masks)
}

fn cover(folder: &OwnedFd, path: &CStr, masks: &OwnedFd) -> Result<(), Errno> {
    let within = ResolveFlags::NO_SYMLINKS;
    let target = match fs::openat2(folder, path, PIN, Mode::empty(), within) {
        Err(Errno::NOENT) => return Ok(()),
        target => target?,
    };
    let is_folder = FileType::from_raw_mode(fs::fstat(&target)?.st_mode) == FileType::Directory;
    let copy = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    let mask = mount::open_tree(masks, if is_folder { c"folder" } else { c"file" }, copy)?;
    let both = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    mount::move_mount(&mask, c"", &target, c"", both)
}
