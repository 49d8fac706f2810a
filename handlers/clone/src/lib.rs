//! Limits on the live processes and threads of a sandbox.
//!
//! The tracker's table has the tasks that exist. This handler adds the forks that it has let through
//! and that have not shown up there yet, so that concurrent forks cannot overshoot.
#![forbid(unsafe_code)]

mod plugin;

use std::collections::HashSet;
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

pub use plugin::plugin;
use sbx_core::args::Spawn;
use sbx_core::{
    Answer, Call, Control, Errno, Event, Family, Handler, Interests, Outcome, Result, Ticket,
    Verdict, lock, procfs,
};

/// Ended processes that nobody waits for are not live, but each holds one of the host's pids.
const MAX_ZOMBIES: usize = 4096;

/// How many milliseconds a fork waits to learn whether others have taken the last places.
const PATIENCE: u32 = 2000;

/// Fails `fork`, `vfork` and `clone` with `EAGAIN` at the limits.
#[derive(Debug)]
pub struct TaskLimits {
    /// The limit on processes, and the limit on threads.
    limits: Mutex<(usize, usize)>,
    /// The sandbox that the limits are for, when a call comes from one nested in it.
    own: OnceLock<Control>,
    /// Calls that were let through, each with whether it makes a process.
    reserved: Mutex<Vec<(Ticket, bool)>>,
    ended: Mutex<Vec<u32>>,
}

enum Admission {
    Reserved,
    /// The limit with this name has been reached.
    Full(&'static str),
    /// Whether there is room depends on whether these pending forks succeed.
    Unsettled(Vec<Ticket>),
}

impl TaskLimits {
    /// Both limits count the first process, and every process counts as at least one thread.
    pub fn new(max_processes: usize, max_threads: usize) -> Self {
        let limits = Mutex::new((max_processes, max_threads));
        Self { limits, own: OnceLock::new(), reserved: Mutex::default(), ended: Mutex::default() }
    }

    /// Changes the limits. Tasks beyond them run on, and no new ones are made.
    pub fn set(&self, max_processes: usize, max_threads: usize) {
        *lock(&self.limits) = (max_processes, max_threads);
    }

    fn reserve(&self, call: &Call, is_process: bool) -> Admission {
        let (sandbox, (max_processes, max_threads)) =
            (self.own.get().unwrap_or(call.sandbox()), *lock(&self.limits));
        let mut reserved = lock(&self.reserved);
        // A new task enters the table before its ticket ends. So checking the tickets first and the table second
        // misses no task.
        reserved.retain(|(ticket, _)| !ticket.is_over());
        let coming_processes = reserved.iter().filter(|(_, is_process)| *is_process).count();
        let fits = |processes: usize, threads: usize| {
            (!is_process || processes + coming_processes < max_processes)
                && threads + reserved.len() < max_threads
        };
        let (processes, threads) = (sandbox.process_count(), sandbox.thread_count());
        if !fits(processes, threads) {
            let census = TaskCounts::take(sandbox);
            if is_process && census.processes >= max_processes {
                return Admission::Full("max_processes");
            }
            if census.threads >= max_threads {
                return Admission::Full("max_threads");
            }
            let processes =
                processes.saturating_sub(census.exiting_processes).max(census.processes);
            if !fits(processes, threads.saturating_sub(census.exiting_threads).max(census.threads))
            {
                return Admission::Unsettled(
                    reserved.iter().map(|(ticket, _)| ticket.clone()).collect(),
                );
            }
        }
        reserved.push((call.ticket(), is_process));
        Admission::Reserved
    }

    fn has_too_many_zombies(&self) -> bool {
        let mut ended = lock(&self.ended);
        if ended.len() >= MAX_ZOMBIES {
            // A task whose state cannot be read still counts.
            ended.retain(|pid| match procfs::try_read(*pid, "stat") {
                Ok(stat) => procfs::stat_field(&stat, 3) == Some("Z"),
                Err(error) => !procfs::is_absent(&error),
            });
        }
        ended.len() >= MAX_ZOMBIES
    }
}

/// A count of the tasks in the table that tells the exiting ones apart, since a guest may already know that they
/// are gone.
struct TaskCounts {
    processes: usize,
    threads: usize,
    exiting_processes: usize,
    exiting_threads: usize,
}

impl TaskCounts {
    fn take(sandbox: &Control) -> Self {
        let all = sandbox.threads();
        // One that is reaped meanwhile shows no sign of exiting, but has left the table before that.
        let live: Vec<_> = all
            .iter()
            .filter(|thread| !thread.is_exiting() && sandbox.counts(thread.id()))
            .collect();
        let processes =
            live.iter().map(|thread| thread.process().id()).collect::<HashSet<_>>().len();
        let known = all.iter().map(|thread| thread.process().id()).collect::<HashSet<_>>().len();
        Self {
            processes,
            threads: live.len(),
            exiting_processes: known - processes,
            exiting_threads: all.len() - live.len(),
        }
    }
}

impl Handler for TaskLimits {
    fn interests(&self) -> Interests {
        Interests::new().family(Family::Spawn).processes()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let is_process = !call.args::<Spawn>()?.is_thread();
        if is_process && self.has_too_many_zombies() {
            return Err(call.deny(Errno::EAGAIN, "processes that nobody has waited for"));
        }
        for waited in 0..PATIENCE {
            match self.reserve(call, is_process) {
                Admission::Reserved => return Ok(Answer::Pass),
                Admission::Full(limit) => {
                    let remedy = format!("a higher --{}", limit.replace('_', "-"));
                    return Err(call.deny_with(Errno::EAGAIN, limit, remedy));
                }
                // The tracker reports a fork that succeeds, but not one that fails.
                Admission::Unsettled(tickets) if waited > 0 => {
                    tickets.iter().for_each(Ticket::hurry)
                }
                Admission::Unsettled(_) => {}
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        Err(call.deny(Errno::EAGAIN, "forks that are still under way"))
    }

    fn answered(&self, call: &Call, outcome: &Outcome<'_>) {
        if outcome.verdict != Verdict::Continued {
            let own = call.ticket();
            lock(&self.reserved).retain(|(ticket, _)| *ticket != own);
        }
    }

    fn event(&self, event: &Event<'_>) {
        match event {
            Event::Executed { sandbox, .. } => _ = self.own.get_or_init(|| (*sandbox).clone()),
            Event::Exited { process, .. } => lock(&self.ended).push(process.id()),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use sbx_core::Syscall;
    use sbx_core::testkit::Kit;

    use super::*;

    const THREAD: u64 = (libc::CLONE_VM | libc::CLONE_SIGHAND | libc::CLONE_THREAD) as u64;
    const FULL: Verdict = Verdict::Errno(Errno::EAGAIN);

    #[test]
    fn a_place_comes_back_at_exit() {
        let kit = Kit::new(TaskLimits::new(2, 10));
        assert_eq!(kit.call(Syscall::fork, []), Verdict::Continued);
        let child = kit.fork(Kit::FIRST);
        assert_eq!(kit.call(Syscall::vfork, []), FULL);
        assert_eq!(kit.call(Syscall::clone, [THREAD]), Verdict::Continued);
        kit.exit(child);
        assert_eq!(kit.call(Syscall::fork, []), Verdict::Continued);
        assert_eq!(kit.denials()[0].subject, "max_processes");
    }

    #[test]
    fn a_process_counts_as_a_thread() {
        let kit = Kit::new(TaskLimits::new(10, 2));
        kit.spawn_thread(Kit::FIRST);
        assert_eq!(kit.call(Syscall::fork, []), FULL);
    }

    #[test]
    fn the_last_place_goes_to_whichever_fork_succeeds() {
        for first_succeeds in [true, false] {
            let kit = Kit::new(TaskLimits::new(2, 10));
            let rival = kit.spawn_thread(Kit::FIRST);
            assert_eq!(kit.call(Syscall::fork, []), Verdict::Continued);
            let second = kit.start(rival, Syscall::fork, []);
            if first_succeeds {
                kit.fork(Kit::FIRST);
            } else {
                kit.call(Syscall::getpid, []);
            }
            assert_eq!(second.wait(), if first_succeeds { FULL } else { Verdict::Continued });
        }
    }

    #[test]
    fn a_fork_that_the_policy_refuses_holds_no_place() {
        let kit = Kit::new(TaskLimits::new(2, 10));
        let other = kit.spawn_thread(Kit::FIRST);
        assert_eq!(
            kit.call(Syscall::clone, [libc::CLONE_NEWUSER as u64]),
            Verdict::Errno(Errno::EPERM)
        );
        assert_eq!(kit.start(other, Syscall::fork, []).wait(), Verdict::Continued);
    }
}
