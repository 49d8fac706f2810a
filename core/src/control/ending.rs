//! Ending a sandbox, and the record of why it ended.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock};

use super::{Control, Mode, Process, Unfinished, unfinished};
use crate::sys::process;
use crate::{lock, procfs};

/// Why a sandbox was ended before its first process.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// It ran too long.
    Timeout,
    /// It used too much CPU time.
    CpuTime,
    /// It used too much memory.
    Memory,
    /// It wrote too much output.
    Output,
    /// It made a call that the policy or a handler kills for.
    Syscall,
    /// Its owner asked.
    Request,
    /// The supervisor or a handler could not go on enforcing the policy.
    Failure,
}

/// A [`Reason`] and a sentence for the user.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ending {
    /// The kind of ending.
    pub reason: Reason,
    /// What happened, safe to print.
    pub message: String,
}

impl Ending {
    /// An ending with this reason and message.
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }
}

/// How far a sandbox is from its end.
#[derive(Default)]
pub(crate) struct EndState {
    /// The ending that will be reported.
    pub(crate) cause: Mutex<Option<Ending>>,
    /// Set once every process is to die, so that the tracker also kills those that it has yet to meet.
    pub(crate) killing: AtomicBool,
    /// Whether the sandbox goes on after its first process has ended.
    pub(crate) stays_open: AtomicBool,
    /// Set while handlers are told of the end. One of them can still fail the run then.
    pub(crate) is_concluding: AtomicBool,
    /// Set just before the processes that outlived the first one are killed.
    pub(crate) unfinished: OnceLock<Unfinished>,
}

impl Control {
    /// Kills every process. The first ending is the one reported, and none is once the first process
    /// has ended by itself, except a [`Reason::Failure`] during [`Event::Finished`](crate::Event::Finished).
    pub fn end(&self, ending: Ending) {
        if !self.0.end.killing.load(SeqCst) {
            tracing::debug!(reason = ?ending.reason, message = ending.message, "ending the sandbox");
        }
        if ending.reason == Reason::Failure && self.0.end.is_concluding.load(SeqCst) {
            lock(&self.0.end.cause).take_if(|earlier| earlier.reason == Reason::Request);
            lock(&self.0.end.cause).get_or_insert(ending);
            return;
        }
        if !lock(&self.0.table).first_has_ended || self.0.end.stays_open.load(SeqCst) {
            lock(&self.0.end.cause).get_or_insert(ending);
        }
        self.kill_all();
        if self.0.end.stays_open.load(SeqCst) || self.0.mode == Mode::OnDemand {
            self.interrupt([]);
        }
    }

    /// Kills the processes that are in the PID namespace now, if the sandbox is tracked on demand. Returns whether
    /// there were any.
    pub(crate) fn kill_members(&self) -> bool {
        let table = &mut *lock(&self.0.table);
        let Some(census) = &mut table.census else { return false };
        // Whatever a failed list misses dies with init, which the end of the commands leads to.
        let pids = census.pids().unwrap_or_else(|_| table.commands.iter().copied().collect());
        // All are stopped first. Otherwise one could see another end and go on to its next step, such as moving a
        // half-written file into place. Parents are stopped before their children, and killed after them.
        for pid in &pids {
            let _ = census.signal(*pid, libc::SIGSTOP);
        }
        for pid in pids.iter().rev() {
            let _ = census.signal(*pid, libc::SIGKILL);
        }
        !pids.is_empty()
    }

    /// Looks at what the processes that outlived the first one are writing. No one asks after any other ending.
    fn note_unfinished(&self) {
        let end = &self.0.end;
        let is_orderly =
            lock(&end.cause).as_ref().is_none_or(|cause| cause.reason == Reason::Request);
        if is_orderly && !end.killing.load(SeqCst) && lock(&self.0.table).first_has_ended {
            end.unfinished
                .get_or_init(|| unfinished::find(self.processes().iter().map(Process::id)));
        }
    }

    pub(crate) fn kill_all(&self) {
        self.note_unfinished();
        self.0.end.killing.store(true, SeqCst);
        self.nested().iter().for_each(Self::end_with_parent);
        if let Some(first) = &*lock(&self.0.first.foreign_pidfd) {
            let _ = process::signal_by_pidfd(first.as_fd(), libc::SIGKILL);
        }
        self.kill_members();
        // A process leaves the table before it is reaped, so under the lock no pid can have been reused.
        for &pid in lock(&self.0.table).processes.keys() {
            match self.0.mode {
                Mode::Traced => drop(process::signal(pid, libc::SIGKILL)),
                Mode::Untraced => procfs::descendants(pid).into_iter().for_each(|pid| {
                    let _ = process::signal(pid, libc::SIGKILL);
                }),
                Mode::OnDemand | Mode::Fake | Mode::Foreign => {}
            }
        }
    }
}
