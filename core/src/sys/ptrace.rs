//! ptrace(2) and waiting. Only the thread that seized a task may use these on it.

use std::io;
use std::mem::zeroed;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use super::{check, retry};
use crate::arch::Registers;

/// Every wait is limited to this thread's children and tracees, so an embedding program keeps its own.
const OURS: i32 = libc::__WALL | libc::__WNOTHREAD;

/// What `waitid` reported.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Status {
    /// The task has ended, with this `wait` status.
    Ended(i32),
    /// The task is in a ptrace stop. `event` is 0 for the delivery of `signal`.
    Stopped { signal: i32, event: i32 },
    /// Job control has stopped a child that is not traced, with this signal.
    JobStopped(i32),
    /// Job control has continued a child.
    Continued,
}

/// What a process and the children that it has waited for have used.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) cpu_time: Duration,
    /// The largest resident size of any one of them, in bytes.
    pub(crate) peak_resident: u64,
}

/// How to let a stopped task go on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Resume {
    /// Run, delivering this signal, or none for 0.
    Run(i32),
    /// The same, but stop again where a system call begins or ends.
    ToCallStop(i32),
    /// Stay stopped as job control demands, but wake on `SIGCONT`.
    Listen,
}

fn request(request: libc::c_uint, tid: u32, address: usize, data: usize) -> io::Result<()> {
    // SAFETY: callers pass integers, or the address of a live value of the type that the request fills.
    check(unsafe { libc::syscall(libc::SYS_ptrace, request, tid, address, data) }).map(drop)
}

pub(crate) fn seize(tid: u32, options: i32) -> io::Result<()> {
    request(libc::PTRACE_SEIZE, tid, 0, options as usize)
}

/// Like [`interrupt`], and returns whether this thread traces `tid`.
pub(crate) fn try_interrupt(tid: u32) -> bool {
    request(libc::PTRACE_INTERRUPT, tid, 0, 0).is_ok()
}

/// Whether `tid` is in a ptrace stop of this thread's.
pub(crate) fn is_stopped(tid: u32) -> bool {
    event_id(tid).is_some()
}

/// Lets a stopped task go on untraced, and returns whether it could. One that job control has stopped stays so.
pub(crate) fn detach(tid: u32, how: Resume) -> bool {
    let signal = match how {
        Resume::Run(signal) | Resume::ToCallStop(signal) => signal,
        Resume::Listen => 0,
    };
    request(libc::PTRACE_DETACH, tid, 0, signal as usize).is_ok()
}

// The requests below fail only for a task that was killed meanwhile, whose end is reported next.

pub(crate) fn set_options(tid: u32, options: i32) {
    let _ = request(libc::PTRACE_SETOPTIONS, tid, 0, options as usize);
}

pub(crate) fn interrupt(tid: u32) {
    try_interrupt(tid);
}

pub(crate) fn resume(tid: u32, how: Resume) {
    let _ = match how {
        Resume::Run(signal) => request(libc::PTRACE_CONT, tid, 0, signal as usize),
        Resume::ToCallStop(signal) => request(libc::PTRACE_SYSCALL, tid, 0, signal as usize),
        Resume::Listen => request(libc::PTRACE_LISTEN, tid, 0, 0),
    };
}

pub(crate) fn set_result(tid: u32, result: i64) {
    set_register(tid, Registers::RESULT_OFFSET, result as u64);
}

pub(crate) fn set_register(tid: u32, offset: usize, value: u64) {
    let _ = request(libc::PTRACE_POKEUSER, tid, offset, value as usize);
}

pub(crate) fn poke(tid: u32, address: u64, word: u64) -> io::Result<()> {
    request(libc::PTRACE_POKEDATA, tid, address as usize, word as usize)
}

/// The new task's id at a fork, or the thread's former id at an exec.
pub(crate) fn event_id(tid: u32) -> Option<u32> {
    let mut message: libc::c_ulong = 0;
    request(libc::PTRACE_GETEVENTMSG, tid, 0, (&raw mut message).expose_provenance()).ok()?;
    Some(message as u32)
}

pub(crate) fn registers(tid: u32) -> Option<Registers> {
    // SAFETY: the struct holds integers only.
    let mut registers: libc::user_regs_struct = unsafe { zeroed() };
    request(libc::PTRACE_GETREGS, tid, 0, (&raw mut registers).expose_provenance()).ok()?;
    Some(Registers(registers))
}

pub(crate) fn set_registers(tid: u32, registers: &Registers) -> io::Result<()> {
    request(libc::PTRACE_SETREGS, tid, 0, (&raw const registers.0).expose_provenance())
}

/// Moves the register set `kind` to or from `bytes`, and returns its length.
fn transfer(how: libc::c_uint, tid: u32, kind: u32, bytes: &mut [u8]) -> io::Result<usize> {
    let mut vector = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
    request(how, tid, kind as usize, (&raw mut vector).expose_provenance())?;
    Ok(vector.iov_len)
}

pub(crate) fn register_set(tid: u32, kind: u32) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; 1 << 16];
    let length = transfer(libc::PTRACE_GETREGSET, tid, kind, &mut bytes)?;
    bytes.truncate(length);
    Ok(bytes)
}

pub(crate) fn load_register_set(tid: u32, kind: u32, mut bytes: Vec<u8>) -> io::Result<()> {
    transfer(libc::PTRACE_SETREGSET, tid, kind, &mut bytes).map(drop)
}

/// In a call such as `ppoll`, this is the mask that the thread goes back to.
pub(crate) fn signal_mask(tid: u32) -> io::Result<u64> {
    let mut mask = 0u64;
    request(libc::PTRACE_GETSIGMASK, tid, 8, (&raw mut mask).expose_provenance()).map(|()| mask)
}

pub(crate) fn set_signal_mask(tid: u32, mask: u64) -> io::Result<()> {
    request(libc::PTRACE_SETSIGMASK, tid, 8, (&raw const mask).expose_provenance())
}

/// The address, length and signature that the thread gave to rseq(2), or zeroes.
pub(crate) fn rseq(tid: u32) -> io::Result<[u64; 3]> {
    let mut words = [0u64; 3];
    let at = (&raw mut words).expose_provenance();
    request(libc::PTRACE_GET_RSEQ_CONFIGURATION, tid, size_of_val(&words), at)?;
    Ok([words[0], words[1] & 0xffff_ffff, words[1] >> 32])
}

/// Whether the task is in the stop that [`interrupt`] leads to, which lies outside any system call.
pub(crate) fn is_parked(tid: u32) -> bool {
    // A `siginfo_t`, whose third word is its code.
    let mut info = [0i32; 32];
    request(libc::PTRACE_GETSIGINFO, tid, 0, (&raw mut info).expose_provenance()).is_ok()
        && info[2] >> 8 == libc::PTRACE_EVENT_STOP
}

type Report = (u32, Status, Usage);

/// One `waitid` for this thread's children and tracees.
fn wait(which: Option<u32>, flags: i32) -> io::Result<Option<Report>> {
    let (kind, id) = which.map_or((libc::P_ALL, 0), |tid| (libc::P_PID, tid));
    let reaps = flags & libc::WNOWAIT == 0 && flags & libc::WEXITED != 0;
    waitid(kind, id, flags | OURS, reaps)
}

fn waitid(
    kind: libc::idtype_t,
    id: u32,
    flags: i32,
    wants_usage: bool,
) -> io::Result<Option<Report>> {
    // SAFETY: both structs hold integers only, and outlive the call that fills them. Pid and status
    // are the fields that `waitid` sets.
    let (tid, code, status, usage) = unsafe {
        let (mut info, mut usage): (libc::siginfo_t, libc::rusage) = (zeroed(), zeroed());
        let wanted = if wants_usage { &raw mut usage } else { std::ptr::null_mut() };
        check(libc::syscall(libc::SYS_waitid, kind, id, &raw mut info, flags, wanted))?;
        (info.si_pid(), info.si_code, info.si_status(), usage)
    };
    let status = match code {
        libc::CLD_EXITED => Status::Ended(status << 8),
        libc::CLD_KILLED => Status::Ended(status),
        libc::CLD_DUMPED => Status::Ended(status | 0x80),
        libc::CLD_STOPPED => Status::JobStopped(status),
        libc::CLD_CONTINUED => Status::Continued,
        _ => Status::Stopped { signal: status & 0xff, event: status >> 8 },
    };
    let time = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    let usage = Usage {
        cpu_time: time(usage.ru_utime) + time(usage.ru_stime),
        peak_resident: usage.ru_maxrss as u64 * 1024,
    };
    Ok((tid != 0).then_some((tid as u32, status, usage)))
}

/// The next report, which stays pending: an ended task keeps its id until it is reaped.
pub(crate) fn peek(block: bool) -> io::Result<Option<(u32, Status)>> {
    let flags = libc::WEXITED | libc::WSTOPPED | libc::WCONTINUED | libc::WNOWAIT;
    let flags = flags | if block { 0 } else { libc::WNOHANG };
    Ok(wait(None, flags)?.map(|(tid, status, _)| (tid, status)))
}

/// Consumes the report other than an end that `peek` showed. `None` if the task has been killed since.
pub(crate) fn take_stop(tid: u32) -> Option<Status> {
    let flags = libc::WSTOPPED | libc::WCONTINUED | libc::WNOHANG;
    wait(Some(tid), flags).ok()?.map(|(_, status, _)| status)
}

/// Consumes the end that `peek` showed.
pub(crate) fn reap(tid: u32) -> Usage {
    let report = retry(|| wait(Some(tid), libc::WEXITED | libc::WNOHANG));
    report.ok().flatten().map(|(.., usage)| usage).unwrap_or_default()
}

/// Reaps a zombie that another thread of this program traces, and returns whether there was one.
pub(crate) fn reap_for_other_thread(tid: u32) -> bool {
    let flags = libc::WEXITED | libc::WNOHANG | libc::__WALL;
    matches!(waitid(libc::P_PID, tid, flags, false), Ok(Some(_)))
}

/// Waits until a child of any thread of this program has ended, and leaves it to its owner to reap.
pub(crate) fn await_end(pidfd: BorrowedFd<'_>) -> io::Result<Usage> {
    let flags = libc::WEXITED | libc::WNOWAIT | libc::__WALL;
    let report = retry(|| waitid(libc::P_PIDFD, pidfd.as_raw_fd() as u32, flags, true))?;
    Ok(report.map(|(.., usage)| usage).unwrap_or_default())
}

/// Whether `tid` is a tracee of this thread that has not been reaped.
pub(crate) fn is_ours(tid: u32) -> bool {
    wait(Some(tid), libc::WEXITED | libc::WNOWAIT | libc::WNOHANG).is_ok()
}

/// Starts a child, and returns whether this thread may trace it and what `inspect` made of it.
pub(crate) fn try_on_a_child<T>(inspect: impl FnOnce(u32) -> T) -> Option<(bool, T)> {
    // SAFETY: the child makes async-signal-safe calls only, and never returns.
    let child = unsafe {
        match libc::fork() {
            0 => {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong);
                libc::sleep(10);
                libc::_exit(0)
            }
            -1 => return None,
            child => child as u32,
        }
    };
    let permitted = seize(child, libc::PTRACE_O_EXITKILL).is_ok();
    let inspected = inspect(child);
    let _ = super::process::signal(child, libc::SIGKILL);
    while let Ok(Some((_, Status::Stopped { .. }, _))) = retry(|| wait(Some(child), libc::WEXITED))
    {
    }
    Some((permitted, inspected))
}
