//! Signalling, measuring and reaching into other processes.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::uio::{RemoteIoVec, process_vm_readv};

use super::{check, retry};

pub(crate) fn signal(pid: u32, signal: i32) -> io::Result<()> {
    // SAFETY: the call takes integers only. Real pids are positive, so this names one process.
    check(unsafe { libc::kill(pid as i32, signal) }).map(drop)
}

pub(crate) fn signal_group(leader: u32, signal: i32) -> io::Result<()> {
    // SAFETY: the call takes integers only.
    check(unsafe { libc::killpg(leader as i32, signal) }).map(drop)
}

/// Forks a program that has one thread, and gives the child `variable`. Returns the child's id, or `None` in
/// the child. The parent need not wait for it.
#[doc(hidden)]
pub fn fork_alone(variable: (&str, &str)) -> io::Result<Option<u32>> {
    // The kernel refuses this to a process that shares its signal handlers, and otherwise does nothing.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_SIGHAND).map_err(|error| match error {
        nix::Error::EINVAL => io::Error::other("only a program with one thread can be cloned"),
        error => error.into(),
    })?;
    // SAFETY: there is no other thread, whose locks the child could inherit or that could read the environment.
    unsafe {
        libc::signal(libc::SIGCHLD, libc::SIG_IGN);
        let pid = check(libc::fork())? as u32;
        if pid == 0 {
            libc::signal(libc::SIGCHLD, libc::SIG_DFL);
            std::env::set_var(variable.0, variable.1);
        }
        Ok((pid != 0).then_some(pid))
    }
}

pub(crate) fn signal_thread(pid: u32, tid: u32, signal: i32) -> io::Result<()> {
    // SAFETY: the call takes integers only.
    check(unsafe { libc::syscall(libc::SYS_tgkill, pid, tid, signal) }).map(drop)
}

/// The CPU time of all of a process's threads, without its children. A zombie still has it.
pub(crate) fn cpu_time(pid: u32) -> Option<Duration> {
    const CPUCLOCK_SCHED: i32 = 2;
    let clock = nix::time::ClockId::from_raw(!(pid as i32) << 3 | CPUCLOCK_SCHED);
    clock.now().ok().map(Duration::from)
}

/// Returns a process's soft and hard limit, after which it sets them to `new`.
pub(crate) fn limits(pid: u32, resource: u32, new: Option<[u64; 2]>) -> io::Result<[u64; 2]> {
    let mut old = [0; 2];
    let new = new.as_ref().map_or(std::ptr::null(), |new| new.as_ptr());
    // SAFETY: two 64-bit numbers are a `struct rlimit64`, and both arrays outlive the call.
    check(unsafe { libc::syscall(libc::SYS_prlimit64, pid, resource, new, old.as_mut_ptr()) })?;
    Ok(old)
}

/// Up to `length` bytes of the task's memory.
pub(crate) fn peek(tid: u32, address: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    let remote = [RemoteIoVec { base: address as usize, len: length }];
    let read = process_vm_readv(
        nix::unistd::Pid::from_raw(tid as i32),
        &mut [IoSliceMut::new(&mut bytes)],
        &remote,
    );
    bytes.truncate(read.unwrap_or(0));
    bytes
}

/// Stores `bytes` in the task's memory, and returns whether all of them could be.
pub(crate) fn poke(tid: u32, address: u64, bytes: &[u8]) -> bool {
    let remote = [RemoteIoVec { base: address as usize, len: bytes.len() }];
    let pid = nix::unistd::Pid::from_raw(tid as i32);
    nix::sys::uio::process_vm_writev(pid, &[io::IoSlice::new(bytes)], &remote) == Ok(bytes.len())
}

pub(crate) fn random_u64() -> io::Result<u64> {
    let mut bytes = [0; 8];
    // SAFETY: the buffer is as long as stated, and so short a request is never cut short.
    retry(|| check(unsafe { libc::getrandom(bytes.as_mut_ptr().cast(), bytes.len(), 0) } as i64))?;
    Ok(u64::from_ne_bytes(bytes))
}

fn owned(result: libc::c_long) -> io::Result<OwnedFd> {
    // SAFETY: both callers pass the result of a call that returns a new descriptor.
    check(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as RawFd) })
}

/// A pidfd for a process, or with `thread` for any thread (Linux 6.9).
pub(crate) fn pidfd(id: u32, thread: bool) -> io::Result<OwnedFd> {
    // SAFETY: the call takes integers only.
    owned(unsafe {
        libc::syscall(libc::SYS_pidfd_open, id, if thread { libc::PIDFD_THREAD } else { 0 })
    })
}

pub(crate) fn signal_by_pidfd(pidfd: BorrowedFd<'_>, signal: i32) -> io::Result<()> {
    // SAFETY: with no siginfo, the call takes integers only.
    check(unsafe {
        libc::syscall(libc::SYS_pidfd_send_signal, pidfd.as_raw_fd(), signal, 0usize, 0)
    })
    .map(drop)
}

/// Whether every thread of the process `pid` has ended. False if the kernel will not say.
pub(crate) fn has_ended(pid: u32) -> bool {
    match pidfd(pid, false) {
        Ok(fd) => {
            poll(&mut [PollFd::new(fd.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
        }
        Err(error) => error.raw_os_error() == Some(libc::ESRCH),
    }
}

/// A number that no other process has had since the boot: the inode of its pidfd, from Linux 6.9 on.
pub(crate) fn identity(pid: u32) -> Option<u64> {
    Some(nix::sys::stat::fstat(pidfd(pid, false).ok()?).ok()?.st_ino)
}

/// A duplicate of another task's descriptor.
pub(crate) fn copy_descriptor(pidfd: BorrowedFd<'_>, fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the call takes integers only.
    owned(unsafe { libc::syscall(libc::SYS_pidfd_getfd, pidfd.as_raw_fd(), fd, 0) })
}

/// Whether `fd` is open in this process.
pub(crate) fn is_open(fd: RawFd) -> bool {
    // SAFETY: F_GETFD changes nothing, whatever the number.
    unsafe { libc::fcntl(fd, libc::F_GETFD) != -1 }
}

/// What two tasks may have in common.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Resource {
    Memory = 1,
    Descriptors = 2,
    /// The current folder and the umask.
    Folders = 3,
}

/// Whether two tasks share `resource`, as kcmp(2) sees it.
pub(crate) fn share(a: u32, b: u32, resource: Resource) -> io::Result<bool> {
    // SAFETY: these comparisons take integers only.
    check(unsafe { libc::syscall(libc::SYS_kcmp, a, b, resource as i32, 0usize, 0usize) })
        .map(|order| order == 0)
}

/// Which way to translate the id of a task in a PID namespace. Each value is a request of ioctl_nsfs(2).
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Direction {
    ToHost = 0x8004_b706,
    ToGuest = 0x8004_b708,
}

pub(crate) fn translate_id(
    namespace: BorrowedFd<'_>,
    direction: Direction,
    id: u32,
) -> io::Result<u32> {
    // SAFETY: both requests take the id by value.
    check(unsafe {
        libc::ioctl(namespace.as_raw_fd(), direction as libc::c_ulong, libc::c_ulong::from(id))
    })
    .map(|id| id as u32)
}

pub(crate) fn is_pid_namespace(namespace: BorrowedFd<'_>) -> bool {
    const NS_GET_NSTYPE: libc::c_ulong = 0xb703;
    // SAFETY: the request takes no argument.
    unsafe { libc::ioctl(namespace.as_raw_fd(), NS_GET_NSTYPE) == libc::CLONE_NEWPID }
}

/// Whether two descriptors of a process share an offset, as after `dup`.
pub(crate) fn is_same_file(pid: u32, a: RawFd, b: RawFd) -> io::Result<bool> {
    const KCMP_FILE: i32 = 0;
    // SAFETY: this comparison takes integers only.
    check(unsafe { libc::syscall(libc::SYS_kcmp, pid, pid, KCMP_FILE, a as usize, b as usize) })
        .map(|order| order == 0)
}

/// The address and length that a thread gave to set_robust_list(2).
pub(crate) fn robust_list(tid: u32) -> io::Result<[u64; 2]> {
    let (mut head, mut length) = (0u64, 0u64);
    // SAFETY: the call stores one word through each pointer, and both outlive it.
    check(unsafe {
        libc::syscall(libc::SYS_get_robust_list, tid, &raw mut head, &raw mut length)
    })?;
    Ok([head, length])
}
