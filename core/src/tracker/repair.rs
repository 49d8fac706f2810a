//! Undoing the `EINTR`s that supervision itself causes.
//!
//! There are two kinds. A signal can withdraw an intercepted call before the supervisor has received
//! it, even one that never blocks, like `fork`. And a traced task is woken by pauses and by signals
//! that it ignores, which fails the few waits that the kernel does not restart.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::arch::RawCall;
use crate::arch::restart::{ERESTART_RESTARTBLOCK, ERESTARTNOHAND, ERESTARTNOINTR, ERESTARTSYS};
use crate::args::Plain;
use crate::control::Thread;
use crate::procfs;
use crate::supervisor::Router;
use crate::sys::process::peek;
use crate::sys::ptrace;
use crate::syscall::Syscall as S;

#[derive(Default)]
pub(super) struct Repairs {
    restarted: HashMap<u32, Restarted>,
    /// For each thread, the latest call that went on as `restart_syscall`, which hides its number.
    pub(super) continued: HashMap<u32, RawCall>,
}

/// A timed wait that was restarted, which begins its timeout anew.
struct Restarted {
    call: RawCall,
    timeout: Duration,
    first: Instant,
    last: Instant,
}

impl Repairs {
    pub(super) fn forget(&mut self, tid: u32) {
        self.restarted.remove(&tid);
        self.continued.remove(&tid);
    }

    /// Forgets the threads that have ended untraced. The others are remembered from one pause to the next.
    pub(super) fn retain(&mut self, is_alive: impl Fn(u32) -> bool) {
        self.restarted.retain(|tid, _| is_alive(*tid));
        self.continued.retain(|tid, _| is_alive(*tid));
    }

    /// Corrects the result of the call that `thread` was stopped in, for `signal` or by a pause.
    pub(super) fn apply(&mut self, thread: &Thread, router: &Router, signal: Option<i32>) {
        let Some(registers) = ptrace::registers(thread.id()) else { return };
        let Some(call) = registers.call() else { return };
        let errno = registers.result().wrapping_neg();
        if errno == ERESTART_RESTARTBLOCK && S(call.number) != S::restart_syscall {
            self.continued.insert(thread.id(), call);
        }
        let failed = errno == libc::EINTR.into();
        // A handler ends the wait, as it would unconfined, so the next wait is a new one.
        if (failed || errno == ERESTARTNOHAND && self.restarted.contains_key(&thread.id()))
            && signal.is_some_and(|signal| is_caught(thread.id(), signal))
        {
            return self.forget(thread.id());
        }
        let corrected = match errno {
            ERESTARTSYS if signal.is_some() && router.intercepts(&call) => {
                // Equal registers do not prove that this call started: a loop makes the same call again.
                let started = thread.started() == Some(call)
                    && (thread.swap_interrupted(false) || may_block(thread.id(), &call));
                (!started).then_some(-ERESTARTNOINTR)
            }
            _ if failed => self.resume_wait(thread.id(), call),
            _ => None,
        };
        if let Some(result) = corrected {
            ptrace::set_result(thread.id(), result);
        }
    }

    fn resume_wait(&mut self, tid: u32, call: RawCall) -> Option<i64> {
        let milliseconds =
            |arg: usize| u64::try_from(call.args[arg] as i32).ok().map(Duration::from_millis);
        let timespec = |arg: usize| {
            let [seconds, nanos] = <[u64; 2]>::from_bytes(peek(tid, call.args[arg], 16).get(..16)?);
            Duration::from_secs(seconds).checked_add(Duration::from_nanos(nanos))
        };
        let again = -i64::from(libc::EAGAIN);
        let (timeout, timed_out) = match S(call.number) {
            S::epoll_wait | S::epoll_pwait => (milliseconds(3), 0),
            S::epoll_pwait2 => (timespec(3), 0),
            S::rt_sigtimedwait => (timespec(2), again),
            S::semtimedop => (timespec(3), again),
            S::semop => (None, again),
            _ => return None,
        };
        let Some(timeout) = timeout else { return Some(-ERESTARTNOHAND) };
        let has_passed = self.has_passed(tid, call, timeout, Instant::now());
        Some(if has_passed { timed_out } else { -ERESTARTNOHAND })
    }

    /// Steady wake-ups would keep a timeout from ever passing, so it is enforced from here.
    fn has_passed(&mut self, tid: u32, call: RawCall, timeout: Duration, now: Instant) -> bool {
        // A wait that was left alone for its whole timeout is over, and this is a later one.
        let same = |wait: &Restarted| {
            wait.call == call && wait.timeout == timeout && now - wait.last < timeout
        };
        let first = self.restarted.remove(&tid).filter(same).map_or(now, |wait| wait.first);
        let has_passed = now - first >= timeout;
        if !has_passed {
            self.restarted.insert(tid, Restarted { call, timeout, first, last: now });
        }
        has_passed
    }
}

fn is_caught(tid: u32, signal: i32) -> bool {
    let status = procfs::read(tid, "status").unwrap_or_default();
    procfs::field(&status, "SigCgt")
        .and_then(|mask| u64::from_str_radix(mask, 16).ok())
        .is_some_and(|mask| mask >> (signal - 1) & 1 != 0)
}

/// Whether `call` could have been interrupted in an unconfined program. The guest can mislead this,
/// but only about its own errno.
fn may_block(tid: u32, call: &RawCall) -> bool {
    let [first, second, third, fourth, ..] = call.args;
    match S(call.number) {
        S::open => opening_blocks(tid, libc::AT_FDCWD, first, second as i32),
        S::creat => opening_blocks(tid, libc::AT_FDCWD, first, 0),
        S::openat => opening_blocks(tid, first as i32, second, third as i32),
        S::openat2 => opening_blocks(tid, first as i32, second, 0),
        S::sendto | S::recvfrom | S::sendmmsg | S::recvmmsg => {
            fourth as i32 & libc::MSG_DONTWAIT == 0 && fd_blocks(tid, first)
        }
        S::sendmsg | S::recvmsg => third as i32 & libc::MSG_DONTWAIT == 0 && fd_blocks(tid, first),
        S::read | S::write | S::readv | S::writev | S::preadv2 | S::pwritev2 | S::ioctl => {
            fd_blocks(tid, first)
        }
        S::connect | S::accept | S::accept4 | S::vmsplice | S::tee => fd_blocks(tid, first),
        S::splice => fd_blocks(tid, first) || fd_blocks(tid, third),
        S::sendfile => fd_blocks(tid, first) || fd_blocks(tid, second),
        S::fcntl => matches!(second as i32, libc::F_SETLKW | libc::F_OFD_SETLKW),
        S::flock => second as i32 & (libc::LOCK_NB | libc::LOCK_UN) == 0,
        S::wait4 => third as i32 & libc::WNOHANG == 0,
        S::waitid => fourth as i32 & libc::WNOHANG == 0,
        S::futex => matches!(second as i32 & 0x7f, libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET),
        S::futex_wait | S::futex_waitv | S::mq_timedsend | S::mq_timedreceive => true,
        _ => false,
    }
}

fn is_slow(path: impl AsRef<Path>) -> bool {
    use std::os::unix::fs::MetadataExt;
    /// The major number of /dev/null, /dev/zero and /dev/urandom.
    const MEMORY_DEVICES: u32 = 1;
    std::fs::metadata(path).is_ok_and(|file| {
        let kind = file.file_type();
        !(kind.is_file()
            || kind.is_dir()
            || kind.is_char_device() && libc::major(file.rdev()) == MEMORY_DEVICES)
    })
}

fn fd_blocks(tid: u32, fd: u64) -> bool {
    let info = procfs::read(tid, &format!("fdinfo/{}", fd as i32)).unwrap_or_default();
    let flags = procfs::field(&info, "flags").and_then(|flags| i32::from_str_radix(flags, 8).ok());
    flags.is_none_or(|flags| {
        flags & libc::O_NONBLOCK == 0 && is_slow(format!("/proc/{tid}/fd/{}", fd as i32))
    })
}

fn opening_blocks(tid: u32, dirfd: i32, address: u64, flags: i32) -> bool {
    let bytes = peek(tid, address, libc::PATH_MAX as usize);
    let name = OsStr::from_bytes(bytes.split(|byte| *byte == 0).next().unwrap_or_default());
    let start = if dirfd == libc::AT_FDCWD {
        format!("/proc/{tid}/cwd")
    } else {
        format!("/proc/{tid}/fd/{dirfd}")
    };
    flags & (libc::O_NONBLOCK | libc::O_PATH) == 0 && is_slow(Path::new(&start).join(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether each wake-up, given as its time and the wait's timeout in seconds, ends the wait.
    fn endings<const N: usize>(wakeups: [(u64, u64); N]) -> [bool; N] {
        let (mut repairs, start) = (Repairs::default(), Instant::now());
        wakeups.map(|(time, timeout)| {
            let now = start + Duration::from_secs(time);
            repairs.has_passed(1, RawCall::default(), Duration::from_secs(timeout), now)
        })
    }

    #[test]
    fn steady_wakeups_do_not_hold_off_a_timeout() {
        assert_eq!(endings([(0, 10), (6, 10), (12, 10), (13, 10)]), [false, false, true, false]);
    }

    #[test]
    fn a_later_wait_gets_its_whole_timeout() {
        assert_eq!(endings([(0, 10), (11, 10)]), [false, false]);
        assert_eq!(endings([(0, 10), (3, 7), (6, 4)]), [false; 3]);
    }
}
