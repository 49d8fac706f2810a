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

/// Gives the calling thread a copy of the descriptor table. Containers allow this call, unlike `unshare`.
pub(crate) fn unshare_descriptors() -> Result<(), Errno> {
    // SAFETY: no descriptor has this number, so none is closed, and each keeps its meaning in the copy.
    check(unsafe {
        libc::syscall(libc::SYS_close_range, u32::MAX, u32::MAX, libc::CLOSE_RANGE_UNSHARE)
    })
    .map(drop)
}

/// The magic number of the file system that `file` is on, and the `ST_*` flags of its mount.
pub(crate) fn mount_of(file: BorrowedFd<'_>) -> Result<(i64, i64), Errno> {
    // `struct statfs` as words. The type is the first, and the flags are the eleventh.
    let mut words = [0i64; size_of::<libc::statfs>() / 8];
    // SAFETY: the array is as large as the struct that the call fills.
    check(unsafe { libc::syscall(libc::SYS_fstatfs, file.as_raw_fd(), words.as_mut_ptr()) })?;
    Ok((words[0], words[10]))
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

/// The kernel's name for the protocol of the socket at `path`.
pub(crate) fn socket_protocol(path: &CStr) -> Option<Vec<u8>> {
    let mut name = [0u8; 32];
    // SAFETY: the strings end in NUL, and the buffer is as long as stated.
    let length = unsafe {
        libc::getxattr(
            path.as_ptr(),
            c"system.sockprotoname".as_ptr(),
            name.as_mut_ptr().cast(),
            name.len(),
        )
    };
    Some(name.get(..usize::try_from(length).ok()?.checked_sub(1)?)?.to_vec())
}

pub(crate) fn socket_option(socket: BorrowedFd<'_>, name: i32) -> Result<i32, Errno> {
    let (mut value, mut length) = (0i32, 4);
    // SAFETY: the value is as long as stated.
    check(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            name,
            (&raw mut value).cast(),
            &raw mut length,
        )
    })?;
    Ok(value)
}

pub(crate) fn set_socket_option(
    socket: BorrowedFd<'_>,
    name: i32,
    value: i32,
) -> Result<(), Errno> {
    // SAFETY: the value is as long as stated.
    check(unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, name, (&raw const value).cast(), 4)
    })
    .map(drop)
}

pub(crate) fn connect(socket: BorrowedFd<'_>, address: &[u8]) -> Result<(), Errno> {
    // SAFETY: the kernel copies the stated number of bytes, whatever their alignment.
    check(unsafe {
        libc::connect(socket.as_raw_fd(), address.as_ptr().cast(), address.len() as u32)
    })
    .map(drop)
}

pub(crate) fn bind(socket: BorrowedFd<'_>, address: &[u8]) -> Result<(), Errno> {
    // SAFETY: as for `connect`.
    check(unsafe { libc::bind(socket.as_raw_fd(), address.as_ptr().cast(), address.len() as u32) })
        .map(drop)
}

pub(crate) fn listen(socket: BorrowedFd<'_>, backlog: i32) -> Result<(), Errno> {
    // SAFETY: the call takes integers only.
    check(unsafe { libc::listen(socket.as_raw_fd(), backlog) }).map(drop)
}

/// The size of `struct sockaddr_storage`.
pub(crate) const MAX_ADDRESS: usize = 128;

pub(crate) fn socket_name(socket: BorrowedFd<'_>, of_peer: bool) -> Result<Vec<u8>, Errno> {
    let (mut name, mut length) = (vec![0u8; MAX_ADDRESS], MAX_ADDRESS as u32);
    let call = if of_peer { libc::getpeername } else { libc::getsockname };
    // SAFETY: both calls write no more than the stated length.
    check(unsafe { call(socket.as_raw_fd(), name.as_mut_ptr().cast(), &raw mut length) })?;
    name.truncate(length as usize);
    Ok(name)
}

/// `struct msghdr` for one buffer, as words. An empty name is a null one.
fn header(
    name: (*const u8, usize),
    buffer: &libc::iovec,
    control: (*const u8, usize),
) -> [usize; 7] {
    let name_at = if name.1 == 0 { 0 } else { name.0.expose_provenance() };
    [
        name_at,
        name.1,
        std::ptr::from_ref(buffer).expose_provenance(),
        1,
        control.0.expose_provenance(),
        control.1,
        0,
    ]
}

/// Descriptors in `control` must be our own.
pub(crate) fn send(
    socket: BorrowedFd<'_>,
    name: &[u8],
    data: &[u8],
    control: &[u8],
    flags: i32,
) -> Result<usize, Errno> {
    let buffer = libc::iovec { iov_base: data.as_ptr().cast_mut().cast(), iov_len: data.len() };
    let header = header((name.as_ptr(), name.len()), &buffer, (control.as_ptr(), control.len()));
    // SAFETY: the header describes the three slices, which are only read. Callers do not ask for zero-copy.
    check(unsafe { libc::syscall(libc::SYS_sendmsg, socket.as_raw_fd(), header.as_ptr(), flags) })
        .map(|sent| sent as usize)
}

/// One message, in buffers whose lengths say how much is wanted, and then how much came.
pub(crate) struct Incoming {
    pub(crate) name: Vec<u8>,
    pub(crate) data: Vec<u8>,
    pub(crate) control: Vec<u8>,
    pub(crate) flags: i32,
    /// What the call returned, which with `MSG_TRUNC` can exceed the data.
    pub(crate) length: usize,
}

/// For sockets that carry no descriptors.
pub(crate) fn receive(
    socket: BorrowedFd<'_>,
    room: usize,
    control_room: usize,
    flags: i32,
) -> Result<Incoming, Errno> {
    let (mut name, mut data, mut control) =
        (vec![0u8; MAX_ADDRESS], vec![0u8; room], vec![0u8; control_room]);
    let buffer = libc::iovec { iov_base: data.as_mut_ptr().cast(), iov_len: room };
    let mut header =
        header((name.as_mut_ptr(), MAX_ADDRESS), &buffer, (control.as_mut_ptr(), control_room));
    // SAFETY: the header describes the three vectors, and the kernel writes within their lengths.
    let length = check(unsafe {
        libc::syscall(libc::SYS_recvmsg, socket.as_raw_fd(), header.as_mut_ptr(), flags)
    })? as usize;
    name.truncate(header[1] as u32 as usize);
    data.truncate(length);
    control.truncate(header[5]);
    Ok(Incoming { name, data, control, flags: header[6] as i32, length })
}

/// Makes each blocking read of a stream socket wait for all the bytes that it asks for.
pub fn wait_for_full_reads(socket: BorrowedFd<'_>) -> Result<(), Errno> {
    let most = i32::MAX;
    // SAFETY: the value is as long as stated.
    check(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_RCVLOWAT,
            (&raw const most).cast(),
            4,
        )
    })
    .map(drop)
}
