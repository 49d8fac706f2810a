//! Typed arguments.
//!
//! [`Call::arg`] gives one register as a type. [`Call::args`] gives a whole [`Family`](crate::Family)
//! one shape, so a handler need not care whether the guest used `open` or `openat2`. Neither touches
//! guest memory: a pointer stays a pointer until the handler reads it.

use std::marker::PhantomData;
use std::os::fd::RawFd;
use std::path::PathBuf;

use crate::{Call, Errno, Result};

/// A type that one argument register can hold.
pub trait FromRegister {
    /// Converts as the kernel does: a 32-bit type ignores the upper half.
    fn from_register(register: u64) -> Self;
}

/// The arguments of a call or a family of calls.
pub trait Decode: Sized {
    /// `None` if `call` is of another kind.
    fn decode(call: &Call) -> Option<Self>;
}

/// A value with a fixed layout in guest memory.
pub trait Plain: Sized {
    /// Its size in bytes.
    const SIZE: usize;
    /// Builds it from exactly `SIZE` bytes.
    fn from_bytes(bytes: &[u8]) -> Self;
    /// Stores it into exactly `SIZE` bytes.
    fn to_bytes(&self, bytes: &mut [u8]);
}

macro_rules! integers {
    ($($int:ty)*) => {$(
        impl FromRegister for $int {
            fn from_register(register: u64) -> Self {
                register as Self
            }
        }

        impl Plain for $int {
            const SIZE: usize = size_of::<Self>();

            fn from_bytes(bytes: &[u8]) -> Self {
                Self::from_ne_bytes(std::array::from_fn(|i| bytes[i]))
            }

            fn to_bytes(&self, bytes: &mut [u8]) {
                bytes.copy_from_slice(&self.to_ne_bytes());
            }
        }
    )*};
}

integers!(u8 u16 u32 u64 usize i16 i32 i64);

impl<T: Plain, const N: usize> Plain for [T; N] {
    const SIZE: usize = T::SIZE * N;

    fn from_bytes(bytes: &[u8]) -> Self {
        std::array::from_fn(|i| T::from_bytes(&bytes[i * T::SIZE..][..T::SIZE]))
    }

    fn to_bytes(&self, bytes: &mut [u8]) {
        for (item, bytes) in self.iter().zip(bytes.chunks_mut(T::SIZE)) {
            item.to_bytes(bytes);
        }
    }
}

/// The address of a `T` in the guest, for [`Call::read`] and [`Call::write`].
#[derive(Debug)]
pub struct GuestPtr<T>(u64, PhantomData<fn() -> T>);

impl<T> GuestPtr<T> {
    /// A pointer to `address`.
    pub const fn new(address: u64) -> Self {
        Self(address, PhantomData)
    }

    /// The address in the guest.
    pub const fn address(self) -> u64 {
        self.0
    }

    /// Whether the guest passed `NULL`.
    pub const fn is_null(self) -> bool {
        self.0 == 0
    }
}

impl<T> Clone for GuestPtr<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for GuestPtr<T> {}

impl<T> FromRegister for GuestPtr<T> {
    fn from_register(register: u64) -> Self {
        Self::new(register)
    }
}

/// The address of a NUL-terminated string, for [`Call::read_string`] and [`Call::read_path`].
pub type GuestStr = GuestPtr<std::ffi::CString>;

/// A path and the folder that it starts from.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct PathArg {
    /// A descriptor of the guest's, or `AT_FDCWD`.
    pub dirfd: RawFd,
    /// The path.
    pub name: GuestStr,
}

impl PathArg {
    /// `name`, starting from `dirfd`.
    pub fn new(dirfd: RawFd, name: GuestStr) -> Self {
        Self { dirfd, name }
    }

    /// The path as the guest spelled it. It may be relative, and may lead through links.
    pub fn read(self, call: &Call) -> Result<PathBuf> {
        call.read_path(self.name)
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

macro_rules! shapes {
    ($(#[$doc:meta] $name:ident { $(#[$field_doc:meta] $field:ident: $type:ty,)* })*) => {$(
        #[$doc]
        #[derive(Debug, Clone, Copy)]
        #[non_exhaustive]
        pub struct $name {
            $(#[$field_doc] pub $field: $type,)*
        }
    )*};
}

shapes! {
    /// `execve` and `execveat`.
    Exec {
        /// The program.
        path: PathArg,
        /// The first element of the argument vector.
        argv: GuestPtr<u64>,
        /// The first element of the environment vector.
        envp: GuestPtr<u64>,
        /// `AT_*` flags.
        flags: i32,
    }
    /// `clone`, `fork` and `vfork`.
    Spawn {
        /// `CLONE_*` flags and the exit signal.
        flags: u64,
    }
    /// `mkdir` and `mkdirat`.
    Mkdir {
        /// The new folder.
        path: PathArg,
        /// Its mode, before the umask.
        mode: u32,
    }
    /// `mknod` and `mknodat`.
    Mknod {
        /// The new file.
        path: PathArg,
        /// Its type and mode, before the umask.
        mode: u32,
        /// The device number, for a device.
        device: u32,
    }
    /// `unlink`, `unlinkat` and `rmdir`.
    Remove {
        /// What to remove.
        path: PathArg,
        /// `AT_REMOVEDIR` for a folder.
        flags: i32,
    }
    /// `rename`, `renameat` and `renameat2`.
    Rename {
        /// The old name.
        from: PathArg,
        /// The new name.
        to: PathArg,
        /// `RENAME_*` flags.
        flags: u32,
    }
    /// `link` and `linkat`.
    Link {
        /// The existing file.
        from: PathArg,
        /// The new name.
        to: PathArg,
        /// `AT_*` flags.
        flags: i32,
    }
    /// `symlink` and `symlinkat`.
    Symlink {
        /// The text of the link.
        target: GuestStr,
        /// The new link.
        path: PathArg,
    }
    /// `chmod`, `fchmod`, `fchmodat` and `fchmodat2`.
    Chmod {
        /// The file to change.
        file: FileArg,
        /// The new mode.
        mode: u32,
        /// `AT_*` flags.
        flags: i32,
    }
    /// `chown`, `fchown`, `lchown` and `fchownat`.
    Chown {
        /// The file to change.
        file: FileArg,
        /// The new owner, or `u32::MAX` to keep it.
        owner: u32,
        /// The new group, or `u32::MAX` to keep it.
        group: u32,
        /// `AT_*` flags.
        flags: i32,
    }
    /// `mmap`.
    Mmap {
        /// Where the guest would like the mapping.
        address: u64,
        /// Its size in bytes.
        length: u64,
        /// `PROT_*` flags.
        protection: i32,
        /// `MAP_*` flags.
        flags: i32,
        /// The file to map.
        fd: RawFd,
        /// Where in the file the mapping starts.
        offset: u64,
    }
}

impl Spawn {
    /// Whether this makes a thread rather than a process.
    pub fn is_thread(&self) -> bool {
        self.flags & libc::CLONE_THREAD as u64 != 0
    }
}
