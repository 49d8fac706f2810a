//! Starting a sandbox on one CPU.
//!
//! A launch and its end pass from thread to thread a dozen times, and waking an idle CPU for each can take a
//! quarter of a short run. So this process keeps its threads together until the run turns out to be longer.

use std::sync::Once;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use sbx::Sandbox;
use sbx::handler::{Ending, Event, Handler, Interests, Reason};

/// The calling thread.
const THIS: Pid = Pid::from_raw(0);

/// Keeps this process on one CPU. It holds the affinity to go back to.
pub(crate) struct CpuPin(CpuSet);

impl CpuPin {
    /// How long the pin lasts. A run that takes longer gains little from it.
    pub(crate) const LENGTH: Duration = Duration::from_millis(3);

    /// Pins this thread, and so all that it starts, to its current CPU. The guest gets its affinity back before it
    /// runs, but no other child process would. So `sandbox` must have no init and no handlers that start a process,
    /// and must take no further commands.
    pub(crate) fn begin(sandbox: Sandbox) -> (Sandbox, Option<Self>) {
        let confine = || {
            let (own, mut here) = (sched_getaffinity(THIS).ok()?, CpuSet::new());
            here.set(sched_getcpu().ok()?).ok()?;
            (own != here && sched_setaffinity(THIS, &here).is_ok()).then_some(own)
        };
        match confine() {
            Some(own) => (sandbox.handler("launch", UnpinGuest(own, Once::new())), Some(Self(own))),
            None => (sandbox, None),
        }
    }

    pub(crate) fn end(self) {
        // A thread that is started meanwhile has inherited the old affinity, and is found by the next round.
        for _ in 0..10 {
            let threads = std::fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
            let ids = threads
                .filter_map(|thread| thread.file_name().to_str()?.parse().ok())
                .map(Pid::from_raw);
            let held = ids.filter(|id| sched_getaffinity(*id).is_ok_and(|now| now != self.0));
            if held.filter(|id| sched_setaffinity(*id, &self.0).is_ok()).count() == 0 {
                break;
            }
        }
    }
}

/// Gives the first program the original affinity before it runs.
struct UnpinGuest(CpuSet, Once);

impl Handler for UnpinGuest {
    fn interests(&self) -> Interests {
        Interests::new().processes()
    }

    fn event(&self, event: &Event<'_>) {
        let Event::Executed { process, sandbox, .. } = event else { return };
        self.1.call_once(|| {
            if let Err(error) = sched_setaffinity(Pid::from_raw(process.id() as i32), &self.0) {
                sandbox.end(Ending::new(
                    Reason::Failure,
                    format!("cannot give the program its CPUs: {error}"),
                ));
            }
        });
    }
}
