//! The lock file that says a name is in use.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

pub(crate) fn is_at(file: &File, path: &std::path::Path) -> bool {
    file.metadata()
        .ok()
        .zip(path.symlink_metadata().ok())
        .is_some_and(|(held, named)| (held.dev(), held.ino()) == (named.dev(), named.ino()))
}

/// Its holder removes a lock file, so one that has just been locked may be gone.
pub(crate) fn take_lock(path: &std::path::Path) -> io::Result<File> {
    loop {
        let file = File::options()
            .append(true)
            .create(true)
            .mode(0o600)
            .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
            .open(path)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::new(io::ErrorKind::AddrInUse, "the name is in use")
            }
            TryLockError::Error(error) => error,
        })?;
        if is_at(&file, path) {
            return Ok(file);
        }
    }
}
