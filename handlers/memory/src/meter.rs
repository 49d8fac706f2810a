//! Adding up what a process tree has in use.

use std::collections::{HashMap, HashSet};
use std::os::fd::OwnedFd;
use std::sync::OnceLock;

use sbx_core::{Control, Process, procfs};

use crate::blindness::Blindness;
use crate::files::Files;
use crate::mappings::{device_of_shared_memory, discount_mapped};
use crate::stores::{self, ALL_FILES, Stores};
use crate::unseen::{Charge, Unseen};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) bytes: u64,
    /// If false, this is an upper bound: shared pages may have been counted more than once.
    pub(crate) exact: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Meter {
    pub(crate) files: Files,
    pub(crate) stores: Stores,
    /// Set where memfds are not known from their creation.
    pub(crate) unseen: Option<Unseen>,
    /// Set if the latest measurement left something out.
    pub(crate) blindness: Option<Blindness>,
    /// The most bytes that it may have missed because tasks came and went meanwhile. A process can pass its address
    /// space or a memfd on to a child, and end before it is read.
    pub(crate) doubt: u64,
    /// How many bytes the [`Counters`] of one process can be too low by.
    counter_error: OnceLock<u64>,
}

/// Until Linux 6.16, `/proc/PID/status` leaves out what each CPU has yet to add to a counter. That is up to
/// one batch of pages for each CPU, as lib/percpu_counter.c sizes it, in each of the three that are used here.
fn counter_error(release: &str, cores: u64) -> u64 {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse::<u32>);
    match (numbers.next(), numbers.next()) {
        (Some(Ok(major)), Some(Ok(minor))) if (major, minor) >= (6, 16) => 0,
        _ => 3 * cores * (2 * cores).max(32) * 4096,
    }
}

/// One process's counters, which the kernel keeps as it goes and which cost little to read.
struct Counters {
    process: Process,
    /// A thread through which /proc shows the process's memory.
    tid: u32,
    parent: u32,
    pages: u64,
    tables: u64,
}

impl Counters {
    /// Returns `None` for a process that has ended.
    fn read(sandbox: &Control, process: &Process) -> Result<Option<Self>, Blindness> {
        let through = |tid| match procfs::try_read(tid, "status") {
            Ok(status) => Ok(Self::parse(process, tid, &status)),
            Err(error)
                if !procfs::is_absent(&error) && error.raw_os_error() != Some(libc::EPERM) =>
            {
                Err(Blindness::Failed(error))
            }
            // A task leaves the table before it leaves /proc, so the option `hidepid` is hiding this one.
            Err(_) if sandbox.counts(tid) => Err(Blindness::Closed(process.id())),
            Err(_) => Ok(None),
        };
        if let Some(counters) = through(process.id())? {
            return Ok(Some(counters));
        }
        // A process whose first thread has ended shows nothing under its own id.
        let threads = || {
            let all = sandbox.threads().into_iter();
            all.filter(|thread| thread.process().id() == process.id()).map(|thread| thread.id())
        };
        let tried: Vec<_> = threads().collect();
        for tid in tried.iter().filter(|tid| **tid != process.id()) {
            if let Some(counters) = through(*tid)? {
                return Ok(Some(counters));
            }
        }
        if threads().any(|tid| !tried.contains(&tid)) {
            return Err(Blindness::Restless(process.id()));
        }
        Ok(None)
    }

    /// Returns `None` for a thread that has let go of its address space.
    fn parse(process: &Process, tid: u32, status: &str) -> Option<Self> {
        let pages = ["RssAnon", "RssShmem", "VmSwap", "HugetlbPages"]
            .iter()
            .filter_map(|key| procfs::size(status, key));
        let (parent, tables) =
            (procfs::field(status, "PPid")?.parse().ok()?, procfs::size(status, "VmPTE")?);
        Some(Self { process: process.clone(), tid, parent, pages: pages.sum(), tables })
    }

    /// Its share of each page that it maps. The kernel walks the page tables for this.
    fn proportional(&self) -> Option<u64> {
        let rollup = procfs::read(self.tid, "smaps_rollup")?;
        let others = ["Pss_Shmem", "SwapPss", "Private_Hugetlb", "Shared_Hugetlb"];
        Some(
            procfs::size(&rollup, "Pss_Anon")?
                + others.iter().filter_map(|key| procfs::size(&rollup, key)).sum::<u64>(),
        )
    }
}

impl Meter {
    /// Counts the files beneath `folder`. If it is the top of a tmpfs, the kernel's totals serve, and nothing is searched.
    pub(crate) fn add_folder(&mut self, folder: OwnedFd) {
        match stores::whole_tmpfs(&folder) {
            Some(device) => {
                self.files.leave_out(device);
                self.stores.file_systems.insert(device, folder);
            }
            None => self.files.add_folder(folder),
        }
    }

    /// The usage: an upper bound if that is no more than `close_enough`, and otherwise exact.
    pub(crate) fn measure(&mut self, sandbox: &Control, close_enough: u64) -> Usage {
        (self.blindness, self.doubt) = (None, 0);
        let mut listed = HashSet::new();
        let all = self.read_all(sandbox, &mut listed);
        let error = *self.counter_error.get_or_init(|| {
            let release = nix::sys::utsname::uname().map(|name| name.release().to_owned());
            counter_error(&release.unwrap_or_default().to_string_lossy(), sandbox.cores() as u64)
        });
        let mapped: u64 = all.iter().map(|counters| counters.pages + counters.tables + error).sum();
        let stores = self.stores.sizes().unwrap_or_else(|error| {
            self.blindness = Some(Blindness::Failed(error));
            HashMap::new()
        });
        let stored: u64 = stores.values().sum();
        let recent = self.files.recent_total().and_then(|total| {
            let gain = self.unseen.as_mut().map_or(Ok(0), |unseen| unseen.gain(stored + total));
            Some(total + gain.ok()?)
        });
        let mut files = match recent {
            Some(0) => HashMap::new(),
            Some(total) if mapped + stored + total <= close_enough => {
                return Usage { bytes: mapped + stored + total, exact: false };
            }
            _ => self.files.sizes(sandbox, &mut self.blindness),
        };
        files.extend(stores);
        if let Some(unseen) = self.unseen.as_mut().filter(|_| recent != Some(0)) {
            let has_new_tasks = || {
                self.files.has_missed_threads(sandbox)
                    || !sandbox.new_processes(&mut listed).is_empty()
            };
            let charge =
                unseen.charge(&self.files, &files, all.iter().map(|one| one.tid), has_new_tasks);
            match charge.and_then(|charge| Ok((device_of_shared_memory()?, charge))) {
                Ok((device, Charge::Due(bytes))) => _ = files.insert((device, ALL_FILES), bytes),
                Ok((_, Charge::InDoubt(bytes))) => self.doubt = self.doubt.saturating_add(bytes),
                Err(error) => self.blindness = Some(Blindness::Failed(error)),
            }
        }
        files.retain(|_, size| *size > 0);
        let bytes = mapped + files.values().sum::<u64>();
        let exact = all.len() <= 1 && files.is_empty() && error == 0;
        if exact || bytes <= close_enough {
            return Usage { bytes, exact };
        }
        let by_pid: HashMap<_, _> =
            all.iter().map(|counters| (counters.process.id(), counters.tid)).collect();
        let mut bytes = 0;
        for counters in &all {
            if by_pid
                .get(&counters.parent)
                .is_some_and(|parent| procfs::share_memory(*parent, counters.tid))
            {
                continue;
            }
            // A process that hides its page tables pays in full, and one that has just ended pays nothing.
            let in_full = || {
                let again = self.read(sandbox, &counters.process);
                if again.is_none() && !sandbox.is_fully_tracked() {
                    self.doubt = self.doubt.saturating_add(counters.pages);
                }
                again.map_or(0, |again| again.pages)
            };
            bytes += counters.tables + counters.proportional().unwrap_or_else(in_full);
            if !files.is_empty() {
                discount_mapped(counters.tid, &mut files);
            }
        }
        Usage { bytes: bytes + files.values().sum::<u64>(), exact: true }
    }

    /// Reads each process, and adds its id to `listed`. Where forks are not traced, one that has ended may have left a
    /// child that the list lacks. So the new ones are listed and read until none of them has ended.
    fn read_all(&mut self, sandbox: &Control, listed: &mut HashSet<u32>) -> Vec<Counters> {
        const ROUNDS: usize = 16;
        let mut all = Vec::new();
        for _ in 0..ROUNDS {
            let new = sandbox.new_processes(listed);
            let first = all.len();
            // The newest comes first, because it is the likeliest to end.
            all.extend(
                new.iter().rev().flatten().filter_map(|process| self.read(sandbox, process)),
            );
            // Shares are read oldest first, or a parent would pay again for the pages of a child that has ended.
            all[first..].reverse();
            if all.len() == first + new.len() || sandbox.is_fully_tracked() {
                return all;
            }
        }
        self.doubt = u64::MAX;
        all
    }

    fn read(&mut self, sandbox: &Control, process: &Process) -> Option<Counters> {
        Counters::read(sandbox, process).unwrap_or_else(|cause| {
            self.blindness = Some(cause);
            None
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_are_doubted_on_the_kernels_that_estimate_them() {
        assert_eq!(counter_error("6.12.48-amd64", 2), 768 << 10);
        assert_eq!(counter_error("6.1.0", 64), 96 << 20);
        assert_eq!(counter_error("", 64), 96 << 20);
        assert_eq!(["6.16.0", "7.0-rc1"].map(|release| counter_error(release, 64)), [0, 0]);
    }
}
