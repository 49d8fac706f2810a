//! Answering a call with a descriptor.
//!
//! `SECCOMP_IOCTL_NOTIF_ADDFD` ignores `SYNC_WAKE_UP`. Left alone, it wakes the guest on an idle CPU, and the
//! guest wakes the supervisor in turn, which takes longer than all the rest of a brokered open.

use std::io;
use std::os::fd::OwnedFd;

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

use crate::Call;
use crate::sys::listener::Listener;

/// Installs `fd` in the guest, and ends `call` with its number there.
///
/// Under our own filter only a kill ends a received call, so the two can be separate steps. The guest then
/// runs only when it has its own affinity again, and when our copy no longer holds a lock or keeps a file busy.
pub(super) fn hand_over(
    listener: &Listener,
    call: &Call,
    fd: OwnedFd,
    close_on_exec: bool,
) -> io::Result<i64> {
    if listener.is_foreign() {
        return listener.install(call.id(), fd, close_on_exec, true);
    }
    let tid = Pid::from_raw(call.thread().id() as i32);
    // Another thread could read the affinity meanwhile, and size a pool by it.
    let own = call.process().is_single_threaded().then(|| keep_here(tid)).flatten();
    let installed = listener.install(call.id(), fd, close_on_exec, false);
    if let Some(own) = own.filter(|_| installed.is_ok() || call.verify().is_ok()) {
        let _ = sched_setaffinity(tid, &own);
    }
    let number = installed?;
    listener.reply(call.id(), Some(number)).map(|()| number)
}

/// Confines `tid` to this CPU if it may run here and elsewhere, and returns its own affinity.
fn keep_here(tid: Pid) -> Option<CpuSet> {
    let (own, cpu, mut here) = (sched_getaffinity(tid).ok()?, sched_getcpu().ok()?, CpuSet::new());
    here.set(cpu).ok()?;
    (own != here && own.is_set(cpu).ok()? && sched_setaffinity(tid, &here).is_ok()).then_some(own)
}
