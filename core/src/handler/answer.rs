//! What a handler says, and what came of it.

use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::time::Duration;
use std::{fmt, io};

use crate::{Call, Errno};

/// A handler's decision on a call.
#[derive(Debug)]
#[non_exhaustive]
pub enum Answer {
    /// No opinion. After a look at guest memory this counts as a failure of the handler: see
    /// [`PassDespiteRace`](Self::PassDespiteRace).
    Pass,
    /// No opinion, after a look at guest memory or at a guest's descriptor.
    ///
    /// The kernel reads the arguments again, and another thread may have changed them by then. So
    /// this suits a handler that only observes, or one whose refusals the kernel's own rules back up.
    /// To enforce a decision on memory, use [`Emulate`](Self::Emulate).
    PassDespiteRace,
    /// No objection, on condition that the kernel does not read the arguments again. If the other
    /// handlers pass too and the policy allows the call, the [`Emulation`] makes it instead. Of several,
    /// the last is used.
    Emulate(Emulation),
    /// The call returns this value, and the kernel does not run it.
    Value(i64),
    /// The call fails, and the kernel does not run it.
    Errno(Errno),
    /// The guest gets a duplicate of `fd`, whose number the call returns. `O_PATH` is not possible.
    Descriptor {
        /// The open file.
        fd: OwnedFd,
        /// Whether the guest's descriptor is closed at exec.
        close_on_exec: bool,
    },
    /// The whole sandbox is killed.
    Kill,
}

/// Makes a call for the guest, on arguments that were copied or pinned when it was judged.
pub struct Emulation(pub(crate) Box<dyn FnOnce(Call) -> Emulating + Send>);

pub(crate) type Emulating = Pin<Box<dyn Future<Output = Result<Answer>> + Send>>;

impl Emulation {
    /// `make` runs like [`Handler::call`](crate::Handler::call). If it passes, the kernel runs the call.
    pub fn new<F>(make: impl FnOnce(Call) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Answer>> + Send + 'static,
    {
        Self(Box::new(|call| Box::pin(make(call))))
    }
}

impl fmt::Debug for Emulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Emulation")
    }
}

/// The result of a handler and of all that it does with a [`Call`](crate::Call).
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a handler has no [`Answer`].
///
/// An [`Errno`] converts into the guest's own error, such as `EFAULT` for a bad pointer, and the
/// guest gets it. An [`io::Error`] converts into a failure of the handler: the guest gets `EPERM`,
/// and the cause is recorded with the denials.
#[derive(Debug)]
pub struct Error(pub(crate) Failure);

#[derive(Debug)]
pub(crate) enum Failure {
    Guest(Errno),
    Interrupted,
    Abandoned,
    Handler(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    /// A failure of the handler itself.
    pub fn failure(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self(Failure::Handler(cause.into()))
    }

    /// Ends a wait after [`Call::signalled`](crate::Call::signalled). The guest takes its signal, and
    /// then the call restarts or fails with `EINTR`, as `SA_RESTART` says.
    pub fn interrupted() -> Self {
        Self(Failure::Interrupted)
    }

    /// The guest's error, if this is one.
    pub fn errno(&self) -> Option<Errno> {
        match self.0 {
            Failure::Guest(errno) => Some(errno),
            _ => None,
        }
    }

    /// Whether this is [`interrupted`](Self::interrupted).
    pub fn is_interrupted(&self) -> bool {
        matches!(self.0, Failure::Interrupted)
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self(Failure::Guest(errno))
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::failure(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Failure::Guest(errno) => errno.fmt(f),
            Failure::Interrupted => f.write_str("a signal interrupted the call"),
            Failure::Abandoned => f.write_str("the guest no longer waits for the call"),
            Failure::Handler(cause) => cause.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

/// What became of a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// It went to the kernel, whose result the supervisor does not see.
    Continued,
    /// It returned this value or descriptor number.
    Value(i64),
    /// It failed with this error.
    Errno(Errno),
    /// The sandbox was killed for it.
    Killed,
    /// A signal ended the wait. If the call restarts, it arrives as a new one.
    Interrupted,
    /// The guest's thread ended before it got an answer.
    Abandoned,
}

/// How a call ended, for [`Handler::answered`](crate::Handler::answered).
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Outcome<'a> {
    /// What the guest got.
    pub verdict: Verdict,
    /// The handler that decided, or `None` if all passed.
    pub decided_by: Option<&'a str>,
    /// The time from receiving the call to answering it.
    pub elapsed: Duration,
}
