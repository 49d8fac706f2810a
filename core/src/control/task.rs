//! Processes and threads, as handlers see them.

use std::any::Any;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use std::{fmt, io};

use tokio::sync::Notify;

use super::{Control, Following, Installer, Limit};
use crate::arch::RawCall;
use crate::sys::process;
use crate::{lock, procfs};

/// The kernel's `PID_MAX_LIMIT`.
const MAX_PID: u32 = 1 << 22;

trait State: Any + Send {
    fn copy(&self) -> Box<dyn State>;
}

impl<T: Any + Clone + Send> State for T {
    fn copy(&self) -> Box<dyn State> {
        Box::new(self.clone())
    }
}

fn touch_as<T: Any + Default, R>(state: &mut dyn Any, touch: impl FnOnce(&mut T) -> R) -> R {
    match state.downcast_mut() {
        Some(state) => touch(state),
        None => touch(&mut T::default()),
    }
}

/// A process in the sandbox.
#[derive(Clone)]
pub struct Process(Arc<ProcessData>);

struct ProcessData {
    pid: u32,
    /// How many of its threads are in the table.
    threads: AtomicUsize,
    /// Whether it may also have threads that are not, because the sandbox is tracked on demand.
    is_on_demand: bool,
    tracing: Mutex<Tracing>,
    reports_execs: AtomicBool,
    states: Mutex<Vec<Box<dyn State>>>,
}

/// Why a process is traced, in a sandbox that is tracked on demand.
#[derive(Default)]
pub(crate) struct Tracing {
    pub(crate) following: Following,
    /// How many threads and children it has made since its last intercepted call.
    pub(crate) births_since_call: u32,
}

impl Process {
    pub(super) fn new(pid: u32, parent: Option<&Self>) -> Self {
        Self::with(pid, parent, parent.is_some_and(|parent| parent.0.is_on_demand))
    }

    /// A process with no state yet, in a sandbox that is tracked on demand.
    pub(super) fn on_demand(pid: u32) -> Self {
        Self::with(pid, None, true)
    }

    fn with(pid: u32, parent: Option<&Self>, is_on_demand: bool) -> Self {
        let following = parent.map(|parent| parent.tracing().following).unwrap_or_default();
        let state = parent
            .map(|parent| lock(&parent.0.states).iter().map(|state| (**state).copy()).collect());
        Self(Arc::new(ProcessData {
            pid,
            threads: 0.into(),
            is_on_demand,
            tracing: Mutex::new(Tracing { following, births_since_call: 0 }),
            reports_execs: parent.is_some_and(Self::reports_execs).into(),
            states: Mutex::new(state.unwrap_or_default()),
        }))
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.0.pid
    }

    /// Lets `touch` use this process's `T`, which starts as the default, is cloned into each child at
    /// fork, lasts through exec and is dropped at exit.
    ///
    /// There is one value for each type, so use a type of your own. Do not ask for the same process's
    /// state again from inside `touch`.
    pub fn state<T: Any + Clone + Default + Send, R>(&self, touch: impl FnOnce(&mut T) -> R) -> R {
        let find = |state: &mut Box<dyn State>| (&**state as &dyn Any).is::<T>();
        let mut states = lock(&self.0.states);
        let index = states.iter_mut().position(find).unwrap_or(states.len());
        if index == states.len() {
            states.push(Box::<T>::default());
        }
        touch_as(&mut *states[index], touch)
    }

    /// Whether it is known to have one thread. While that thread waits in a call, this cannot change.
    pub fn is_single_threaded(&self) -> bool {
        if self.0.is_on_demand {
            return procfs::thread_count(self.id()) == Some(1);
        }
        self.0.threads.load(SeqCst) == 1
    }

    /// Whether none of its threads is in the table.
    pub(super) fn is_untraced(&self) -> bool {
        self.0.threads.load(SeqCst) == 0
    }

    pub(crate) fn tracing(&self) -> MutexGuard<'_, Tracing> {
        lock(&self.0.tracing)
    }

    pub(crate) fn reports_execs(&self) -> bool {
        self.0.reports_execs.load(SeqCst)
    }

    /// Returns true if execs were not being reported before this call.
    pub(crate) fn begin_reporting_execs(&self) -> bool {
        !self.0.reports_execs.swap(true, SeqCst)
    }

    pub(super) fn count_threads(&self, change: isize) {
        self.0.threads.fetch_add(change as usize, SeqCst);
    }

    /// Whether the two have one address space, as after `vfork`. False if the kernel will not say.
    pub fn shares_memory_with(&self, other: &Self) -> bool {
        // A first thread that has ended has no address space, and kcmp(2) calls two of those equal.
        procfs::share_memory(self.id(), other.id())
            && procfs::read(self.id(), "status")
                .is_some_and(|status| procfs::field(&status, "VmSize").is_some())
    }

    /// Its current soft limit. `u64::MAX` stands for none.
    pub fn limit(&self, limit: Limit) -> io::Result<u64> {
        // A process that the test kit has made up has the test's limits.
        let pid = if self.id() > MAX_PID { 0 } else { self.id() };
        process::limits(pid, limit.resource() as u32, None).map(|[soft, _]| soft)
    }

    /// Lowers its soft limit to `value`.
    pub fn lower_limit(&self, limit: Limit, value: u64) -> io::Result<()> {
        let [soft, hard] = process::limits(self.id(), limit.resource() as u32, None)?;
        process::limits(self.id(), limit.resource() as u32, Some([soft.min(value), hard])).map(drop)
    }

    /// Returns its soft and hard limit, after which it sets them to `new`.
    #[doc(hidden)]
    pub fn exchange_limits(&self, limit: Limit, new: Option<[u64; 2]>) -> io::Result<[u64; 2]> {
        process::limits(self.id(), limit.resource() as u32, new)
    }

    pub(crate) fn drop_state(&self) {
        drop(std::mem::take(&mut *lock(&self.0.states)));
    }
}

impl fmt::Debug for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Process").field(&self.id()).finish()
    }
}

/// Whose code a thread is running.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Origin {
    #[default]
    Guest,
    /// The launch's, which is about to start a command.
    Launch,
    /// A call that the tracker makes in a frozen sandbox. The tracker can do nothing else for it meanwhile.
    Frozen,
    /// The same, for a call that neither the handlers nor the policy judge.
    Unjudged,
}

/// A thread in the sandbox.
#[derive(Debug, Clone)]
pub struct Thread(Arc<ThreadData>);

#[derive(Debug)]
struct ThreadData {
    tid: u32,
    process: Process,
    /// Goes up whenever the thread is seen to have left a call.
    serial: AtomicU64,
    /// Its latest intercepted call, if that one may end in a real `EINTR`.
    started: Mutex<Option<RawCall>>,
    /// Whether its latest call has been ended for a signal, and the tracker has yet to see that.
    interrupted: AtomicBool,
    origin: Mutex<Origin>,
    /// A descriptor for the receiver to give it.
    incoming: Mutex<Option<Installer>>,
    states: Mutex<Vec<Box<dyn Any + Send>>>,
    /// How many of its calls wait in a handler.
    waits: AtomicUsize,
    ended: Notify,
}

impl Thread {
    pub(super) fn new(tid: u32, process: Process) -> Self {
        Self(Arc::new(ThreadData {
            tid,
            process,
            serial: 0.into(),
            started: Mutex::default(),
            interrupted: false.into(),
            origin: Mutex::default(),
            incoming: Mutex::default(),
            states: Mutex::default(),
            waits: 0.into(),
            ended: Notify::new(),
        }))
    }

    /// Its thread id.
    pub fn id(&self) -> u32 {
        self.0.tid
    }

    /// The process that it belongs to.
    pub fn process(&self) -> &Process {
        &self.0.process
    }

    /// Lets `touch` use this thread's `T`, which starts as the default, lasts through exec and is dropped when
    /// the thread ends. It needs [`Interests::processes`](crate::Interests::processes).
    ///
    /// There is one value for each type, so use a type of your own. Do not ask for the same thread's state
    /// again from inside `touch`.
    pub fn state<T: Any + Default + Send, R>(&self, touch: impl FnOnce(&mut T) -> R) -> R {
        let mut states = lock(&self.0.states);
        let index = states.iter().position(|state| state.is::<T>()).unwrap_or(states.len());
        if index == states.len() {
            states.push(Box::<T>::default());
        }
        touch_as(&mut *states[index], touch)
    }

    /// Replaces its state with that of `former`, which has taken over its id by an exec.
    pub(crate) fn take_state_of(&self, former: &Self) {
        let states = std::mem::take(&mut *lock(&former.0.states));
        *lock(&self.0.states) = states;
    }

    pub(super) fn drop_state(&self) {
        let left = (std::mem::take(&mut *lock(&self.0.states)), self.take_incoming());
        drop(left);
    }

    /// Sends it `signal`, as the kernel does with `SIGPIPE` after some calls.
    pub fn signal(&self, signal: i32) -> io::Result<()> {
        process::signal_thread(self.process().id(), self.id(), signal)
    }

    /// Whether it has begun to exit. Other threads can see that, as `pthread_join` does, a moment
    /// before it leaves the table.
    pub fn is_exiting(&self) -> bool {
        const PF_EXITING: u32 = 4;
        procfs::state(self.id()).is_some_and(|(_, flags)| flags & PF_EXITING != 0)
    }

    pub(crate) fn begin_call(&self) -> u64 {
        self.0.serial.fetch_add(1, SeqCst) + 1
    }

    pub(crate) fn end_call(&self) {
        self.begin_call();
    }

    pub(crate) fn is_in_call(&self, serial: u64) -> bool {
        self.0.serial.load(SeqCst) == serial
    }

    pub(crate) fn count_waits(&self, change: isize) {
        self.0.waits.fetch_add(change as usize, SeqCst);
    }

    pub(crate) async fn ended(&self) {
        self.0.ended.notified().await;
    }

    /// Cancels the call that it was killed in, and gives that a moment to close what it has pinned. A
    /// parent that has waited for the thread expects its port to be free.
    pub(crate) fn abandon_waits(&self) {
        const PATIENCE: Duration = Duration::from_millis(20);
        let began = Instant::now();
        while self.0.waits.load(SeqCst) > 0 && began.elapsed() < PATIENCE {
            self.0.ended.notify_one();
            std::thread::sleep(Duration::from_micros(20));
        }
    }

    /// Notes what the tracker must know at the next signal: the call, if it has really `started`, and whether it
    /// has been `interrupted` already.
    pub(crate) fn note_reply(&self, started: Option<RawCall>, interrupted: bool) {
        *lock(&self.0.started) = started;
        self.0.interrupted.store(interrupted, SeqCst);
    }

    pub(crate) fn swap_interrupted(&self, interrupted: bool) -> bool {
        self.0.interrupted.swap(interrupted, SeqCst)
    }

    pub(crate) fn set_origin(&self, origin: Origin) {
        *lock(&self.0.origin) = origin;
    }

    pub(crate) fn origin(&self) -> Origin {
        *lock(&self.0.origin)
    }

    pub(crate) fn set_incoming(&self, installer: Installer) {
        *lock(&self.0.incoming) = Some(installer);
    }

    pub(crate) fn take_incoming(&self) -> Option<Installer> {
        lock(&self.0.incoming).take()
    }

    pub(crate) fn started(&self) -> Option<RawCall> {
        *lock(&self.0.started)
    }
}

impl PartialEq for Thread {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Thread {}

/// Stands for a call that may have gone to the kernel, which does not report back. Hold one with a
/// reservation, to know when the call's effect, if it had one, is in the process table.
#[derive(Debug, Clone)]
pub struct Ticket {
    thread: Thread,
    serial: u64,
    sandbox: Control,
}

impl PartialEq for Ticket {
    fn eq(&self, other: &Self) -> bool {
        self.thread == other.thread && self.serial == other.serial
    }
}

impl Eq for Ticket {}

impl Ticket {
    pub(crate) fn new(thread: Thread, serial: u64, sandbox: Control) -> Self {
        Self { thread, serial, sandbox }
    }

    /// Whether the thread is known to have left the call: it has made another intercepted call, met
    /// the tracker, or ended.
    pub fn is_over(&self) -> bool {
        !self.thread.is_in_call(self.serial)
    }

    /// Makes the thread meet the tracker as soon as it is out of the call.
    pub fn hurry(&self) {
        if !self.is_over() {
            self.sandbox.interrupt([self.thread.id()]);
        }
    }
}
