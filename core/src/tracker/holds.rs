//! Carrying out the orders of handlers in a thread that is stopped in a system call.
//!
//! A call that stopped at the tracker is held from its start. One that went to the listener is taken over: the
//! thread is interrupted and answered, so that it stops before it returns to the program. From there it can be
//! sent back into the kernel any number of times, with a [`Mark`] that takes it past the filter. At the end, its
//! argument registers are as the program left them.

use std::sync::Arc;

use super::Tracker;
use super::scratch::{Lease, Scratch};
use crate::arch::restart::{self, ERESTARTNOINTR};
use crate::arch::{Mark, RawCall, Registers};
use crate::control::{Arguments, HeldCall, Made, Order, Origin, Thread};
use crate::sys::process;
use crate::sys::ptrace::{self, Resume};
use crate::syscall::Syscall;

/// A thread that the tracker holds for one call.
pub(super) struct Hold {
    call: Arc<HeldCall>,
    /// The call as the guest made it.
    pub(super) original: RawCall,
    /// The registers at the latest stop, with the original call in them.
    registers: Registers,
    phase: Phase,
    /// An order that waits for a step of the tracker's own.
    deferred: Option<Order>,
    /// The thread's own signal mask, while the tracker has all signals blocked.
    mask: Option<u64>,
    /// What the kernel returned last.
    last_result: Option<i64>,
}

enum Phase {
    /// Stopped by the filter, before the kernel has begun the call.
    AtEntry,
    /// Stopped after the call, or in its place.
    Idle,
    /// On its way back to the system call instruction, where this call is put in place.
    Entering(RawCall, Job),
    Running(Job),
}

/// Why a held thread is in the kernel.
enum Job {
    /// For the guest's call. The arguments may point into the leased region.
    Make { arguments: Arguments, is_last: bool, _lease: Option<Lease> },
    /// To map this many bytes for arguments.
    Map(u64),
    /// To fetch a descriptor from the receiver.
    Install,
    /// Only to reach the end of the call.
    Skip,
}

impl Hold {
    pub(super) fn new(
        call: Arc<HeldCall>,
        original: RawCall,
        registers: Registers,
        is_at_entry: bool,
    ) -> Self {
        let phase = if is_at_entry { Phase::AtEntry } else { Phase::Idle };
        Self { call, original, registers, phase, deferred: None, mask: None, last_result: None }
    }

    fn tid(&self) -> u32 {
        self.call.thread.id()
    }

    /// No signal handler may run while the registers are the tracker's.
    fn block_signals(&mut self) {
        self.mask = ptrace::signal_mask(self.tid()).ok();
        let _ = ptrace::set_signal_mask(self.tid(), u64::MAX);
    }

    fn restore_signals(&mut self) {
        if let Some(mask) = self.mask.take() {
            let _ = ptrace::set_signal_mask(self.tid(), mask);
        }
    }

    /// Ends a wait in the kernel that the handler no longer wants the result of.
    fn cut_short_if_unwanted(&self) {
        if matches!(self.phase, Phase::Running(Job::Make { .. })) && self.call.has_order() {
            ptrace::interrupt(self.tid());
        }
    }

    /// Ends the hold after an exec, which has replaced the memory and the registers.
    pub(super) fn executed(self) {
        self.call.report_last(0);
    }

    pub(super) fn abandon(self) {
        self.call.abandon();
    }
}

// Here, a ptrace request fails only for a thread that has been killed, whose end is reported next.
impl Tracker {
    /// Acts on the new order of `call`.
    pub(super) fn take_order(&mut self, call: Arc<HeldCall>) {
        let tid = call.thread.id();
        match (self.holds.get(&tid), &call.waits_on) {
            (Some(hold), _) if Arc::ptr_eq(&hold.call, &call) => self.proceed(tid),
            // The order was carried out as soon as the thread was free for it.
            _ if !call.has_order() => {}
            _ if self.arriving.get(&tid).is_some_and(|own| Arc::ptr_eq(own, &call)) => {}
            (None, Some((listener, id))) if listener.is_waiting(*id) => {
                ptrace::interrupt(tid);
                let _ = listener.reply(*id, Some(-ERESTARTNOINTR));
                self.arriving.insert(tid, call);
            }
            _ => call.abandon(),
        }
    }

    /// Begins to hold a thread that has been taken over from the listener, at its first stop.
    pub(super) fn arrive(&mut self, call: Arc<HeldCall>) {
        let tid = call.thread.id();
        match ptrace::registers(tid).and_then(|registers| Some((registers.call()?, registers))) {
            Some((original, registers)) => {
                self.holds.insert(tid, Hold::new(call, original, registers, false));
                self.proceed(tid);
            }
            None => call.abandon(),
        }
    }

    /// Starts on the next order of the thread `tid`, if it is free for one.
    fn proceed(&mut self, tid: u32) {
        let Some(hold) = self.holds.get_mut(&tid) else { return };
        if !matches!(hold.phase, Phase::AtEntry | Phase::Idle) {
            return hold.cut_short_if_unwanted();
        }
        let (original, deferred) = (hold.original, hold.deferred.take());
        match hold.call.take_order().or(deferred) {
            None => {}
            Some(Order::Return(result)) => self.leave(tid, result),
            Some(Order::Install(installer)) => {
                hold.call.thread.set_incoming(installer);
                self.start(tid, original.marked(Mark::Notify), Job::Install);
            }
            Some(Order::Release(arguments))
                if matches!(hold.phase, Phase::AtEntry) && !arguments.is_changed =>
            {
                hold.call.thread.note_reply(Some(original), false);
                self.holds.remove(&tid);
                self.release(tid, Resume::Run(0));
            }
            Some(Order::Release(arguments)) => self.make(tid, arguments, true, false),
            Some(Order::Make(arguments)) => self.make(tid, arguments, false, false),
        }
    }

    /// Has the kernel make the guest's call. `has_mapped` says that room has just been mapped for it.
    fn make(&mut self, tid: u32, mut arguments: Arguments, is_last: bool, has_mapped: bool) {
        let Some(hold) = self.holds.get_mut(&tid) else { return };
        let (original, thread) = (hold.original, hold.call.thread.clone());
        if !original.is_changeable() {
            return self.complete(tid, is_last, (-i64::from(libc::ENOSYS)).into());
        }
        let mut lease = None;
        if thread.origin() == Origin::Launch {
            // Until its exec, a launched process runs in our own memory.
            let address = arguments.bytes.as_ptr().expose_provenance();
            arguments.move_to(address as u64);
        } else if !arguments.bytes.is_empty()
            && !Scratch::copy_to_stack(tid, &hold.registers, &mut arguments)
        {
            lease = self.scratch.copy_to_region(thread.process().id(), tid, &mut arguments);
            if lease.is_none() && has_mapped {
                return self.complete(tid, is_last, (-i64::from(libc::ENOMEM)).into());
            }
            if lease.is_none() {
                let size = Scratch::region_size(arguments.bytes.len());
                hold.deferred =
                    Some(if is_last { Order::Release(arguments) } else { Order::Make(arguments) });
                return self.start(tid, mapping(original, size), Job::Map(size));
            }
        }
        let call = RawCall { args: arguments.args, ..original }.marked(Mark::Allow);
        self.start(tid, call, Job::Make { arguments, is_last, _lease: lease });
    }

    /// Sends the thread into the kernel with `call`.
    fn start(&mut self, tid: u32, call: RawCall, job: Job) {
        let Some(hold) = self.holds.get_mut(&tid) else { return };
        if matches!(hold.phase, Phase::AtEntry) {
            if matches!(job, Job::Install) {
                hold.block_signals();
            }
            let _ = ptrace::set_registers(tid, &hold.registers.entering(&call));
            hold.phase = Phase::Running(job);
        } else {
            hold.block_signals();
            let _ = ptrace::set_registers(tid, &hold.registers.rewound());
            hold.phase = Phase::Entering(call, job);
        }
        self.release(tid, Resume::ToCallStop(0));
    }

    /// Handles a stop at the beginning or the end of a system call.
    pub(super) fn call_stop(&mut self, thread: &Thread) {
        let tid = thread.id();
        let (Some(hold), Some(registers)) = (self.holds.get_mut(&tid), ptrace::registers(tid))
        else {
            return self.release(tid, Resume::Run(0));
        };
        match std::mem::replace(&mut hold.phase, Phase::Idle) {
            Phase::Entering(call, job) => {
                if matches!(job, Job::Make { .. }) {
                    hold.restore_signals();
                }
                let _ = ptrace::set_registers(tid, &registers.entering(&call));
                hold.phase = Phase::Running(job);
                hold.cut_short_if_unwanted();
                self.release(tid, Resume::ToCallStop(0));
            }
            Phase::Running(Job::Make { .. }) if !registers.is_marked() => {
                hold.call.report_last(registers.result());
                self.holds.remove(&tid);
                thread.end_call();
                self.release(tid, Resume::Run(0));
            }
            Phase::Running(job) => {
                hold.restore_signals();
                hold.registers = registers.returning(&hold.original, registers.result());
                self.returned(thread, job, registers.result());
            }
            Phase::AtEntry | Phase::Idle => {}
        }
    }

    fn returned(&mut self, thread: &Thread, job: Job, result: i64) {
        let tid = thread.id();
        let Some(hold) = self.holds.get_mut(&tid) else { return };
        match job {
            Job::Make { arguments, is_last, .. } => {
                let read = |part: &std::ops::Range<usize>| {
                    process::peek(tid, arguments.base + part.start as u64, part.len())
                };
                hold.last_result = Some(result);
                thread.end_call();
                let outputs = arguments.outputs.iter().map(read).collect();
                self.complete(tid, is_last, Made { result, outputs });
            }
            Job::Map(size) => {
                if let Ok(address) = u64::try_from(result) {
                    self.scratch.add(thread.process().id(), address..address + size);
                }
                match hold.deferred.take().filter(|_| !hold.call.has_order()) {
                    Some(Order::Make(arguments)) => self.make(tid, arguments, false, true),
                    Some(Order::Release(arguments)) => self.make(tid, arguments, true, true),
                    _ => self.proceed(tid),
                }
            }
            Job::Install => match thread.take_incoming() {
                // A pause has withdrawn the call before the receiver saw it.
                Some(installer) if restart::is_code(result) => {
                    hold.deferred = Some(Order::Install(installer));
                    self.proceed(tid);
                }
                _ => self.complete(tid, false, result.into()),
            },
            Job::Skip => self.proceed(tid),
        }
    }

    /// Gives the outcome of an order to the guest if it was the last, and otherwise to the handler.
    fn complete(&mut self, tid: u32, is_last: bool, made: Made) {
        if is_last {
            return self.leave(tid, made.result);
        }
        if let Some(hold) = self.holds.get(&tid) {
            hold.call.report(made);
        }
        self.proceed(tid);
    }

    /// Ends the hold, and lets the thread go on as if its call had returned `result`.
    fn leave(&mut self, tid: u32, result: i64) {
        let Some(hold) = self.holds.get_mut(&tid) else { return };
        let (original, restarts) = (hold.original, restart::is_code(result));
        let skipped = RawCall { number: RawCall::SKIP, ..original };
        let is_at_entry = matches!(hold.phase, Phase::AtEntry);
        if is_at_entry && restarts {
            // Only a call that has its number can be restarted, and only one without it is skipped.
            hold.deferred = Some(Order::Return(result));
            return self.start(tid, skipped, Job::Skip);
        }
        let call = if is_at_entry { skipped } else { original };
        let _ = ptrace::set_registers(tid, &hold.registers.returning(&call, result));
        hold.call.thread.note_reply(restarts.then_some(original), restarts);
        hold.call.thread.end_call();
        // A restart code is resolved on the way through signal delivery, and an `EINTR` that the tracker has
        // caused is repaired there. A stop on that way makes sure that the thread takes it.
        if restarts || result == -i64::from(libc::EINTR) && hold.last_result == Some(result) {
            ptrace::interrupt(tid);
        }
        self.holds.remove(&tid);
        self.release(tid, Resume::Run(0));
    }
}

/// The call that maps `size` bytes, made by the same instruction as `original`.
fn mapping(original: RawCall, size: u64) -> RawCall {
    let protection = (libc::PROT_READ | libc::PROT_WRITE) as u64;
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as u64;
    RawCall { number: Syscall::mmap.0, args: [0, size, protection, flags, u64::MAX, 0], ..original }
        .marked(Mark::Allow)
}
