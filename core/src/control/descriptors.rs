//! Copying descriptors out of a guest.

use std::io;
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::sync::Mutex;

use super::{Control, Thread};
use crate::lock;
use crate::sys::process::{self, Resource};

/// A pidfd for the thread whose descriptors were copied last.
pub(super) type PidfdCache = Mutex<Option<(Thread, OwnedFd)>>;

impl Control {
    pub(crate) fn copy_descriptor(&self, thread: &Thread, fd: RawFd) -> io::Result<OwnedFd> {
        let mut cached = lock(&self.0.pidfd);
        if let Some((_, pidfd)) = cached.as_ref().filter(|(owner, _)| owner == thread) {
            return process::copy_descriptor(pidfd.as_fd(), fd);
        }
        let (tid, pid) = (thread.id(), thread.process().id());
        let pidfd = match process::pidfd(tid, tid != pid) {
            // Before Linux 6.9 only a process has a pidfd. It serves if it has the thread's descriptors.
            Err(error)
                if error.kind() == io::ErrorKind::InvalidInput
                    && process::share(tid, pid, Resource::Descriptors)? =>
            {
                return process::copy_descriptor(process::pidfd(pid, false)?.as_fd(), fd);
            }
            pidfd => pidfd?,
        };
        process::copy_descriptor(cached.insert((thread.clone(), pidfd)).1.as_fd(), fd)
    }

    /// Lets go of the descriptors that a handle would otherwise keep after the end.
    pub(crate) fn release(&self) {
        lock(&self.0.pidfd).take();
    }
}
