//! Adding new tasks to the table.
//!
//! A fork is reported twice, by the new task and by the one that made it, in either order. The new task runs only
//! after both reports, because only its maker's report says whose state it inherits.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use libc::PTRACE_EVENT_EXIT;

use super::Tracker;
use crate::control::Thread;
use crate::sys::process;
use crate::sys::ptrace::{self, Resume};
use crate::syscall::Syscall;
use crate::{lock, procfs};

/// How long a new task waits for its maker's report. That never comes if the maker was killed.
const CLAIM_PATIENCE: Duration = Duration::from_millis(250);

impl Tracker {
    /// Keeps a new task stopped until the task that made it has reported.
    pub(super) fn hold_unclaimed(&mut self, tid: u32, event: i32, how: Resume) {
        if event == PTRACE_EVENT_EXIT {
            ptrace::resume(tid, how);
        } else if self.control.0.end.killing.load(SeqCst) {
            self.release(tid, how);
        } else {
            self.unclaimed.insert(tid, (Instant::now(), how));
            lock(&self.control.0.table).unclaimed = self.unclaimed.len();
        }
    }

    pub(super) fn claim(&mut self, tid: u32) -> Option<Resume> {
        let (_, how) = self.unclaimed.remove(&tid)?;
        lock(&self.control.0.table).unclaimed = self.unclaimed.len();
        Some(how)
    }

    /// Adds the task that `maker` has just made to the table.
    pub(super) fn spawned(&mut self, maker: &Thread) {
        let Some(tid) = ptrace::event_id(maker.id()) else { return };
        let Some(call) = ptrace::registers(maker.id()).and_then(|registers| registers.call())
        else {
            return;
        };
        // The new task may have been adopted by now, or even killed and reaped.
        if self.known(tid).is_some() || !(self.unclaimed.contains_key(&tid) || ptrace::is_ours(tid))
        {
            return;
        }
        // The kind of event follows the exit signal, and does not tell a thread from a process.
        let has = |flag: i32| call.number == Syscall::clone.0 && call.args[0] & flag as u64 != 0;
        Self::note_birth(maker.process());
        self.born_held.extend(self.holds.get(&maker.id()).map(|hold| (tid, hold.original)));
        if has(libc::CLONE_THREAD) {
            self.control.add_thread(tid, maker.process());
        } else {
            if has(libc::CLONE_VM) || call.number == Syscall::vfork.0 {
                self.scratch.share(maker.process().id(), tid);
            }
            self.control.add_process(tid, Some(maker.process()), &self.router.handlers);
        }
        if !self.admit(tid) {
            self.expected.insert(tid);
        }
    }

    /// Lets a new task run, if it has reached its first stop. Returns whether it had.
    fn admit(&mut self, tid: u32) -> bool {
        let Some(how) = self.claim(tid) else { return false };
        self.known(tid).inspect(|thread| self.options.update(thread));
        self.restore_newborn(tid);
        self.release(tid, how);
        true
    }

    /// Takes the tracker's changes out of the registers that a new task has from a held call.
    pub(super) fn restore_newborn(&mut self, tid: u32) {
        if let Some(call) = self.born_held.remove(&tid)
            && let Some(registers) = ptrace::registers(tid)
        {
            let _ = ptrace::set_registers(tid, &registers.returning(&call, 0));
        }
    }

    /// Naps while makers are due to report, and adopts the tasks whose makers have not.
    pub(super) fn await_claims(&mut self) {
        let Some((&tid, (since, _))) = self.unclaimed.iter().min_by_key(|(_, (since, _))| *since)
        else {
            return;
        };
        match since.elapsed() {
            waited if waited < Duration::from_micros(200) => return std::thread::yield_now(),
            waited if waited < CLAIM_PATIENCE => {
                return std::thread::sleep((waited / 4).min(Duration::from_millis(1)));
            }
            _ => {}
        }
        let (pid, parent) = procfs::lineage(tid).unwrap_or((tid, 0));
        let relative = lock(&self.control.0.table)
            .processes
            .get(if pid == tid { &parent } else { &pid })
            .cloned();
        match relative {
            Some(process) if pid != tid => self.control.add_thread(tid, &process),
            Some(parent) => self.control.add_process(tid, Some(&parent), &self.router.handlers),
            // It has not run yet, and there is no state to give it. As its maker died in the fork,
            // nobody can tell this from a fork that never happened.
            None => drop(process::signal(tid, libc::SIGKILL)),
        }
        let marked =
            ptrace::registers(tid).filter(|own| own.is_marked()).and_then(|own| own.call());
        self.born_held.extend(marked.map(|call| (tid, call.unmarked())));
        self.admit(tid);
    }
}
