//! Locks between processes, which a crash releases.

use std::fs::{File, TryLockError};
use std::io;

use crate::disk;

/// A locked folder.
#[derive(Debug)]
pub(crate) struct Lock(pub(crate) File);

impl Lock {
    pub(crate) fn wait(folder: &File) -> io::Result<Self> {
        let own = disk::folder(folder, "")?;
        while let Err(error) = own.lock() {
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        Ok(Self(own))
    }

    pub(crate) fn attempt(folder: File) -> io::Result<Option<Self>> {
        match folder.try_lock() {
            Ok(()) => Ok(Some(Self(folder))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread is starting has a copy.
        let _ = self.0.unlock();
    }
}
