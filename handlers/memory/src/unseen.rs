//! A bound on the memfds that no descriptor leads to, for a sandbox in which `memfd_create` is not intercepted.
//!
//! A guest can fill a memfd between two measurements, and keep it only in a mapping or in a socket's queue. Its pages
//! still show in the host's total of shared memory. So while there are signs of such a file, what that total has
//! gained without explanation is charged, even if another program is the cause.

use std::collections::HashMap;
use std::io;

use sbx_core::procfs::{self, MapsLine};

use crate::files::{FileId, Files};

/// A gain up to this is not worth a look for its cause.
const SLACK: u64 = 1 << 20;

#[derive(Debug)]
pub(crate) struct Unseen {
    /// The shared memory that others had, when all of the sandbox's was last in sight.
    of_others: u64,
}

pub(crate) enum Charge {
    Due(u64),
    /// A task that was not searched may hold this much. Only a search of a tree that is held still can tell.
    InDoubt(u64),
}

fn shared_memory_of_host() -> io::Result<u64> {
    let total = procfs::size(&std::fs::read_to_string("/proc/meminfo")?, "Shmem");
    total.ok_or_else(|| io::Error::other("/proc/meminfo does not show shared memory"))
}

impl Unseen {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self { of_others: shared_memory_of_host()? })
    }

    /// What the host's shared memory has gained, other than the `seen` bytes.
    pub(crate) fn gain(&mut self, seen: u64) -> io::Result<u64> {
        let not_seen = shared_memory_of_host()?.saturating_sub(seen);
        self.of_others = self.of_others.min(not_seen);
        Ok(not_seen - self.of_others)
    }

    /// The part of the gain that may be the sandbox's. `files` has just been searched, and `seen` has what was found.
    /// `tids` has a thread of each process. `has_new_tasks` tells whether there are tasks that came too late for that.
    pub(crate) fn charge(
        &mut self,
        files: &Files,
        seen: &HashMap<FileId, u64>,
        tids: impl Iterator<Item = u32>,
        has_new_tasks: impl FnOnce() -> bool,
    ) -> io::Result<Charge> {
        let gain = self.gain(seen.values().sum())?;
        if gain <= SLACK {
            return Ok(Charge::Due(0));
        }
        if files.may_have_missed_descriptors()? {
            return Ok(Charge::Due(gain));
        }
        let mut mapped = HashMap::new();
        for tid in tids {
            let maps = match procfs::try_read(tid, "maps") {
                Err(error) if procfs::is_absent(&error) => continue,
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    return Ok(Charge::Due(gain));
                }
                maps => maps?,
            };
            for mapping in maps.lines().filter_map(MapsLine::parse) {
                let file = (mapping.device, mapping.inode);
                if mapping.name.starts_with("/memfd:") && !seen.contains_key(&file) {
                    let end =
                        mapping.offset.saturating_add(mapping.range.end - mapping.range.start);
                    let size: &mut u64 = mapped.entry(file).or_default();
                    *size = end.max(*size);
                }
            }
        }
        if has_new_tasks() {
            return Ok(Charge::InDoubt(gain));
        }
        let charge = mapped.into_values().fold(0, u64::saturating_add).min(gain);
        self.of_others += gain - charge;
        Ok(Charge::Due(charge))
    }
}
