//! Taking hold of every task of a sandbox that is tracked on demand, for a pause or for good.
//!
//! One pass over the namespace is not enough: a task that is seized in the middle of a fork makes a child that is
//! not traced. That child exists by the time its maker stops, so each such stop calls for another pass.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Tracker;
use super::following::Seizure;
use crate::control::{Ending, Mode, Reason};
use crate::sys::{process, ptrace};
use crate::{lock, procfs};

/// How often the tasks that cannot be traced are looked at during a pause, since they send no reports.
const POLL: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Sweeps {
    /// When the next pass is due.
    pub(super) due: Option<Instant>,
    /// Whether a pause wants every task stopped.
    is_pausing: bool,
    /// The tasks that have been interrupted and have not reported since.
    unconfirmed: HashSet<u32>,
    /// The processes that the last pass saw.
    seen: Vec<u32>,
    /// The threads that the last pass could not trace, each with its process and whether it was stopped.
    refused: HashMap<u32, (u32, bool)>,
    /// The processes that have been sent `SIGSTOP` for the pause.
    signalled: HashSet<u32>,
}

impl Sweeps {
    pub(super) fn note_report(&mut self, tid: u32) {
        if self.unconfirmed.remove(&tid) {
            self.schedule(Duration::ZERO);
        }
    }

    fn schedule(&mut self, delay: Duration) {
        let time = Instant::now() + delay;
        self.due = Some(self.due.map_or(time, |due| due.min(time)));
    }

    fn refusal(&self) -> io::Result<()> {
        self.refused.values().next().map_or(Ok(()), |(pid, _)| {
            Err(io::Error::other(format!(
                "process {pid} cannot be traced, because a debugger has it or its program may not be read"
            )))
        })
    }
}

impl Tracker {
    pub(super) fn begin_pause(&mut self, only_running: bool) {
        if self.control.0.mailbox.pauses.load(SeqCst) == 0 {
            return;
        }
        if only_running {
            let swept = self.sweep(true);
            self.stop_refused();
            self.end_on_error(swept.map(drop));
        } else {
            self.sweeps.is_pausing = true;
            self.sweep_again();
        }
    }

    /// Undoes what a pause has done to the tasks that cannot be traced. Call it before their debuggers run again.
    pub(super) fn end_pause(&mut self) {
        self.sweeps.is_pausing = false;
        for pid in self.sweeps.signalled.drain() {
            let _ = self.control.signal_process(pid, libc::SIGCONT);
        }
        if self.control.mode() == Mode::OnDemand {
            self.repairs.retain(|tid| self.control.contains(tid));
        }
    }

    pub(super) fn track_all(&mut self) -> io::Result<()> {
        let control = self.control.clone();
        if lock(&control.0.table).is_complete {
            return Ok(());
        }
        control.0.mailbox.tracks_all.store(true, SeqCst);
        let tracked = (self.sweep(false))
            .and_then(|_| self.sweeps.refusal())
            .and_then(|()| lock(&control.0.table).mark_complete());
        control.0.mailbox.tracks_all.store(tracked.is_ok(), SeqCst);
        self.sweeps.schedule(Duration::ZERO);
        tracked
    }

    /// Makes a further pass, if there is still a reason to.
    pub(super) fn sweep_again(&mut self) {
        self.sweeps.due = None;
        let tracks_all = self.control.0.mailbox.tracks_all.load(SeqCst);
        if !self.sweeps.is_pausing && !tracks_all {
            return self.sweeps.unconfirmed.clear();
        }
        let swept = self.sweep(false).and_then(|has_changed| {
            if has_changed {
                self.sweeps.schedule(Duration::ZERO);
            }
            if tracks_all { self.sweeps.refusal() } else { Ok(()) }
        });
        self.end_on_error(swept);
        if self.sweeps.is_pausing && !self.sweeps.refused.is_empty() {
            self.stop_refused();
            self.sweeps.schedule(POLL);
        }
    }

    /// Makes a pass for a freeze, and returns whether it found all as the one before.
    pub(super) fn has_every_task(&mut self) -> io::Result<bool> {
        if self.control.mode() != Mode::OnDemand {
            return Ok(true);
        }
        let has_changed = self.sweep(false)?;
        self.sweeps.refusal().map(|()| !has_changed)
    }

    fn end_on_error(&self, result: io::Result<()>) {
        if let Err(error) = result {
            let message = format!("cannot take hold of every process: {error}");
            self.control.end(Ending::new(Reason::Failure, message));
        }
    }

    /// Seizes the tasks that are not traced, and interrupts all. Returns whether one may have been missed.
    fn sweep(&mut self, only_running: bool) -> io::Result<bool> {
        let is_chosen = |tid: &u32| !only_running || procfs::may_be_running(*tid);
        // Once all tasks are followed, only a pause has a reason to interrupt them again.
        let is_complete = lock(&self.control.0.table).is_complete;
        if !is_complete || self.control.0.mailbox.pauses.load(SeqCst) > 0 {
            let traced: Vec<u32> = lock(&self.control.0.table).threads.keys().copied().collect();
            traced.into_iter().filter(is_chosen).for_each(|tid| self.interrupt_or_forget(tid));
        }
        self.sweeps.refused.clear();
        let pids = lock(&self.control.0.table).pids()?;
        let mut has_changed = false;
        // The newest comes first, because it is the likeliest to fork and exit before it is reached.
        for &pid in pids.iter().rev() {
            // If none is listed, the process is gone, or the mount option `hidepid` hides it.
            let tids =
                Some(procfs::threads(pid)?).filter(|tids| !tids.is_empty()).unwrap_or(vec![pid]);
            let is_new = !self.sweeps.seen.contains(&pid);
            for tid in tids.into_iter().filter(is_chosen) {
                if self.known(tid).is_some() {
                    continue;
                }
                match self.seize(pid, tid) {
                    Seizure::Traced => {
                        self.interrupt_or_forget(tid);
                        has_changed = true;
                    }
                    Seizure::Refused { is_stopped } => {
                        _ = self.sweeps.refused.insert(tid, (pid, is_stopped))
                    }
                    // One that has ended since the last pass may have left a child or a thread behind.
                    Seizure::Needless => has_changed |= is_new || !self.control.contains(tid),
                }
            }
        }
        self.sweeps.seen = pids;
        Ok(has_changed)
    }

    /// A traced first thread vanishes with no report if a thread that is not traced executes a program. The new
    /// program has its id, so the table alone does not prove that a task is traced.
    pub(super) fn interrupt_or_forget(&mut self, tid: u32) {
        if self.paused.contains_key(&tid) && ptrace::is_stopped(tid) {
            return;
        }
        if ptrace::try_interrupt(tid) {
            self.sweeps.unconfirmed.insert(tid);
        } else {
            self.forget_vanished(tid);
        }
    }

    /// A task that a debugger traces stops for `SIGSTOP` until the debugger lets it go on, and the debugger is held.
    fn stop_refused(&mut self) {
        for (&tid, &(pid, is_stopped)) in &self.sweeps.refused {
            if !is_stopped && process::signal_thread(pid, tid, libc::SIGSTOP).is_ok() {
                self.sweeps.signalled.insert(pid);
            }
        }
    }
}
