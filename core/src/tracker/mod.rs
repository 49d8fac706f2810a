//! The tracker: the thread that traces the tasks of a sandbox, and keeps the process table.
//!
//! It stops a task only at fork, signal delivery, calls that a handler changes or wants the result of, and
//! execs that a handler must see. If it dies, `PTRACE_O_EXITKILL` takes every task with it.
//!
//! In a sandbox that is tracked on demand, it traces few tasks or none: see `following` and `sweep`.

mod births;
mod calls;
mod endings;
mod following;
mod frozen;
mod holds;
mod inject;
mod options;
mod repair;
mod scratch;
mod sweep;

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind::Interrupted;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use calls::Futures;
pub use frozen::{Frozen, Registered};
use holds::Hold;
use libc::{
    PTRACE_EVENT_CLONE, PTRACE_EVENT_EXEC, PTRACE_EVENT_EXIT, PTRACE_EVENT_FORK, PTRACE_EVENT_VFORK,
};
use options::Options;
use repair::Repairs;
use scratch::Scratch;
use sweep::Sweeps;

use crate::arch::RawCall;
use crate::control::{Control, Following, HeldCall, Mode, Origin, Thread};
use crate::handler::{Event, Stopped};
use crate::supervisor::Router;
use crate::sys::process;
use crate::sys::ptrace::{self, Resume, Status};
use crate::{lock, procfs};

/// The "signal" of a stop at the beginning or the end of a system call.
const CALL_STOP: i32 = libc::SIGTRAP | 0x80;

pub(crate) type OnStop = Box<dyn Fn(i32) + Send>;

pub(crate) struct Tracker {
    control: Control,
    router: Arc<Router>,
    on_stop: Option<OnStop>,
    repairs: Repairs,
    options: Options,
    /// New tasks whose makers have reported, and whose own first stop is still to come.
    expected: HashSet<u32>,
    /// New tasks at their first stop, whose makers have yet to report.
    unclaimed: HashMap<u32, (Instant, Resume)>,
    /// Tasks kept in their stops by a pause.
    paused: HashMap<u32, Resume>,
    /// Tasks that are held for a call's handlers.
    holds: HashMap<u32, Hold>,
    /// Tasks that are being taken over from the listener, and have yet to stop.
    arriving: HashMap<u32, Arc<HeldCall>>,
    /// New tasks that were made by a held call, whose registers they have. This is the call that they expect.
    born_held: HashMap<u32, RawCall>,
    futures: Futures,
    scratch: Scratch,
    /// Whether the first process has left the launch code, by exec.
    has_executed: bool,
    /// The process that is still in the launch code.
    launching: Option<u32>,
    /// Who waits for each program that has joined.
    joined: HashMap<u32, Sender<ExitStatus>>,
    pub(crate) first_status: Option<i32>,
    /// The processes that a guest's debugger has asked for, and when.
    left_to_debuggers: HashMap<u32, Instant>,
    sweeps: Sweeps,
}

impl Tracker {
    pub(crate) fn new(control: Control, router: Arc<Router>, on_stop: Option<OnStop>) -> Self {
        control.0.mailbox.tracker_tid.store(nix::unistd::gettid().as_raw() as u32, SeqCst);
        *lock(&control.0.mailbox.freezes) = control.has_tracker().then(Vec::new);
        let every_exec = router.handlers.iter().any(|handler| handler.interests.every_exec);
        Self {
            options: Options::new(control.mode() == Mode::OnDemand, every_exec),
            control,
            router,
            on_stop,
            repairs: Repairs::default(),
            expected: HashSet::new(),
            unclaimed: HashMap::new(),
            paused: HashMap::new(),
            holds: HashMap::new(),
            arriving: HashMap::new(),
            born_held: HashMap::new(),
            futures: Futures::default(),
            scratch: Scratch::default(),
            has_executed: false,
            launching: None,
            joined: HashMap::new(),
            first_status: None,
            left_to_debuggers: HashMap::new(),
            sweeps: Sweeps::default(),
        }
    }

    /// Takes note of a process that is about to exec, and returns the options to trace it with.
    pub(crate) fn expect_launch(
        &mut self,
        pid: u32,
        ended: Option<Sender<ExitStatus>>,
        reads_peak: bool,
    ) -> i32 {
        self.launching = Some(pid);
        self.control.thread(pid).set_origin(Origin::Launch);
        self.control.0.joins.running.fetch_add(1, SeqCst);
        self.joined.extend(ended.map(|ended| (pid, ended)));
        self.options.for_launch(pid, reads_peak)
    }

    pub(crate) fn is_launching(&self) -> bool {
        self.launching.is_some()
    }

    /// Handles one report, or what is in the mailbox. Returns false when no task is left.
    pub(crate) fn step(&mut self) -> bool {
        /// For how long reports may put off a pass that is due.
        const SWEEP_DELAY: Duration = Duration::from_millis(2);
        if self.sweeps.due.is_some_and(|due| due.elapsed() > SWEEP_DELAY) {
            self.sweep_again();
        }
        let (mailbox, end) = (&self.control.0.mailbox, &self.control.0.end);
        let has_mail =
            || lock(&mailbox.pending_interrupts).is_some() || !lock(&mailbox.calls).is_empty();
        let is_killing_untraced = self.control.mode() == Mode::OnDemand && end.killing.load(SeqCst);
        let block = self.unclaimed.is_empty() && self.sweeps.due.is_none() && !is_killing_untraced;
        let report = mailbox
            .sleeper
            .sleep(|| if has_mail() { Err(Interrupted.into()) } else { ptrace::peek(block) });
        let stays_open = || end.stays_open.load(SeqCst) && !end.killing.load(SeqCst);
        match report {
            Ok(Some((tid, status @ Status::Ended(_)))) => self.handle(tid, status),
            Ok(Some((tid, _))) => {
                if let Some(status) = ptrace::take_stop(tid) {
                    self.handle(tid, status);
                }
            }
            Ok(None) => self.work_between_reports(is_killing_untraced),
            Err(error) if error.kind() == Interrupted => self.serve_mailbox(),
            Err(_) if stays_open() && self.sweeps.due.is_some() => self.work_between_reports(false),
            Err(_) if stays_open() => {
                mailbox.sleeper.sleep(|| (!has_mail() && stays_open()).then(nix::unistd::pause));
            }
            Err(_) => return false,
        }
        self.serve_calls();
        true
    }

    /// Does the work that no report announces, or naps if none is due.
    fn work_between_reports(&mut self, is_killing_untraced: bool) {
        if self.sweeps.due.is_some_and(|due| due <= Instant::now()) {
            self.sweep_again();
        } else if !self.unclaimed.is_empty() {
            self.await_claims();
        } else if is_killing_untraced {
            // A debugger that the last list missed would keep the end of its tracee from us.
            self.control.kill_members();
            std::thread::sleep(Duration::from_micros(200));
        } else {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn handle(&mut self, tid: u32, status: Status) {
        self.sweeps.note_report(tid);
        match status {
            Status::Ended(status) => self.ended(tid, status),
            Status::Stopped { signal, event } => self.stopped(tid, signal, event),
            Status::JobStopped(signal) => self.note_job_control(tid, Some(signal)),
            Status::Continued => self.note_job_control(tid, None),
        }
    }

    /// Notes that job control has stopped `tid` with a signal, or that it is not stopped.
    fn note_job_control(&self, tid: u32, stopped_by: Option<i32>) {
        if tid == self.control.first_pid()
            && !self.control.0.end.killing.load(SeqCst)
            && !self.control.0.first.is_stopped.swap(stopped_by.is_some(), SeqCst)
            && let (Some(signal), Some(notify)) = (stopped_by, &self.on_stop)
        {
            notify(signal);
        }
    }

    fn known(&self, tid: u32) -> Option<Thread> {
        lock(&self.control.0.table).threads.get(&tid).cloned()
    }

    fn serve_mailbox(&mut self) {
        // Under the lock, so that whoever asked sees the list gone only when the interrupts have been sent.
        let mut pending = lock(&self.control.0.mailbox.pending_interrupts);
        for tid in pending.take().into_iter().flatten().filter(|tid| !self.paused.contains_key(tid))
        {
            ptrace::interrupt(tid);
        }
        drop(pending);
        if self.control.0.end.killing.load(SeqCst) {
            self.control.kill_all();
        }
        self.serve_freezes();
        if self.control.0.mailbox.pauses.load(SeqCst) == 0 {
            self.end_pause();
            for (tid, how) in std::mem::take(&mut self.paused) {
                self.resume(tid, how);
            }
        }
    }

    fn stopped(&mut self, tid: u32, signal: i32, event: i32) {
        // A traced thread that executes a program takes over the id of the first, which may not have been traced.
        if event == PTRACE_EVENT_EXEC
            && self.control.mode() == Mode::OnDemand
            && self.known(tid).is_none()
        {
            self.control.adopt_task(tid, tid);
        }
        let job_stop = event == libc::PTRACE_EVENT_STOP && signal != libc::SIGTRAP;
        let how = if job_stop {
            Resume::Listen
        } else {
            Resume::Run(if event == 0 { signal } else { 0 })
        };
        let Some(thread) = self.known(tid) else {
            return self.hold_unclaimed(tid, event, how);
        };
        // The guards of a held call go on counting on it until the kernel has made it.
        let mut has_left_call = !self.holds.contains_key(&tid) && !self.arriving.contains_key(&tid);
        match event {
            PTRACE_EVENT_FORK | PTRACE_EVENT_VFORK | PTRACE_EVENT_CLONE => {
                self.spawned(&thread);
                has_left_call = true;
            }
            PTRACE_EVENT_EXEC => {
                self.executed(&thread);
                has_left_call = true;
            }
            libc::PTRACE_EVENT_SECCOMP => return self.entering(&thread),
            0 if signal == CALL_STOP => return self.call_stop(&thread),
            PTRACE_EVENT_EXIT => {
                let peak = procfs::peak_resident(tid).filter(|_| self.has_executed);
                self.control.record_process_size(peak.unwrap_or(0));
                return ptrace::resume(tid, how);
            }
            _ if self.expected.remove(&tid) => self.restore_newborn(tid),
            _ if job_stop || !has_left_call => {}
            _ => self.repairs.apply(&thread, &self.router, (event == 0).then_some(signal)),
        }
        self.note_job_control(tid, job_stop.then_some(signal));
        if has_left_call {
            thread.end_call();
        }
        self.options.update(&thread);
        if how == Resume::Run(0)
            && let Some(call) = self.arriving.remove(&tid)
        {
            return self.arrive(call);
        }
        self.release(tid, how);
    }

    /// Lets a task go on, unless the sandbox is paused or being killed.
    fn release(&mut self, tid: u32, how: Resume) {
        let how = match how {
            Resume::Run(signal) if self.holds.contains_key(&tid) => Resume::ToCallStop(signal),
            how => how,
        };
        if self.control.0.end.killing.load(SeqCst) {
            // Any thread's id will do for killing its process.
            let _ = process::signal(tid, libc::SIGKILL);
        } else if self.control.0.mailbox.pauses.load(SeqCst) > 0 {
            self.paused.insert(tid, how);
        } else {
            self.resume(tid, how);
        }
    }

    fn executed(&mut self, thread: &Thread) {
        // A second thread that calls exec takes over the first one's id, and its own vanishes unreported.
        if let Some(former) = ptrace::event_id(thread.id()).filter(|former| *former != thread.id())
        {
            self.abandon_call(thread.id());
            self.holds.remove(&former).into_iter().for_each(Hold::executed);
            self.known(former).inspect(|former| thread.take_state_of(former));
            self.repairs.forget(former);
            self.control.remove_task(former, 0, &[]);
            self.options.rename(former, thread.id());
        }
        self.holds.remove(&thread.id()).into_iter().for_each(Hold::executed);
        self.scratch.forget(thread.id());
        thread.set_origin(Origin::Guest);
        self.has_executed = true;
        // The signal handlers that it was followed for are gone.
        thread.process().tracing().following = Following::No;
        if self.control.mode() == Mode::OnDemand && self.launching == Some(thread.id()) {
            self.control.record_process_size(procfs::peak_resident(thread.id()).unwrap_or(0));
        }
        self.launching.take_if(|pid| *pid == thread.id());
        lock(&self.control.0.table).launching = self.launching;
        if !self.control.0.first.is_withheld.load(SeqCst) {
            self.announce_program(thread);
        }
    }

    fn announce_program(&self, thread: &Thread) {
        self.control.announce(
            &self.router.handlers,
            &Event::Executed {
                process: thread.process(),
                sandbox: &self.control,
                stopped: &Stopped::new(thread),
            },
        );
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.control.0.mailbox.tracker_tid.store(0, SeqCst);
        *lock(&self.control.0.mailbox.freezes) = None;
        let unserved = std::mem::take(&mut *lock(&self.control.0.mailbox.calls));
        drop(unserved);
    }
}
