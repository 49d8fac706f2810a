//! Reading and changing the threads of a sandbox that is held still, from any thread.

use std::io;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Sender, channel};

use super::Tracker;
use super::inject::ended;
use crate::arch::RawCall;
use crate::control::{Control, FreezeJob, Pause, Thread};
use crate::lock;
use crate::sys::process::{self, Resource};
use crate::sys::ptrace;
use crate::syscall::Syscall;

/// A sandbox whose threads are all stopped outside any system call. One that was blocked has the kernel's
/// restart code as its result, and goes back into its call when this is dropped.
///
/// The tracker serves nobody else meanwhile, so do not wait for the sandbox while you hold this.
#[derive(Debug)]
#[doc(hidden)]
pub struct Frozen {
    // It goes first, as ending the pause needs the tracker.
    jobs: Sender<FreezeJob>,
    sandbox: Control,
    _pause: Pause,
}

/// What a thread has told the kernel about itself.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
#[doc(hidden)]
pub struct Registered {
    /// The signals that it blocks.
    pub signal_mask: u64,
    /// The address, length and signature that it gave to rseq(2), or zeroes.
    pub rseq: [u64; 3],
    /// The address and length that it gave to set_robust_list(2).
    pub robust_list: [u64; 2],
    /// Its latest call that went on as `restart_syscall`, and the address after that call's instruction.
    pub continued: Option<(Syscall, u64)>,
}

impl Control {
    /// Pauses the sandbox, and waits until every thread has stopped. It must not be called by a handler.
    #[doc(hidden)]
    pub fn freeze(&self) -> io::Result<Frozen> {
        let (pause, (jobs, for_tracker)) = (self.pause(), channel());
        let untracked = || io::Error::other("the sandbox has ended, or runs without ptrace");
        lock(&self.0.mailbox.freezes).as_mut().ok_or_else(untracked)?.push(for_tracker);
        self.interrupt([]);
        let frozen = Frozen { jobs, sandbox: self.clone(), _pause: pause };
        frozen.run(Tracker::park_all).map(|()| frozen)
    }
}

impl Frozen {
    /// Only the tracker's thread may use ptrace.
    fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Tracker) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (done, result) = channel();
        let _ = self.jobs.send(Box::new(move |tracker| {
            drop(tracker.downcast_mut().map(|tracker| done.send(job(tracker))))
        }));
        result.recv().unwrap_or_else(|_| Err(ended()))
    }

    /// The sandbox.
    pub fn sandbox(&self) -> &Control {
        &self.sandbox
    }

    /// The register set `kind`, such as `NT_PRSTATUS`, as `PTRACE_GETREGSET` gives it.
    pub fn registers(&self, thread: &Thread, kind: u32) -> io::Result<Vec<u8>> {
        let tid = thread.id();
        self.run(move |_| ptrace::register_set(tid, kind))
    }

    /// Loads a register set.
    pub fn set_registers(&self, thread: &Thread, kind: u32, bytes: Vec<u8>) -> io::Result<()> {
        let tid = thread.id();
        self.run(move |_| ptrace::load_register_set(tid, kind, bytes))
    }

    /// What `thread` has told the kernel about itself.
    pub fn registered(&self, thread: &Thread) -> io::Result<Registered> {
        let tid = thread.id();
        self.run(move |tracker| {
            let continued = tracker.repairs.continued.get(&tid);
            Ok(Registered {
                signal_mask: ptrace::signal_mask(tid)?,
                rseq: ptrace::rseq(tid)?,
                robust_list: process::robust_list(tid)?,
                continued: continued.map(|call| (Syscall(call.number), call.instruction)),
            })
        })
    }

    /// Sets the signals that `thread` blocks.
    pub fn set_signal_mask(&self, thread: &Thread, mask: u64) -> io::Result<()> {
        let tid = thread.id();
        self.run(move |_| ptrace::set_signal_mask(tid, mask))
    }

    /// Whether two of `thread`'s descriptors share an offset, as after `dup`.
    pub fn is_same_file(&self, thread: &Thread, a: RawFd, b: RawFd) -> io::Result<bool> {
        process::is_same_file(thread.id(), a, b)
    }

    /// Whether `thread` has the descriptors and the current folder of its process's first thread.
    pub fn shares_files(&self, thread: &Thread) -> io::Result<bool> {
        let shares = |resource| process::share(thread.id(), thread.process().id(), resource);
        Ok(shares(Resource::Descriptors)? && shares(Resource::Folders)?)
    }

    /// Has `thread` make a call by the system call instruction at `at`, and returns the raw result. Its
    /// registers are as before afterwards. Missing arguments are zero.
    ///
    /// A call that `is_judged` meets the handlers and the policy as the guest's own would. Any other is run if
    /// it reaches the supervisor, so a handler's interest in a call is the way past the filter. Landlock
    /// applies to both. Do not make a call that may block for ever, or that starts a process or a program.
    pub fn call(
        &self,
        thread: &Thread,
        at: u64,
        call: Syscall,
        args: &[u64],
        is_judged: bool,
    ) -> io::Result<i64> {
        let args = std::array::from_fn(|index| args.get(index).copied().unwrap_or(0));
        let (thread, call) = (thread.clone(), RawCall { number: call.0, args, instruction: at });
        self.run(move |tracker| tracker.inject(&thread, call, is_judged))
    }

    /// Sends handlers the [`Executed`](crate::Event::Executed) of a [withheld](crate::Launch::withheld) launch.
    pub fn announce_program(&self, thread: &Thread) -> io::Result<()> {
        let thread = thread.clone();
        self.run(move |tracker| {
            tracker.announce_program(&thread);
            Ok(())
        })
    }

    /// Lets a withheld launch run.
    pub fn start(self) {
        if self.sandbox.0.first.is_withheld.swap(false, SeqCst) {
            self.sandbox.0.mailbox.pauses.fetch_sub(1, SeqCst);
        }
    }
}
