//! What each thread has of its own.

use std::io;

use sbx_core::{Registered, Syscall as S, procfs};
use serde::{Deserialize, Serialize};

use crate::puppet::Puppet;
use crate::refuse;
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

/// Refuses a thread that cannot be saved, and readies any other for calls to be made in it.
pub(crate) fn prepare(puppet: &Puppet<'_>) -> io::Result<()> {
    let (frozen, thread) = (puppet.frozen, &puppet.thread);
    let filters = |status: &str| procfs::field(status, "Seccomp_filters")?.parse::<u32>().ok();
    let ours = filters(&std::fs::read_to_string("/proc/thread-self/status")?);
    if filters(&puppet.text("status")?) > ours.map(|count| count + 1) {
        return refuse("it has a seccomp filter of its own");
    }
    if puppet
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
    if head != 0 && puppet.read(head).is_ok_and(|[first]| first != head) {
        return refuse("it holds a robust mutex");
    }
    // The kernel would abort a restartable sequence now, but forgets to once the thread has run elsewhere.
    let (mut registers, [area, ..]) =
        (Registers::of(frozen, thread)?, frozen.registered(thread)?.rseq);
    if let Ok([_, section]) = puppet.read(area)
        && let Ok([_, start, length, abort]) = puppet.read(section)
        && registers.instruction().wrapping_sub(start) < length
    {
        *registers.instruction() = abort;
        registers.load(frozen, thread)?;
    }
    Ok(())
}

impl SavedThread {
    pub(crate) fn of(puppet: &Puppet<'_>) -> io::Result<Self> {
        let (frozen, thread, scratch) = (puppet.frozen, &puppet.thread, puppet.scratch);
        let Registered { signal_mask, rseq, robust_list, continued, .. } =
            frozen.registered(thread)?;
        let mut registers = Registers::of(frozen, thread)?;
        registers.begin_wait_anew(continued);
        let [tid_address] = puppet.ask(S::prctl, &[libc::PR_GET_TID_ADDRESS as u64, scratch])?;
        Ok(Self {
            registers,
            vectors: Vectors::of(frozen, thread)?,
            name: puppet.ask(S::prctl, &[libc::PR_GET_NAME as u64, scratch])?,
            signal_mask,
            pending: pending(&puppet.text("status")?, "SigPnd")?,
            signal_stack: puppet.ask(S::sigaltstack, &[0, scratch])?,
            rseq,
            robust_list,
            tid_address,
        })
    }

    pub(crate) fn restore(&self, puppet: &Puppet<'_>) -> io::Result<()> {
        let (frozen, thread) = (puppet.frozen, &puppet.thread);
        puppet.call(S::prctl, &[libc::PR_SET_NAME as u64, puppet.put_words(&self.name)?])?;
        let [base, flags, size] = self.signal_stack;
        // Whether the thread is on that stack follows from its registers.
        puppet.call(
            S::sigaltstack,
            &[puppet.put_words(&[base, flags & !(libc::SS_ONSTACK as u64), size])?],
        )?;
        puppet.call(S::set_tid_address, &[self.tid_address])?;
        if self.robust_list[0] != 0 {
            puppet.call(S::set_robust_list, &self.robust_list)?;
        }
        if let [area @ 1..=u64::MAX, length, signature] = self.rseq {
            puppet.call(S::rseq, &[area, length, 0, signature])?;
        }
        self.vectors.load(frozen, thread)?;
        self.registers.load(frozen, thread)?;
        frozen.set_signal_mask(thread, self.signal_mask)?;
        signals_in(self.pending).try_for_each(|signal| thread.signal(signal))
    }
}

/// Starts a thread beside `puppet`'s. It is frozen before its first instruction.
pub(crate) fn spawn<'a>(puppet: &Puppet<'a>) -> io::Result<Puppet<'a>> {
    use libc::{CLONE_FILES, CLONE_FS, CLONE_SIGHAND, CLONE_SYSVSEM, CLONE_THREAD, CLONE_VM};
    let known = puppet.frozen.sandbox().threads();
    let flags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM;
    puppet.call(S::clone, &[flags as u64])?;
    // The call's result is an id in the guest's namespace, which need not be ours.
    let known: std::collections::HashSet<_> = known.iter().map(sbx_core::Thread::id).collect();
    match puppet.frozen.sandbox().threads().into_iter().find(|thread| !known.contains(&thread.id()))
    {
        Some(thread) => Ok(Puppet { thread, ..puppet.clone() }),
        None => refuse("a new thread has vanished"),
    }
}
