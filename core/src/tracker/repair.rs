//! Undoing the `EINTR`s that supervision itself causes.
//!
//! There are two kinds. A signal can withdraw an intercepted call before the supervisor has received
//! it, even one that never blocks, like `fork`. And a traced task is woken by pauses and by signals
//! that it ignores, which fails the few waits that the kernel does not restart.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::IoSliceMut;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::uio::{RemoteIoVec, process_vm_readv};

use crate::arch::RawCall;
use crate::args::Plain;
use crate::supervisor::Router;
use crate::sys::ptrace;
use crate::{Syscall as S, Thread, procfs};

/// Restart, unless a handler without `SA_RESTART` runs.
pub(crate) const ERESTARTSYS: i64 = 512;
/// Restart.
const ERESTARTNOINTR: i64 = 513;
/// Restart, unless a handler runs.
const ERESTARTNOHAND: i64 = 514;

#[derive(Default)]
pub(super) struct Repairs {
    /// Timed waits that were restarted, and when first. A restart begins the timeout anew.
    restarted: HashMap<u32, (RawCall, Instant)>,
}

impl Repairs {
    pub(super) fn forget(&mut self, tid: u32) {
        self.restarted.remove(&tid);
    }

    /// Corrects the result of the call that `thread` was stopped in.
    pub(super) fn apply(&mut self, thread: &Thread, router: &Router, for_signal: bool) {
        let Some(registers) = ptrace::registers(thread.id()) else { return };
        let Some(call) = registers.call() else { return };
        let corrected = match registers.result().wrapping_neg() {
            ERESTARTSYS if for_signal && router.intercepts(&call) => {
                // Equal registers do not prove that this call started: a loop makes the same call again.
                let started = thread.started() == Some(call) && may_block(thread.id(), &call);
                (!started).then_some(-ERESTARTNOINTR)
            }
            errno if errno == libc::EINTR.into() => self.resume_wait(thread.id(), call),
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
        // Steady wake-ups would keep the timeout from ever passing, so it is enforced from here. A
        // record that is too old belongs to an earlier wait with the same arguments.
        let earlier = self
            .restarted
            .remove(&tid)
            .filter(|(earlier, since)| *earlier == call && since.elapsed() / 2 < timeout);
        let since = earlier.map_or_else(Instant::now, |(_, since)| since);
        if since.elapsed() >= timeout {
            return Some(timed_out);
        }
        self.restarted.insert(tid, (call, since));
        Some(-ERESTARTNOHAND)
    }
}

/// Up to `length` bytes of the task's memory.
fn peek(tid: u32, address: u64, length: usize) -> Vec<u8> {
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
