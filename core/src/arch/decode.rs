//! Which register holds which argument, for each member of each family.

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_REMOVEDIR, AT_SYMLINK_NOFOLLOW};

use crate::args::*;
use crate::handler::Call;
use crate::syscall::{Family, Syscall as S};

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
        Family::Stat => &[S::stat, S::lstat, S::fstat, S::newfstatat, S::statx],
        Family::Access => &[S::access, S::faccessat, S::faccessat2],
        Family::ReadLink => &[S::readlink, S::readlinkat],
        Family::Read => &[S::read, S::pread64, S::readv, S::preadv, S::preadv2],
        Family::Write => &[S::write, S::pwrite64, S::writev, S::pwritev, S::pwritev2],
        Family::ReadDir => &[S::getdents, S::getdents64],
        Family::Socket => &[S::socket, S::socketpair],
        Family::Accept => &[S::accept, S::accept4],
        Family::Send => &[S::sendto, S::sendmsg, S::sendmmsg],
        Family::Receive => &[S::recvfrom, S::recvmsg, S::recvmmsg],
    }
}

/// The path in argument `index`, relative to the current folder.
fn cwd(call: &Call, index: usize) -> PathArg {
    PathArg { dirfd: AT_FDCWD, name: call.arg(index), index: Some(index) }
}

/// The folder in argument `index` and the path after it.
fn at(call: &Call, index: usize) -> PathArg {
    PathArg { dirfd: call.arg(index), ..cwd(call, index + 1) }
}

/// Where a path is among a call's arguments.
#[derive(Clone, Copy)]
enum Place {
    /// In this one, relative to the current folder.
    Cwd(usize),
    /// After the folder in this one.
    At(usize),
}

use Place::{At, Cwd};

/// Every call that takes paths, by their places.
#[rustfmt::skip]
const PATHS: &[(&[Place], &[S])] = &[
    (&[Cwd(0)], &[
        S::open, S::creat, S::stat, S::lstat, S::statfs, S::access, S::truncate, S::chdir, S::chroot, S::mkdir, S::rmdir,
        S::mknod, S::unlink, S::readlink, S::chmod, S::chown, S::lchown, S::utime, S::utimes, S::execve, S::setxattr,
        S::lsetxattr, S::getxattr, S::lgetxattr, S::listxattr, S::llistxattr, S::removexattr, S::lremovexattr, S::acct,
        S::umount2, S::swapon, S::swapoff, S::uselib,
    ]),
    (&[Cwd(1)], &[S::symlink, S::inotify_add_watch, S::mount, S::quotactl]),
    (&[Cwd(0), Cwd(1)], &[S::rename, S::link, S::pivot_root]),
    (&[At(0)], &[
        S::openat, S::openat2, S::newfstatat, S::statx, S::faccessat, S::faccessat2, S::mkdirat, S::mknodat, S::unlinkat,
        S::readlinkat, S::fchmodat, S::fchmodat2, S::fchownat, S::futimesat, S::utimensat, S::execveat, S::setxattrat,
        S::getxattrat, S::listxattrat, S::removexattrat, S::file_getattr, S::file_setattr, S::name_to_handle_at,
        S::open_tree, S::open_tree_attr, S::fspick, S::mount_setattr,
    ]),
    (&[At(1)], &[S::symlinkat]),
    (&[At(3)], &[S::fanotify_mark]),
    (&[At(0), At(2)], &[S::renameat, S::renameat2, S::linkat, S::move_mount]),
];

pub(crate) fn path_calls() -> impl Iterator<Item = S> {
    PATHS.iter().flat_map(|(_, calls)| calls.iter().copied())
}

/// Each call once for each of its paths, with the argument that holds the path's folder if there is one.
pub(crate) fn path_starts() -> impl Iterator<Item = (S, Option<usize>)> {
    let start = |place: &Place| match *place {
        Cwd(_) => None,
        At(index) => Some(index),
    };
    PATHS.iter().flat_map(move |(places, calls)| {
        calls.iter().flat_map(move |call| places.iter().map(move |place| (*call, start(place))))
    })
}

pub(crate) fn paths_of(call: &Call) -> impl Iterator<Item = PathArg> {
    let known = PATHS.iter().find(|(_, calls)| calls.contains(&call.syscall()));
    known.into_iter().flat_map(|(places, _)| *places).map(|place| match *place {
        Cwd(index) => cwd(call, index),
        At(index) => at(call, index),
    })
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
        execve => Exec { path: cwd(c, 0), argv: c.arg(1), envp: c.arg(2), flags: 0, index: 1 },
        execveat => Exec { path: at(c, 0), argv: c.arg(2), envp: c.arg(3), flags: c.arg(4), index: 2 },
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
    Stat |c| {
        stat => stat(c, FileArg::Path(cwd(c, 0)), 1, 0),
        lstat => stat(c, FileArg::Path(cwd(c, 0)), 1, AT_SYMLINK_NOFOLLOW),
        fstat => stat(c, FileArg::Descriptor(c.arg(0)), 1, AT_EMPTY_PATH),
        newfstatat => stat(c, FileArg::Path(at(c, 0)), 2, c.arg(3)),
        statx => Stat { is_extended: true, ..stat(c, FileArg::Path(at(c, 0)), 4, c.arg(2)) },
    }
    Access |c| {
        access => Access { path: cwd(c, 0), mode: c.arg(1), flags: 0 },
        faccessat => Access { path: at(c, 0), mode: c.arg(2), flags: 0 },
        faccessat2 => Access { path: at(c, 0), mode: c.arg(2), flags: c.arg(3) },
    }
    ReadLink |c| {
        readlink => ReadLink { path: cwd(c, 0), buffer: c.arg(1), length: c.arg(2) },
        readlinkat => ReadLink { path: at(c, 0), buffer: c.arg(2), length: c.arg(3) },
    }
    Read |c| {
        read => Read { fd: c.arg(0), buffers: single(c), offset: None },
        pread64 => Read { fd: c.arg(0), buffers: single(c), offset: Some(c.arg(3)) },
        readv => Read { fd: c.arg(0), buffers: vector(c), offset: None },
        preadv => Read { fd: c.arg(0), buffers: vector(c), offset: Some(c.arg(3)) },
        preadv2 => Read { fd: c.arg(0), buffers: vector(c), offset: optional_offset(c) },
    }
    Write |c| {
        write => Write { fd: c.arg(0), buffers: single(c), offset: None },
        pwrite64 => Write { fd: c.arg(0), buffers: single(c), offset: Some(c.arg(3)) },
        writev => Write { fd: c.arg(0), buffers: vector(c), offset: None },
        pwritev => Write { fd: c.arg(0), buffers: vector(c), offset: Some(c.arg(3)) },
        pwritev2 => Write { fd: c.arg(0), buffers: vector(c), offset: optional_offset(c) },
    }
    ReadDir |c| {
        getdents => ReadDir { fd: c.arg(0), buffer: c.arg(1), length: c.arg(2), is_type_last: true },
        getdents64 => ReadDir { fd: c.arg(0), buffer: c.arg(1), length: c.arg(2), is_type_last: false },
    }
    Socket |c| {
        socket => socket(c),
        socketpair => socket(c),
    }
    Connect |c| {
        connect => Connect { fd: c.arg(0), address: AddressArg::in_argument(1) },
    }
    Bind |c| {
        bind => Bind { fd: c.arg(0), address: AddressArg::in_argument(1) },
    }
    Accept |c| {
        accept => Accept { fd: c.arg(0), address: c.arg(1), address_length: c.arg(2), flags: 0 },
        accept4 => Accept { fd: c.arg(0), address: c.arg(1), address_length: c.arg(2), flags: c.arg(3) },
    }
    Send |c| {
        sendto => Send { fd: c.arg(0), flags: c.arg(3), count: 1, has_headers: false },
        sendmsg => Send { fd: c.arg(0), flags: c.arg(2), count: 1, has_headers: true },
        sendmmsg => Send { fd: c.arg(0), flags: c.arg(3), count: batch(c), has_headers: true },
    }
    Receive |c| {
        recvfrom => Receive { fd: c.arg(0), flags: c.arg(3), count: 1, has_headers: false },
        recvmsg => Receive { fd: c.arg(0), flags: c.arg(2), count: 1, has_headers: true },
        recvmmsg => Receive { fd: c.arg(0), flags: c.arg(3), count: batch(c), has_headers: true },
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

fn stat(call: &Call, file: FileArg, buffer: usize, flags: i32) -> Stat {
    Stat { file, flags, buffer: call.arg(buffer), is_extended: false }
}

fn single(call: &Call) -> Buffers {
    Buffers::in_arguments(call, 1, false)
}

fn vector(call: &Call) -> Buffers {
    Buffers::in_arguments(call, 1, true)
}

fn optional_offset(call: &Call) -> Option<i64> {
    Some(call.arg(3)).filter(|offset| *offset != -1)
}

fn socket(call: &Call) -> Socket {
    const TYPE: i32 = 0xf;
    let both: i32 = call.arg(1);
    Socket { domain: call.arg(0), kind: both & TYPE, flags: both & !TYPE, protocol: call.arg(2) }
}

/// The kernel takes `UIO_MAXIOV` messages at most.
fn batch(call: &Call) -> usize {
    call.arg::<u32>(2).min(1024) as usize
}
