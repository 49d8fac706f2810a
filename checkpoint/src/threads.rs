//! Saving and restoring the state of one thread.

use std::io;

use sbx_core::{Registered, Syscall as S, procfs};
use serde::{Deserialize, Serialize};

use crate::refuse;
use crate::tracee::Tracee;
use crate::x86_64::{Registers, Vectors};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SavedThread {
    registers: Registers,
    vectors: Vectors,
    name: [u64; 2],
    signal_mask: u64,
    pending: u64,
    /// A `stack_t`.
    signal_stack: [u64; 3],
    rseq: [u64; 3],
    robust_list: [u64; 2],
    tid_address: u64,
}

/// The signals in the mask `key` of a status file.
pub(crate) fn pending(status: &str, key: &str) -> io::Result<u64> {
    let mask = procfs::field(status, key).and_then(|mask| u64::from_str_radix(mask, 16).ok());
    match mask.ok_or(io::ErrorKind::InvalidData)? {
        mask if mask >> 31 != 0 => refuse("it has real-time signals queued"),
        mask => Ok(mask),
    }
}

pub(crate) fn signals_in(mask: u64) -> impl Iterator<Item = i32> {
    (1..32).filter(move |signal| mask >> (signal - 1) & 1 != 0)
}

/// Refuses a thread that cannot be saved. Any other thread is prepared for injected calls.
pub(crate) fn prepare(tracee: &Tracee<'_>) -> io::Result<()> {
    let (frozen, thread) = (tracee.frozen, &tracee.thread);
    let filters = |status: &str| procfs::field(status, "Seccomp_filters")?.parse::<u32>().ok();
    let ours = filters(&std::fs::read_to_string("/proc/thread-self/status")?);
    if filters(&tracee.text("status")?) > ours.map(|count| count + 1) {
        return refuse("it has a seccomp filter of its own");
    }
    if tracee
        .text(&format!("task/{}/children", thread.id()))
        .is_ok_and(|children| !children.is_empty())
    {
        return refuse("it has a child process that it has not waited for");
    }
    if thread.id() != thread.process().id() && !frozen.shares_files(thread)? {
        return refuse(format!(
            "thread {} has descriptors or a current folder of its own",
            thread.id()
        ));
    }
    // The kernel knows the owner of such a mutex by its thread id, which a restore changes.
    let [head, _] = frozen.registered(thread)?.robust_list;
    if head != 0 && tracee.read(head).is_ok_and(|[first]| first != head) {
        return refuse("it holds a robust mutex");
    }
    // The kernel would abort a restartable sequence now, but forgets to once the thread has run elsewhere.
    let (mut registers, [area, ..]) =
        (Registers::of(frozen, thread)?, frozen.registered(thread)?.rseq);
    if let Ok([_, section]) = tracee.read(area)
        && let Ok([_, start, length, abort]) = tracee.read(section)
        && registers.instruction().wrapping_sub(start) < length
    {
        *registers.instruction() = abort;
        registers.load(frozen, thread)?;
    }
    Ok(())
}

impl SavedThread {
    pub(crate) fn of(tracee: &Tracee<'_>) -> io::Result<Self> {
        let (frozen, thread, scratch) = (tracee.frozen, &tracee.thread, tracee.scratch);
        let Registered { signal_mask, rseq, robust_list, continued, .. } =
            frozen.registered(thread)?;
        let mut registers = Registers::of(frozen, thread)?;
        registers.begin_wait_anew(continued);
        let [tid_address] = tracee.ask(S::prctl, &[libc::PR_GET_TID_ADDRESS as u64, scratch])?;
        Ok(Self {
            registers,
            vectors: Vectors::of(frozen, thread)?,
            name: tracee.ask(S::prctl, &[libc::PR_GET_NAME as u64, scratch])?,
            signal_mask,
            pending: pending(&tracee.text("status")?, "SigPnd")?,
            signal_stack: tracee.ask(S::sigaltstack, &[0, scratch])?,
            rseq,
            robust_list,
            tid_address,
        })
    }

    pub(crate) fn restore(&self, tracee: &Tracee<'_>) -> io::Result<()> {
        let (frozen, thread) = (tracee.frozen, &tracee.thread);
        tracee.call(S::prctl, &[libc::PR_SET_NAME as u64, tracee.put_words(&self.name)?])?;
        let [base, flags, size] = self.signal_stack;
        // Whether the thread is on that stack follows from its registers.
        tracee.call(
            S::sigaltstack,
            &[tracee.put_words(&[base, flags & !(libc::SS_ONSTACK as u64), size])?],
        )?;
        tracee.call(S::set_tid_address, &[self.tid_address])?;
        if self.robust_list[0] != 0 {
            tracee.call(S::set_robust_list, &self.robust_list)?;
        }
        if let [area @ 1..=u64::MAX, length, signature] = self.rseq {
            tracee.call(S::rseq, &[area, length, 0, signature])?;
        }
        self.vectors.load(frozen, thread)?;
        self.registers.load(frozen, thread)?;
        frozen.set_signal_mask(thread, self.signal_mask)?;
        signals_in(self.pending).try_for_each(|signal| thread.signal(signal))
    }
}

/// Starts a thread beside `tracee`'s. It is frozen before its first instruction.
pub(crate) fn spawn<'a>(tracee: &Tracee<'a>) -> io::Result<Tracee<'a>> {
    use libc::{CLONE_FILES, CLONE_FS, CLONE_SIGHAND, CLONE_SYSVSEM, CLONE_THREAD, CLONE_VM};
    let known = tracee.frozen.sandbox().threads();
    let flags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM;
    tracee.call(S::clone, &[flags as u64])?;
    // The call's result is an id in the guest's namespace, which need not be ours.
    let known: std::collections::HashSet<_> = known.iter().map(sbx_core::Thread::id).collect();
    match tracee.frozen.sandbox().threads().into_iter().find(|thread| !known.contains(&thread.id()))
    {
        Some(thread) => Ok(Tracee { thread, ..tracee.clone() }),
        None => refuse("a new thread has vanished"),
    }
}
