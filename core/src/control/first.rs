//! The first process of a sandbox, whose status is that of the run.

use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock};

use super::Control;
use crate::lock;
use crate::sys::process;

#[derive(Default)]
pub(crate) struct FirstProcess {
    pub(crate) command: OnceLock<Vec<OsString>>,
    pub(crate) pid: AtomicU32,
    /// Whether job control has stopped it.
    pub(crate) is_stopped: AtomicBool,
    /// Whether [`Launch::withheld`](crate::Launch::withheld) still keeps it from running.
    pub(crate) is_withheld: AtomicBool,
    /// The way to kill it if someone else has launched it.
    pub(crate) foreign_pidfd: Mutex<Option<OwnedFd>>,
}

impl Control {
    /// The program and its arguments, or nothing if someone else launched it.
    pub fn command(&self) -> &[OsString] {
        self.0.first.command.get().map_or(&[], Vec::as_slice)
    }

    /// The id of the first process.
    pub fn first_pid(&self) -> u32 {
        self.0.first.pid.load(SeqCst)
    }

    /// Whether job control has stopped the first process.
    #[doc(hidden)]
    pub fn first_is_stopped(&self) -> bool {
        self.0.first.is_stopped.load(SeqCst)
    }

    /// Sends `signal` to the first process, if it is still there.
    pub fn signal(&self, signal: i32) -> io::Result<()> {
        let (table, pid) = (lock(&self.0.table), self.first_pid());
        if table.processes.contains_key(&pid) && !table.first_has_ended {
            process::signal(pid, signal)
        } else {
            Ok(())
        }
    }
}
