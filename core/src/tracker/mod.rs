//! The tracker: the thread that traces every task of a sandbox, and keeps the process table.
//!
//! It stops a task only at fork, signal delivery, calls that a handler changes or wants the result of, and
//! execs that a handler must see. If it dies, `PTRACE_O_EXITKILL` takes every task with it.

mod births;
mod calls;
mod frozen;
mod holds;
mod inject;
mod options;
mod repair;
mod scratch;

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind::Interrupted;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::Sender;
use std::time::Instant;

use calls::Futures;
pub use frozen::{Frozen, Registered};
use holds::Hold;
use libc::{
    PTRACE_EVENT_CLONE, PTRACE_EVENT_EXEC, PTRACE_EVENT_EXIT, PTRACE_EVENT_FORK, PTRACE_EVENT_VFORK,
};
use options::Options;
use repair::Repairs;
use scratch::Scratch;

use crate::arch::RawCall;
use crate::control::{Control, HeldCall, Mode, Origin, Thread};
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
    /// The largest resident size that any one process reached.
    pub(crate) largest_process: u64,
}

impl Tracker {
    pub(crate) fn new(control: Control, router: Arc<Router>, on_stop: Option<OnStop>) -> Self {
        control.0.mailbox.tracker_tid.store(nix::unistd::gettid().as_raw() as u32, SeqCst);
        *lock(&control.0.mailbox.freezes) = (control.0.mode == Mode::Traced).then(Vec::new);
        let every_exec = router.handlers.iter().any(|handler| handler.interests.every_exec);
        Self {
            control,
            router,
            options: Options::new(every_exec),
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
            largest_process: 0,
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
        let state = &self.control.0;
        let block = self.unclaimed.is_empty();
        let report = state.mailbox.sleeper.sleep(|| {
            if lock(&state.mailbox.pending_interrupts).is_some()
                || !lock(&state.mailbox.calls).is_empty()
            {
                Err(Interrupted.into())
            } else {
                ptrace::peek(block)
            }
        });
        match report {
            Ok(Some((tid, Status::Ended(status)))) => self.ended(tid, status),
            Ok(Some((tid, _))) => {
                if let Some(Status::Stopped { signal, event }) = ptrace::take_stop(tid) {
                    self.stopped(tid, signal, event);
                }
            }
            Ok(None) => self.await_claims(),
            Err(error) if error.kind() == Interrupted => self.serve_mailbox(),
            Err(_) if state.end.stays_open.load(SeqCst) && !state.end.killing.load(SeqCst) => {
                let is_idle = || {
                    lock(&state.mailbox.pending_interrupts).is_none()
                        && !state.end.killing.load(SeqCst)
                };
                state.mailbox.sleeper.sleep(|| is_idle().then(nix::unistd::pause));
            }
            Err(_) => return false,
        }
        self.serve_calls();
        true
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
            self.paused.drain().for_each(|(tid, how)| ptrace::resume(tid, how));
        }
    }

    fn ended(&mut self, tid: u32, status: i32) {
        let is_first = tid == self.control.first_pid() && self.first_status.is_none();
        if is_first && self.control.0.mode == Mode::Untraced {
            self.control.kill_all();
        }
        self.abandon_call(tid);
        let thread = self.known(tid).inspect(Thread::abandon_waits);
        let is_process = thread.is_some_and(|thread| thread.process().id() == tid);
        self.expected.remove(&tid);
        self.paused.remove(&tid);
        self.born_held.remove(&tid);
        self.scratch.forget(tid);
        self.repairs.forget(tid);
        self.options.forget(tid);
        self.claim(tid);
        // Its parent learns of the end only after the reaping, so it never finds the table behind.
        self.control.remove_task(
            tid,
            status,
            if self.has_executed { &self.router.handlers } else { &[] },
        );
        let peak = ptrace::reap(tid);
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
            self.largest_process = self.largest_process.max(peak);
        }
    }

    /// Tells the handlers of a call that was held that its thread is gone.
    fn abandon_call(&mut self, tid: u32) {
        self.holds.remove(&tid).into_iter().for_each(Hold::abandon);
        self.arriving.remove(&tid).inspect(|call| call.abandon());
        self.futures.abandon(tid);
    }

    fn stopped(&mut self, tid: u32, signal: i32, event: i32) {
        if self.control.0.mode == Mode::Untraced {
            self.control.0.first.is_stopped.store(true, SeqCst);
            return self.on_stop.iter().for_each(|notify| notify(signal));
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
                self.largest_process = self
                    .largest_process
                    .max(peak_resident(tid).filter(|_| self.has_executed).unwrap_or(0));
                return ptrace::resume(tid, how);
            }
            _ if self.expected.remove(&tid) => self.restore_newborn(tid),
            _ if job_stop || !has_left_call => {}
            _ => self.repairs.apply(&thread, &self.router, (event == 0).then_some(signal)),
        }
        if tid == self.control.first_pid()
            && job_stop != self.control.0.first.is_stopped.swap(job_stop, SeqCst)
            && job_stop
        {
            self.on_stop.iter().for_each(|notify| notify(signal));
        }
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
            ptrace::resume(tid, how);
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
    }
}

fn peak_resident(tid: u32) -> Option<u64> {
    procfs::size(&procfs::read(tid, "status")?, "VmHWM")
}
