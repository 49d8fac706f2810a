//! The handler API.

mod answer;
mod call;
mod erased;
mod events;
mod fake;
mod inject;
mod interests;
mod memory;
mod progress;
mod registry;
mod rewrite;
mod stage;
mod stopped;
mod unconfined;
mod waiting;

use std::time::Duration;

pub use answer::{Answer, Emulation, Error, Outcome, Result, Verdict};
pub(crate) use answer::{Conclusion, Failure};
pub use call::Call;
pub(crate) use call::Source;
pub use erased::AnyHandler;
pub(crate) use erased::Slot;
pub(crate) use fake::FakeKernel;
pub(crate) use inject::Pipeline;
pub use interests::Interests;
pub use registry::{Registrable, Registry, RegistryError, Settings};

pub use stage::Stage;
pub use stopped::{Entry, Stopped};

use crate::control::{Control, Process, Summary};

/// Decides on the system calls that it asks for.
///
/// ```
/// use sbx_core::{Answer, Call, Errno, Family, Handler, Interests, Result, Syscall, Verdict, args, testkit::Kit};
///
/// /// Refuses folders that anyone could write to.
/// struct NoOpenFolders;
///
/// impl Handler for NoOpenFolders {
///     fn interests(&self) -> Interests {
///         Interests::new().family(Family::Mkdir)
///     }
///
///     async fn call(&self, call: &Call) -> Result<Answer> {
///         let mkdir: args::Mkdir = call.args()?;
///         Ok(if mkdir.mode & 0o002 != 0 { Answer::Errno(Errno::EPERM) } else { Answer::Pass })
///     }
/// }
///
/// let kit = Kit::new(NoOpenFolders);
/// assert_eq!(kit.call(Syscall::mkdir, [kit.string("a"), 0o777]), Verdict::Errno(Errno::EPERM));
/// assert_eq!(kit.call(Syscall::mkdir, [kit.string("a"), 0o755]), Verdict::Continued);
/// ```
///
/// Handlers are asked [stage](Stage) by stage, and the first answer other than a pass is final. If all guards
/// pass, the policy decides: a call that it denies stays denied, and any other is made.
pub trait Handler: Send + Sync + 'static {
    /// What this handler wants to see. It is asked once, before the launch.
    fn interests(&self) -> Interests;

    /// Decides on one call, while the guest's thread waits.
    ///
    /// A future that is ready at once is answered on the receiving thread, which serves the whole
    /// sandbox: never block here. One that waits moves to the sandbox's tokio runtime, and is dropped
    /// if the guest is killed or the [deadline](Interests::deadline) passes. A failure, a panic or a
    /// missed deadline refuses the call with `EPERM`.
    ///
    /// This code has no more rights than the guest, so a guest cannot trick it into reaching
    /// further. Open your own files beforehand, or use [`Control::unconfined`].
    fn call(&self, call: &Call) -> impl Future<Output = Result<Answer>> + Send {
        let _ = call;
        async { Ok(Answer::Pass) }
    }

    /// Learns how a call of interest ended, whoever decided it. It is too late to change that, and only the
    /// memory that was read before can still be read. The arguments are those that this handler was asked with.
    fn answered(&self, call: &Call, outcome: &Outcome<'_>) {
        let _ = (call, outcome);
    }

    /// Learns of a change in the process tree, if [`Interests::lifecycle`] asked for that. The
    /// processes involved do not run until this returns. A panic here ends the sandbox.
    fn event(&self, event: &Event<'_>) {
        let _ = event;
    }

    /// Does periodic work, on a thread with the embedding program's rights. It is called once the
    /// guest has started, and again after each delay that it returns. A panic here ends the sandbox.
    fn watch(&self, sandbox: &Control) -> Option<Duration> {
        let _ = sandbox;
        None
    }
}

/// A change in the process tree.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A process was made. `child` has a copy of `parent`'s state.
    #[non_exhaustive]
    Forked {
        /// The process that made it.
        parent: &'a Process,
        /// The new process.
        child: &'a Process,
    },
    /// A process has loaded a program, and has not run any of it yet. The first process starts so.
    #[non_exhaustive]
    Executed {
        /// The process.
        process: &'a Process,
        /// Its sandbox, to end if the program must not run.
        sandbox: &'a Control,
        /// Its one thread, through which the new image can be read and changed.
        stopped: &'a Stopped<'a>,
    },
    /// A call that matches [`Interests::substituting`] is about to be made. Only the first handler that
    /// asked for it is told.
    #[non_exhaustive]
    Entering {
        /// The call.
        entry: &'a Entry<'a>,
    },
    /// No process is left. Every handler is told this, whatever its interests.
    #[non_exhaustive]
    Finished {
        /// How the sandbox ended.
        summary: &'a Summary,
    },
    /// A process has ended. Its state is dropped next.
    #[non_exhaustive]
    Exited {
        /// The process.
        process: &'a Process,
        /// How it ended.
        status: std::process::ExitStatus,
    },
}
