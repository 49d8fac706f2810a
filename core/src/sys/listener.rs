//! The seccomp listener: see seccomp_unotify(2).

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

use super::{check, retry};
use crate::arch::{AUDIT_ARCH, RawCall};
use crate::lock;

const SYNC_WAKE_UP: libc::c_ulong = 1;

/// After this many calls in a row from one thread, no other is taken to be running beside it.
const SERIAL_RUN: u32 = 16;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Notification {
    pub(crate) id: u64,
    pub(crate) tid: u32,
    pub(crate) call: RawCall,
}

/// Reads from a Unix socket into `buffer`, and returns the length and the descriptors that came with it.
pub fn receive_descriptors(
    socket: impl AsRawFd,
    buffer: &mut [u8],
) -> io::Result<(usize, Vec<OwnedFd>)> {
    let (mut data, mut space) = ([IoSliceMut::new(buffer)], nix::cmsg_space!([RawFd; 253]));
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let rights =
        |message| if let ControlMessageOwned::ScmRights(fds) = message { fds } else { Vec::new() };
    // With room for the kernel's maximum, only a full descriptor table cuts the list short.
    let fds =
        message.cmsgs().map_err(|_| io::Error::from_raw_os_error(libc::EMFILE))?.flat_map(rights);
    // SAFETY: the kernel has just installed these descriptors, and nothing else knows them.
    Ok((message.bytes, fds.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).collect()))
}

#[derive(Debug)]
pub(crate) struct Listener {
    fd: OwnedFd,
    /// Whether a signal can withdraw a call that has been received, as it may from someone else's filter.
    is_foreign: bool,
    /// Any open file, where the kernel needs [`await_killable_wait`](Self::await_killable_wait).
    decoy: Option<OwnedFd>,
    /// The call that was last given a descriptor.
    last_installed: Mutex<Option<u64>>,
    is_synchronous: AtomicBool,
    /// The thread that made the latest call, and how many more it must make to complete a [`SERIAL_RUN`].
    last_caller: AtomicU32,
    calls_until_serial: AtomicU32,
}

impl Listener {
    fn new(fd: OwnedFd, is_foreign: bool) -> Self {
        Self {
            fd,
            is_foreign,
            decoy: None,
            last_installed: Mutex::default(),
            is_synchronous: false.into(),
            last_caller: 0.into(),
            calls_until_serial: 0.into(),
        }
    }

    /// Takes the listener that is already queued on `socket`, which must not block.
    pub(crate) fn receive_from(socket: BorrowedFd<'_>) -> io::Result<Self> {
        let fd =
            receive_descriptors(socket, &mut [0])?.1.pop().ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self::new(fd, false))
    }

    /// Makes replies safe on a kernel without [`Feature::ReliableReplies`](crate::Feature::ReliableReplies).
    pub(crate) fn guarding_replies(self) -> io::Result<Self> {
        let decoy = EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?;
        Ok(Self { decoy: Some(decoy.into()), ..self })
    }

    pub(crate) fn foreign(fd: OwnedFd) -> io::Result<Self> {
        let name = std::fs::read_link(format!("/proc/thread-self/fd/{}", fd.as_raw_fd()))?;
        if name.as_os_str() != "anon_inode:seccomp notify" {
            return Err(io::Error::other("the descriptor is no seccomp listener"));
        }
        Ok(Self::new(fd, true))
    }

    /// Puts the calling thread under a filter that allows everything, to see if a listener comes.
    pub(crate) fn try_on_this_thread(flags: libc::c_ulong) -> io::Result<Self> {
        let mut allow = libc::sock_filter {
            code: libc::BPF_RET as u16,
            jt: 0,
            jf: 0,
            k: libc::SECCOMP_RET_ALLOW,
        };
        let program = libc::sock_fprog { len: 1, filter: &raw mut allow };
        let flags = flags | libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
        nix::sys::prctl::set_no_new_privs()?;
        // SAFETY: `program` and the instruction that it points to outlive the call.
        let fd = check(unsafe {
            libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program)
        })?;
        // SAFETY: with NEW_LISTENER the result is a new descriptor.
        Ok(Self::new(unsafe { OwnedFd::from_raw_fd(fd as RawFd) }, false))
    }

    /// Whether the kernel knows these filter flags. It checks them before it reads the program.
    pub(crate) fn knows_flags(flags: libc::c_ulong) -> bool {
        let flags = flags | libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
        // SAFETY: a null program makes the call fail before it has any effect.
        let result = check(unsafe {
            libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, 0usize)
        });
        result.is_err_and(|error| error.raw_os_error() == Some(libc::EFAULT))
    }

    /// Asks the kernel to run guest and supervisor on one CPU in turn, which makes a round trip about
    /// ten times faster. Returns whether it agreed.
    pub(crate) fn wake_synchronously(&self) -> bool {
        let agrees = self.set_flags(SYNC_WAKE_UP);
        self.is_synchronous.store(agrees, Relaxed);
        agrees
    }

    fn set_flags(&self, flags: libc::c_ulong) -> bool {
        // SAFETY: this request takes its flags by value.
        unsafe { libc::ioctl(self.fd.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS, flags) == 0 }
    }

    /// Only the receiving thread calls this.
    fn note_caller(&self, tid: u32) {
        let is_another = ![0, tid].contains(&self.last_caller.swap(tid, Relaxed));
        let left = if is_another {
            SERIAL_RUN
        } else {
            self.calls_until_serial.load(Relaxed).saturating_sub(1)
        };
        self.calls_until_serial.store(left, Relaxed);
    }

    fn request<T>(&self, request: libc::Ioctl, argument: &mut T) -> io::Result<i64> {
        // SAFETY: each caller in this file pairs the request with the struct that it is defined on.
        check(unsafe { libc::ioctl(self.fd.as_raw_fd(), request, std::ptr::from_mut(argument)) })
    }

    /// Blocks until a call arrives. `ENOENT` means that one was withdrawn, or that no guest is left.
    pub(crate) fn receive(&self) -> io::Result<Notification> {
        let data = libc::seccomp_data { nr: 0, arch: 0, instruction_pointer: 0, args: [0; 6] };
        let mut raw = libc::seccomp_notif { id: 0, pid: 0, flags: 0, data };
        self.request(libc::SECCOMP_IOCTL_NOTIF_RECV, &mut raw)?;
        // Someone else's filter may send calls of another ABI, whose numbers mean something else.
        let call = RawCall {
            number: if raw.data.arch == AUDIT_ARCH { raw.data.nr as u32 } else { u32::MAX },
            args: raw.data.args,
            instruction: raw.data.instruction_pointer,
        };
        self.note_caller(raw.pid);
        Ok(Notification { id: raw.id, tid: raw.pid, call })
    }

    /// Whether every process under the filter has ended.
    pub(crate) fn is_deserted(&self) -> bool {
        let mut fds = [PollFd::new(self.fd.as_fd(), PollFlags::POLLIN)];
        poll(&mut fds, PollTimeout::ZERO).is_ok()
            && fds[0].revents().is_some_and(|r| r.contains(PollFlags::POLLHUP))
    }

    pub(crate) fn wait_until_deserted(&self) {
        while poll(&mut [PollFd::new(self.fd.as_fd(), PollFlags::empty())], PollTimeout::NONE)
            == Err(nix::Error::EINTR)
        {}
    }

    pub(crate) fn is_waiting(&self, mut id: u64) -> bool {
        retry(|| self.request(libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &mut id)).is_ok()
    }

    /// Ends the call with `result` in the return register, or with `None` lets the kernel run it.
    pub(crate) fn reply(&self, id: u64, result: Option<i64>) -> io::Result<()> {
        // Installing a descriptor has woken the thread already. Under a foreign filter, it was the reply too.
        if *lock(&self.last_installed) == Some(id) {
            return if self.is_foreign { Ok(()) } else { self.send(id, result) };
        }
        // A call that is left to the kernel has had no effect yet, so it may as well start again.
        if let (Some(decoy), Some(_)) = (&self.decoy, result) {
            self.await_killable_wait(id, decoy.as_fd());
        }
        self.send(id, result)
    }

    /// Returns once only a kill can end the thread's wait.
    ///
    /// A thread starts to wait in a way that any signal ends, and changes that when it first wakes. An older
    /// kernel discards a reply that comes between a signal and that change, and the call would be made twice.
    /// A request to install a descriptor wakes the thread and waits for it. This one asks for a number above
    /// any limit, so it fails and installs nothing.
    fn await_killable_wait(&self, id: u64, decoy: BorrowedFd<'_>) {
        let mut request = libc::seccomp_notif_addfd {
            id,
            flags: libc::SECCOMP_ADDFD_FLAG_SETFD as u32,
            srcfd: decoy.as_raw_fd() as u32,
            newfd: i32::MAX as u32,
            newfd_flags: 0,
        };
        let _ = retry(|| self.request(libc::SECCOMP_IOCTL_NOTIF_ADDFD, &mut request));
    }

    fn send(&self, id: u64, result: Option<i64>) -> io::Result<()> {
        let flags =
            if result.is_none() { libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32 } else { 0 };
        let mut response =
            libc::seccomp_notif_resp { id, val: result.unwrap_or(0), error: 0, flags };
        // A synchronous reply moves the guest to this CPU. That would pile parallel guests up here while other CPUs
        // idle, so for them the scheduler chooses.
        let is_parallel =
            self.is_synchronous.load(Relaxed) && self.calls_until_serial.load(Relaxed) > 0;
        if is_parallel {
            self.set_flags(0);
        }
        let sent = retry(|| self.request(libc::SECCOMP_IOCTL_NOTIF_SEND, &mut response));
        if is_parallel {
            self.set_flags(SYNC_WAKE_UP);
        }
        sent.map(drop)
    }

    /// Installs `fd` in the guest, and returns its number there. The call still needs its reply.
    ///
    /// `SECCOMP_ADDFD_FLAG_SEND` would make that one step, but it wakes the guest on another CPU, which
    /// takes three times as long. Two steps are as safe, because only a kill ends a received call
    /// under our own filter. They also let our copy be closed before the guest runs, which may close its
    /// own and expect a lock to be free, or a file to be no longer busy.
    pub(crate) fn install(
        &self,
        id: u64,
        fd: BorrowedFd<'_>,
        close_on_exec: bool,
    ) -> io::Result<i64> {
        let mut request = libc::seccomp_notif_addfd {
            id,
            flags: if self.is_foreign { libc::SECCOMP_ADDFD_FLAG_SEND as u32 } else { 0 },
            srcfd: fd.as_raw_fd() as u32,
            newfd: 0,
            newfd_flags: if close_on_exec { libc::O_CLOEXEC as u32 } else { 0 },
        };
        let number = retry(|| self.request(libc::SECCOMP_IOCTL_NOTIF_ADDFD, &mut request))?;
        *lock(&self.last_installed) = Some(id);
        Ok(number)
    }
}
