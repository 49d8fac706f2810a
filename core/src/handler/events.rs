//! Telling handlers of changes in the process table, and running their periodic work.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use super::{AnyHandler, Event};
use crate::control::{Control, Process};

impl Control {
    pub(crate) fn add_process(&self, pid: u32, parent: Option<&Process>, handlers: &[AnyHandler]) {
        let child = self.insert_process(pid, parent);
        if let Some(parent) = parent {
            self.announce(handlers, &Event::Forked { parent, child: &child });
        }
    }

    /// Removes a task that has ended with the wait status `status`, and is not reaped yet.
    pub(crate) fn remove_task(&self, tid: u32, status: i32, handlers: &[AnyHandler]) {
        let Some(process) = self.take_task(tid) else { return };
        let status = ExitStatus::from_raw(status);
        tracing::debug!(pid = tid, %status, "a process has ended");
        self.announce(handlers, &Event::Exited { process: &process, status });
        process.drop_state();
    }

    pub(crate) fn announce(&self, handlers: &[AnyHandler], event: &Event<'_>) {
        for handler in handlers {
            handler.event(self, event);
        }
    }

    /// Makes the calling thread the monitor, which runs each handler's periodic work until the sandbox ends.
    /// If it `samples_sizes`, it also looks at the size of each process, less often as the run goes on.
    pub(crate) fn run_monitor(&self, handlers: &[AnyHandler], samples_sizes: bool) {
        let began = Instant::now();
        let next_sample = || {
            let delay =
                (began.elapsed() / 4).clamp(Duration::from_millis(2), Duration::from_millis(250));
            samples_sizes.then(|| Instant::now() + delay)
        };
        let mut sample = next_sample();
        let mut due = vec![Some(Instant::now()); handlers.len()];
        self.0.monitor.run(self, || {
            for (handler, due) in handlers.iter().zip(&mut due) {
                if due.is_some_and(|due| due <= Instant::now()) {
                    *due = handler.watch(self).and_then(|delay| Instant::now().checked_add(delay));
                }
            }
            if sample.is_some_and(|due| due <= Instant::now()) {
                self.sample_process_sizes();
                sample = next_sample();
            }
            due.iter().chain([&sample]).flatten().min().copied()
        });
    }
}
