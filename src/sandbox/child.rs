//! A sandbox that is running.

use std::io::{self, PipeReader, PipeWriter};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, PoisonError, mpsc};
use std::task::{Poll, Waker};
use std::time::Instant;

use sbx_core::{Control, Ending, Reason, Summary, lock};

use super::assemble::Assembly;
use super::relay::{Delivery, Running};
use crate::remote::Server;
use crate::{Error, Handle, Policy, PortMapping, Report, Sandbox};

/// Whoever ends the program with one of these does not want to wait for a stalled reader.
const ENDING_SIGNALS: [i32; 5] =
    [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGKILL];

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
    /// Set by a kill, even one that comes after the program's end.
    unwanted: AtomicBool,
}

impl Child {
    pub(super) fn start(
        Assembly { launch, streams, live, endpoint, finishers, notices }: Assembly,
    ) -> Result<Self, Error> {
        let completion = Arc::<Completion>::default();
        let (theirs, began) = (completion.clone(), Instant::now());
        let (hand_over, relay) = mpsc::channel::<Running>();
        let live = Arc::new(live);
        let ending = live.clone();
        let (hand_over_server, server) = mpsc::channel::<Server>();
        let control = launch.start(move |mut summary: Summary| {
            let policy = ending.close();
            let overdue = || policy.timeout.filter(|timeout| began.elapsed() >= *timeout);
            let was_killed = summary.ending.is_some()
                || summary.status.signal().is_some_and(|signal| ENDING_SIGNALS.contains(&signal));
            let is_urgent = || was_killed || theirs.unwanted.load(SeqCst) || overdue().is_some();
            let Delivery { collected: [stdout, stderr], overflow, cut_short } =
                relay.recv().map(|relay| relay.finish(is_urgent)).unwrap_or_default();
            // A program may have ended by itself before its last output was counted, or delivered.
            let late = overdue().filter(|_| cut_short).map(|timeout| {
                let message = format!("the timeout of {timeout:?} passed with output still unread");
                Ending::new(Reason::Timeout, message)
            });
            summary.ending = summary.ending.or(overflow).or(late);
            if cut_short && summary.status.success() {
                // Unconfined, it would still have been writing when it was killed.
                summary.status = ExitStatus::from_raw(libc::SIGKILL);
            }
            let mut report = Report {
                stdout,
                stderr,
                ports: ending.ports(),
                ..Report::new(summary, policy.max_memory)
            };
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
            .map(|relay| relay.start(&control).map(|running| hand_over.send(running)))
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
    pub fn signal(&self, signal: i32) -> io::Result<()> {
        self.control().signal(signal)
    }

    /// Kills every process in the sandbox.
    pub fn kill(&self) {
        self.completion.unwanted.store(true, SeqCst);
        self.control().end(Ending::new(Reason::Request, "it was killed on request"));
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
    use std::time::Duration;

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
