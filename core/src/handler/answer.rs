//! What a handler says, and what came of it.

use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::time::Duration;
use std::{fmt, io};

use super::Call;
use crate::arch::restart::{self, ERESTARTSYS};
use crate::errno::Errno;

/// A handler's decision on a call.
#[derive(Debug)]
#[non_exhaustive]
pub enum Answer {
    /// No opinion. From a [guard](crate::Stage::Guard) that has looked at guest memory, this counts as a failure
    /// of the handler: see [`PassDespiteRace`](Self::PassDespiteRace). After [`Call::inject`], it keeps the
    /// result that the call had.
    Pass,
    /// No opinion, after a look at guest memory or at a guest's descriptor.
    ///
    /// The kernel reads the arguments again, and another thread may have changed them by then. So
    /// this suits a handler that only observes, or one whose refusals the kernel's own rules back up.
    /// To enforce a decision on memory, use [`Emulate`](Self::Emulate).
    PassDespiteRace,
    /// No objection, on condition that the kernel does not read the arguments again. If the other
    /// guards pass too and the policy allows the call, the [`Emulation`] makes it instead. Of several, the
    /// last is tried first, and [fallbacks](Emulation::fallback) come after all others.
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
pub struct Emulation {
    pub(crate) make: Box<dyn FnOnce(Call) -> Emulating + Send>,
    pub(crate) is_fallback: bool,
}

pub(crate) type Emulating = Pin<Box<dyn Future<Output = Result<Answer>> + Send>>;

impl Emulation {
    /// `make` runs like [`Handler::call`](crate::Handler::call). If it passes, the next in line makes the
    /// call: another emulation, a handler of [`Stage::Make`](crate::Stage::Make), or the kernel.
    pub fn new<F>(make: impl FnOnce(Call) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Answer>> + Send + 'static,
    {
        Self { make: Box::new(|call| Box::pin(make(call))), is_fallback: false }
    }

    /// Declares that this only does what the kernel would, on what a guard has judged. It then runs only if
    /// no other emulation, and no handler of [`Stage::Make`](crate::Stage::Make), makes the call.
    pub fn fallback(self) -> Self {
        Self { is_fallback: true, ..self }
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
    /// It went to the kernel. The supervisor sees the result only if a handler asked for it.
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
    /// What the call returned. If it went to the kernel, this is known only if a handler
    /// [injected](Call::inject) it.
    pub result: Option<Result<i64, Errno>>,
    /// The handler that decided, or `None` if all passed.
    pub decided_by: Option<&'a str>,
    /// The time from receiving the call to answering it.
    pub elapsed: Duration,
}

/// How a call ended, as the supervisor keeps it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Conclusion {
    /// The handler that decided, or `None` if all passed.
    pub(crate) by: Option<usize>,
    pub(crate) verdict: Verdict,
    /// The raw return value. It is `None` while the kernel has yet to make the call.
    pub(crate) raw: Option<i64>,
}

impl Conclusion {
    pub(crate) fn new(by: Option<usize>, verdict: Verdict) -> Self {
        let raw = match verdict {
            Verdict::Continued => None,
            Verdict::Value(value) => Some(value),
            Verdict::Errno(errno) => Some(-i64::from(errno.number())),
            Verdict::Interrupted => Some(-ERESTARTSYS),
            Verdict::Killed | Verdict::Abandoned => Some(-i64::from(libc::EPERM)),
        };
        Self { by, verdict, raw }
    }

    /// What [`Call::inject`] returns for it.
    pub(crate) fn injected(&self) -> Result<i64> {
        match (self.verdict, self.raw) {
            (Verdict::Killed | Verdict::Abandoned, _) | (_, None) => Err(Error(Failure::Abandoned)),
            (_, Some(raw)) if restart::is_code(raw) || raw == -i64::from(libc::EINTR) => {
                Err(Error::interrupted())
            }
            (_, Some(raw @ -511..0)) => Err(Errno::new(-raw as i32).into()),
            (_, Some(raw)) => Ok(raw),
        }
    }

    /// What [`Outcome::result`] holds for it.
    pub(crate) fn result(&self) -> Option<Result<i64, Errno>> {
        match (self.verdict, self.injected()) {
            (Verdict::Errno(errno), _) => Some(Err(errno)),
            (_, Ok(value)) => Some(Ok(value)),
            (_, Err(error)) => error.errno().map(Err),
        }
    }

    /// Whether the handler that injected this call leaves its result alone by giving `answer`.
    pub(crate) fn is_kept_by(&self, answer: &Result<Answer>) -> bool {
        match (answer, self.injected()) {
            (Ok(Answer::Pass | Answer::PassDespiteRace), _)
            | (_, Err(Error(Failure::Abandoned))) => true,
            (Ok(Answer::Value(value)), Ok(own)) => *value == own,
            (Ok(Answer::Errno(errno)), Err(own)) => own.errno() == Some(*errno),
            (Err(error), Err(own)) if own.is_interrupted() => error.is_interrupted(),
            (Err(error), Err(own)) => error.errno() == own.errno(),
            _ => false,
        }
    }
}
