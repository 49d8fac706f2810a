//! The process table.

use std::collections::HashMap;
use std::time::Duration;

use super::{Control, Mode, Process, Thread};
use crate::{lock, sys};

#[derive(Default)]
pub(crate) struct Table {
    pub(crate) threads: HashMap<u32, Thread>,
    pub(crate) processes: HashMap<u32, Process>,
    /// New tasks that have reported before the tasks that made them.
    pub(crate) unclaimed: usize,
    pub(crate) cpu_of_the_dead: Duration,
    pub(crate) first_has_ended: bool,
    /// A process that has been started and has not executed its program yet. It still has the supervisor's
    /// memory and descriptors, so it is counted, paused and killed, but never shown to a handler.
    pub(crate) launching: Option<u32>,
}

impl Table {
    /// Whether `id` is a task that runs a guest's code.
    pub(super) fn is_guest(&self, id: u32) -> bool {
        self.launching != Some(id) && self.threads.contains_key(&id)
    }
}

/// Changes to the table. The tracker and the test kit make them.
impl Control {
    pub(crate) fn insert_process(&self, pid: u32, parent: Option<&Process>) -> Process {
        tracing::debug!(pid, parent = parent.map(Process::id), "a process has started");
        let child = Process::new(pid, parent);
        // Without the tracker, new threads would go uncounted.
        child.count_threads((self.0.mode != Mode::Untraced).into());
        {
            let mut table = lock(&self.0.table);
            table.processes.insert(pid, child.clone());
            table.threads.insert(pid, Thread::new(pid, child.clone()));
        }
        child
    }

    pub(crate) fn add_thread(&self, tid: u32, process: &Process) {
        process.count_threads(1);
        lock(&self.0.table).threads.insert(tid, Thread::new(tid, process.clone()));
    }

    /// Removes a task that has ended but is not reaped yet. A process's first thread goes last, and
    /// then the process is returned.
    pub(crate) fn take_task(&self, tid: u32) -> Option<Process> {
        let mut table = lock(&self.0.table);
        let (thread, process) = (table.threads.remove(&tid), table.processes.remove(&tid));
        if let Some(thread) = &thread {
            thread.process().count_threads(-1);
            thread.end_call();
        }
        if process.is_some() {
            table.cpu_of_the_dead += sys::process::cpu_time(tid).unwrap_or_default();
            table.first_has_ended |= tid == self.first_pid();
        }
        drop(table);
        thread.inspect(Thread::drop_state);
        process
    }
}
