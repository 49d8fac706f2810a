//! Keeping the record locks of the program that the supervisor is part of.
//!
//! Closing any descriptor of a file, other than an `O_PATH` one, drops every fcntl(2) lock that was taken on
//! that file through the same descriptor table. The broker shares the program's table. So it leaves its
//! descriptor open if the program has locked the file, and from then on uses that file only through `O_PATH`,
//! or from a thread with a table of its own.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::sync::Mutex;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::stat::fstat;
use sbx_core::{Call, Errno, Result, lock, procfs};

use crate::{ForGuest, pinned, sys};

/// With this many descriptors left open, calls that would need another one are refused.
const MAX_LEFT_OPEN: usize = 64;

/// The devices and inode numbers of the files on which the program has been seen to hold a lock.
static LOCKED_FILES: Mutex<BTreeSet<(u64, u64)>> = Mutex::new(BTreeSet::new());
static LEFT_OPEN: Mutex<Vec<OwnedFd>> = Mutex::new(Vec::new());

/// Whether closing `fd` could drop a lock of this program's. As a rule this takes one system call.
pub(crate) fn is_locked(fd: BorrowedFd<'_>) -> bool {
    let mut conflict = libc::flock {
        l_type: libc::F_WRLCK as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    };
    match fcntl(fd, FcntlArg::F_OFD_GETLK(&mut conflict)) {
        Ok(_) if conflict.l_type == libc::F_UNLCK as i16 => false,
        Ok(_) if conflict.l_pid as u32 == std::process::id() => true,
        // It is an `O_PATH` descriptor.
        Err(nix::Error::EBADF) => false,
        // The kernel names one lock only, and ours may lie behind it.
        _ => search_own_locks(fd).unwrap_or(true),
    }
}

fn search_own_locks(fd: BorrowedFd<'_>) -> std::io::Result<bool> {
    const FOLDER: &str = "/proc/thread-self/fdinfo";
    let own = std::fs::read_to_string(format!("{FOLDER}/{}", fd.as_raw_fd()))?;
    let is_record_lock = |line: &str| line.starts_with("lock:") && line.contains(" POSIX ");
    for entry in std::fs::read_dir(FOLDER)? {
        let info = match std::fs::read_to_string(entry?.path()) {
            Err(error) if procfs::is_absent(&error) => continue,
            info => info?,
        };
        if procfs::field(&info, "ino") == procfs::field(&own, "ino")
            && info.lines().any(is_record_lock)
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Leaves `fd` open for as long as its file [is locked](is_locked).
pub(crate) fn leave_open(fd: OwnedFd) {
    close_unlocked_files();
    lock(&LOCKED_FILES).extend(fstat(&fd).map(|file| (file.st_dev, file.st_ino)));
    lock(&LEFT_OPEN).push(fd);
}

/// Closes the descriptors that were left open for the sake of locks that have since been released.
#[doc(hidden)]
pub fn close_unlocked_files() {
    lock(&LEFT_OPEN).retain(|fd| is_locked(fd.as_fd()));
}

/// Refuses `call` if no more descriptors can be left open.
pub(crate) fn require_room(call: &Call) -> Result<()> {
    close_unlocked_files();
    if lock(&LEFT_OPEN).len() < MAX_LEFT_OPEN {
        return Ok(());
    }
    Err(call.deny(Errno::new(libc::ENOLCK), "a file that the supervisor's program has locked"))
}

/// Whether the program has been seen to lock the file with this device and inode number.
pub(crate) fn was_locked(id: (u64, u64)) -> bool {
    lock(&LOCKED_FILES).contains(&id)
}

/// The same, for the file behind the guest's descriptor `fd`.
pub(crate) fn leads_to_locked_file(call: &Call, fd: RawFd) -> bool {
    let is_any_known = !lock(&LOCKED_FILES).is_empty();
    is_any_known
        && std::fs::metadata(call.proc_path(&format!("fd/{fd}")))
            .is_ok_and(|file| was_locked((file.dev(), file.ino())))
}

/// Runs `work` on a thread that has a copy of the descriptor table, where closing a file drops no lock.
/// A descriptor that `work` opens means nothing outside it.
pub(crate) fn with_own_table<T: Send>(
    work: impl FnOnce() -> Result<T, Errno> + Send,
) -> Result<T, Errno> {
    // This descriptor is opened at its first use and then kept, so that must be in the shared table.
    pinned::own_descriptors()?;
    std::thread::scope(|scope| {
        let apart = || sys::unshare_descriptors().and_then(|()| work());
        let thread = std::thread::Builder::new().spawn_scoped(scope, apart).for_guest()?;
        thread.join().unwrap_or(Err(Errno::EIO))
    })
}

/// A descriptor that is closed on drop, unless that would drop a lock of this program's.
#[derive(Debug)]
#[doc(hidden)]
pub struct LockSafeFd(Option<OwnedFd>);

impl LockSafeFd {
    /// A duplicate of the guest's descriptor `fd`, as from [`Call::descriptor`].
    pub fn copy(call: &Call, fd: RawFd) -> Result<Self> {
        if leads_to_locked_file(call, fd) {
            require_room(call)?;
        }
        call.descriptor(fd).map(Self::from)
    }

    /// The descriptor, for a caller that knows it to be no file that could be locked.
    pub(crate) fn into_inner(mut self) -> OwnedFd {
        self.0.take().expect("only this method and `drop` take the descriptor")
    }
}

impl From<OwnedFd> for LockSafeFd {
    fn from(fd: OwnedFd) -> Self {
        Self(Some(fd))
    }
}

impl AsFd for LockSafeFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_ref().expect("only `into_inner` and `drop` take the descriptor").as_fd()
    }
}

impl Drop for LockSafeFd {
    fn drop(&mut self) {
        self.0.take().filter(|fd| is_locked(fd.as_fd())).into_iter().for_each(leave_open);
    }
}
