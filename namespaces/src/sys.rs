//! The helper process, init, and calls that rustix lacks. All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use rustix::process::{PidfdFlags, WaitOptions};

const STACK_WORDS: usize = 8192;

/// A helper that has ended. It is reaped on drop, and until then `/proc` knows it.
pub(crate) struct Ended(i32);

impl Ended {
    pub(crate) fn pid(&self) -> i32 {
        self.0
    }
}

impl Drop for Ended {
    fn drop(&mut self) {
        // SAFETY: a null status is allowed.
        while unsafe { libc::waitpid(self.0, std::ptr::null_mut(), libc::__WCLONE) } < 0
            && io::Error::last_os_error().kind() == io::ErrorKind::Interrupted
        {}
    }
}

/// Runs `work` in a process that shares our memory and descriptors, while this thread is suspended.
///
/// The process can be killed at any point, so `work` must not allocate or take a lock. Its end sends
/// no signal, which hides it from a wait for "any child".
pub(crate) fn in_helper<T>(
    clone_flags: i32,
    work: impl Fn() -> Result<T, Errno>,
) -> io::Result<(T, Ended)> {
    let (result, ended) = run_on(&mut Box::new_uninit_slice(STACK_WORDS), clone_flags, work)?;
    Ok((result.ok_or_else(|| io::Error::other("the helper process was killed"))??, ended))
}

/// Like [`in_helper`], for use in one.
pub(crate) fn in_inner_helper<T>(work: impl Fn() -> Result<T, Errno>) -> Result<T, Errno> {
    let mut stack = [MaybeUninit::uninit(); STACK_WORDS / 4];
    run_on(&mut stack, 0, work)?.0.unwrap_or(Err(Errno::INTR))
}

fn check(result: impl Into<i64>) -> Result<i32, Errno> {
    match result.into() {
        ..0 => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
        value => Ok(value as i32),
    }
}

/// The result is `None` if the helper was killed.
fn run_on<T>(
    stack: &mut [MaybeUninit<u128>],
    clone_flags: i32,
    work: impl Fn() -> T,
) -> Result<(Option<T>, Ended), Errno> {
    extern "C" fn main(job: *mut c_void) -> i32 {
        // SAFETY: `job` is the reference below, whose owner is suspended until this process has ended.
        unsafe { (*job.cast::<&mut dyn FnMut()>())() };
        0
    }
    let mut result = None;
    let mut job: &mut dyn FnMut() = &mut || result = Some(work());
    let flags = clone_flags | libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_FILES;
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each set is filled before it is read. The stack is aligned and the helper's alone, and
    // `CLONE_VFORK` keeps it, `job` and this thread's local storage untouched until the helper has
    // ended. With all signals blocked, none of our handlers can run in it.
    let started = unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        let pid =
            libc::clone(main, stack.as_mut_ptr_range().end.cast(), flags, (&raw mut job).cast());
        let started = check(pid).map(Ended);
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), std::ptr::null_mut());
        started
    };
    Ok((result, started?))
}

/// The first process of a PID namespace. It shares our memory, so that it costs the same in any program.
#[derive(Debug)]
pub(crate) struct Reaper {
    /// 0 until it has started.
    pid: AtomicI32,
    /// Becomes readable when this program has ended.
    program: OwnedFd,
    /// A signalfd, which is readable for a process while that has a `SIGCHLD` pending.
    children: OwnedFd,
    stack: Box<[MaybeUninit<u128>]>,
}

impl Reaper {
    pub(crate) fn new() -> io::Result<Self> {
        let program = rustix::process::pidfd_open(rustix::process::getpid(), PidfdFlags::empty())?;
        let mut set = MaybeUninit::uninit();
        // SAFETY: the set is filled before it is read, and the result is a new descriptor.
        let children = unsafe {
            libc::sigemptyset(set.as_mut_ptr());
            libc::sigaddset(set.as_mut_ptr(), libc::SIGCHLD);
            let flags = libc::SFD_CLOEXEC | libc::SFD_NONBLOCK;
            OwnedFd::from_raw_fd(check(libc::signalfd(-1, set.as_ptr(), flags))?)
        };
        Ok(Self { pid: 0.into(), program, children, stack: Box::new_uninit_slice(STACK_WORDS / 4) })
    }

    /// Starts it in a new namespace, as a child of the program. Call it once, in a helper.
    pub(crate) fn start(&self) -> Result<(), Errno> {
        extern "C" fn main(both: *mut c_void) -> i32 {
            let fds = [(both.addr() >> 32) as u32, both.addr() as u32];
            let (low, high) = (fds[0].min(fds[1]), fds[0].max(fds[1]));
            // SAFETY: this process has its own descriptors and signal actions, and `fds` stay open. It
            // shares thread-local storage with a running thread, but these calls cannot fail and so leave
            // `errno` alone, and rustix does not use it.
            let [program, children] = unsafe {
                // If the signal were ignored, the kernel would reap orphans and forget their CPU time.
                libc::signal(libc::SIGCHLD, libc::SIG_DFL);
                for (first, end) in [(0, low), (low + 1, high), (high + 1, u32::MAX)] {
                    if first < end {
                        libc::syscall(libc::SYS_close_range, first, end - 1, 0);
                    }
                }
                fds.map(|fd| BorrowedFd::borrow_raw(fd as i32))
            };
            loop {
                let _ = rustix::io::read(children, &mut [0; size_of::<libc::signalfd_siginfo>()]);
                while let Ok(Some(_)) = rustix::process::wait(WaitOptions::NOHANG) {}
                let mut ready = [&program, &children].map(|fd| PollFd::new(fd, PollFlags::IN));
                let polled = rustix::event::poll(&mut ready, None);
                if polled.is_err_and(|errno| errno != Errno::INTR) || !ready[0].revents().is_empty()
                {
                    return 0;
                }
            }
        }
        unshare(libc::CLONE_NEWPID)?;
        let flags = libc::CLONE_VM | libc::CLONE_PARENT | libc::CLONE_PARENT_SETTID;
        let [program, children] = [&self.program, &self.children].map(|fd| fd.as_raw_fd() as usize);
        let both = std::ptr::without_provenance_mut(program << 32 | children);
        // SAFETY: the stack is aligned, nothing else uses it, and `drop` frees it only after the process
        // has ended. The process inherits the helper's mask, which blocks all signals.
        check(unsafe {
            let top = self.stack.as_ptr_range().end.cast_mut().cast();
            libc::clone(main, top, flags, both, self.pid.as_ptr())
        })
        .map(drop)
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        if let Some(pid) = rustix::process::Pid::from_raw(self.pid.load(SeqCst)) {
            // It is our unreaped child, so the id is still its own.
            match rustix::process::kill_process(pid, rustix::process::Signal::KILL) {
                Ok(()) => drop(Ended(pid.as_raw_nonzero().get())),
                // A confined thread may not signal it. Then it lasts as long as the program.
                Err(_) => std::mem::forget(std::mem::take(&mut self.stack)),
            }
        }
    }
}

/// Call it in a helper only.
pub(crate) fn unshare(namespace: i32) -> Result<(), Errno> {
    // SAFETY: a namespace's flag changes nothing that Rust relies on.
    check(unsafe { libc::unshare(namespace) }).map(drop)
}

/// Sets the `MOUNT_ATTR_*` flags `limits` on the top of `tree`, and on the rest if `is_recursive`.
pub(crate) fn restrict_mounts(
    tree: BorrowedFd<'_>,
    limits: u32,
    is_recursive: bool,
) -> Result<(), Errno> {
    change_mounts(tree, [u64::from(limits), 0, libc::MS_PRIVATE, 0], is_recursive)
}

/// Makes `mount`, which is in no file tree yet, show its owners as the user namespace `ids` maps them.
pub(crate) fn map_owners(mount: BorrowedFd<'_>, ids: BorrowedFd<'_>) -> Result<(), Errno> {
    let set = rustix::mount::MountAttrFlags::MOUNT_ATTR_IDMAP.bits();
    change_mounts(mount, [set.into(), 0, 0, ids.as_raw_fd() as u64], false)
}

/// `change` is a `struct mount_attr`: what to set, what to clear, propagation, and a user namespace.
fn change_mounts(tree: BorrowedFd<'_>, change: [u64; 4], is_recursive: bool) -> Result<(), Errno> {
    let flags = libc::AT_EMPTY_PATH | if is_recursive { libc::AT_RECURSIVE } else { 0 };
    // SAFETY: the path and `change` live through the call, and the size is that of `change`.
    check(unsafe {
        let size = size_of_val(&change);
        libc::syscall(
            libc::SYS_mount_setattr,
            tree.as_raw_fd(),
            c"".as_ptr(),
            flags,
            change.as_ptr(),
            size,
        )
    })
    .map(drop)
}

/// The kernel refuses this for a mount that was read-only outside the user namespace.
pub(crate) fn make_writable(top: BorrowedFd<'_>) -> Result<(), Errno> {
    let clear = rustix::mount::MountAttrFlags::MOUNT_ATTR_RDONLY.bits();
    change_mounts(top, [0, clear.into(), 0, 0], false)
}

pub(crate) fn raise_loopback() -> Result<(), Errno> {
    let socket = rustix::net::socket_with(
        AddressFamily::INET,
        SocketType::DGRAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    // `struct ifreq`: a name of 16 bytes, and then the flags.
    let mut request = [0u8; size_of::<libc::ifreq>()];
    request[..2].copy_from_slice(b"lo");
    request[16..18].copy_from_slice(&(libc::IFF_UP as i16).to_ne_bytes());
    // SAFETY: the kernel reads one `ifreq`, which `request` is.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS, request.as_ptr()) })
        .map(drop)
}
