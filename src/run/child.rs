//! A sandbox that is running.

use std::io::{self, PipeReader, PipeWriter};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::{Arc, Condvar, Mutex, PoisonError, mpsc};
use std::task::{Poll, Waker};
use std::time::Instant;

use sbx_core::{Control, Ending, Reason, Summary, lock};

use super::exec::was_ended_from_outside;
use super::handle::Live;
use super::launch::Assembly;
use super::server::Server;
use crate::builtin::Idle;
use crate::io::relay::{Delivery, OnFailure, Running};
use crate::{Error, Handle, Policy, PortMapping, Report, Sandbox};

/// A running sandbox. Dropping it kills every process in it, and waits until they are gone.
#[derive(Debug)]
#[non_exhaustive]
pub struct Child {
    /// The other end of a piped standard input.
    pub stdin: Option<PipeWriter>,
    /// The other end of a piped standard output.
    pub stdout: Option<PipeReader>,
    /// The other end of a piped standard error.
    pub stderr: Option<PipeReader>,
    handle: Handle,
    notices: Vec<String>,
    completion: Arc<Completion>,
}

#[derive(Debug, Default)]
struct Completion {
    state: Mutex<(Option<Report>, Option<Waker>)>,
    done: Condvar,
}

/// Delivers the last output of a sandbox that has no process left, and decides how its run has ended.
fn conclude(mut summary: Summary, live: &Live, relay: Option<Running>) -> Report {
    let (policy, end) = (live.close(), Instant::now());
    // Running idle is how a sandbox that is kept open ends well.
    summary.ending.take_if(|ending| *ending == Idle::ending());
    if summary.ending.is_some() || was_ended_from_outside(summary.status) {
        live.note_kill();
    }
    // Its first program may have exited long before, so that status says nothing about the rest.
    if summary.ending.is_some() && summary.status.code().is_some() {
        summary.status = ExitStatus::from_raw(libc::SIGKILL);
    }
    let delivery = relay.map(|relay| relay.finish(|| live.is_urgent())).unwrap_or_default();
    summary.status = delivery.correct(summary.status);
    let Delivery { collected: [stdout, stderr], ending, cut_short, .. } = delivery;
    // A program may have ended by itself before its last output was counted, or delivered.
    let late = live.overdue().filter(|_| cut_short).map(|timeout| {
        let message = format!("the timeout of {timeout:?} passed with output still unread");
        Ending::new(Reason::Timeout, message)
    });
    let mut notices = Vec::from_iter(cut_short.then(|| Delivery::CUT_SHORT.to_owned()));
    if summary.ending.is_some() && summary.ending != ending {
        notices.extend(ending.clone().map(|ending| ending.message));
    }
    summary.ending = summary.ending.or(ending).or(late);
    let was_any_command_killed = live.was_any_command_killed();
    let mut report = Report {
        stdout,
        stderr,
        notices,
        was_any_command_killed,
        ..Report::new(summary, policy.max_memory)
    };
    live.finish_plugins(&mut report);
    report.was_interrupted = live.interruptions.explain(end);
    report
}

impl Child {
    pub(super) fn start(
        Assembly { launch, streams, live, endpoint, finishers, notices }: Assembly,
    ) -> Result<Self, Error> {
        let completion = Arc::<Completion>::default();
        let theirs = completion.clone();
        let (hand_over, relay) = mpsc::channel::<Running>();
        let live = Arc::new(live);
        let ending = live.clone();
        let (hand_over_server, server) = mpsc::channel::<Server>();
        let control = launch.start(move |summary: Summary| {
            let mut report = conclude(summary, &ending, relay.recv().ok());
            // The name is free again by the time that anyone learns of the end.
            drop(server.recv());
            finishers.into_iter().for_each(|finish| finish(&mut report));
            let mut state = lock(&theirs.state);
            state.0 = Some(report);
            let waker = state.1.take();
            drop(state);
            theirs.done.notify_all();
            waker.into_iter().for_each(Waker::wake);
        })?;
        let started = streams
            .relay
            .map(|relay| {
                relay.start(&control, OnFailure::EndSandbox).map(|running| hand_over.send(running))
            })
            .transpose();
        let handle = Handle::new(live, control);
        let served = endpoint
            .map(|endpoint| {
                endpoint.serve(handle.clone()).map(|server| hand_over_server.send(server))
            })
            .transpose();
        drop((hand_over, hand_over_server));
        let [stdout, stderr] = streams.outputs;
        let child = Self { stdin: streams.stdin, stdout, stderr, handle, notices, completion };
        served.map_err(Error::system("serve the sandbox's name"))?;
        started.map(|_| child).map_err(Error::system("relay the program's output"))
    }

    /// The process id of the program.
    pub fn id(&self) -> u32 {
        self.control().first_pid()
    }

    /// A handle for other threads to inspect, pause, signal or end the sandbox with.
    pub fn control(&self) -> &Control {
        self.handle.control()
    }

    /// A handle that pauses, updates and inspects the sandbox, and starts further commands in it.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// A sandbox within this one: see [`Handle::sandbox`].
    pub fn sandbox(&self, policy: Policy) -> Sandbox {
        self.handle.sandbox(policy)
    }

    /// The ports that the guest has bound so far, under `port_remap`.
    pub fn ports(&self) -> Vec<PortMapping> {
        self.handle.ports()
    }

    /// What the user should know about the working folder from the start, such as that it is not at
    /// its own path.
    pub fn notices(&self) -> &[String] {
        &self.notices
    }

    /// Sends `signal` to the program, unless it has ended.
    ///
    /// After `SIGHUP`, `SIGINT`, `SIGQUIT` or `SIGTERM`, the changes to a working folder are kept as a branch and not
    /// committed, even if the program exits with 0.
    pub fn signal(&self, signal: i32) -> io::Result<()> {
        if self.control().contains(self.id()) {
            self.handle.live.interruptions.note_signal(signal);
        }
        self.control().signal(signal)
    }

    /// Notes that the program has had `signal`, from its terminal or along with its process group.
    #[doc(hidden)]
    pub fn note_signal(&self, signal: i32, is_typed: bool) {
        let interruptions = &self.handle.live.interruptions;
        match signal {
            libc::SIGINT | libc::SIGQUIT if is_typed => interruptions.note_ctrl_c(),
            _ => interruptions.note_signal(signal),
        }
    }

    /// Kills every process in the sandbox. Unless it had ended already, the run counts as failed.
    pub fn kill(&self) {
        self.handle.kill();
    }

    /// The report, if the sandbox has ended.
    pub fn try_wait(&self) -> Option<Report> {
        lock(&self.completion.state).0.clone()
    }

    /// Closes a piped standard input, and waits until no process is left.
    pub fn wait(&mut self) -> Report {
        self.stdin = None;
        let mut state = lock(&self.completion.state);
        loop {
            if let Some(report) = &mut state.0 {
                return hand_out(report);
            }
            state = self.completion.done.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }

    /// Like [`wait`](Self::wait), under any executor. It can be cancelled and called again.
    pub async fn wait_async(&mut self) -> Report {
        self.stdin = None;
        let poll = |context: &mut std::task::Context<'_>| {
            let mut state = lock(&self.completion.state);
            state.1 = Some(context.waker().clone());
            state.0.as_mut().map_or(Poll::Pending, |report| Poll::Ready(hand_out(report)))
        };
        std::future::poll_fn(poll).await
    }
}

/// Collected output is moved, not copied. Only `run` collects any, and it asks once.
fn hand_out(report: &mut Report) -> Report {
    let (stdout, stderr) = (std::mem::take(&mut report.stdout), std::mem::take(&mut report.stderr));
    Report { stdout, stderr, ..report.clone() }
}

impl Drop for Child {
    fn drop(&mut self) {
        (self.stdout, self.stderr) = (None, None);
        self.kill();
        self.wait();
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;
    use std::time::{Duration, Instant};

    use super::*;
    use crate::{Outcome, Policy, Sandbox};

    /// A program that ends with more output under way than its reader's pipe holds.
    fn stalled(policy: Policy) -> (PipeReader, Child) {
        let (reader, writer) = io::pipe().unwrap();
        let sandbox = Sandbox::new(policy.max_output(1 << 20)).stdout(OwnedFd::from(writer));
        (reader, sandbox.spawn(["head", "-c", "70000", "/dev/zero"]).unwrap())
    }

    #[test]
    fn output_that_the_timeout_cuts_off_is_no_success() {
        let (_reader, mut child) = stalled(Policy::new().timeout(Duration::from_millis(300)));
        assert_eq!(child.wait().outcome, Outcome::Timeout);
    }

    #[test]
    fn a_stalled_reader_does_not_hold_up_a_drop() {
        let (_reader, child) = stalled(Policy::new().timeout(Duration::from_secs(20)));
        std::thread::sleep(Duration::from_millis(200));
        let began = Instant::now();
        drop(child);
        assert!(began.elapsed() < Duration::from_secs(10));
    }
}
