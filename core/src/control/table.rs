//! The process table.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::{Census, Control, Mode, Process, Thread};
use crate::{lock, sys};

/// In a sandbox that is tracked on demand, this has the threads that are traced, their processes, and the commands.
#[derive(Default)]
pub(crate) struct Table {
    /// Where the other tasks of such a sandbox are found.
    pub(crate) census: Option<Census>,
    /// Whether such a sandbox has come to trace every task.
    pub(crate) is_complete: bool,
    /// The processes that were launched and have not been reaped. They are children of the tracker.
    pub(crate) commands: HashSet<u32>,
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
        let is_known = || self.threads.contains_key(&id);
        self.launching != Some(id)
            && self.census.as_ref().map_or_else(is_known, |all| all.contains(id))
    }

    /// The process `pid`. One that is not in the table is made up.
    pub(super) fn process(&self, pid: u32) -> Process {
        match (self.processes.get(&pid), &self.census) {
            (Some(process), _) => process.clone(),
            (None, Some(census)) => census.process(pid),
            (None, None) => Process::new(pid, None),
        }
    }

    /// Takes the process `pid` out. Where every process passes through here, this is how its CPU time is counted.
    fn take_process(&mut self, pid: u32) -> Option<Process> {
        let process = self.processes.remove(&pid)?;
        self.commands.remove(&pid);
        if self.census.is_none() || self.is_complete {
            self.cpu_of_the_dead += sys::process::cpu_time(pid).unwrap_or_default();
        }
        Some(process)
    }

    /// Takes the thread `tid` out. Its process goes too if no report of that one's end is to come.
    fn take_thread(&mut self, tid: u32) -> Option<Thread> {
        let thread = self.threads.remove(&tid)?;
        let process = thread.process();
        process.count_threads(-1);
        thread.end_call();
        if process.is_untraced() && !self.commands.contains(&process.id()) && self.census.is_some()
        {
            self.take_process(process.id());
        }
        Some(thread)
    }
}

/// Changes to the table. The tracker and the test kit make them.
impl Control {
    pub(crate) fn insert_process(&self, pid: u32, parent: Option<&Process>) -> Process {
        tracing::debug!(pid, parent = parent.map(Process::id), "a process has started");
        let child = match parent {
            None if self.0.mode == Mode::OnDemand => Process::on_demand(pid),
            _ => Process::new(pid, parent),
        };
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

    /// Adds a thread that the tracker has begun to trace in the middle of its life.
    pub(crate) fn adopt_task(&self, pid: u32, tid: u32) {
        let mut table = lock(&self.0.table);
        let process = table.process(pid);
        process.count_threads(1);
        table.processes.insert(pid, process.clone());
        table.threads.insert(tid, Thread::new(tid, process));
    }

    /// Removes a thread that lives on untraced, if `detach` returns true. Both happen under one lock, so the next
    /// call of the thread does not find it in the table.
    pub(crate) fn untrace(&self, tid: u32, detach: impl FnOnce() -> bool) -> bool {
        let mut table = lock(&self.0.table);
        let thread = if detach() { table.take_thread(tid) } else { None };
        drop(table);
        if let Some(thread) = thread.as_ref().filter(|thread| thread.process().reports_execs()) {
            self.keep_state(thread.process());
        }
        thread.is_some()
    }

    /// Makes the state of `process` last even while it is not traced.
    pub(crate) fn keep_state(&self, process: &Process) {
        if let Some(census) = &mut lock(&self.0.table).census {
            census.keep(process);
        }
    }

    /// Removes a task that has ended but is not reaped yet. A process's first thread goes last, and
    /// then the process is returned.
    pub(crate) fn take_task(&self, tid: u32) -> Option<Process> {
        let mut table = lock(&self.0.table);
        let (process, thread) = (table.take_process(tid), table.take_thread(tid));
        table.first_has_ended |= process.is_some() && tid == self.first_pid();
        drop(table);
        thread.inspect(Thread::drop_state);
        process
    }
}
