//! Drives handlers with made-up calls and memory, with no guest and no filter.
//!
//! Calls take the supervisor's own route: interests, stages, rewriting, the race check, deadlines and the default
//! syscall policy all apply. [`Kit::kernel`] stands in for the kernel. The broker works on real files, from the
//! folder that [`Kit::set_current_dir`] gives. [`Handler`] has an example.

use std::os::fd::{OwnedFd, RawFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::arch::RawCall;
use crate::control::{Control, Denial, Ending, Mode, Origin, Process};
use crate::filter::SyscallPolicy;
use crate::handler::{
    AnyHandler, Call, Conclusion, Entry, Event, FakeKernel, Handler, Result, Source, Verdict,
};
use crate::lock;
use crate::reactor::Reactor;
use crate::supervisor::{Router, answer};
use crate::sys::listener::Notification;
use crate::syscall::Syscall;

/// A made-up sandbox around some handlers. All of its processes share one memory.
///
/// Its methods panic on misuse, as befits a test. Use it from plain `#[test]` functions: it brings its
/// own tokio runtime.
pub struct Kit {
    router: Arc<Router>,
    control: Control,
    memory: Arc<FakeKernel>,
    reactor: Reactor,
    monitor: Option<JoinHandle<()>>,
    next_id: AtomicU32,
}

impl Kit {
    /// The id of the first process. Made-up ids are above any that the kernel gives out.
    pub const FIRST: u32 = 5_000_000;

    /// A sandbox with one handler and one process.
    pub fn new(handler: impl Handler) -> Self {
        Self::with_handlers([AnyHandler::new("handler", handler)])
    }

    /// A sandbox with these handlers, in this order within each stage.
    pub fn with_handlers(handlers: impl IntoIterator<Item = AnyHandler>) -> Self {
        let rulings = SyscallPolicy::default().rulings();
        let router = Arc::new(Router::new(handlers.into_iter().collect(), rulings, false));
        let control = Control::new(Mode::Fake, router.names());
        control.0.first.pid.store(Self::FIRST, SeqCst);
        control.add_process(Self::FIRST, None, &[]);
        let mut reactor = Reactor::new().expect("a tokio runtime");
        reactor.run("sbx-testkit").expect("a thread");
        let monitored = control.clone();
        let kit = Self {
            router,
            monitor: Some(std::thread::spawn(move || monitored.run_monitor(&[], false))),
            control,
            memory: Arc::default(),
            reactor,
            next_id: (Self::FIRST + 1).into(),
        };
        kit.exec(Self::FIRST);
        kit
    }

    /// Says what the kernel does with a call that reaches it, and so what [`Call::inject`] returns. `make` sees the
    /// arguments as they were rewritten, and can write to guest memory. The call's verdict is then its result.
    ///
    /// Until this is called, such a call has the verdict [`Verdict::Continued`], or `ENOSYS` if it was injected.
    ///
    /// ```
    /// use sbx_core::{Answer, Call, Handler, Interests, Result, Stage, Syscall, Verdict, testkit::Kit};
    ///
    /// struct OneByte;
    ///
    /// impl Handler for OneByte {
    ///     fn interests(&self) -> Interests {
    ///         Interests::new().stage(Stage::Rewrite).call(Syscall::write)
    ///     }
    ///
    ///     async fn call(&self, call: &Call) -> Result<Answer> {
    ///         call.set_arg(2, call.arg::<usize>(2).min(1))?;
    ///         Ok(Answer::Pass)
    ///     }
    /// }
    ///
    /// let kit = Kit::new(OneByte);
    /// kit.kernel(|call| Ok(call.arg(2)));
    /// assert_eq!(kit.call(Syscall::write, [1, kit.bytes("hello"), 5]), Verdict::Value(1));
    /// ```
    pub fn kernel(&self, make: impl Fn(&Call) -> Result<i64> + Send + Sync + 'static) {
        *lock(&self.memory.behaviour) = Some(Arc::new(make));
    }

    /// Sets the folder that the guest's relative paths start from. At first it is the test's own.
    pub fn set_current_dir(&self, folder: impl AsRef<Path>) {
        let folder = std::fs::File::open(folder).expect("a folder that can be opened");
        *lock(&self.memory.folder) = Some(folder.into());
    }

    /// Puts `bytes` in guest memory, and returns their address.
    pub fn bytes(&self, bytes: impl AsRef<[u8]>) -> u64 {
        self.memory.map(bytes.as_ref())
    }

    /// Puts `text` and a NUL in guest memory, and returns their address.
    pub fn string(&self, text: impl AsRef<[u8]>) -> u64 {
        self.bytes([text.as_ref(), &[0]].concat())
    }

    /// Puts a vector of strings in guest memory, such as `argv`, and returns its address.
    pub fn strings(&self, strings: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u64 {
        let (mut text, mut offsets) = (Vec::new(), Vec::new());
        for string in strings {
            offsets.push(text.len() as u64);
            text.extend(string.as_ref().iter().chain(&[0]));
        }
        let start = self.bytes(text);
        let pointers = offsets.into_iter().map(|offset| start + offset).chain([0]);
        self.bytes(pointers.flat_map(u64::to_ne_bytes).collect::<Vec<_>>())
    }

    /// What guest memory holds at `address`.
    pub fn read(&self, address: u64, length: usize) -> Vec<u8> {
        self.memory
            .access(address, length, |memory| memory.to_vec())
            .expect("an address from `bytes` or `string`")
    }

    /// Changes guest memory, as a racing thread would.
    pub fn write(&self, address: u64, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        let write = |memory: &mut [u8]| memory.copy_from_slice(bytes);
        self.memory
            .access(address, bytes.len(), write)
            .expect("an address from `bytes` or `string`");
    }

    /// Gives the guest a descriptor, and returns its number.
    pub fn install(&self, fd: impl Into<OwnedFd>) -> u64 {
        self.memory.install(fd.into()) as u64
    }

    /// A duplicate of the guest's descriptor `number`, such as one that a handler answered with.
    pub fn descriptor(&self, number: i64) -> OwnedFd {
        self.memory.descriptor(number as RawFd).expect("a descriptor of the guest's")
    }

    /// Makes a call from the first process, and waits for its verdict. Missing arguments are zero.
    pub fn call<const N: usize>(&self, call: Syscall, args: [u64; N]) -> Verdict {
        self.start(Self::FIRST, call, args).wait()
    }

    /// Makes the `execve` that starts a command, with its path, arguments and environment.
    pub fn first_exec(&self, args: [u64; 3]) -> Verdict {
        let thread = self.control.thread(Self::FIRST);
        thread.set_origin(Origin::Launch);
        let verdict = self.call(Syscall::execve, args);
        thread.set_origin(Origin::Guest);
        verdict
    }

    /// Makes a call from the thread `tid`, and does not wait for a handler that waits.
    pub fn start<const N: usize>(&self, tid: u32, call: Syscall, args: [u64; N]) -> Pending {
        const { assert!(N <= 6, "a system call has six arguments at most") };
        assert!(self.control.contains(tid), "no thread {tid}");
        let args = std::array::from_fn(|index| args.get(index).copied().unwrap_or(0));
        let notification =
            Notification { id: 0, tid, call: RawCall { number: call.0, args, instruction: 0 } };
        let source = Source::Fake(self.memory.clone());
        let call = Call::new(None, notification, &source, &self.control, &self.router);
        if let Some((handler, index)) = self.router.substitution(call.original()) {
            Entry::offer(&call, index, |entry| {
                handler.event(&self.control, &Event::Entering { entry })
            });
        }
        let (sender, verdict) = std::sync::mpsc::channel();
        let pending = Pending { call: call.for_handler(0), verdict };
        let _context = self.reactor.handle().enter();
        let mut answering = Box::pin(answer(self.router.clone(), call));
        match answering.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(conclusion) => drop(sender.send(verdict_for_guest(conclusion))),
            Poll::Pending => {
                tokio::spawn(async move { sender.send(verdict_for_guest(answering.await)) });
            }
        }
        pending
    }

    /// Has the thread `tid` make a process, and returns its id.
    pub fn fork(&self, tid: u32) -> u32 {
        self.make(tid, |id, parent| {
            self.control.add_process(id, Some(parent), &self.router.handlers)
        })
    }

    /// Has the thread `tid` make a thread, and returns its id.
    pub fn spawn_thread(&self, tid: u32) -> u32 {
        self.make(tid, |id, process| self.control.add_thread(id, process))
    }

    fn make(&self, tid: u32, add: impl FnOnce(u32, &Process)) -> u32 {
        let (maker, id) = (self.control.thread(tid), self.next_id.fetch_add(1, SeqCst));
        add(id, maker.process());
        maker.end_call();
        id
    }

    /// Has the process `pid` execute a program.
    pub fn exec(&self, pid: u32) {
        let thread = self.control.thread(pid);
        self.control.announce(
            &self.router.handlers,
            &Event::Executed {
                process: thread.process(),
                sandbox: &self.control,
                stopped: &crate::Stopped::new(&thread),
            },
        );
    }

    /// Ends a thread, or a process by its first thread. A call that it waits in is abandoned.
    pub fn exit(&self, tid: u32) {
        self.control.remove_task(tid, 0, &self.router.handlers);
    }

    /// Runs each handler's periodic work once, and returns the shortest delay asked for.
    pub fn watch(&self) -> Option<Duration> {
        self.router.handlers.iter().filter_map(|handler| handler.watch(&self.control)).min()
    }

    /// The sandbox, as handlers see it.
    pub fn sandbox(&self) -> &Control {
        &self.control
    }

    /// The denials so far.
    pub fn denials(&self) -> Vec<Denial> {
        lock(&self.control.0.denials).list()
    }

    /// Why the sandbox was ended, if it was.
    pub fn ending(&self) -> Option<Ending> {
        lock(&self.control.0.end.cause).clone()
    }
}

/// The verdict, with the kernel's result in it if that is known.
fn verdict_for_guest(conclusion: Conclusion) -> Verdict {
    match (conclusion.verdict, conclusion.result()) {
        (Verdict::Continued, Some(result)) => result.map_or_else(Verdict::Errno, Verdict::Value),
        (Verdict::Continued, None) if conclusion.raw.is_some() => Verdict::Interrupted,
        (verdict, _) => verdict,
    }
}

impl Drop for Kit {
    fn drop(&mut self) {
        self.control.0.monitor.finish();
        let _ = self.monitor.take().map(JoinHandle::join);
    }
}

impl std::fmt::Debug for Kit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Kit").field(&self.router.handlers).finish()
    }
}

/// A made-up call that may not have been answered yet.
#[derive(Debug)]
pub struct Pending {
    call: Call,
    verdict: std::sync::mpsc::Receiver<Verdict>,
}

impl Pending {
    /// Waits for the verdict.
    pub fn wait(self) -> Verdict {
        self.verdict.recv().unwrap_or(Verdict::Abandoned)
    }

    /// Signals the guest's thread until the call ends, for a handler that awaits [`Call::signalled`].
    pub fn interrupt(self) -> Verdict {
        loop {
            self.call.announce_signal();
            match self.verdict.recv_timeout(Duration::from_millis(1)) {
                Err(std::sync::mpsc::RecvTimeoutError::Timeout) => {}
                verdict => return verdict.unwrap_or(Verdict::Abandoned),
            }
        }
    }
}
