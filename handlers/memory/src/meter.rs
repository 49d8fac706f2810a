//! Adding up what a process tree has in use.

use std::cell::Cell;
use std::collections::HashMap;

use sbx_core::{Control, Process, procfs};

use crate::files::{FileId, Files};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) bytes: u64,
    /// If false, shared pages may have been counted more than once.
    pub(crate) exact: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Meter {
    pub(crate) files: Files,
    /// Set when a process was left out because the supervisor had no descriptor to read it with.
    pub(crate) was_blind: Cell<bool>,
}

/// One process's counters, which the kernel keeps up to date and which cost little to read.
struct Counters {
    process: Process,
    /// A thread through which /proc shows the process's memory.
    tid: u32,
    parent: u32,
    pages: u64,
    tables: u64,
}

impl Counters {
    fn read(sandbox: &Control, process: &Process, was_blind: &Cell<bool>) -> Option<Self> {
        let through = |tid| {
            let status = procfs::try_read(tid, "status").inspect_err(|error| {
                if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) {
                    was_blind.set(true);
                }
            });
            let status = status.ok()?;
            let pages = ["RssAnon", "RssShmem", "VmSwap", "HugetlbPages"]
                .iter()
                .filter_map(|key| procfs::size(&status, key));
            let (parent, tables) =
                (procfs::field(&status, "PPid")?.parse().ok()?, procfs::size(&status, "VmPTE")?);
            Some(Self { process: process.clone(), tid, parent, pages: pages.sum(), tables })
        };
        // A process whose first thread has ended shows nothing under its own id.
        through(process.id()).or_else(|| {
            sandbox
                .threads()
                .iter()
                .filter(|thread| thread.process().id() == process.id())
                .find_map(|t| through(t.id()))
        })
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
    /// The usage: an upper bound if that is no more than `close_enough`, and otherwise exact.
    pub(crate) fn measure(&mut self, sandbox: &Control, close_enough: u64) -> Usage {
        let all: Vec<_> = sandbox
            .processes()
            .iter()
            .filter_map(|process| Counters::read(sandbox, process, &self.was_blind))
            .collect();
        let mapped: u64 = all.iter().map(|counters| counters.pages + counters.tables).sum();
        let mut files = match self.files.recent_total() {
            Some(0) => HashMap::new(),
            Some(total) if mapped + total <= close_enough => {
                return Usage { bytes: mapped + total, exact: false };
            }
            _ => self.files.sizes(sandbox, all.iter().map(|counters| counters.tid)),
        };
        files.retain(|_, size| *size > 0);
        let bytes = mapped + files.values().sum::<u64>();
        let exact = all.len() <= 1 && files.is_empty();
        if exact || bytes <= close_enough {
            return Usage { bytes, exact };
        }
        let by_pid: HashMap<_, _> =
            all.iter().map(|counters| (counters.process.id(), &counters.process)).collect();
        let mut bytes = 0;
        for counters in &all {
            if by_pid
                .get(&counters.parent)
                .is_some_and(|parent| parent.shares_memory_with(&counters.process))
            {
                continue;
            }
            // A process that hides its page tables pays in full, and one that has just ended pays nothing.
            let in_full = || {
                Counters::read(sandbox, &counters.process, &self.was_blind)
                    .map_or(0, |again| again.pages)
            };
            bytes += counters.tables + counters.proportional().unwrap_or_else(in_full);
            if !files.is_empty() {
                discount_mapped(counters.tid, &mut files);
            }
        }
        Usage { bytes: bytes + files.values().sum::<u64>(), exact: true }
    }
}

/// Takes from each file's size the pages that were just counted in `tid`'s shared mappings.
fn discount_mapped(tid: u32, files: &mut HashMap<FileId, u64>) {
    let mut mapped = None;
    for line in procfs::read(tid, "smaps").unwrap_or_default().lines() {
        if let (Some(share), Some(size)) =
            (procfs::size(line, "Pss"), mapped.and_then(|id| files.get_mut(&id)))
        {
            *size = size.saturating_sub(share);
        } else if line.starts_with(|c: char| c.is_ascii_digit() || c.is_ascii_lowercase()) {
            mapped = shared_file(line);
        }
    }
}

/// The file in a mapping's first line, if the mapping is shared.
fn shared_file(header: &str) -> Option<FileId> {
    let mut fields = header.split_whitespace();
    fields.nth(1).filter(|permissions| permissions.ends_with('s'))?;
    let (major, minor) = fields.nth(1)?.split_once(':')?;
    let device =
        libc::makedev(u32::from_str_radix(major, 16).ok()?, u32::from_str_radix(minor, 16).ok()?);
    Some((device, fields.next()?.parse().ok()?))
}
