//! Building a file tree from mounts that are made first and placed later.
//!
//! What is placed after [`Namespaces::pivot`] has its path resolved in the new root, so a link in an
//! untrusted image cannot lead a mount point out of it.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{CWD, FileType, Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{
    self, FsMountFlags, FsOpenFlags, MountAttrFlags, MountPropagationFlags, MoveMountFlags,
    OpenTreeFlags, UnmountFlags,
};

use crate::{Namespaces, sys};

/// A mount that is in no file tree yet.
#[derive(Debug)]
#[doc(hidden)]
pub struct Mount(pub(crate) OwnedFd);

impl From<Mount> for OwnedFd {
    fn from(mount: Mount) -> Self {
        mount.0
    }
}

pub(crate) const COPY_FLAGS: OpenTreeFlags = OpenTreeFlags::OPEN_TREE_CLONE
    .union(OpenTreeFlags::OPEN_TREE_CLOEXEC)
    .union(OpenTreeFlags::AT_RECURSIVE);

pub(crate) const TERMINAL_OPTIONS: [(&CStr, &CStr); 3] =
    [(c"ptmxmode", c"666"), (c"mode", c"620"), (c"max", c"256")];

/// What a copy of a mount allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[doc(hidden)]
pub enum Use {
    /// All that the original does.
    Any,
    /// No changes to files. Devices and FIFOs can still be written.
    Read,
    /// No changes to files, and no devices.
    ReadFiles,
}

impl Use {
    pub(crate) fn limits(self) -> MountAttrFlags {
        match self {
            Self::Any => MountAttrFlags::empty(),
            Self::Read => MountAttrFlags::MOUNT_ATTR_RDONLY,
            Self::ReadFiles => MountAttrFlags::MOUNT_ATTR_RDONLY | MountAttrFlags::MOUNT_ATTR_NODEV,
        }
    }
}

fn c_path(path: &Path) -> io::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

pub(crate) fn create(
    kind: &CStr,
    options: &[(&CStr, &CStr)],
    flags: MountAttrFlags,
) -> Result<Mount, Errno> {
    create_with(kind, options, flags)
}

/// An option with an empty value is a flag.
pub(crate) fn create_with(
    kind: &CStr,
    options: &[(&CStr, impl AsRef<CStr>)],
    flags: MountAttrFlags,
) -> Result<Mount, Errno> {
    let context = mount::fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC)?;
    for (key, value) in options {
        match value.as_ref() {
            value if value.is_empty() => mount::fsconfig_set_flag(&context, *key)?,
            value => mount::fsconfig_set_string(&context, *key, value)?,
        }
    }
    mount::fsconfig_create(&context)?;
    mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, flags).map(Mount)
}

fn place(mount: &Mount, target: &CStr) -> Result<(), Errno> {
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_SYMLINKS;
    mount::move_mount(&mount.0, c"", CWD, target, flags)
}

impl Namespaces {
    /// A copy of the mounts at and beneath `path`.
    #[doc(hidden)]
    pub fn copy(&self, path: &Path, allowed: Use) -> io::Result<Mount> {
        let path = c_path(path)?;
        self.inside(|| {
            let tree = mount::open_tree(CWD, &*path, COPY_FLAGS)?;
            sys::restrict_mounts(tree.as_fd(), allowed.limits().bits(), true).map(|()| Mount(tree))
        })
    }

    /// An empty folder in memory.
    #[doc(hidden)]
    pub fn new_folder(&self) -> io::Result<Mount> {
        self.inside(|| create(c"tmpfs", &[(c"mode", c"755")], MountAttrFlags::MOUNT_ATTR_NOSUID))
    }

    /// A set of pseudo-terminals that no one outside shares.
    #[doc(hidden)]
    pub fn new_terminals(&self) -> io::Result<Mount> {
        self.inside(|| create(c"devpts", &TERMINAL_OPTIONS, MountAttrFlags::MOUNT_ATTR_NOSUID))
    }

    /// The folder `lower` under a layer in memory of at most `size` bytes, and the folder that holds that
    /// layer. It hides `lower` from later calls. Call it before `/proc` is replaced.
    #[doc(hidden)]
    pub fn new_layer(&self, lower: &Path, size: Option<u64>) -> io::Result<(Mount, File)> {
        let text = |text: String| CString::new(text);
        // Extended attributes are outside `size`. They share the room for inodes, at 1 KiB each.
        let size = size.map(|size| size.max(1 << 20));
        let inodes = text((size.unwrap_or(1 << 30) >> 10).to_string())?;
        let size = text(size.map_or("50%".into(), |size| size.to_string()))?;
        let (below, target) = (self.open(lower, libc::O_PATH | libc::O_DIRECTORY)?, c_path(lower)?);
        let holder = self.inside(|| {
            let holder = create(
                c"tmpfs",
                &[(c"size", &size), (c"nr_inodes", &inodes)],
                MountAttrFlags::empty(),
            )?;
            // overlayfs takes only layers that are in the file tree.
            place(&holder, &target)?;
            rustix::fs::mkdirat(&holder.0, c"upper", Mode::from(0o755))?;
            rustix::fs::mkdirat(&holder.0, c"work", Mode::from(0o700)).map(|()| holder.0)
        })?;
        let within = |fd: i32, name| text(format!("/proc/self/fd/{fd}/{name}"));
        let options = [
            (c"lowerdir", &*within(below.as_raw_fd(), ".")?),
            (c"upperdir", &*within(holder.as_raw_fd(), "upper")?),
            (c"workdir", &*within(holder.as_raw_fd(), "work")?),
            (c"userxattr", c""),
        ];
        let mut flags = MountAttrFlags::empty();
        flags.set(
            MountAttrFlags::MOUNT_ATTR_NOEXEC,
            rustix::fs::fstatvfs(&below)?.f_flag.bits() & libc::ST_NOEXEC != 0,
        );
        let layered = self.inside(|| create(c"overlay", &options, flags))?;
        let upper = rustix::fs::openat(&holder, c"upper", OFlags::CLOEXEC, Mode::empty())?;
        Ok((layered, upper.into()))
    }

    /// Makes `root` the root, by way of the folder `at`, and lets go of all other mounts.
    #[doc(hidden)]
    pub fn pivot(&self, root: Mount, at: &Path) -> io::Result<File> {
        let at = c_path(at)?;
        self.inside(|| {
            mount::mount_change(c"/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?;
            place(&root, &at)?;
            rustix::process::fchdir(&root.0)?;
            rustix::process::pivot_root(c".", c".")?;
            mount::unmount(c".", UnmountFlags::DETACH)
        })?;
        Ok(root.0.into())
    }

    /// Puts `mount` at the absolute path `target`, which is made if it is missing, and returns its top.
    #[doc(hidden)]
    pub fn attach(&self, mount: Mount, target: &Path) -> io::Result<File> {
        let kind = FileType::from_raw_mode(rustix::fs::fstat(&mount.0)?.st_mode);
        self.make(target, |path| match kind {
            FileType::Directory => rustix::fs::mkdir(path, Mode::from(0o755)),
            _ => rustix::fs::mknodat(CWD, path, FileType::RegularFile, Mode::from(0o644), 0),
        })?;
        let target = c_path(target)?;
        self.inside(|| place(&mount, &target))?;
        Ok(mount.0.into())
    }

    /// Makes the mount at `top` read-only, and those beneath it if `is_recursive`.
    #[doc(hidden)]
    pub fn seal(&self, top: &File, is_recursive: bool) -> io::Result<()> {
        let limits = MountAttrFlags::MOUNT_ATTR_RDONLY.bits();
        self.inside(|| sys::restrict_mounts(top.as_fd(), limits, is_recursive))
    }

    /// Makes a symbolic link to `text` at the absolute `path`, unless something is there.
    #[doc(hidden)]
    pub fn link(&self, path: &Path, text: &Path) -> io::Result<()> {
        let text = c_path(text)?;
        self.make(path, |path| rustix::fs::symlink(&*text, path))
    }

    fn make(&self, path: &Path, last: impl Fn(&CStr) -> Result<(), Errno>) -> io::Result<()> {
        let steps = path.ancestors().map(c_path).collect::<io::Result<Vec<_>>>()?;
        self.inside(|| {
            for (depth, step) in steps.iter().enumerate().rev() {
                if matches!(rustix::fs::lstat(&**step), Err(Errno::NOENT)) {
                    match depth {
                        0 => last(step)?,
                        _ => rustix::fs::mkdir(&**step, Mode::from(0o755))?,
                    }
                }
            }
            Ok(())
        })
    }
}
