//! Getting one of our own threads out of a blocking system call.
//!
//! Neither `waitid` nor a blocking `open` has a descriptor to poll, so only a signal will do. The
//! engine takes the highest real-time signal that the program has left at its default.

use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use crate::lock;

extern "C" fn do_nothing(_: libc::c_int) {}

/// The signal, or `None` if the program uses all of them.
pub(crate) fn signal() -> Option<i32> {
    static SIGNAL: OnceLock<Option<i32>> = OnceLock::new();
    // The very highest is left alone because Valgrind reserves it.
    *SIGNAL.get_or_init(|| (libc::SIGRTMIN()..libc::SIGRTMAX()).rev().find(|signal| claim(*signal)))
}

fn claim(signal: i32) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, both pointers are to live locals, and a handler that
    // does nothing is async-signal-safe.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        if libc::sigaction(signal, std::ptr::null(), &mut action) != 0
            || action.sa_sigaction != libc::SIG_DFL
        {
            return false;
        }
        action.sa_sigaction = do_nothing as extern "C" fn(libc::c_int) as usize;
        action.sa_flags = libc::SA_ONSTACK;
        libc::sigaction(signal, &action, std::ptr::null_mut()) == 0
    }
}

/// Blocks every signal that the program may want in this thread, and in the threads that it starts.
pub(crate) fn shield_this_thread() {
    // SAFETY: all zeroes is a valid set and a valid `sigaction`, and all outlive the calls.
    unsafe {
        let (mut set, mut child): (libc::sigset_t, libc::sigaction) = std::mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, std::ptr::null(), &mut set);
        libc::sigaction(libc::SIGCHLD, std::ptr::null(), &mut child);
        // Each ptrace stop sends the tracker a SIGCHLD. The kernel drops it if nobody wants it, but not while
        // the tracker blocks it: it would then wake another thread for nothing.
        let is_unwanted =
            child.sa_sigaction == libc::SIG_DFL && libc::sigismember(&set, libc::SIGCHLD) == 0;
        libc::sigfillset(&mut set);
        if is_unwanted {
            libc::sigdelset(&mut set, libc::SIGCHLD);
        }
        // Faults stay deliverable, for the sake of Rust's stack overflow message.
        for open in signal().into_iter().chain([libc::SIGSEGV, libc::SIGBUS]) {
            libc::sigdelset(&mut set, open);
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, &set, std::ptr::null_mut());
    }
}

/// A place where one thread blocks and others can interrupt it.
#[derive(Debug, Default)]
pub(crate) struct Sleeper(Mutex<Option<u32>>);

impl Sleeper {
    /// Runs `block`, during which [`interrupt`](Self::interrupt) makes system calls fail with `EINTR`.
    pub(crate) fn sleep<T>(&self, block: impl FnOnce() -> T) -> T {
        struct Awake<'a>(&'a Sleeper);
        impl Drop for Awake<'_> {
            fn drop(&mut self) {
                *lock(&self.0.0) = None;
            }
        }
        thread_local!(static TID: u32 = nix::unistd::gettid().as_raw() as u32);
        *lock(&self.0) = Some(TID.with(|tid| *tid));
        let _awake = Awake(self);
        block()
    }

    /// Signals the sleeper once, and returns whether there was one. The signal is lost on a thread
    /// that has not reached its system call yet, so callers repeat it.
    pub(crate) fn interrupt(&self) -> bool {
        let sleeper = lock(&self.0);
        if let (Some(tid), Some(signal)) = (*sleeper, signal()) {
            // The lock keeps the thread from leaving, so the id cannot have been reused.
            let _ = super::process::signal_thread(std::process::id(), tid, signal);
        }
        sleeper.is_some()
    }

    /// Interrupts the sleeper until it is awake or `is_wanted` turns false. The first signal nearly always
    /// works, and the shortest nap is longer than that takes, so this yields for a moment before it naps.
    pub(crate) fn wake_while(&self, is_wanted: impl Fn() -> bool) {
        if !self.interrupt() {
            return;
        }
        let began = Instant::now();
        while is_wanted() && began.elapsed() < Duration::from_micros(200) {
            std::thread::yield_now();
        }
        repeat_while(|| is_wanted() && self.interrupt());
    }
}

/// Calls `nudge`, with naps in between, until it returns false or about a second has passed.
pub(crate) fn repeat_while(nudge: impl Fn() -> bool) {
    for attempt in 0..1000 {
        if !nudge() {
            return;
        }
        std::thread::sleep(Duration::from_micros(if attempt < 10 { 50 } else { 1000 }));
    }
}
