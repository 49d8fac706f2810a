//! The threads of one sandbox, from launch to summary.
//!
//! The monitor thread keeps the caller's rights. The tracker thread first confines
//! itself, and then starts the child and the receiving thread. So the guest's Landlock domain nests
//! inside the handlers': they can inspect it, and it cannot touch them.

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use super::huge_pages::HugePages;
use crate::command::{Gap, LaunchError, Program};
use crate::control::{Control, Ending, JoinRequest, Mode, Process, Reason, Summary};
use crate::handler::Event;
use crate::host::Feature;
use crate::supervisor::{Router, Supervisor};
use crate::sys::child::{Child, Step};
use crate::sys::listener::Listener;
use crate::sys::{interrupt, ptrace};
use crate::tracker::{OnStop, Tracker};
use crate::{lock, text};

pub(super) struct Prepared {
    pub(super) program: Program,
    pub(super) parent: Option<Control>,
    pub(super) control: Control,
    pub(super) router: Arc<Router>,
    pub(super) on_stop: Option<OnStop>,
    pub(super) fast_wakeups: bool,
    pub(super) guards_replies: bool,
    pub(super) reads_peak: bool,
    pub(super) filter_kills: bool,
    pub(super) gaps: Vec<Gap>,
}

/// Runs `confine` on the tracker thread while `prepare` runs on this one.
pub(super) fn start(
    confine: impl FnOnce() -> Result<(), LaunchError> + Send + 'static,
    prepare: impl FnOnce() -> Result<Prepared, LaunchError>,
    on_end: impl FnOnce(Summary) + Send + 'static,
) -> Result<Started, LaunchError> {
    if interrupt::signal().is_none() {
        return Err(LaunchError::Invalid(
            "the program leaves no real-time signal for the supervisor".into(),
        ));
    }
    let (to_tracker, from_caller) = mpsc::channel::<Prepared>();
    let ((to_monitor, launched), (to_caller, started)) = (mpsc::channel(), mpsc::channel());
    let on_success = to_caller.clone();
    let tracker = spawn("sbx-tracker", move || {
        let confined = confine();
        let prepared = from_caller.recv().ok()?;
        let finish = Finish(prepared.control.clone());
        let on_start = || {
            drop((on_success.send(Ok(())), to_monitor.send(Ok(()))));
            finish.0.0.monitor.note_launch();
        };
        confined
            .and_then(|()| track(prepared, on_start))
            .map_err(|error| to_monitor.send(Err(error)))
            .ok()
    })?;

    let mut prepared = prepare()?;
    let (control, router) = (prepared.control.clone(), prepared.router.clone());
    let (gaps, filter_kills) = (std::mem::take(&mut prepared.gaps), prepared.filter_kills);
    let handle = control.clone();
    let await_launch = move |control: &Control, router: &Router| {
        if router.handlers.iter().any(|handler| handler.interests.first_exec) {
            control.0.monitor.await_launch(control);
        }
        launched.recv().unwrap_or_else(|_| Err(vanished()))
    };
    spawn("sbx-monitor", move || match await_launch(&control, &router) {
        Ok(()) => {
            control.run_monitor(&router.handlers);
            let mut summary = summarize(&control, tracker, gaps, filter_kills);
            control.0.end.is_concluding.store(true, SeqCst);
            control.announce(&router.handlers, &Event::Finished { summary: &summary });
            summary.ending = lock(&control.0.end.cause).clone().or(summary.ending);
            tracing::debug!(status = %summary.status, "no process is left");
            drop(router);
            on_end(summary);
        }
        Err(error) => {
            // The caller may exit as soon as it knows, so what `on_end` owns is cleaned up first.
            drop(on_end);
            let _ = to_caller.send(Err(error));
        }
    })?;
    let _ = to_tracker.send(prepared);
    Ok(Started(handle, started))
}

/// A launch that is under way.
pub(super) struct Started(Control, mpsc::Receiver<Result<(), LaunchError>>);

impl Started {
    pub(super) fn wait(self) -> Result<Control, LaunchError> {
        self.1.recv().unwrap_or_else(|_| Err(vanished())).map(|()| self.0)
    }
}

fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>, LaunchError> {
    let shielded = || {
        interrupt::shield_this_thread();
        work()
    };
    Builder::new().name(name.into()).spawn(shielded).map_err(LaunchError::at("start a thread"))
}

fn vanished() -> LaunchError {
    LaunchError::Step { step: "launch", cause: io::Error::other("a supervisor thread panicked") }
}

/// Ends the monitor's work however the tracker thread ends.
struct Finish(Control);

impl Drop for Finish {
    fn drop(&mut self) {
        self.0.0.monitor.finish();
    }
}

fn summarize(
    control: &Control,
    tracker: JoinHandle<Option<Tracked>>,
    gaps: Vec<Gap>,
    filter_kills: bool,
) -> Summary {
    let tracked = tracker.join().ok().flatten().unwrap_or_else(|| {
        lock(&control.0.end.cause)
            .get_or_insert(Ending::new(Reason::Failure, "the tracker panicked"));
        // The kernel has killed its tracees, whose ids must not be used again.
        *lock(&control.0.table) = Default::default();
        Tracked { status: libc::SIGKILL, ..Tracked::default() }
    });
    control.release();
    let status = ExitStatus::from_raw(tracked.status);
    let by_filter = (filter_kills && status.signal() == Some(libc::SIGSYS)).then(|| {
        Ending::new(Reason::Syscall, "the syscall policy forbids a call that the program made")
    });
    let denials = lock(&control.0.denials);
    Summary {
        status,
        ending: lock(&control.0.end.cause).clone().or(by_filter),
        wall_time: tracked.wall_time,
        cpu_time: control.cpu_time(),
        peak_memory: control.0.peak_memory.load(SeqCst),
        largest_process: tracked.largest_process,
        denials: denials.list(),
        denials_omitted: denials.omitted,
        gaps,
        fast_wakeups: tracked.fast_wakeups,
        unfinished: control.0.end.unfinished.get().cloned().unwrap_or_default(),
    }
}

#[derive(Default)]
struct Tracked {
    status: i32,
    wall_time: Duration,
    largest_process: u64,
    fast_wakeups: bool,
}

/// The tracker thread's own state.
struct Launcher {
    control: Control,
    router: Arc<Router>,
    tracker: Tracker,
    supervisors: Vec<Supervisor>,
    /// At first whether fast wake-ups are wanted, and after a launch whether the kernel granted them.
    fast_wakeups: bool,
    guards_replies: bool,
}

impl Launcher {
    /// Starts `program` and a supervisor for its listener. `ended` gets its status, unless it is the first.
    fn launch(
        &mut self,
        program: Program,
        ended: Option<mpsc::Sender<ExitStatus>>,
        reads_peak: bool,
    ) -> Result<Process, LaunchError> {
        let Program { name, plan, socket } = program;
        let (control, traced) = (&self.control, self.control.0.mode == Mode::Traced);
        let huge_pages =
            HugePages::hold(plan.has_huge_pages).map_err(LaunchError::at("turn off huge pages"))?;
        let step = if plan.namespaces.is_empty() {
            "start a process"
        } else {
            "start a process in the namespaces"
        };
        control
            .note_namespaces(&plan.namespaces)
            .map_err(LaunchError::at("translate process ids, which takes Linux 6.11"))?;
        let child = Child::start(plan, traced).map_err(LaunchError::at(step))?;
        let pid = child.pid;
        tracing::debug!(pid, program = %text::show(&name), "launching");
        if ended.is_none() {
            control.0.first.pid.store(pid, SeqCst);
        }
        // Without the tracker, `Child::start` has already waited for the exec.
        lock(&control.0.table).launching = traced.then_some(pid);
        control.add_process(pid, None, &[]);
        let process = control.thread(pid).process().clone();
        let options = self.tracker.expect_launch(pid, ended, reads_peak);

        let mut launched = Ok(());
        if traced {
            match ptrace::seize(pid, options) {
                Ok(()) => child.proceed(),
                Err(_) => {
                    launched = Err(LaunchError::Unsupported(vec![Gap::new(
                        "process tracking",
                        Feature::Ptrace.advice(),
                    )]));
                    let _ = control.signal_process(pid, libc::SIGKILL);
                }
            }
            while self.tracker.is_launching() && self.tracker.step() {}
        }
        lock(&control.0.table).launching = None;
        drop(huge_pages);
        if let Some((step, cause)) = child.finish() {
            launched = Err(explain(step, cause, name));
        }
        let serve = |socket: OwnedFd| {
            let listener = Listener::receive_from(socket.as_fd())
                .and_then(
                    |plain| if self.guards_replies { plain.guarding_replies() } else { Ok(plain) },
                )
                .map_err(LaunchError::at("receive the listener"))?;
            self.fast_wakeups = self.fast_wakeups && listener.wake_synchronously();
            Supervisor::start(listener, self.router.clone(), control.clone())
                .map_err(LaunchError::at("start a thread"))
        };
        // A signal may have ended the child on its way, and then there is nothing to serve.
        let socket = socket.filter(|_| control.contains(pid));
        let supervisor = launched.and_then(|()| socket.map(serve).transpose());
        let supervisor =
            supervisor.inspect_err(|_| _ = control.signal_process(pid, libc::SIGKILL))?;
        self.fast_wakeups &= supervisor.is_some();
        self.supervisors.retain(|supervisor| !supervisor.is_done());
        self.supervisors.extend(supervisor);
        Ok(process)
    }

    /// Tracks, and launches the programs that join, until no task is left and none is to come.
    fn run(&mut self) {
        while self.tracker.step() {
            let requests = lock(&self.control.0.joins.requests).as_mut().map(std::mem::take);
            for JoinRequest { program, started, ended } in requests.into_iter().flatten() {
                if !self.control.0.end.killing.load(SeqCst) {
                    let _ = started.send(self.launch(program, Some(ended), false));
                }
            }
        }
        *lock(&self.control.0.joins.requests) = None;
        *lock(&self.control.0.joins.template) = None;
    }
}

fn track(prepared: Prepared, on_start: impl FnOnce()) -> Result<Tracked, LaunchError> {
    let Prepared { program, parent, control, router, on_stop, fast_wakeups, reads_peak, .. } =
        prepared;
    let began = Instant::now();
    let tracker = Tracker::new(control.clone(), router.clone(), on_stop);
    let mut launcher = Launcher {
        control: control.clone(),
        router: router.clone(),
        tracker,
        supervisors: Vec::new(),
        fast_wakeups,
        guards_replies: prepared.guards_replies,
    };
    let membership = parent.map(|parent| parent.adopt(&control));
    let launched = launcher.launch(program, None, reads_peak);
    match launched {
        Ok(_) => on_start(),
        Err(_) => control.kill_all(),
    }
    launcher.run();
    let wall_time = began.elapsed();
    let Launcher { tracker, supervisors, fast_wakeups: fast, .. } = launcher;
    let (first_status, largest_process) = (tracker.first_status, tracker.largest_process);
    // Handlers that are still at work must not wait for the tracker to serve their requests.
    drop((tracker, membership));
    supervisors.into_iter().for_each(Supervisor::stop);
    router.stop_waiting();
    launched?;
    let Some(status) = first_status else {
        lock(&control.0.end.cause)
            .get_or_insert(Ending::new(Reason::Failure, "another thread reaped the guest"));
        *lock(&control.0.table) = Default::default();
        return Ok(Tracked { status: libc::SIGKILL, wall_time, ..Tracked::default() });
    };
    Ok(Tracked { status, wall_time, largest_process, fast_wakeups: fast })
}

fn explain(step: Step, cause: io::Error, program: OsString) -> LaunchError {
    let step = match step {
        Step::Exec if cause.kind() == io::ErrorKind::NotFound => {
            return LaunchError::NotFound(program);
        }
        Step::Exec => return LaunchError::NotExecutable { program, cause },
        Step::Filter if cause.raw_os_error() == Some(libc::EBUSY) => {
            return LaunchError::Unsupported(vec![Gap::new(
                "handlers",
                Feature::Listener.advice(),
            )]);
        }
        Step::Parent => "tie the guest to its supervisor",
        Step::Memory => "turn off address randomization",
        Step::Folder => "enter the working folder",
        Step::Descriptors => "arrange the guest's descriptors",
        Step::Limits => "set resource limits",
        Step::Landlock => "apply the Landlock rules",
        Step::Filter => "install the seccomp filter",
        Step::Listener => "hand over the listener",
    };
    LaunchError::Step { step, cause }
}
