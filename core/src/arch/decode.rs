//! Which register holds which argument, for each member of each family.

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_REMOVEDIR, AT_SYMLINK_NOFOLLOW};

use crate::args::*;
use crate::{Call, Family, Syscall as S};

pub(crate) fn members(family: Family) -> &'static [S] {
    match family {
        Family::Open => &[S::open, S::openat, S::openat2, S::creat],
        Family::Exec => &[S::execve, S::execveat],
        Family::Spawn => &[S::clone, S::fork, S::vfork],
        Family::Mkdir => &[S::mkdir, S::mkdirat],
        Family::Mknod => &[S::mknod, S::mknodat],
        Family::Remove => &[S::unlink, S::unlinkat, S::rmdir],
        Family::Rename => &[S::rename, S::renameat, S::renameat2],
        Family::Link => &[S::link, S::linkat],
        Family::Symlink => &[S::symlink, S::symlinkat],
        Family::Chmod => &[S::chmod, S::fchmod, S::fchmodat, S::fchmodat2],
        Family::Chown => &[S::chown, S::fchown, S::lchown, S::fchownat],
    }
}

/// The path in argument `index`, relative to the current folder.
fn cwd(call: &Call, index: usize) -> PathArg {
    PathArg::new(AT_FDCWD, call.arg(index))
}

/// The folder in argument `index` and the path after it.
fn at(call: &Call, index: usize) -> PathArg {
    PathArg::new(call.arg(index), call.arg(index + 1))
}

macro_rules! decode {
    ($($family:ident |$call:ident| { $($member:ident => $value:expr,)* })*) => {$(
        impl Decode for $family {
            fn decode($call: &Call) -> Option<Self> {
                match $call.syscall() {
                    $(S::$member => Some($value),)*
                    _ => None,
                }
            }
        }
    )*};
}

decode! {
    Open |c| {
        open => Open { path: cwd(c, 0), how: How::legacy(c.arg(1), c.arg(2)) },
        openat => Open { path: at(c, 0), how: How::legacy(c.arg(2), c.arg(3)) },
        creat => Open { path: cwd(c, 0), how: How::legacy(libc::O_CREAT | libc::O_WRONLY | libc::O_TRUNC, c.arg(1)) },
        openat2 => Open { path: at(c, 0), how: How::InMemory { address: c.arg(2), size: c.arg(3) } },
    }
    Exec |c| {
        execve => Exec { path: cwd(c, 0), argv: c.arg(1), envp: c.arg(2), flags: 0 },
        execveat => Exec { path: at(c, 0), argv: c.arg(2), envp: c.arg(3), flags: c.arg(4) },
    }
    Spawn |c| {
        clone => Spawn { flags: c.arg::<u32>(0).into() },
        fork => Spawn { flags: libc::SIGCHLD as u64 },
        vfork => Spawn { flags: (libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD) as u64 },
    }
    Mkdir |c| {
        mkdir => Mkdir { path: cwd(c, 0), mode: c.arg(1) },
        mkdirat => Mkdir { path: at(c, 0), mode: c.arg(2) },
    }
    Mknod |c| {
        mknod => Mknod { path: cwd(c, 0), mode: c.arg(1), device: c.arg(2) },
        mknodat => Mknod { path: at(c, 0), mode: c.arg(2), device: c.arg(3) },
    }
    Remove |c| {
        unlink => Remove { path: cwd(c, 0), flags: 0 },
        rmdir => Remove { path: cwd(c, 0), flags: AT_REMOVEDIR },
        unlinkat => Remove { path: at(c, 0), flags: c.arg(2) },
    }
    Rename |c| {
        rename => Rename { from: cwd(c, 0), to: cwd(c, 1), flags: 0 },
        renameat => Rename { from: at(c, 0), to: at(c, 2), flags: 0 },
        renameat2 => Rename { from: at(c, 0), to: at(c, 2), flags: c.arg(4) },
    }
    Link |c| {
        link => Link { from: cwd(c, 0), to: cwd(c, 1), flags: 0 },
        linkat => Link { from: at(c, 0), to: at(c, 2), flags: c.arg(4) },
    }
    Symlink |c| {
        symlink => Symlink { target: c.arg(0), path: cwd(c, 1) },
        symlinkat => Symlink { target: c.arg(0), path: at(c, 1) },
    }
    Chmod |c| {
        chmod => Chmod { file: FileArg::Path(cwd(c, 0)), mode: c.arg(1), flags: 0 },
        fchmod => Chmod { file: FileArg::Descriptor(c.arg(0)), mode: c.arg(1), flags: 0 },
        fchmodat => Chmod { file: FileArg::Path(at(c, 0)), mode: c.arg(2), flags: 0 },
        fchmodat2 => Chmod { file: FileArg::Path(at(c, 0)), mode: c.arg(2), flags: c.arg(3) },
    }
    Chown |c| {
        chown => chown(c, FileArg::Path(cwd(c, 0)), 1, 0),
        lchown => chown(c, FileArg::Path(cwd(c, 0)), 1, AT_SYMLINK_NOFOLLOW),
        fchown => chown(c, FileArg::Descriptor(c.arg(0)), 1, AT_EMPTY_PATH),
        fchownat => chown(c, FileArg::Path(at(c, 0)), 2, c.arg(4)),
    }
    Mmap |c| {
        mmap => Mmap {
            address: c.arg(0), length: c.arg(1), protection: c.arg(2), flags: c.arg(3), fd: c.arg(4), offset: c.arg(5),
        },
    }
}

fn chown(call: &Call, file: FileArg, ids: usize, flags: i32) -> Chown {
    Chown { file, owner: call.arg(ids), group: call.arg(ids + 1), flags }
}
