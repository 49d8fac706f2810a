//! The handle on a running sandbox, which its threads and handlers share.

mod denials;
mod family;
mod held;
mod ids;
mod table;
mod task;

use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;
use std::{fmt, io};

pub use denials::Denial;
use denials::Denials;
pub use held::Give;
pub(crate) use held::{Arguments, CallRequest, HeldCall, Installer, Made, Order};
use nix::unistd::{SysconfVar, sysconf};
pub(crate) use table::Table;
pub(crate) use task::Origin;
pub use task::{Process, Thread, Ticket};

use crate::launch::{Mould, Order as JoinRequest};
use crate::supervisor::Monitor;
use crate::sys::interrupt::{self, Sleeper};
use crate::sys::process::{self, Resource};
use crate::tracker::Session;
use crate::{Errno, Error, Result, Syscall, lock, procfs};

/// Why a sandbox was ended before its first process.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// It ran too long.
    Timeout,
    /// It used too much CPU time.
    CpuTime,
    /// It used too much memory.
    Memory,
    /// It wrote too much output.
    Output,
    /// It made a call that the policy or a handler kills for.
    Syscall,
    /// Its owner asked.
    Request,
    /// The supervisor or a handler could not go on enforcing the policy.
    Failure,
}

/// A [`Reason`] and a sentence for the user.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ending {
    /// The kind of ending.
    pub reason: Reason,
    /// What happened, safe to print.
    pub message: String,
}

impl Ending {
    /// An ending with this reason and message.
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }
}

/// How the process table is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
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
pub struct Control(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) mode: Mode,
    pub(crate) command: OnceLock<Vec<OsString>>,
    pub(crate) table: Mutex<Table>,
    pub(crate) first: AtomicU32,
    pub(crate) first_is_stopped: AtomicBool,
    pub(crate) ending: Mutex<Option<Ending>>,
    /// Set once every process is to die, so that the tracker kills any that it has yet to meet.
    pub(crate) killing: AtomicBool,
    pub(crate) pauses: AtomicUsize,
    /// Work for the tracker: threads to interrupt. Even an empty list makes it look at `pauses`.
    pub(crate) errands: Mutex<Option<Vec<u32>>>,
    pub(crate) calls: Mutex<Vec<CallRequest>>,
    pub(crate) tracker: Sleeper,
    /// Launches for the tracker to make. `None` if it takes none.
    pub(crate) orders: Mutex<Option<Vec<JoinRequest>>>,
    pub(crate) mould: Mutex<Option<Mould>>,
    pid_namespace: OnceLock<OwnedFd>,
    /// For each caller of [`Control::freeze`], its work. `None` while the tracker takes none.
    pub(crate) sessions: Mutex<Option<Vec<Session>>>,
    /// Whether the first process is still kept from running, by [`Launch::withheld`](crate::Launch::withheld).
    pub(crate) is_withheld: AtomicBool,
    pub(crate) stays_open: AtomicBool,
    /// Set while handlers hear of the end, when one can still fail the run.
    pub(crate) is_concluding: AtomicBool,
    pub(crate) commands: AtomicUsize,
    /// The sandboxes within this one.
    nested: Mutex<Vec<Control>>,
    /// The tracker's thread, or 0 while it takes no errands.
    pub(crate) tracker_tid: AtomicU32,
    pub(crate) monitor: Monitor,
    pub(crate) peak_memory: AtomicU64,
    pub(crate) denials: Mutex<Denials>,
    /// A pidfd for the first process of a foreign sandbox.
    pub(crate) foreign_first: Mutex<Option<OwnedFd>>,
    /// A pidfd for the thread whose descriptors were copied last.
    pidfd: Mutex<Option<(Thread, OwnedFd)>>,
}

impl Control {
    pub(crate) fn new(mode: Mode, handler_names: Vec<String>) -> Self {
        Self(Arc::new(Shared {
            pid_namespace: OnceLock::new(),
            mode,
            command: OnceLock::new(),
            table: Mutex::default(),
            first: 0.into(),
            first_is_stopped: false.into(),
            ending: Mutex::default(),
            killing: false.into(),
            pauses: 0.into(),
            errands: Mutex::default(),
            calls: Mutex::default(),
            tracker: Sleeper::default(),
            orders: Mutex::default(),
            mould: Mutex::default(),
            sessions: Mutex::default(),
            is_withheld: false.into(),
            stays_open: false.into(),
            is_concluding: false.into(),
            commands: 0.into(),
            nested: Mutex::default(),
            tracker_tid: 0.into(),
            monitor: Monitor::default(),
            peak_memory: 0.into(),
            denials: Mutex::new(Denials::new(handler_names)),
            foreign_first: Mutex::default(),
            pidfd: Mutex::default(),
        }))
    }

    /// The program and its arguments, or nothing if someone else launched it.
    pub fn command(&self) -> &[OsString] {
        self.0.command.get().map_or(&[], Vec::as_slice)
    }

    /// The id of the first process.
    pub fn first_pid(&self) -> u32 {
        self.0.first.load(SeqCst)
    }

    /// Whether handlers run with no more rights than the guest. They do not when they
    /// [serve](crate::serve) someone else's listener, and then they must not act for it.
    pub fn confines_handlers(&self) -> bool {
        self.0.mode != Mode::Foreign
    }

    /// Whether job control has stopped the first process.
    #[doc(hidden)]
    pub fn first_is_stopped(&self) -> bool {
        self.0.first_is_stopped.load(SeqCst)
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

    /// Sends `signal` to the first process, if it is still there.
    pub fn signal(&self, signal: i32) -> io::Result<()> {
        let (table, pid) = (lock(&self.0.table), self.first_pid());
        if table.processes.contains_key(&pid) && !table.first_has_ended {
            process::signal(pid, signal)
        } else {
            Ok(())
        }
    }

    /// Kills every process. The first ending is the one reported, and none is once the first process
    /// has ended by itself, except a [`Reason::Failure`] during [`Event::Finished`](crate::Event::Finished).
    pub fn end(&self, ending: Ending) {
        if ending.reason == Reason::Failure && self.0.is_concluding.load(SeqCst) {
            lock(&self.0.ending).take_if(|earlier| earlier.reason == Reason::Request);
            lock(&self.0.ending).get_or_insert(ending);
            return;
        }
        if !lock(&self.0.table).first_has_ended || self.0.stays_open.load(SeqCst) {
            lock(&self.0.ending).get_or_insert(ending);
        }
        self.kill_all();
        if self.0.stays_open.load(SeqCst) {
            self.interrupt([]);
        }
    }

    /// Holds every thread still until the guard is dropped. The guests can neither see nor undo it.
    pub fn pause(&self) -> Pause {
        self.pause_where(&|_| true)
    }

    /// Like [`pause`](Self::pause), but lets sleeping threads sleep on, and run if they wake. That is
    /// gentler: to hold a sleeper, the kernel must interrupt and restart its call.
    pub fn pause_running(&self) -> Pause {
        // A thread whose state cannot be read may be running.
        self.pause_where(&|tid| procfs::state(tid).is_none_or(|(state, _)| state == 'R'))
    }

    /// Runs `work` with the embedding program's rights, not the guest's, on a tokio runtime that
    /// lasts as long as the sandbox. Dropping the returned future cancels it.
    pub fn unconfined<F>(&self, work: F) -> impl Future<Output = Result<F::Output>> + Send + use<F>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        struct Abort<T>(tokio::task::JoinHandle<T>);
        impl<T> Drop for Abort<T> {
            fn drop(&mut self) {
                self.0.abort();
            }
        }
        let task = self.0.monitor.runtime().map(|runtime| Abort(runtime.spawn(work)));
        async move { (&mut task?.0).await.map_err(Error::failure) }
    }

    fn pause_where(&self, chosen: &dyn Fn(u32) -> bool) -> Pause {
        self.0.pauses.fetch_add(1, SeqCst);
        let mut tids: Vec<u32> = lock(&self.0.table).threads.keys().copied().collect();
        tids.retain(|tid| chosen(*tid));
        self.interrupt(tids);
        Pause {
            sandbox: self.clone(),
            _nested: self.nested().iter().map(|nested| nested.pause_where(chosen)).collect(),
        }
    }

    /// Has the tracker bring each of `tids` to a stop, and returns once it has asked the kernel to.
    pub(crate) fn interrupt(&self, tids: impl IntoIterator<Item = u32>) {
        if self.0.mode == Mode::Traced {
            lock(&self.0.errands).get_or_insert_default().extend(tids);
            // A handler's `event` runs on the tracker, which cannot wait for itself.
            let nobody = [0, nix::unistd::gettid().as_raw() as u32];
            interrupt::repeat_while(|| {
                let is_due = !nobody.contains(&self.0.tracker_tid.load(SeqCst))
                    && lock(&self.0.errands).is_some();
                if is_due {
                    self.0.tracker.interrupt();
                }
                is_due
            });
        }
    }

    /// Leaves `request` for the tracker, and wakes it if it sleeps.
    pub(crate) fn ask_tracker(&self, request: CallRequest) {
        lock(&self.0.calls).push(request);
        // A tracker that is awake looks at the list before it sleeps again.
        self.0.tracker.wake_while(|| !lock(&self.0.calls).is_empty());
    }

    pub(crate) fn mode(&self) -> Mode {
        self.0.mode
    }

    pub(crate) fn kill_all(&self) {
        self.0.killing.store(true, SeqCst);
        self.nested().iter().for_each(Self::end_with_parent);
        if let Some(first) = &*lock(&self.0.foreign_first) {
            let _ = process::kill_by_pidfd(first.as_fd());
        }
        // A process leaves the table before it is reaped, so under the lock no pid can have been reused.
        for &pid in lock(&self.0.table).processes.keys() {
            match self.0.mode {
                Mode::Traced => drop(process::signal(pid, libc::SIGKILL)),
                Mode::Untraced => procfs::descendants(pid).into_iter().for_each(|pid| {
                    let _ = process::signal(pid, libc::SIGKILL);
                }),
                Mode::Fake | Mode::Foreign => {}
            }
        }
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
        lock(&self.0.denials).record(handler, call, subject, errno);
    }

    pub(crate) fn copy_descriptor(&self, thread: &Thread, fd: RawFd) -> io::Result<OwnedFd> {
        let mut cached = lock(&self.0.pidfd);
        if let Some((_, pidfd)) = cached.as_ref().filter(|(owner, _)| owner == thread) {
            return process::copy_descriptor(pidfd.as_fd(), fd);
        }
        let (tid, pid) = (thread.id(), thread.process().id());
        let pidfd = match process::pidfd(tid, tid != pid) {
            // Before Linux 6.9 only a process has a pidfd. It serves if it has the thread's descriptors.
            Err(error)
                if error.kind() == io::ErrorKind::InvalidInput
                    && process::share(tid, pid, Resource::Descriptors)? =>
            {
                return process::copy_descriptor(process::pidfd(pid, false)?.as_fd(), fd);
            }
            pidfd => pidfd?,
        };
        process::copy_descriptor(cached.insert((thread.clone(), pidfd)).1.as_fd(), fd)
    }

    /// Lets go of the descriptors that a handle would otherwise keep after the end.
    pub(crate) fn release(&self) {
        lock(&self.0.pidfd).take();
    }
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Control").field("first_pid", &self.first_pid()).finish_non_exhaustive()
    }
}

/// Keeps a sandbox paused. It runs again when the last guard is dropped.
#[derive(Debug)]
#[must_use = "the sandbox runs again when this is dropped"]
pub struct Pause {
    sandbox: Control,
    _nested: Vec<Pause>,
}

impl Drop for Pause {
    fn drop(&mut self) {
        if self.sandbox.0.pauses.fetch_sub(1, SeqCst) == 1 {
            self.sandbox.interrupt([]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interrupt_waits_for_a_busy_tracker() {
        let control = Control::new(Mode::Traced, Vec::new());
        control.0.tracker_tid.store(u32::MAX, SeqCst);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(Duration::from_millis(20));
                while lock(&control.0.errands).take().is_none() {}
            });
            control.interrupt([1]);
            assert_eq!(*lock(&control.0.errands), None);
        });
    }
}
