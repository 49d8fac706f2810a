//! Ending the PID namespace of a sandbox that is tracked on demand.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use crate::control::{Control, Ending, Reason};
use crate::lock;
use crate::sys::{process, ptrace};

/// A pidfd for the init of the namespace, which is a child of this program.
pub(super) struct Init(OwnedFd);

impl Init {
    pub(super) fn new(pid: u32) -> io::Result<Self> {
        process::pidfd(pid, false).map(Self)
    }

    /// Kills init, and returns once no process is left. A guest that forks fast enough can stay ahead of a list,
    /// but the kernel ends a namespace as a whole.
    ///
    /// Landlock keeps the tracker from signalling init, so the monitor calls this, after the tracker has ended.
    pub(super) fn end(self, control: &Control) {
        let ended = process::signal_by_pidfd(self.0.as_fd(), libc::SIGKILL)
            .and_then(|()| ptrace::await_end(self.0.as_fd()));
        let cpu_of_orphans = match ended {
            Ok(usage) => {
                control.record_inherited_size(usage.peak_resident);
                usage.cpu_time
            }
            // Its owner has ended and reaped it already.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ECHILD)) => {
                Duration::ZERO
            }
            Err(error) => {
                let message = format!("cannot end the PID namespace: {error}");
                lock(&control.0.end.cause).get_or_insert(Ending::new(Reason::Failure, message));
                Duration::ZERO
            }
        };
        lock(&control.0.table).close_census(cpu_of_orphans);
    }
}
