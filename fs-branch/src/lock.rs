//! Locks between processes, which a crash releases.
//!
//! Each is taken twice. The lock on a folder is the one that every version of sbx takes, but NFS keeps it within
//! one client. The lock on a regular file also reaches the server, and so the other clients.

use std::fs::{File, TryLockError};
use std::io;

use rustix::fs::OFlags;

use crate::disk;
use crate::filesystem::FileSystem;

/// The lock file in a branch's folder.
pub(crate) const BRANCH_LOCK: &str = "lock";

/// A locked folder, and its lock file.
#[derive(Debug)]
pub(crate) struct Lock(pub(crate) File, Option<File>);

impl Lock {
    /// Locks `folder` alone, which excludes only the processes of this host.
    pub(crate) fn wait_on_this_host(folder: &File) -> io::Result<Self> {
        let own = disk::folder(folder, "")?;
        wait(&own).map(|()| Self(own, None))
    }

    /// Locks `folder`, and then the file `name` in `holder`.
    pub(crate) fn wait(folder: &File, (holder, name): (&File, &str)) -> io::Result<Self> {
        let mut lock = Self::wait_on_this_host(folder)?;
        lock.1 = open_file(holder, name)?;
        lock.1.as_ref().map_or(Ok(()), wait).map(|()| lock)
    }

    /// Locks the folder of a branch, unless someone else has.
    pub(crate) fn attempt(folder: File) -> io::Result<Option<Self>> {
        if !attempt(&folder)? {
            return Ok(None);
        }
        let mut lock = Self(folder, None);
        lock.1 = open_file(&lock.0, BRANCH_LOCK)?;
        Ok(lock.1.as_ref().map_or(Ok(true), attempt)?.then_some(lock))
    }
}

/// Opens or makes a lock file. NFS locks only a file that is open for writing.
pub(crate) fn open_file(folder: &File, name: &str) -> io::Result<Option<File>> {
    match disk::optional(disk::open(folder, name, OFlags::RDWR | OFlags::CREATE)) {
        // A branch must be removable from a full disk, and on a local one the lock on the folder is enough.
        Err(error)
            if matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT | libc::EROFS))
                && FileSystem::of(folder)?.is_local() =>
        {
            Ok(None)
        }
        result => result,
    }
}

fn wait(file: &File) -> io::Result<()> {
    loop {
        match file.lock() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

fn attempt(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread is starting has a copy.
        for file in self.1.iter().chain([&self.0]) {
            let _ = file.unlock();
        }
    }
}
