//! Many sandboxes in one process.

mod job;

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Poll, Waker};

pub use job::Job;
use sbx_core::{Control, Ending, Reason, lock};

use crate::{Error, Report};

/// Runs [`Job`]s in the order that they come, up to a number at a time. Clones share the queue.
///
/// ```
/// use sbx::{Executor, Job, Policy};
///
/// let executor = Executor::new(4);
/// let job = Job::new(Policy::new(), ["sh", "-c", "cat - in > out; echo done"]).stdin("a").input("in", "b").output("out");
/// let finished = executor.submit(job).wait()?;
/// assert_eq!(finished.report.stdout, b"done\n");
/// assert_eq!(finished.files[std::path::Path::new("out")], b"ab");
/// # Ok::<(), sbx::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Executor {
    concurrency: usize,
    queue: Arc<Mutex<Queue>>,
}

#[derive(Debug, Default)]
struct Queue {
    waiting: VecDeque<(Job, Arc<Channel>)>,
    workers: usize,
}

/// Something that has happened in a job.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// It wrote to standard output.
    Stdout(Vec<u8>),
    /// It wrote to standard error.
    Stderr(Vec<u8>),
    /// It is over, or did not start. This is the last event.
    Finished(Box<Result<Finished, Error>>),
}

/// What a job leaves.
#[derive(Debug)]
#[non_exhaustive]
pub struct Finished {
    /// How it ended.
    pub report: Report,
    /// The [output files](Job::output) that it made.
    pub files: BTreeMap<PathBuf, Vec<u8>>,
}

/// Events wait here without holding the job up. `max_output` bounds them.
#[derive(Debug, Default)]
struct Channel {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    events: VecDeque<Event>,
    waker: Option<Waker>,
    control: Option<Control>,
    has_started: bool,
    is_cancelled: bool,
    is_over: bool,
}

impl Channel {
    fn send(&self, event: Event) {
        let mut state = lock(&self.state);
        state.is_over |= matches!(event, Event::Finished(_));
        // Merging keeps a guest that writes single bytes from costing an allocation for each.
        match (state.events.back_mut(), event) {
            (Some(Event::Stdout(earlier)), Event::Stdout(more))
            | (Some(Event::Stderr(earlier)), Event::Stderr(more)) => earlier.extend(more),
            (_, event) => state.events.push_back(event),
        }
        let waker = state.waker.take();
        drop(state);
        self.changed.notify_all();
        waker.into_iter().for_each(Waker::wake);
    }

    fn adopt(&self, control: &Control) {
        let mut state = lock(&self.state);
        state.control = Some(control.clone());
        if state.is_cancelled {
            kill(control);
        }
    }

    fn fail(&self, action: &'static str, cause: std::io::Error) {
        self.send(Event::Finished(Box::new(Err(Error::system(action)(cause)))));
    }
}

fn kill(control: &Control) {
    control.end(Ending::new(Reason::Request, "it was killed on request"));
}

impl Executor {
    /// Runs up to `concurrency` jobs at once, and at least one.
    pub fn new(concurrency: usize) -> Self {
        Self { concurrency: concurrency.max(1), queue: Arc::default() }
    }

    /// Queues `job`, and returns at once.
    pub fn submit(&self, job: Job) -> JobHandle {
        let (channel, mut queue) = (Arc::<Channel>::default(), lock(&self.queue));
        if queue.workers < self.concurrency {
            let theirs = self.queue.clone();
            match std::thread::Builder::new()
                .name("sbx-executor".into())
                .spawn(move || work(&theirs))
            {
                Ok(_) => queue.workers += 1,
                Err(error) if queue.workers == 0 => {
                    channel.fail("start a thread", error);
                    return JobHandle(channel);
                }
                Err(_) => {}
            }
        }
        queue.waiting.push_back((job, channel.clone()));
        JobHandle(channel)
    }
}

fn work(queue: &Mutex<Queue>) {
    let next = || {
        let mut queue = lock(queue);
        let next = queue.waiting.pop_front();
        queue.workers -= usize::from(next.is_none());
        next
    };
    while let Some((job, channel)) = next() {
        let mut state = lock(&channel.state);
        state.has_started = !state.is_cancelled;
        if state.is_cancelled {
            continue;
        }
        drop(state);
        let run = || job.run(|child| channel.adopt(child.control()), |event| channel.send(event));
        // A handler's factory is the user's code.
        match std::panic::catch_unwind(std::panic::AssertUnwindSafe(run)) {
            Ok(result) => channel.send(Event::Finished(Box::new(result))),
            Err(_) => channel.fail("run the job", std::io::Error::other("it panicked")),
        }
    }
}

/// A job's events. Dropping it cancels the job, and waits until its processes are gone.
#[derive(Debug)]
#[must_use = "the job is cancelled when this is dropped"]
pub struct JobHandle(Arc<Channel>);

impl JobHandle {
    /// The next event, under any executor, or `None` after the last. Blocking code iterates instead.
    pub async fn next_async(&mut self) -> Option<Event> {
        let poll = |context: &mut std::task::Context<'_>| {
            let mut state = lock(&self.0.state);
            state.waker = Some(context.waker().clone());
            match state.events.pop_front() {
                None if !state.is_over => Poll::Pending,
                event => Poll::Ready(event),
            }
        };
        std::future::poll_fn(poll).await
    }

    /// Waits for the end. Output that has not been taken as events is in the report.
    pub fn wait(mut self) -> Result<Finished, Error> {
        let mut output = Default::default();
        self.find_map(|event| gather(&mut output, event)).unwrap_or_else(taken)
    }

    /// Like [`wait`](Self::wait), under any executor.
    pub async fn wait_async(mut self) -> Result<Finished, Error> {
        let mut output = Default::default();
        while let Some(event) = self.next_async().await {
            if let Some(result) = gather(&mut output, event) {
                return result;
            }
        }
        taken()
    }
}

fn gather([stdout, stderr]: &mut [Vec<u8>; 2], event: Event) -> Option<Result<Finished, Error>> {
    match event {
        Event::Stdout(bytes) => stdout.extend(bytes),
        Event::Stderr(bytes) => stderr.extend(bytes),
        Event::Finished(result) => {
            let (stdout, stderr) = (std::mem::take(stdout), std::mem::take(stderr));
            return Some(result.map(|finished| Finished {
                report: Report { stdout, stderr, ..finished.report },
                ..finished
            }));
        }
    }
    None
}

fn taken() -> Result<Finished, Error> {
    Err(Error::system("wait for the job")(std::io::Error::other("its last event has been taken")))
}

impl Iterator for JobHandle {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        let waited = self
            .0
            .changed
            .wait_while(lock(&self.0.state), |state| state.events.is_empty() && !state.is_over);
        waited.unwrap_or_else(PoisonError::into_inner).events.pop_front()
    }
}

impl Drop for JobHandle {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        state.is_cancelled = true;
        state.control.iter().for_each(kill);
        drop(self.0.changed.wait_while(state, |state| state.has_started && !state.is_over));
    }
}
