//! The tracker's side of a [`Frozen`](super::Frozen) sandbox: parking threads, and making calls in them.
//!
//! A parked thread is in the stop that `PTRACE_INTERRUPT` leads to. That lies on the way out of the kernel,
//! before an interrupted call is restarted, so its registers say all there is to say about it.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::{CALL_STOP, Tracker};
use crate::arch::{CALL_INSTRUCTION, Mark, RawCall, restart};
use crate::control::{Origin, Thread};
use crate::lock;
use crate::sys::process;
use crate::sys::ptrace::{self, Resume, Status};

/// How long threads get to reach their stops.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) fn ended() -> io::Error {
    io::Error::other("the program has ended")
}

impl Tracker {
    pub(super) fn serve_freezes(&mut self) {
        let freezes = lock(&self.control.0.mailbox.freezes).as_mut().map(std::mem::take);
        for jobs in freezes.into_iter().flatten() {
            jobs.into_iter().for_each(|job| job(self));
        }
    }

    /// Handles the next report as usual, unless it is a stop of `own`: that is returned.
    fn next_report(&mut self, own: Option<u32>, block: bool) -> io::Result<Option<(i32, i32)>> {
        match ptrace::peek(block) {
            Ok(Some((tid, status @ Status::Ended(_)))) => self.handle(tid, status),
            Ok(Some((tid, _))) => match ptrace::take_stop(tid) {
                Some(Status::Stopped { signal, event }) if own == Some(tid) => {
                    return Ok(Some((signal, event)));
                }
                Some(status) => self.handle(tid, status),
                None => {}
            },
            Ok(None) => std::thread::sleep(Duration::from_micros(100)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(_) => return Err(ended()),
        }
        self.serve_calls();
        Ok(None)
    }

    /// Parks every thread of a paused sandbox. None of the guest's code runs for that.
    pub(super) fn park_all(&mut self) -> io::Result<()> {
        let began = Instant::now();
        loop {
            let has_every_task = self.has_every_task()?;
            let tids: Vec<u32> = lock(&self.control.0.table).threads.keys().copied().collect();
            if tids.is_empty() || self.control.0.end.killing.load(SeqCst) {
                return Err(ended());
            }
            let mut late = None;
            for tid in tids {
                match self.paused.get(&tid).copied() {
                    Some(Resume::Listen) => {
                        return Err(io::Error::other("job control has stopped the program"));
                    }
                    // It must get to the end of its call first.
                    Some(how) if self.holds.contains_key(&tid) => {
                        self.paused.remove(&tid);
                        ptrace::resume(tid, how);
                    }
                    Some(_) if ptrace::is_parked(tid) => continue,
                    Some(how) => {
                        self.paused.remove(&tid);
                        ptrace::interrupt(tid);
                        ptrace::resume(tid, how);
                    }
                    None => ptrace::interrupt(tid),
                }
                late = Some(tid);
            }
            let Some(tid) = late.or((!has_every_task).then(|| self.control.first_pid())) else {
                return Ok(());
            };
            if began.elapsed() > PATIENCE {
                return Err(io::Error::other(format!(
                    "thread {tid} is in a call that cannot be interrupted, or has exited before the others"
                )));
            }
            self.next_report(None, false)?;
            while matches!(ptrace::peek(false), Ok(Some(_))) && began.elapsed() < PATIENCE {
                self.next_report(None, false)?;
            }
        }
    }

    /// Resumes `thread` until its next stop that is neither for a new task nor for a signal.
    fn advance(&mut self, thread: &Thread, how: Resume, owed: &mut bool) -> io::Result<i32> {
        let tid = thread.id();
        ptrace::resume(tid, how);
        while self.known(tid).is_some() {
            match self.next_report(Some(tid), true)? {
                None => continue,
                Some((CALL_STOP, 0)) => return Ok(CALL_STOP),
                Some((signal, libc::PTRACE_EVENT_STOP)) if how != Resume::ToCallStop(0) => {
                    return Ok(signal);
                }
                Some((_, libc::PTRACE_EVENT_CLONE)) => self.spawned(thread),
                // The filter looks again after this stop, and must then send the call to the listener.
                Some((_, libc::PTRACE_EVENT_SECCOMP)) => {
                    let registers = ptrace::registers(tid).ok_or_else(ended)?;
                    let call = registers.call().ok_or_else(ended)?;
                    ptrace::set_registers(tid, &registers.entering(&call.marked(Mark::Notify)))?;
                }
                // It cannot be blocked, so it is sent again afterwards.
                Some((libc::SIGSTOP, 0)) => *owed = true,
                Some((signal, 0)) => {
                    let _ = thread.signal(libc::SIGKILL);
                    return Err(io::Error::other(format!("the program got signal {signal}")));
                }
                Some(_) => {}
            }
            ptrace::resume(tid, how);
        }
        Err(ended())
    }

    /// Makes `call` in a parked thread, and parks that again as it was.
    pub(super) fn inject(
        &mut self,
        thread: &Thread,
        call: RawCall,
        is_judged: bool,
    ) -> io::Result<i64> {
        let tid = thread.id();
        let before =
            ptrace::registers(tid).filter(|_| self.paused.contains_key(&tid)).ok_or_else(ended)?;
        if process::peek(tid, call.instruction, CALL_INSTRUCTION.len()) != CALL_INSTRUCTION {
            return Err(io::Error::other("there is no system call instruction at that address"));
        }
        let (mask, mut owes_stop) = (ptrace::signal_mask(tid)?, false);
        ptrace::set_signal_mask(tid, u64::MAX)?;
        thread.set_origin(if is_judged { Origin::Frozen } else { Origin::Unjudged });
        let mut make = || loop {
            ptrace::set_registers(tid, &before.calling(&call))?;
            // One stop is at the call's entry, and one at its end.
            self.advance(thread, Resume::ToCallStop(0), &mut owes_stop)?;
            self.advance(thread, Resume::ToCallStop(0), &mut owes_stop)?;
            let result = ptrace::registers(tid).ok_or_else(ended)?.result();
            if !restart::is_code(result) {
                return io::Result::Ok(result);
            }
        };
        let result = make();
        thread.set_origin(Origin::Guest);
        thread.end_call();
        let result = result?;
        ptrace::set_registers(tid, &before)?;
        ptrace::set_signal_mask(tid, mask)?;
        ptrace::interrupt(tid);
        self.advance(thread, Resume::Run(0), &mut owes_stop)?;
        if owes_stop {
            thread.signal(libc::SIGSTOP)?;
        }
        if !self.expected.is_empty() {
            self.park_all()?;
        }
        Ok(result)
    }
}
