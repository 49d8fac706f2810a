//! The calls that have no safe wrapper. All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use sbx_core::{Errno, Syscall};

fn check(result: impl Into<i64>) -> Result<i64, Errno> {
    match result.into() {
        -1 => Err(Errno::of(std::io::Error::last_os_error())),
        value => Ok(value),
    }
}

pub(crate) fn set_xattr(path: &CStr, name: &CStr, value: &[u8], flags: i32) -> Result<(), Errno> {
    // SAFETY: the strings end in NUL, and the value is as long as stated.
    check(unsafe {
        libc::setxattr(path.as_ptr(), name.as_ptr(), value.as_ptr().cast(), value.len(), flags)
    })
    .map(drop)
}

pub(crate) fn remove_xattr(path: &CStr, name: &CStr) -> Result<(), Errno> {
    // SAFETY: the strings end in NUL.
    check(unsafe { libc::removexattr(path.as_ptr(), name.as_ptr()) }).map(drop)
}

/// The argument of an ioctl that sets attributes. It is larger than any of them reads.
pub(crate) type AttributeBytes = [u8; 32];

pub(crate) fn set_attributes(
    file: BorrowedFd<'_>,
    request: u32,
    mut argument: AttributeBytes,
) -> Result<(), Errno> {
    // SAFETY: the caller takes `request` from a fixed list, whose arguments are short and hold no pointers.
    check(unsafe { libc::ioctl(file.as_raw_fd(), request.into(), argument.as_mut_ptr()) }).map(drop)
}

pub(crate) fn terminal_peer(master: BorrowedFd<'_>, flags: i32) -> Result<OwnedFd, Errno> {
    // SAFETY: the request takes its flags by value, and the caller has checked that `master` is a
    // terminal's master, for which the result is a new descriptor.
    unsafe {
        check(libc::ioctl(master.as_raw_fd(), libc::TIOCGPTPEER, flags))
            .map(|fd| OwnedFd::from_raw_fd(fd as i32))
    }
}

/// Reads entries of `folder` into `buffer`, and returns their length. They have the layout of `getdents`
/// if that is the `call`, and otherwise that of `getdents64`.
pub fn read_folder(
    call: Syscall,
    folder: BorrowedFd<'_>,
    buffer: &mut [u8],
) -> Result<usize, Errno> {
    let number = if call == Syscall::getdents { libc::SYS_getdents } else { libc::SYS_getdents64 };
    // SAFETY: both calls write no more than the stated length.
    check(unsafe { libc::syscall(number, folder.as_raw_fd(), buffer.as_mut_ptr(), buffer.len()) })
        .map(|n| n as usize)
}
