//! Asking the tracker to begin or cease tracing tasks, in a sandbox that is tracked on demand.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::{Control, Mode, TrackerRequest};
use crate::sys::ptrace;
use crate::{lock, procfs};

/// For how long the tracker traces a process, and the threads and children that it makes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Following {
    /// Each of its threads is let go at its next stop.
    #[default]
    No,
    /// Until it executes a program, or has made many tasks with no intercepted call between them.
    WhileCalling,
    /// Until it executes a program.
    UntilExec,
}

/// A change in what the tracker traces.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Demand {
    /// Trace this process.
    Follow(u32, Following),
    /// Let go of this process, because a guest's debugger wants it.
    YieldToDebugger(u32),
    /// Stop the tasks for a pause.
    Pause { only_running: bool },
    /// Trace every task from now on.
    TrackAll,
}

/// A `PTRACE_SEIZE` that is under way.
pub(crate) struct Seizing {
    pub(crate) pid: u32,
    /// The threads of that process that another thread has reaped in the tracker's place.
    pub(crate) reaped: Vec<u32>,
}

impl Control {
    /// Whether the tracker has traced every task from the start. If not, the sandbox is
    /// [tracked on demand](crate::Launch::track_on_demand), or the host has no ptrace.
    pub fn is_fully_tracked(&self) -> bool {
        matches!(self.0.mode, Mode::Traced | Mode::Fake)
    }

    /// Has every task traced from now on, here and in the nested sandboxes, so that no guest can hide CPU time.
    /// Guests can then no longer start debuggers. It fails, and changes nothing in that sandbox, if one has a task
    /// that cannot be traced. Once it has succeeded, a further call costs little.
    #[doc(hidden)]
    pub fn track_all(&self) -> io::Result<()> {
        if self.0.mode == Mode::OnDemand && !lock(&self.0.table).is_complete {
            self.demand(Demand::TrackAll)?;
        }
        self.nested().iter().try_for_each(Self::track_all)
    }

    /// Whether the tracker traces the thread `tid`.
    pub(crate) fn traces(&self, tid: u32) -> bool {
        self.has_tracker() && lock(&self.0.table).threads.contains_key(&tid)
    }

    /// Leaves `demand` for the tracker, and waits until it has been met or the sandbox has ended.
    pub(crate) fn demand(&self, demand: Demand) -> io::Result<()> {
        // The tracker serves nobody while the sandbox is frozen, but then no task runs either.
        let patience =
            Duration::from_secs(if matches!(demand, Demand::TrackAll) { 600 } else { 1 });
        let ((done, result), began) = (mpsc::channel(), Instant::now());
        self.ask_tracker(TrackerRequest::Demand(demand, done));
        // A handler's `event` runs on the tracker, which cannot wait for itself.
        let nobody = [0, nix::unistd::gettid().as_raw() as u32];
        while !nobody.contains(&self.0.mailbox.tracker_tid.load(SeqCst)) {
            match result.recv_timeout(Duration::from_millis(5)) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Disconnected) => break,
                Err(_) if began.elapsed() > patience => return Err(io::ErrorKind::TimedOut.into()),
                Err(_) => self.unblock_seize(),
            }
        }
        Ok(())
    }

    /// Ends a deadlock in the kernel. `PTRACE_SEIZE` waits for an exec in the same process, and the exec waits
    /// until the threads that it has killed are reaped, which for a traced thread is up to the tracer's process.
    pub(super) fn unblock_seize(&self) {
        let Some(Seizing { pid, reaped }) = &mut *lock(&self.0.mailbox.seizing) else { return };
        let is_zombie = |tid: &u32| procfs::state(*tid).is_some_and(|(state, _)| state == 'Z');
        let threads = procfs::threads(*pid).unwrap_or_default().into_iter();
        reaped.extend(
            threads
                .filter(|tid| tid != pid && is_zombie(tid) && ptrace::reap_for_other_thread(*tid)),
        );
    }
}
