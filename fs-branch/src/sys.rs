//! Private descriptor tables, leases, lock queries and signal masks. All of the crate's `unsafe` is here.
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

/// Runs `work` on a thread whose descriptor table holds only standard error and copies of `fds`.
///
/// POSIX locks belong to a descriptor table, and closing any descriptor of a file releases them. So this is how
/// to read a file that the embedding program may have locked. `work` must not capture or return a descriptor.
pub(crate) fn run_apart<const N: usize, T: Send>(
    fds: [BorrowedFd<'_>; N],
    work: impl FnOnce([File; N]) -> io::Result<T> + Send,
) -> io::Result<T> {
    let numbers = fds.map(|fd| fd.as_raw_fd());
    std::thread::scope(|scope| {
        let thread = Builder::new().spawn_scoped(scope, move || work(part(numbers)?))?;
        thread.join().map_err(|_| io::Error::other("a thread has panicked"))?
    })
}

/// Whether anyone has `file` open for writing, which a writable shared mapping implies. The kernel tells by
/// refusing a read lease. Returns `None` if the caller is not the owner, or the file system has no leases.
pub(crate) fn is_open_for_writing(file: &File) -> Option<bool> {
    const F_SETSIG: i32 = 10;
    let control = |command: i32, argument: i32| {
        // SAFETY: both commands take an integer, and touch no memory of ours.
        match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    };
    // A writer that arrives during the lease causes a signal. SIGIO would end the process, and SIGURG is ignored.
    control(F_SETSIG, libc::SIGURG).ok()?;
    match control(libc::F_SETLEASE, libc::F_RDLCK) {
        Ok(()) => control(libc::F_SETLEASE, libc::F_UNLCK).ok().map(|()| false),
        Err(error) => (error.kind() == io::ErrorKind::WouldBlock).then_some(true),
    }
}

/// Whether anyone has a POSIX or an open file description lock on any part of `file`.
pub(crate) fn has_record_lock(file: &File) -> io::Result<bool> {
    // SAFETY: the structure holds only integers. Zeros ask about the whole file.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = libc::F_WRLCK as _;
    // SAFETY: the kernel reads and writes one `flock`, which lives for the whole call.
    if unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut lock) } == 0 {
        return Ok(i32::from(lock.l_type) != libc::F_UNLCK);
    }
    match io::Error::last_os_error() {
        // The file system has no locks.
        error if matches!(error.raw_os_error(), Some(libc::ENOLCK | libc::EOPNOTSUPP)) => Ok(false),
        error => Err(error),
    }
}

/// Holds back, on this thread and until it is dropped, the signals that ask a process to end.
pub(crate) struct DeferredSignals {
    previous_mask: libc::sigset_t,
    /// Those that will end the process when they are let through.
    fatal: Vec<i32>,
}

impl DeferredSignals {
    pub(crate) fn new() -> Self {
        let signals = [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM];
        // SAFETY: zeros are valid for these plain structures, each pointer is to a local that outlives its call,
        // and a null action only reads the present one. The signal numbers are valid, so no call can fail.
        unsafe {
            let (mut set, mut previous_mask) = (std::mem::zeroed(), std::mem::zeroed());
            libc::sigemptyset(&raw mut set);
            for signal in signals {
                libc::sigaddset(&raw mut set, signal);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &raw const set, &raw mut previous_mask);
            let is_fatal = |signal: &i32| {
                let mut action: libc::sigaction = std::mem::zeroed();
                libc::sigaction(*signal, std::ptr::null(), &raw mut action);
                action.sa_sigaction == libc::SIG_DFL
                    && libc::sigismember(&raw const previous_mask, *signal) == 0
            };
            Self { fatal: signals.into_iter().filter(is_fatal).collect(), previous_mask }
        }
    }

    /// Whether one has arrived that will end the process.
    pub(crate) fn is_fatal_pending(&self) -> bool {
        // SAFETY: zeros are a valid set, and the pointers are to that local.
        unsafe {
            let mut pending = std::mem::zeroed();
            !self.fatal.is_empty()
                && libc::sigpending(&raw mut pending) == 0
                && self
                    .fatal
                    .iter()
                    .any(|signal| libc::sigismember(&raw const pending, *signal) == 1)
        }
    }
}

impl Drop for DeferredSignals {
    fn drop(&mut self) {
        // SAFETY: the mask is the one that the kernel gave us, and the old one is not asked for.
        unsafe {
            libc::pthread_sigmask(
                libc::SIG_SETMASK,
                &raw const self.previous_mask,
                std::ptr::null_mut(),
            );
        }
    }
}
