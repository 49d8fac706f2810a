//! Taking up and letting go of tasks, in a sandbox that is tracked on demand.
//!
//! A task can be let go only in a stop. So a process that is no longer needed is merely marked, and each of its
//! threads is let go when it next stops. Until then, being traced costs it nothing.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::{Tracker, options};
use crate::control::{Demand, Following, Mode, Process, Seizing, Thread};
use crate::sys::ptrace::{self, Resume};
use crate::{lock, procfs};

/// How many tasks a process may make with no intercepted call between them before it is let go. One call, such as
/// libc's look for nscd, must not slow a whole build.
const IDLE_BIRTHS: u32 = 16;

/// For how long a process is left free for the debugger that has asked for it.
const DEBUGGER_GRACE: Duration = Duration::from_secs(1);

/// What came of an attempt to trace a task.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Seizure {
    Traced,
    /// It has ended, or it is a new task of ours that has yet to report.
    Needless,
    /// A guest's debugger has it, or its program may not be read.
    Refused {
        is_stopped: bool,
    },
}

impl Tracker {
    pub(super) fn meet(&mut self, demand: Demand) -> io::Result<()> {
        tracing::debug!(?demand, "changing what is traced");
        match demand {
            Demand::Follow(pid, following) => self.follow(pid, following),
            Demand::YieldToDebugger(pid) => self.yield_to_debugger(pid),
            Demand::Pause { only_running } => self.begin_pause(only_running),
            Demand::TrackAll => return self.track_all(),
        }
        Ok(())
    }

    fn follow(&mut self, pid: u32, following: Following) {
        /// A thread that is missed after so many lists is taken up at its own first call.
        const ROUNDS: usize = 8;
        if self.is_left_to_debugger(pid) {
            return;
        }
        // The first thread may have been replaced with no report: see `interrupt_or_forget`.
        if self.known(pid).is_some() && procfs::tracing(pid).is_some_and(|task| task.tracer == 0) {
            self.forget_vanished(pid);
        }
        for _ in 0..ROUNDS {
            let mut tids = procfs::threads(pid).unwrap_or_default();
            tids.retain(|tid| {
                self.known(*tid).is_none() && self.seize(pid, *tid) == Seizure::Traced
            });
            if tids.is_empty() {
                break;
            }
        }
        if let Some(process) = lock(&self.control.0.table).processes.get(&pid) {
            let mut tracing = process.tracing();
            (tracing.following, tracing.births_since_call) = (tracing.following.max(following), 0);
        }
    }

    /// Begins to trace the thread `tid` of the process `pid`, without disturbing it.
    pub(super) fn seize(&mut self, pid: u32, tid: u32) -> Seizure {
        let mailbox = &self.control.0.mailbox;
        *lock(&mailbox.seizing) = Some(Seizing { pid, reaped: Vec::new() });
        // An exec by another thread fails the first attempt on the first thread, whose id then has a new owner.
        let attempt = || ptrace::seize(tid, options::ON_DEMAND);
        let seized = attempt().or_else(|_| attempt());
        let (seizing, own_tid) = (lock(&mailbox.seizing).take(), mailbox.tracker_tid.load(SeqCst));
        for tid in seizing.into_iter().flat_map(|seizing| seizing.reaped) {
            self.forget_vanished(tid);
        }
        match seized {
            Ok(()) => {
                // If the thread was in an exec, the attempt has waited for that, and it is the first thread now.
                let tid = if ptrace::is_ours(tid) { tid } else { pid };
                self.forget_vanished(tid);
                self.control.adopt_task(pid, tid);
                Seizure::Traced
            }
            Err(error) if procfs::is_absent(&error) => Seizure::Needless,
            Err(_) => match procfs::tracing(tid) {
                Some(task) if task.tracer == own_tid || "ZX".contains(task.state) => {
                    Seizure::Needless
                }
                None if !self.control.contains(tid) => Seizure::Needless,
                task => Seizure::Refused {
                    is_stopped: task.is_some_and(|task| "tT".contains(task.state)),
                },
            },
        }
    }

    /// Takes a thread out of the table, if it is there, whose end will not be reported.
    pub(super) fn forget_vanished(&mut self, tid: u32) {
        self.forget_task(tid);
        self.control.untrace(tid, || true);
    }

    fn yield_to_debugger(&mut self, pid: u32) {
        self.left_to_debuggers.retain(|_, since| since.elapsed() < DEBUGGER_GRACE);
        self.left_to_debuggers.insert(pid, Instant::now());
        let table = lock(&self.control.0.table);
        table.processes.get(&pid).inspect(|process| process.tracing().following = Following::No);
        let threads = table.threads.values().filter(|thread| thread.process().id() == pid);
        let tids: Vec<u32> = threads.map(Thread::id).collect();
        drop(table);
        tids.into_iter().for_each(|tid| self.interrupt_or_forget(tid));
    }

    fn is_left_to_debugger(&self, pid: u32) -> bool {
        self.left_to_debuggers.get(&pid).is_some_and(|since| since.elapsed() < DEBUGGER_GRACE)
    }

    /// Counts a new thread or child of `process` towards letting it go.
    pub(super) fn note_birth(process: &Process) {
        let mut tracing = process.tracing();
        tracing.births_since_call = tracing.births_since_call.saturating_add(1);
        if tracing.following == Following::WhileCalling && tracing.births_since_call > IDLE_BIRTHS {
            tracing.following = Following::No;
        }
    }

    fn is_needed(&self, thread: &Thread) -> bool {
        let process = thread.process();
        let is_followed = process.reports_execs() || process.tracing().following != Following::No;
        self.control.0.mailbox.tracks_all.load(SeqCst)
            || self.launching == Some(thread.id())
            || is_followed && !self.is_left_to_debugger(process.id())
    }

    /// Lets a stopped task go on, and ceases to trace it if that is no longer needed.
    pub(super) fn resume(&mut self, tid: u32, how: Resume) {
        if self.control.mode() != Mode::OnDemand
            || self.known(tid).is_none_or(|thread| self.is_needed(&thread))
        {
            return ptrace::resume(tid, how);
        }
        // This fails only for a task that has been killed, whose end is reported next.
        if self.control.untrace(tid, || ptrace::detach(tid, how)) {
            self.forget_task(tid);
        }
    }
}
