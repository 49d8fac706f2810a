//! A descriptor table of a thread's own. All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::sync::mpsc;
use std::thread::Builder;

/// The table grows at once to this size. Later, with several threads on it, each growth stalls them all.
const TABLE_SIZE: i32 = 511;

/// Starts a thread whose descriptor table holds only standard error and copies of `fds`.
///
/// A thread that waits for a FUSE reply cannot be killed until the device is closed. If it shared a
/// table with the server, a killed process would keep the device open for itself, and hang for good.
///
/// A descriptor means nothing in another table, so `work` must not capture one or hand one out.
pub(crate) fn spawn_apart<const N: usize>(
    name: &str,
    fds: [BorrowedFd<'_>; N],
    work: impl FnOnce([File; N]) + Send + 'static,
) -> io::Result<()> {
    let numbers = fds.map(|fd| fd.as_raw_fd());
    let (tell, parted) = mpsc::channel();
    Builder::new().name(name.into()).spawn(move || match part(numbers) {
        Ok(files) => {
            let _ = tell.send(Ok(()));
            work(files);
        }
        Err(error) => drop(tell.send(Err(error))),
    })?;
    parted.recv().map_err(io::Error::other)?
}

fn part<const N: usize>(numbers: [i32; N]) -> io::Result<[File; N]> {
    let close = |first: u32, last: u32| {
        // SAFETY: the flag makes it act on this new thread's own copy of the table, in which nothing
        // has an owner yet.
        match unsafe {
            libc::syscall(libc::SYS_close_range, first, last, libc::CLOSE_RANGE_UNSHARE)
        } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    };
    let mut kept: Vec<_> = numbers.iter().map(|fd| *fd as u32).chain([2]).collect();
    kept.sort_unstable();
    let mut next = 0;
    for fd in kept {
        if next < fd {
            close(next, fd - 1)?;
        }
        next = fd + 1;
    }
    close(next, u32::MAX)?;
    // SAFETY: the caller borrows these distinct descriptors until it hears from us, so the table was
    // copied with them open. Nothing else owns the copies.
    let files = numbers.map(|fd| unsafe { File::from_raw_fd(fd) });
    drop(files.first().map(|file| rustix::io::fcntl_dupfd_cloexec(file, TABLE_SIZE)));
    Ok(files)
}
