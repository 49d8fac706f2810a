//! Paths as arguments, and the calls that open a file.

use std::os::fd::RawFd;
use std::path::{Path, PathBuf};

use super::{GuestStr, Plain};
use crate::errno::Errno;
use crate::handler::{Call, Error, Result};

/// A path and the folder that it starts from.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct PathArg {
    /// A descriptor of the guest's, or `AT_FDCWD`.
    pub dirfd: RawFd,
    /// The path.
    pub name: GuestStr,
    /// The argument that holds `name`, if this was taken from a call.
    pub(crate) index: Option<usize>,
}

impl PathArg {
    /// `name`, starting from `dirfd`.
    pub fn new(dirfd: RawFd, name: GuestStr) -> Self {
        Self { dirfd, name, index: None }
    }

    /// The path as the guest spelled it. It may be relative, and may lead through links.
    pub fn read(self, call: &Call) -> Result<PathBuf> {
        call.read_path(self.name)
    }

    /// Gives the call `path` in its place, as [`Call::set_path`] does. This value still points to the old one.
    pub fn set(self, call: &Call, path: impl AsRef<Path>) -> Result<()> {
        call.set_path(
            self.index.ok_or_else(|| Error::failure("the path is no argument of a call"))?,
            path,
        )
    }
}

impl Call {
    /// The paths that it takes, whichever call it is. The text of a new symbolic link is not among them, nor is a
    /// path in a socket address. Some calls allow a null or empty path, for the file that `dirfd` is open on.
    pub fn paths(&self) -> impl Iterator<Item = PathArg> {
        crate::arch::paths_of(self)
    }
}

/// The two ways to name a file.
#[derive(Debug, Clone, Copy)]
pub enum FileArg {
    /// By path.
    Path(PathArg),
    /// By a descriptor of the guest's.
    Descriptor(RawFd),
}

impl FileArg {
    /// The descriptor that names the file: the argument itself, or the folder of an empty or null path. That is
    /// how libc calls `fstat`. This reads guest memory.
    pub fn descriptor(self, call: &Call) -> Result<Option<RawFd>> {
        Ok(match self {
            Self::Descriptor(fd) => Some(fd),
            Self::Path(path) if path.name.is_null() || path.read(call)?.as_os_str().is_empty() => {
                Some(path.dirfd)
            }
            Self::Path(_) => None,
        })
    }
}

/// `open`, `openat`, `openat2` and `creat`.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Open {
    /// What to open.
    pub path: PathArg,
    pub(crate) how: How,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum How {
    InRegisters(OpenHow),
    InMemory { address: u64, size: usize },
}

/// How to open a file, in the terms of `openat2(2)`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct OpenHow {
    /// `O_*` flags.
    pub flags: i32,
    /// The mode of a new file, before the umask.
    pub mode: u32,
    /// `RESOLVE_*` flags.
    pub resolve: u64,
}

/// The kernel's `VALID_OPEN_FLAGS`: the access mode, and each bit from `O_CREAT` to `__O_TMPFILE`.
const KNOWN_OPEN_FLAGS: i32 = 0o37777703;
const PATH_FLAGS: i32 = libc::O_PATH | libc::O_DIRECTORY | libc::O_NOFOLLOW | libc::O_CLOEXEC;
const CREATING: i32 = libc::O_CREAT | (libc::O_TMPFILE & !libc::O_DIRECTORY);

impl How {
    /// The older calls ignore what `openat2` rejects.
    pub(crate) fn legacy(flags: i32, mode: u32) -> Self {
        let flags = flags & if flags & libc::O_PATH != 0 { PATH_FLAGS } else { KNOWN_OPEN_FLAGS };
        let mode = if flags & CREATING != 0 { mode & 0o7777 } else { 0 };
        Self::InRegisters(OpenHow { flags, mode, resolve: 0 })
    }
}

impl Open {
    /// The flags. For `openat2` this reads guest memory, and fails where the kernel would.
    pub fn how(&self, call: &Call) -> Result<OpenHow> {
        let (address, size) = match self.how {
            How::InRegisters(how) => return Ok(how),
            How::InMemory { size: ..24, .. } => return Err(Errno::EINVAL.into()),
            How::InMemory { size: 4097.., .. } => return Err(Errno::E2BIG.into()),
            How::InMemory { address, size } => (address, size),
        };
        let bytes = call.read_bytes(address, size)?;
        if bytes[24..].iter().any(|byte| *byte != 0) {
            return Err(Errno::E2BIG.into());
        }
        let [flags, mode, resolve] = <[u64; 3]>::from_bytes(&bytes[..24]);
        let known_flags =
            if flags & libc::O_PATH as u64 != 0 { PATH_FLAGS } else { KNOWN_OPEN_FLAGS };
        let known_mode = if flags & CREATING as u64 != 0 { 0o7777 } else { 0 };
        let scopes = libc::RESOLVE_BENEATH | libc::RESOLVE_IN_ROOT;
        if flags & !(known_flags as u64) != 0
            || mode & !known_mode != 0
            || resolve > 0x3f
            || resolve & scopes == scopes
        {
            return Err(Errno::EINVAL.into());
        }
        Ok(OpenHow { flags: flags as i32, mode: mode as u32, resolve })
    }
}
