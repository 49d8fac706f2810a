//! A sandbox that is running.

use std::io::{self, PipeReader, PipeWriter};
use std::sync::{Arc, Condvar, Mutex, PoisonError, mpsc};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use sbx_core::{Control, Ending, Reason, Summary, lock};

use super::assemble::Assembly;
use super::relay::Running;
use crate::{Error, Report};

/// How long the output of a killed guest may take to reach a slow reader.
const FLUSH_TIME: Duration = Duration::from_secs(1);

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
    control: Control,
    completion: Arc<Completion>,
}

#[derive(Debug, Default)]
struct Completion {
    state: Mutex<(Option<Report>, Option<Waker>)>,
    done: Condvar,
}

impl Child {
    pub(super) fn start(
        Assembly { launch, streams, scratch, policy }: Assembly,
    ) -> Result<Self, Error> {
        let completion = Arc::<Completion>::default();
        let (theirs, began) = (completion.clone(), Instant::now());
        let (hand_over, relay) = mpsc::channel::<Running>();
        let control = launch.start(move |mut summary: Summary| {
            drop(scratch);
            let timeout = policy.timeout.and_then(|timeout| began.checked_add(timeout));
            let deadline = if summary.ending.is_some() { Some(began) } else { timeout };
            let deadline = deadline.map(|deadline| deadline.max(Instant::now() + FLUSH_TIME));
            let ([stdout, stderr], overflow) =
                relay.recv().map(|relay| relay.finish(deadline)).unwrap_or_default();
            // A program may have ended by itself before its last output was counted.
            summary.ending = summary.ending.or(overflow);
            let mut state = lock(&theirs.state);
            state.0 = Some(Report { stdout, stderr, ..Report::new(summary, policy.max_memory) });
            let waker = state.1.take();
            drop(state);
            theirs.done.notify_all();
            waker.into_iter().for_each(Waker::wake);
        })?;
        let started = streams
            .relay
            .map(|relay| relay.start(&control).map(|running| hand_over.send(running)))
            .transpose();
        drop(hand_over);
        let [stdout, stderr] = streams.outputs;
        let child = Self { stdin: streams.stdin, stdout, stderr, control, completion };
        started.map(|_| child).map_err(Error::system("relay the program's output"))
    }

    /// The process id of the program.
    pub fn id(&self) -> u32 {
        self.control.first_pid()
    }

    /// A handle for other threads to inspect, pause, signal or end the sandbox with.
    pub fn control(&self) -> &Control {
        &self.control
    }

    /// Sends `signal` to the program, unless it has ended.
    pub fn signal(&self, signal: i32) -> io::Result<()> {
        self.control.signal(signal)
    }

    /// Kills every process in the sandbox.
    pub fn kill(&self) {
        self.control.end(Ending::new(Reason::Request, "it was killed on request"));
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
