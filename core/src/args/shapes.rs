//! The families whose arguments are all in registers.

use std::os::fd::RawFd;

use super::{FileArg, GuestStr, PathArg};

shapes! {
    /// `access`, `faccessat` and `faccessat2`.
    Access {
        /// The file.
        pub path: PathArg,
        /// `R_OK`, `W_OK` and `X_OK`, or none of them.
        pub mode: i32,
        /// `AT_*` flags.
        pub flags: i32,
    }
    /// `readlink` and `readlinkat`.
    ReadLink {
        /// The symbolic link.
        pub path: PathArg,
        /// Where its text goes.
        pub buffer: u64,
        /// The room there, in bytes.
        pub length: i32,
    }
    /// `clone`, `fork` and `vfork`.
    Spawn {
        /// `CLONE_*` flags and the exit signal.
        pub flags: u64,
    }
    /// `mkdir` and `mkdirat`.
    Mkdir {
        /// The new folder.
        pub path: PathArg,
        /// Its mode, before the umask.
        pub mode: u32,
    }
    /// `mknod` and `mknodat`.
    Mknod {
        /// The new file.
        pub path: PathArg,
        /// Its type and mode, before the umask.
        pub mode: u32,
        /// The device number, for a device.
        pub device: u32,
    }
    /// `unlink`, `unlinkat` and `rmdir`.
    Remove {
        /// What to remove.
        pub path: PathArg,
        /// `AT_REMOVEDIR` for a folder.
        pub flags: i32,
    }
    /// `rename`, `renameat` and `renameat2`.
    Rename {
        /// The old name.
        pub from: PathArg,
        /// The new name.
        pub to: PathArg,
        /// `RENAME_*` flags.
        pub flags: u32,
    }
    /// `link` and `linkat`.
    Link {
        /// The existing file.
        pub from: PathArg,
        /// The new name.
        pub to: PathArg,
        /// `AT_*` flags.
        pub flags: i32,
    }
    /// `symlink` and `symlinkat`.
    Symlink {
        /// The text of the link.
        pub target: GuestStr,
        /// The new link.
        pub path: PathArg,
    }
    /// `chmod`, `fchmod`, `fchmodat` and `fchmodat2`.
    Chmod {
        /// The file to change.
        pub file: FileArg,
        /// The new mode.
        pub mode: u32,
        /// `AT_*` flags.
        pub flags: i32,
    }
    /// `chown`, `fchown`, `lchown` and `fchownat`.
    Chown {
        /// The file to change.
        pub file: FileArg,
        /// The new owner, or `u32::MAX` to keep it.
        pub owner: u32,
        /// The new group, or `u32::MAX` to keep it.
        pub group: u32,
        /// `AT_*` flags.
        pub flags: i32,
    }
    /// `mmap`.
    Mmap {
        /// Where the guest would like the mapping.
        pub address: u64,
        /// Its size in bytes.
        pub length: u64,
        /// `PROT_*` flags.
        pub protection: i32,
        /// `MAP_*` flags.
        pub flags: i32,
        /// The file to map.
        pub fd: RawFd,
        /// Where in the file the mapping starts.
        pub offset: u64,
    }
}

impl Spawn {
    /// Whether this makes a thread rather than a process.
    pub fn is_thread(&self) -> bool {
        self.flags & libc::CLONE_THREAD as u64 != 0
    }
}
