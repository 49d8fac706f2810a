//! Taking the tasks that have ended out of the table.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Tracker;
use super::holds::Hold;
use crate::control::{Mode, Thread};
use crate::sys::ptrace::{self, Usage};
use crate::{lock, procfs};

impl Tracker {
    pub(super) fn ended(&mut self, tid: u32, status: i32) {
        let is_first = tid == self.control.first_pid() && self.first_status.is_none();
        if is_first && self.control.0.mode == Mode::Untraced {
            self.control.kill_all();
        }
        self.abandon_call(tid);
        let thread = self.known(tid).inspect(Thread::abandon_waits);
        let is_process = thread.is_some_and(|thread| thread.process().id() == tid);
        let is_child = self.control.mode() == Mode::OnDemand && self.is_child(tid);
        self.forget_task(tid);
        self.repairs.forget(tid);
        // Its parent learns of the end only after the reaping, so it never finds the table behind.
        self.control.remove_task(
            tid,
            status,
            if self.has_executed { &self.router.handlers } else { &[] },
        );
        let usage = self.reap(tid, is_child);
        self.launching.take_if(|pid| *pid == tid);
        let waiter = self.joined.remove(&tid);
        self.control.0.joins.running.fetch_sub((is_first || waiter.is_some()).into(), SeqCst);
        if is_first {
            self.first_status = Some(status);
            if !self.control.0.end.stays_open.load(SeqCst) {
                self.control.kill_all();
            }
        } else if let Some(waiter) = waiter {
            let _ = waiter.send(ExitStatus::from_raw(status));
        } else if is_process {
            self.control.record_process_size(usage.peak_resident);
        }
    }

    /// Tells the handlers of a call that was held that its thread is gone.
    pub(super) fn abandon_call(&mut self, tid: u32) {
        self.holds.remove(&tid).into_iter().for_each(Hold::abandon);
        self.arriving.remove(&tid).inspect(|call| call.abandon());
        self.futures.abandon(tid);
    }

    /// Drops what is noted about a task that is no longer traced.
    pub(super) fn forget_task(&mut self, tid: u32) {
        self.expected.remove(&tid);
        self.paused.remove(&tid);
        self.born_held.remove(&tid);
        self.scratch.forget(tid);
        self.options.forget(tid);
        self.claim(tid);
    }

    /// Whether `tid` is a process that we are the parent of: a command, or what one has made with `CLONE_PARENT`.
    fn is_child(&self, tid: u32) -> bool {
        let is_command = lock(&self.control.0.table).commands.contains(&tid);
        is_command || procfs::lineage(tid) == Some((tid, std::process::id()))
    }

    /// Reaps `tid`. If it `is_child`, no parent in the namespace inherits what it has used, so that is counted here.
    fn reap(&self, tid: u32, is_child: bool) -> Usage {
        if !is_child {
            return ptrace::reap(tid);
        }
        let mut table = lock(&self.control.0.table);
        let usage = ptrace::reap(tid);
        if !table.is_complete {
            table.cpu_of_the_dead += usage.cpu_time;
        }
        drop(table);
        self.control.record_inherited_size(usage.peak_resident);
        usage
    }

    /// Kills the processes that were not traced, and gives init a moment to reap them. What is still there
    /// afterwards dies with init, but then its CPU time is lost.
    pub(crate) fn kill_untraced(&self) {
        const PATIENCE: Duration = Duration::from_secs(1);
        let began = Instant::now();
        while self.control.kill_members() && began.elapsed() < PATIENCE {
            std::thread::sleep((began.elapsed() / 4).max(Duration::from_micros(100)));
        }
    }
}
