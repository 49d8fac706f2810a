//! One intercepted call.

use std::any::Any;
use std::fmt;
use std::os::fd::{OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Instant;

use super::memory::Snapshot;
use super::progress::Progress;
use super::rewrite::Placed;
use super::waiting::SignalWait;
use super::{Error, Failure, FakeKernel, Pipeline, Result};
use crate::arch::RawCall;
use crate::args::{Decode, FromRegister};
use crate::control::{Control, HeldCall, Origin, Process, Thread, Ticket};
use crate::errno::Errno;
use crate::filter::{Test, all_hold};
use crate::lock;
use crate::sys::listener::{Listener, Notification};
use crate::syscall::Syscall;

/// How a call reached the supervisor.
#[derive(Debug, Clone)]
pub(crate) enum Source {
    Listener(Arc<Listener>),
    /// Its thread is in a ptrace stop.
    Tracker,
    Fake(Arc<FakeKernel>),
}

/// A system call that a guest's thread is waiting in.
pub struct Call {
    pub(super) inner: Arc<Inner>,
    /// The position of the handler that this handle was given to.
    pub(super) handler: usize,
}

pub(super) struct Inner {
    notification: Notification,
    origin: Origin,
    thread: Thread,
    /// The thread's count of calls when the kernel or an emulation was last about to make this one.
    serial: AtomicU64,
    received: Instant,
    control: Control,
    pub(super) source: Source,
    pub(super) pipeline: Weak<dyn Pipeline>,
    /// The arguments as they are now, after any rewriting.
    args: [AtomicU64; 6],
    pub(super) placed: Mutex<Placed>,
    pub(super) snapshot: Mutex<Snapshot>,
    /// Whether the current handler has looked at anything but registers.
    pub(super) looked: AtomicBool,
    pub(super) signals: SignalWait,
    pub(super) progress: Mutex<Progress>,
    /// Set once the tracker holds the thread, which then no longer waits on the listener.
    pub(super) held: OnceLock<Arc<HeldCall>>,
}

impl Call {
    /// Makes a call, in `spare`'s allocation if nothing else still holds that. A spare must have had the
    /// same source.
    pub(crate) fn new<P: Pipeline>(
        spare: Option<Self>,
        notification: Notification,
        source: &Source,
        control: &Control,
        pipeline: &Arc<P>,
    ) -> Self {
        let thread = control.thread(notification.tid);
        let origin = thread.origin();
        let (serial, received) = (thread.begin_call().into(), Instant::now());
        let args = notification.call.args.map(AtomicU64::new);
        if let Some(mut call) = spare
            && let Some(inner) = Arc::get_mut(&mut call.inner)
        {
            (inner.notification, inner.origin, inner.args) = (notification, origin, args);
            (inner.thread, inner.serial, inner.received) = (thread, serial, received);
            (inner.signals, inner.placed, inner.held) = Default::default();
            lock(&inner.snapshot).clear();
            return call;
        }
        let inner = Inner {
            notification,
            origin,
            thread,
            serial,
            received,
            control: control.clone(),
            source: source.clone(),
            pipeline: Arc::<P>::downgrade(pipeline),
            args,
            placed: Mutex::default(),
            snapshot: Mutex::default(),
            looked: false.into(),
            signals: SignalWait::default(),
            progress: Mutex::default(),
            held: OnceLock::new(),
        };
        Self { inner: Arc::new(inner), handler: 0 }
    }

    /// Which call it is.
    pub fn syscall(&self) -> Syscall {
        Syscall(self.original().number)
    }

    /// Argument `index`, from 0 to 5, as a `T`.
    ///
    /// # Panics
    /// If `index` is above 5.
    pub fn arg<T: FromRegister>(&self, index: usize) -> T {
        T::from_register(self.inner.args[index].load(Relaxed))
    }

    /// The arguments as one of the structs in [`args`](crate::args). It is a failure of the handler to
    /// ask for the wrong one.
    pub fn args<T: Decode>(&self) -> Result<T> {
        T::decode(self).ok_or_else(|| {
            Error::failure(format!("{} is no {}", self.syscall(), std::any::type_name::<T>()))
        })
    }

    /// The address of the instruction after the one that made the call.
    pub fn instruction_pointer(&self) -> u64 {
        self.original().instruction
    }

    /// The calling thread, which holds the handlers' per-thread state.
    pub fn thread(&self) -> &Thread {
        &self.inner.thread
    }

    /// The calling process, which holds the handlers' per-process state.
    pub fn process(&self) -> &Process {
        self.inner.thread.process()
    }

    /// The sandbox that the call comes from.
    pub fn sandbox(&self) -> &Control {
        &self.inner.control
    }

    /// Whether this is the `execve` that starts a command. See
    /// [`Interests::first_exec`](crate::Interests::first_exec).
    pub fn is_first_exec(&self) -> bool {
        self.inner.origin == Origin::Launch
    }

    /// A way to learn later that the kernel is done with this call.
    pub fn ticket(&self) -> Ticket {
        Ticket::new(self.thread().clone(), self.inner.serial.load(Relaxed), self.sandbox().clone())
    }

    /// Asks for an [`Executed`](crate::Event::Executed) at each later exec of the calling process, and of the
    /// children that it has from now on. In a sandbox that is not [fully tracked](Control::is_fully_tracked),
    /// this also keeps them traced, and so keeps their state.
    pub fn report_execs(&self) {
        if self.process().begin_reporting_execs() {
            self.sandbox().keep_state(self.process());
            // The tracker can change what a task reports only at a stop.
            self.sandbox().interrupt([self.process().id()]);
        }
    }

    /// Records a denial of `subject` for the report, and gives `errno` as an error to return.
    pub fn deny(&self, errno: Errno, subject: impl AsRef<[u8]>) -> Error {
        self.denier()(errno, subject.as_ref());
        errno.into()
    }

    /// A function that records denials as [`deny`](Self::deny) does, for a task that outlives the call.
    pub fn denier(&self) -> impl Fn(Errno, &[u8]) + Send + Sync + use<> {
        let (control, handler, call) = (self.sandbox().clone(), self.handler, self.syscall());
        move |errno, subject| control.record_denial(Some(handler), call, subject, errno)
    }

    /// Like [`deny`](Self::deny), with the `remedy` that `--explain` shows, such as the flag to add. Escape
    /// whatever the guest controls in it.
    pub fn deny_with(
        &self,
        errno: Errno,
        subject: impl AsRef<[u8]>,
        remedy: impl AsRef<str>,
    ) -> Error {
        self.denier_with()(errno, subject.as_ref(), remedy.as_ref());
        errno.into()
    }

    /// Like [`denier`](Self::denier), for denials with a remedy.
    pub fn denier_with(&self) -> impl Fn(Errno, &[u8], &str) + Send + Sync + use<> {
        let (control, handler, call) = (self.sandbox().clone(), self.handler, self.syscall());
        move |errno, subject, remedy| {
            lock(&control.0.denials).record_with(
                (Some(handler), call, errno),
                subject,
                Some(remedy),
            );
        }
    }

    /// A duplicate of the guest's descriptor `fd`. It keeps its meaning whatever the guest does with
    /// the number. Ask for [`Feature::DescriptorCopies`](crate::Feature::DescriptorCopies) to use it.
    pub fn descriptor(&self, fd: RawFd) -> Result<OwnedFd> {
        self.note_look();
        let copy = match self.source() {
            Source::Fake(fake) => fake.descriptor(fd),
            _ => self.sandbox().copy_descriptor(self.thread(), fd),
        };
        self.verify()?;
        copy.map_err(|error| {
            if error.raw_os_error() == Some(libc::EBADF) {
                Errno::EBADF.into()
            } else {
                error.into()
            }
        })
    }

    /// The path of the calling thread's `entry` in `/proc`, such as `cwd` or `fd/3`. In the test kit, this
    /// leads to what stands in for it. [Verify](Self::verify) the call after using it.
    pub fn proc_path(&self, entry: &str) -> String {
        match self.source() {
            Source::Fake(fake) => fake.proc_path(entry),
            _ => format!("/proc/{}/{entry}", self.thread().id()),
        }
    }

    /// What the sandbox's handlers [offer](crate::Interests::offering) of type `T`, each with a handle on this
    /// call that records denials under the name of the handler that offers it.
    pub fn offered<T: Any + Send + Sync>(&self) -> Vec<(Arc<T>, Self)> {
        let Some(pipeline) = self.inner.pipeline.upgrade() else { return Vec::new() };
        let offers = pipeline.handlers().iter().enumerate().flat_map(|(index, handler)| {
            let found =
                handler.interests.offers.iter().filter_map(|any| any.clone().downcast().ok());
            found.map(move |value| (value, self.for_handler(index)))
        });
        offers.collect()
    }

    /// Fails if the guest no longer waits for this call. Its id may have been reused by then, so
    /// check *after* taking anything from `/proc/TID`. The methods of `Call` check for themselves.
    pub fn verify(&self) -> Result<()> {
        let waiting = match (self.inner.held.get(), self.source()) {
            (Some(held), _) => !held.is_over(),
            (None, Source::Listener(listener)) => listener.is_waiting(self.id()),
            (None, _) => self.thread().is_in_call(self.inner.serial.load(Relaxed)),
        };
        if waiting { Ok(()) } else { Err(Error(Failure::Abandoned)) }
    }

    pub(super) fn note_look(&self) {
        self.inner.looked.store(true, Relaxed);
    }

    pub(crate) fn has_looked(&self) -> bool {
        self.inner.looked.load(Relaxed)
    }

    /// Another handle on this call, for the handler at position `handler`.
    pub(crate) fn for_handler(&self, handler: usize) -> Self {
        Self { inner: self.inner.clone(), handler }
    }

    /// Makes the [tickets](Self::ticket) from now on stand for a new attempt at the call.
    pub(super) fn renew_ticket(&self) {
        self.inner.serial.store(self.thread().begin_call(), Relaxed);
    }

    pub(crate) fn id(&self) -> u64 {
        self.inner.notification.id
    }

    /// The call as the guest made it.
    pub(crate) fn original(&self) -> &RawCall {
        &self.inner.notification.call
    }

    /// The call as it is now.
    pub(crate) fn raw(&self) -> RawCall {
        // This runs several times for each call, and `array::map` is not always inlined.
        let mut raw = *self.original();
        for (value, arg) in raw.args.iter_mut().zip(&self.inner.args) {
            *value = arg.load(Relaxed);
        }
        raw
    }

    pub(super) fn load_args(&self, args: [u64; 6]) {
        self.inner.args.iter().zip(args).for_each(|(own, value)| own.store(value, Relaxed));
    }

    pub(crate) fn origin(&self) -> Origin {
        self.inner.origin
    }

    pub(crate) fn source(&self) -> &Source {
        &self.inner.source
    }

    pub(crate) fn received(&self) -> Instant {
        self.inner.received
    }
}

impl Test {
    /// Whether it holds for `call`.
    pub fn holds_for(&self, call: &Call) -> bool {
        all_hold(&[*self], &call.raw().args)
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{:x?} in thread {}", self.syscall(), self.raw().args, self.thread().id())
    }
}
