//! One intercepted call.

use std::any::Any;
use std::fmt;
use std::os::fd::{BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::memory::{FakeMemory, Snapshot};
use super::waiting::SignalWait;
use super::{Emulation, Error, Failure, Result};
use crate::arch::RawCall;
use crate::args::{Decode, FromRegister};
use crate::sys::listener::{Listener, Notification};
use crate::{Control, Errno, Process, Syscall, Thread, Ticket, lock};

/// Where calls come from.
#[derive(Debug, Clone)]
pub(crate) enum Source {
    Kernel(Arc<Listener>),
    Fake(Arc<FakeMemory>),
}

/// A system call that a guest's thread is waiting in.
pub struct Call(pub(super) Arc<Inner>);

pub(super) struct Inner {
    notification: Notification,
    thread: Thread,
    serial: u64,
    received: Instant,
    control: Control,
    pub(super) source: Source,
    pub(super) snapshot: Mutex<Snapshot>,
    /// Whether the current handler has looked at anything but registers.
    looked: AtomicBool,
    handler: AtomicUsize,
    pub(super) signals: SignalWait,
    leftovers: Mutex<Leftovers>,
}

type Values = Vec<Arc<dyn Any + Send + Sync>>;

/// What handlers leave for those after them.
#[derive(Default)]
struct Leftovers {
    shared: Values,
    pinned: Values,
    emulation: Option<(usize, Emulation)>,
}

impl Call {
    /// Makes a call, in `spare`'s allocation if nothing else still holds that.
    pub(crate) fn new(
        spare: Option<Self>,
        notification: Notification,
        source: &Source,
        control: &Control,
    ) -> Self {
        let thread = control.thread(notification.tid);
        let (serial, received) = (thread.begin_call(), Instant::now());
        if let Some(mut call) = spare
            && let Some(inner) = Arc::get_mut(&mut call.0)
        {
            (inner.notification, inner.thread, inner.serial, inner.received) =
                (notification, thread, serial, received);
            inner.signals = SignalWait::default();
            lock(&inner.snapshot).clear();
            return call;
        }
        Self(Arc::new(Inner {
            notification,
            thread,
            serial,
            received,
            control: control.clone(),
            source: source.clone(),
            snapshot: Mutex::default(),
            looked: false.into(),
            handler: 0.into(),
            signals: SignalWait::default(),
            leftovers: Mutex::default(),
        }))
    }

    /// Which call it is.
    pub fn syscall(&self) -> Syscall {
        Syscall(self.raw().number)
    }

    /// Argument `index`, from 0 to 5, as a `T`.
    ///
    /// # Panics
    /// If `index` is above 5.
    pub fn arg<T: FromRegister>(&self, index: usize) -> T {
        T::from_register(self.raw().args[index])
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
        self.raw().instruction
    }

    /// The calling thread.
    pub fn thread(&self) -> &Thread {
        &self.0.thread
    }

    /// The calling process, which holds the handlers' per-process state.
    pub fn process(&self) -> &Process {
        self.0.thread.process()
    }

    /// The sandbox that the call comes from.
    pub fn sandbox(&self) -> &Control {
        &self.0.control
    }

    /// A way to learn later that the kernel is done with this call.
    pub fn ticket(&self) -> Ticket {
        Ticket::new(self.0.thread.clone(), self.0.serial, self.0.control.clone())
    }

    /// Asks for an [`Executed`](crate::Event::Executed) at each later exec of the calling process, and of the
    /// children that it has from now on.
    pub fn report_execs(&self) {
        if self.process().begin_reporting_execs() {
            // The tracker can change what a task reports only at a stop.
            self.0.control.interrupt([self.process().id()]);
        }
    }

    /// Records a denial of `subject` for the report, and gives `errno` as an error to return.
    pub fn deny(&self, errno: Errno, subject: impl AsRef<[u8]>) -> Error {
        self.denier()(errno, subject.as_ref());
        errno.into()
    }

    /// A function that records denials as [`deny`](Self::deny) does, for a task that outlives the call.
    pub fn denier(&self) -> impl Fn(Errno, &[u8]) + Send + Sync + use<> {
        let (control, handler, call) =
            (self.0.control.clone(), self.0.handler.load(Relaxed), self.syscall());
        move |errno, subject| control.record_denial(Some(handler), call, subject, errno)
    }

    /// A duplicate of the guest's descriptor `fd`. It keeps its meaning whatever the guest does with
    /// the number. Ask for [`Feature::DescriptorCopies`](crate::Feature::DescriptorCopies) to use it.
    pub fn descriptor(&self, fd: RawFd) -> Result<OwnedFd> {
        self.note_look();
        let copy = match &self.0.source {
            Source::Kernel(_) => self.0.control.copy_descriptor(&self.0.thread, fd),
            Source::Fake(fake) => fake.descriptor(fd),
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

    /// Gives the guest a duplicate of `fd` and returns its number, with which the call must be answered.
    /// Unlike [`Answer::Descriptor`](crate::Answer::Descriptor), this leaves closing `fd` to the caller.
    #[doc(hidden)]
    pub fn install(&self, fd: BorrowedFd<'_>, close_on_exec: bool) -> Result<i64, Errno> {
        match &self.0.source {
            Source::Kernel(listener) => listener.add_descriptor(self.id(), fd, close_on_exec, 0),
            Source::Fake(fake) => fd.try_clone_to_owned().map(|copy| fake.install(copy).into()),
        }
        .map_err(Errno::of)
    }

    /// This call's one `T`, which `make` makes for the first handler that asks. With it, handlers that
    /// know nothing of each other judge the same values. It counts as a look at guest memory, and lasts
    /// through [`answered`](crate::Handler::answered).
    pub fn shared<T: Any + Send + Sync>(&self, make: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        self.keep(|leftovers| &mut leftovers.shared, make)
    }

    /// Like [`shared`](Self::shared), for a `T` that holds descriptors. It is dropped before the guest is
    /// answered, so that a file or a port is free as soon as the guest closes it.
    pub fn pinned<T: Any + Send + Sync>(&self, make: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        self.keep(|leftovers| &mut leftovers.pinned, make)
    }

    fn keep<T: Any + Send + Sync>(
        &self,
        place: fn(&mut Leftovers) -> &mut Values,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<Arc<T>> {
        self.note_look();
        if let Some(made) =
            place(&mut lock(&self.0.leftovers)).iter().find_map(|any| any.clone().downcast().ok())
        {
            return Ok(made);
        }
        let made = Arc::new(make()?);
        place(&mut lock(&self.0.leftovers)).push(made.clone());
        Ok(made)
    }

    pub(crate) fn defer(&self, handler: usize, emulation: Emulation) {
        lock(&self.0.leftovers).emulation = Some((handler, emulation));
    }

    pub(crate) fn take_deferred(&self) -> Option<(usize, Emulation)> {
        lock(&self.0.leftovers).emulation.take()
    }

    /// Closes what handlers have pinned.
    pub(crate) fn unpin(&self) {
        let mut leftovers = lock(&self.0.leftovers);
        leftovers.emulation = None;
        leftovers.pinned.clear();
    }

    /// Drops all that handlers have left.
    pub(crate) fn release(&self) {
        self.unpin();
        lock(&self.0.leftovers).shared.clear();
    }

    /// Fails if the guest no longer waits for this call. Its id may have been reused by then, so
    /// check *after* taking anything from `/proc/TID`. The methods of `Call` check for themselves.
    pub fn verify(&self) -> Result<()> {
        let waiting = match &self.0.source {
            Source::Kernel(listener) => listener.is_waiting(self.id()),
            Source::Fake(_) => self.0.thread.is_in_call(self.0.serial),
        };
        if waiting { Ok(()) } else { Err(Error(Failure::Abandoned)) }
    }

    pub(super) fn note_look(&self) {
        self.0.looked.store(true, Relaxed);
    }

    pub(crate) fn has_looked(&self) -> bool {
        self.0.looked.load(Relaxed)
    }

    pub(crate) fn hand_to(&self, handler: usize) {
        self.0.looked.store(false, Relaxed);
        self.0.handler.store(handler, Relaxed);
    }

    pub(crate) fn share(&self) -> Self {
        Self(self.0.clone())
    }

    pub(crate) fn id(&self) -> u64 {
        self.0.notification.id
    }

    pub(crate) fn raw(&self) -> &RawCall {
        &self.0.notification.call
    }

    pub(crate) fn source(&self) -> &Source {
        &self.0.source
    }

    pub(crate) fn received(&self) -> Instant {
        self.0.received
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{:x?} in thread {}", self.syscall(), self.raw().args, self.thread().id())
    }
}
