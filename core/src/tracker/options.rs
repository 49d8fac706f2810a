//! Which stops each task makes. Every stop wakes the tracker and then the task, so only those are asked
//! for that someone needs.

use std::collections::HashMap;

use libc::{PTRACE_O_TRACEEXEC, PTRACE_O_TRACEEXIT};

use crate::control::Thread;
use crate::sys::ptrace;

const ALWAYS: i32 = libc::PTRACE_O_EXITKILL
    | libc::PTRACE_O_TRACEFORK
    | libc::PTRACE_O_TRACEVFORK
    | libc::PTRACE_O_TRACECLONE
    | libc::PTRACE_O_TRACESECCOMP
    | libc::PTRACE_O_TRACESYSGOOD;

/// The options of every task in a sandbox that is tracked on demand. Its filter never stops a call at the tracker,
/// and an exec is where a task is let go.
pub(super) const ON_DEMAND: i32 = ALWAYS & !libc::PTRACE_O_TRACESECCOMP | PTRACE_O_TRACEEXEC;

pub(super) struct Options {
    is_on_demand: bool,
    /// Whether some handler must see every exec.
    every_exec: bool,
    /// What each task has. A new one has its maker's, and is not listed yet.
    current: HashMap<u32, i32>,
    /// The processes that were launched, each with the stops that it makes for that reason.
    launched: HashMap<u32, i32>,
}

impl Options {
    pub(super) fn new(is_on_demand: bool, every_exec: bool) -> Self {
        Self { is_on_demand, every_exec, current: HashMap::new(), launched: HashMap::new() }
    }

    /// The options to seize a launched process with. It starts out in the supervisor's memory, which its
    /// `ru_maxrss` remembers, so its own peak can be read only at an exit stop.
    pub(super) fn for_launch(&mut self, pid: u32, reads_peak: bool) -> i32 {
        if self.is_on_demand {
            return ON_DEMAND;
        }
        let stops = PTRACE_O_TRACEEXEC | if reads_peak { PTRACE_O_TRACEEXIT } else { 0 };
        self.launched.insert(pid, stops);
        self.current.insert(pid, ALWAYS | stops);
        ALWAYS | stops
    }

    /// Brings the options of `thread`, which is stopped, up to date.
    pub(super) fn update(&mut self, thread: &Thread) {
        if self.is_on_demand {
            return;
        }
        let (tid, process) = (thread.id(), thread.process());
        // Only the exec stop tells that a second thread has taken over the first one's id.
        let stops_at_exec = self.every_exec || tid != process.id() || process.reports_execs();
        let wanted = ALWAYS
            | self.launched.get(&tid).copied().unwrap_or(0)
            | if stops_at_exec { PTRACE_O_TRACEEXEC } else { 0 };
        if self.current.insert(tid, wanted) != Some(wanted) {
            ptrace::set_options(tid, wanted);
        }
    }

    /// Notes that the task `former` goes on under its process's id.
    pub(super) fn rename(&mut self, former: u32, pid: u32) {
        self.current.remove(&former);
        self.current.remove(&pid);
    }

    pub(super) fn forget(&mut self, tid: u32) {
        self.current.remove(&tid);
        self.launched.remove(&tid);
    }
}
