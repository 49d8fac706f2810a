//! System calls by name, and the families that they come in.

use std::{fmt, str::FromStr};

use crate::text;

/// A system call of the native ABI. Each has a constant of its own name: `Syscall::openat`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Syscall(pub(crate) u32);

impl Syscall {
    /// The call with this number, if there is one.
    pub fn from_number(number: u32) -> Option<Self> {
        syscalls::Sysno::new(number as usize).map(|_| Self(number))
    }

    /// Every known call, in numeric order.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..crate::arch::SYSCALL_LIMIT).filter_map(Self::from_number)
    }

    /// Its number on this architecture.
    pub const fn number(self) -> u32 {
        self.0
    }

    /// Its name in the kernel's table.
    pub fn name(self) -> &'static str {
        syscalls::Sysno::new(self.0 as usize).map_or("unknown", |known| known.name())
    }
}

impl fmt::Display for Syscall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Debug for Syscall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Syscall {
    /// The calls that `name` stands for: one call, or with a leading `@` a [`Family`].
    pub fn named(name: &str) -> Result<Vec<Self>, UnknownSyscall> {
        let family = Family::ALL.iter().find(|(known, _)| name.strip_prefix('@') == Some(known));
        family.map_or_else(|| Ok(vec![name.parse()?]), |(_, family)| Ok(family.members().into()))
    }
}

/// A name that no system call has.
#[derive(Debug, Clone, thiserror::Error)]
#[error("unknown system call `{}`{}", text::escape(.0), self.hint())]
pub struct UnknownSyscall(String);

impl UnknownSyscall {
    fn hint(&self) -> String {
        if !self.0.starts_with('@') {
            return text::suggest(&self.0, Syscall::all().map(Syscall::name));
        }
        let families: Vec<_> = Family::ALL.iter().map(|(name, _)| format!("@{name}")).collect();
        format!("; the families, where one may be given, are {}", families.join(", "))
    }
}

impl FromStr for Syscall {
    type Err = UnknownSyscall;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        Self::all().find(|call| call.name() == name).ok_or_else(|| UnknownSyscall(name.to_owned()))
    }
}

/// Calls that do one job. A policy on one member alone is dodged through the others.
///
/// The struct of the same name in [`args`](crate::args) gives all members one shape.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Family {
    /// `open`, `openat`, `openat2` and `creat`.
    Open,
    /// `execve` and `execveat`.
    Exec,
    /// `clone`, `fork` and `vfork`. The filter answers `clone3` with `ENOSYS`.
    Spawn,
    /// `mkdir` and `mkdirat`.
    Mkdir,
    /// `mknod` and `mknodat`.
    Mknod,
    /// `unlink`, `unlinkat` and `rmdir`.
    Remove,
    /// `rename`, `renameat` and `renameat2`.
    Rename,
    /// `link` and `linkat`.
    Link,
    /// `symlink` and `symlinkat`.
    Symlink,
    /// `chmod`, `fchmod`, `fchmodat` and `fchmodat2`.
    Chmod,
    /// `chown`, `fchown`, `lchown` and `fchownat`.
    Chown,
    /// `stat`, `lstat`, `fstat`, `newfstatat` and `statx`.
    Stat,
    /// `access`, `faccessat` and `faccessat2`.
    Access,
    /// `readlink` and `readlinkat`.
    ReadLink,
    /// `read`, `pread64`, `readv`, `preadv` and `preadv2`.
    Read,
    /// `write`, `pwrite64`, `writev`, `pwritev` and `pwritev2`.
    Write,
    /// `getdents` and `getdents64`.
    ReadDir,
    /// `socket` and `socketpair`.
    Socket,
    /// `accept` and `accept4`.
    Accept,
    /// `sendto`, `sendmsg` and `sendmmsg`.
    Send,
    /// `recvfrom`, `recvmsg` and `recvmmsg`.
    Receive,
}

impl Family {
    /// Every family, with its name in lower case.
    pub const ALL: &[(&str, Self)] = &[
        ("open", Self::Open),
        ("exec", Self::Exec),
        ("spawn", Self::Spawn),
        ("mkdir", Self::Mkdir),
        ("mknod", Self::Mknod),
        ("remove", Self::Remove),
        ("rename", Self::Rename),
        ("link", Self::Link),
        ("symlink", Self::Symlink),
        ("chmod", Self::Chmod),
        ("chown", Self::Chown),
        ("stat", Self::Stat),
        ("access", Self::Access),
        ("readlink", Self::ReadLink),
        ("read", Self::Read),
        ("write", Self::Write),
        ("readdir", Self::ReadDir),
        ("socket", Self::Socket),
        ("accept", Self::Accept),
        ("send", Self::Send),
        ("receive", Self::Receive),
    ];

    /// The calls in this family.
    pub fn members(self) -> &'static [Syscall] {
        crate::arch::members(self)
    }
}
