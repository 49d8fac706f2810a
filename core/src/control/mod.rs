//! The handle on a running sandbox, which its threads and handlers share.
//!
//! This module holds state only. It knows nothing of handlers, the supervisor, the tracker or the launch, which
//! all build on it.

mod denials;
mod descriptors;
mod ending;
mod first;
mod held;
mod ids;
mod join;
mod limit;
mod mailbox;
mod monitor;
mod nesting;
mod pause;
mod summary;
mod table;
mod task;
mod unfinished;

use std::fmt;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

pub use denials::Denial;
use denials::Denials;
pub use ending::{Ending, Reason};
pub use held::Give;
pub(crate) use held::{Arguments, CallRequest, HeldCall, Installer, Made, Order};
pub use join::Joined;
pub(crate) use join::{JoinRequest, JoinTemplate};
pub use limit::Limit;
pub(crate) use mailbox::FreezeJob;
use nix::unistd::{SysconfVar, sysconf};
pub use pause::Pause;
pub use summary::Summary;
pub(crate) use table::Table;
pub(crate) use task::Origin;
pub use task::{Process, Thread, Ticket};
pub use unfinished::Unfinished;

use crate::errno::Errno;
use crate::sys::process;
use crate::syscall::Syscall;
use crate::{lock, procfs, text};

/// How the process table is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// By the tracker, which traces every task.
    Traced,
    /// Only the first process is known.
    Untraced,
    /// Someone else launched the guests, and no process is known.
    Foreign,
    /// By the test kit.
    Fake,
}

/// A cheap handle on a running sandbox. After its end, nothing here has any effect.
///
/// What concerns processes other than the first needs the tracker: a handler that relies on it asks
/// for [`Interests::lifecycle`](crate::Interests::lifecycle).
#[derive(Clone)]
pub struct Control(pub(crate) Arc<SandboxState>);

/// All that the threads of one sandbox share.
pub(crate) struct SandboxState {
    pub(crate) mode: Mode,
    pub(crate) table: Mutex<Table>,
    pub(crate) first: first::FirstProcess,
    pub(crate) end: ending::EndState,
    pub(crate) mailbox: mailbox::Mailbox,
    pub(crate) joins: join::Joins,
    pub(crate) monitor: monitor::Monitor,
    pub(crate) peak_memory: AtomicU64,
    pub(crate) denials: Mutex<Denials>,
    /// The sandboxes within this one.
    nested: Mutex<Vec<Control>>,
    pid_namespace: OnceLock<OwnedFd>,
    pidfd: descriptors::PidfdCache,
}

impl Control {
    pub(crate) fn new(mode: Mode, handler_names: Vec<String>) -> Self {
        Self(Arc::new(SandboxState {
            mode,
            table: Mutex::default(),
            first: Default::default(),
            end: Default::default(),
            mailbox: Default::default(),
            joins: Default::default(),
            monitor: Default::default(),
            peak_memory: 0.into(),
            denials: Mutex::new(Denials::new(handler_names)),
            nested: Mutex::default(),
            pid_namespace: OnceLock::new(),
            pidfd: Mutex::default(),
        }))
    }

    /// Whether handlers run with no more rights than the guest. They do not when they
    /// [serve](crate::serve) someone else's listener, and then they must not act for it.
    pub fn confines_handlers(&self) -> bool {
        self.0.mode != Mode::Foreign
    }

    /// The live processes. This and the following counts take in [nested](crate::Launch::within) sandboxes.
    pub fn processes(&self) -> Vec<Process> {
        self.gather(Vec::new(), &|all, table| {
            all.extend(
                table.processes.values().filter(|one| table.launching != Some(one.id())).cloned(),
            )
        })
    }

    /// The live threads, each process's first included.
    pub fn threads(&self) -> Vec<Thread> {
        self.gather(Vec::new(), &|all, table| {
            all.extend(
                table.threads.values().filter(|one| table.launching != Some(one.id())).cloned(),
            )
        })
    }

    /// How many processes there are. One that is just being made may count twice for a moment.
    pub fn process_count(&self) -> usize {
        self.gather(0, &|count, table| *count += table.processes.len() + table.unclaimed)
    }

    /// How many threads there are, counted like [`process_count`](Self::process_count).
    pub fn thread_count(&self) -> usize {
        self.gather(0, &|count, table| *count += table.threads.len() + table.unclaimed)
    }

    /// Whether `id` is a process or thread of this sandbox. A command is one once it has been executed.
    pub fn contains(&self, id: u32) -> bool {
        lock(&self.0.table).is_guest(id)
    }

    /// Like [`contains`](Self::contains), but also for the sandboxes nested in this one.
    pub fn counts(&self, id: u32) -> bool {
        self.gather(false, &|found, table| *found |= table.is_guest(id))
    }

    /// The CPU time of all processes, living and dead.
    pub fn cpu_time(&self) -> Duration {
        // The lock keeps a process from moving to the dead while the living are summed.
        self.gather(Duration::ZERO, &|time, table| {
            *time += table.cpu_of_the_dead
                + table
                    .processes
                    .keys()
                    .filter_map(|pid| process::cpu_time(*pid))
                    .sum::<Duration>();
        })
    }

    /// How many cores its processes could keep busy. A guest can widen its affinity, so every core counts.
    pub fn cores(&self) -> usize {
        sysconf(SysconfVar::_NPROCESSORS_ONLN).ok().flatten().unwrap_or(1).max(1) as usize
    }

    /// Raises the run's recorded peak of memory in use to `bytes`.
    pub fn record_memory(&self, bytes: u64) {
        self.0.peak_memory.fetch_max(bytes, SeqCst);
    }

    pub(crate) fn mode(&self) -> Mode {
        self.0.mode
    }

    /// The thread with this id. Without the tracker, one is made up for the length of a call.
    pub(crate) fn thread(&self, tid: u32) -> Thread {
        let known = lock(&self.0.table).threads.get(&tid).cloned();
        known.unwrap_or_else(|| {
            Thread::new(tid, Process::new(procfs::lineage(tid).map_or(tid, |(pid, _)| pid), None))
        })
    }

    pub(crate) fn record_denial(
        &self,
        handler: Option<usize>,
        call: Syscall,
        subject: &[u8],
        errno: Errno,
    ) {
        tracing::debug!(%call, %errno, subject = text::escape(subject), "denied");
        lock(&self.0.denials).record(handler, call, subject, errno);
    }
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Control").field("first_pid", &self.first_pid()).finish_non_exhaustive()
    }
}
