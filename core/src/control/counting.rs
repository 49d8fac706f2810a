//! Listing and measuring the processes of a sandbox, however they are tracked.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::{Control, Process, Table, Thread};
use crate::sys::process;
use crate::{lock, procfs};

impl Table {
    /// The ids of the processes that run a guest's code. Those from the census include zombies.
    pub(crate) fn pids(&mut self) -> io::Result<Vec<u32>> {
        let mut pids = match &mut self.census {
            Some(census) => census.pids()?,
            None => self.processes.keys().copied().collect(),
        };
        pids.retain(|pid| self.launching != Some(*pid));
        Ok(pids)
    }

    fn live_processes(&mut self) -> io::Result<Vec<Process>> {
        let mut pids = self.pids()?;
        pids.retain(|pid| self.census.is_none() || !process::has_ended(*pid));
        Ok(pids.into_iter().map(|pid| self.process(pid)).collect())
    }

    fn add_new_processes(
        &mut self,
        known: &mut HashSet<u32>,
        new: &mut Vec<Option<Process>>,
    ) -> io::Result<()> {
        let pids = match &mut self.census {
            Some(census) => census.list()?,
            None => self.processes.keys().copied().map(Some).collect(),
        };
        for pid in pids {
            if pid.is_none_or(|pid| self.launching != Some(pid) && known.insert(pid)) {
                let live = pid.filter(|pid| self.census.is_none() || !process::has_ended(*pid));
                new.push(live.map(|pid| self.process(pid)));
            }
        }
        Ok(())
    }

    fn live_threads(&mut self) -> io::Result<Vec<Thread>> {
        if self.census.is_none() {
            let shown = self.threads.values().filter(|one| self.launching != Some(one.id()));
            return Ok(shown.cloned().collect());
        }
        let mut threads = Vec::new();
        for process in self.live_processes()? {
            threads.extend(procfs::threads(process.id())?.into_iter().map(|tid| {
                self.threads.get(&tid).cloned().unwrap_or_else(|| Thread::new(tid, process.clone()))
            }));
        }
        Ok(threads)
    }

    /// The number of processes, or of threads if `counts_threads`. A launching process counts too.
    fn count(&mut self, counts_threads: bool) -> io::Result<usize> {
        if self.census.is_none() {
            let known = if counts_threads { self.threads.len() } else { self.processes.len() };
            return Ok(known + self.unclaimed);
        }
        let weight = |process: &Process| match counts_threads {
            true => procfs::thread_count(process.id()).unwrap_or(1),
            false => 1,
        };
        let guests: usize = self.live_processes()?.iter().map(weight).sum();
        Ok(guests + usize::from(self.launching.is_some()))
    }

    fn cpu_time(&mut self) -> io::Result<Duration> {
        let Some(census) = self.census.as_mut().filter(|_| !self.is_complete) else {
            return Ok(self.cpu_of_the_dead + self.cpu_of_the_traced());
        };
        census.cpu_seen = (self.cpu_of_the_dead + census.cpu_time()?).max(census.cpu_seen);
        Ok(census.cpu_seen)
    }

    fn cpu_of_the_traced(&self) -> Duration {
        self.processes.keys().filter_map(|pid| process::cpu_time(*pid)).sum()
    }

    /// Notes that the table now has every task, so that each one's CPU time is added when it ends.
    pub(crate) fn mark_complete(&mut self) -> io::Result<()> {
        self.cpu_of_the_dead = self.cpu_time()?.saturating_sub(self.cpu_of_the_traced());
        self.is_complete = true;
        Ok(())
    }

    /// Notes that the namespace has ended, and that its init has waited for `cpu_of_orphans`.
    pub(crate) fn close_census(&mut self, cpu_of_orphans: Duration) {
        if let Some(census) = self.census.take().filter(|_| !self.is_complete) {
            self.cpu_of_the_dead = (self.cpu_of_the_dead + cpu_of_orphans).max(census.cpu_seen);
        }
        self.threads.clear();
        self.processes.clear();
    }
}

impl Control {
    /// The live processes. This and the following counts take in [nested](crate::Launch::within) sandboxes.
    pub fn processes(&self) -> Vec<Process> {
        self.gather(Vec::new(), &|all, table| table.live_processes().map(|own| all.extend(own)))
    }

    /// The processes whose ids are not in `known`, and which are then added to it. `None` stands for one that has
    /// ended. Where forks are not traced, it may have left a child that only a further list shows.
    #[doc(hidden)]
    pub fn new_processes(&self, known: &mut HashSet<u32>) -> Vec<Option<Process>> {
        let add = |(known, new): &mut (&mut HashSet<u32>, Vec<_>), table: &mut Table| {
            table.add_new_processes(known, new)
        };
        self.gather((known, Vec::new()), &add).1
    }

    /// The live threads, each process's first included.
    pub fn threads(&self) -> Vec<Thread> {
        self.gather(Vec::new(), &|all, table| table.live_threads().map(|own| all.extend(own)))
    }

    /// How many processes there are. One that is just being made may count twice for a moment.
    pub fn process_count(&self) -> usize {
        self.gather(0, &|count, table| table.count(false).map(|own| *count += own))
    }

    /// How many threads there are, counted like [`process_count`](Self::process_count).
    pub fn thread_count(&self) -> usize {
        self.gather(0, &|count, table| table.count(true).map(|own| *count += own))
    }

    /// Whether `id` is a process or thread of this sandbox. A command is one once it has been executed.
    pub fn contains(&self, id: u32) -> bool {
        lock(&self.0.table).is_guest(id)
    }

    /// Like [`contains`](Self::contains), but also for the sandboxes nested in this one.
    pub fn counts(&self, id: u32) -> bool {
        self.gather(false, &|found, table| {
            *found |= table.is_guest(id);
            Ok(())
        })
    }

    /// The CPU time of all processes, living and dead.
    ///
    /// Unless the sandbox [is fully tracked](Self::is_fully_tracked), this misses the dead children of a process
    /// that ignores `SIGCHLD`, since the kernel keeps no record of them.
    pub fn cpu_time(&self) -> Duration {
        // The lock keeps a process from moving to the dead while the living are summed.
        self.gather(Duration::ZERO, &|time, table| table.cpu_time().map(|own| *time += own))
    }

    /// Raises the recorded size of the largest process to `bytes`.
    pub(crate) fn record_process_size(&self, bytes: u64) {
        self.0.largest_process.fetch_max(bytes, SeqCst);
    }

    /// Records the peak size from the `rusage` of a process that began in the supervisor's memory. That peak is
    /// at least the supervisor's size at the time, so it says something of a guest only if it is larger.
    pub(crate) fn record_inherited_size(&self, bytes: u64) {
        /// The kernel's counters of resident pages are approximate.
        const SLACK: u64 = 1 << 20;
        if procfs::peak_resident(std::process::id()).is_some_and(|own| bytes > own + SLACK) {
            self.record_process_size(bytes);
        }
    }

    /// Records the peak sizes of the processes that are alive.
    pub(crate) fn sample_process_sizes(&self) {
        let pids = lock(&self.0.table).pids().unwrap_or_default();
        self.record_process_size(
            pids.into_iter().filter_map(procfs::peak_resident).max().unwrap_or(0),
        );
    }
}
