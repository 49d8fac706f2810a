//! The address space as a whole.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use sbx_core::{Syscall as S, procfs};
use serde::{Deserialize, Serialize};

use crate::maps::{self, MAX_MAPPINGS, Mapping};
use crate::memory::Region;
use crate::tracee::{SCRATCH, Tracee, words};
use crate::x86_64::{PAGE, Registers, TOP};
use crate::{Reader, Writer, during, refuse};

/// The most address space that is searched for pages.
const MAX_SEARCHED: u64 = 1 << 40;
/// The fields of proc_pid_stat(5), in the order of `struct prctl_mm_map`. The break is not among them.
const LANDMARKS: [usize; 11] = [26, 27, 45, 46, 47, 47, 28, 48, 49, 50, 51];
const BREAK: usize = 5;
const ENVIRONMENT: usize = 9;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Layout {
    regions: Vec<Region>,
    /// The vDSO and its data.
    kernels: Vec<Range<u64>>,
    vdso_checksum: u32,
    landmarks: [u64; 11],
    auxiliary: Vec<u64>,
}

fn kernels(mappings: &[Mapping]) -> Vec<Range<u64>> {
    mappings
        .iter()
        .filter(|mapping| mapping.is_kernels())
        .map(|mapping| mapping.range.clone())
        .collect()
}

/// Finds an address for `size` bytes that overlaps none of the ranges in `taken`.
fn vacancy(mut taken: Vec<&Range<u64>>, size: u64) -> u64 {
    taken.sort_by_key(|range| range.start);
    taken.iter().fold(1 << 32, |at, range| {
        if at + size + PAGE <= range.start { at } else { at.max(range.end + PAGE) }
    })
}

impl Layout {
    /// Describes `mappings`. Their pages and the program break are filled in later.
    pub(crate) fn of(tracee: &Tracee<'_>, mappings: &[Mapping]) -> io::Result<Self> {
        let mut seen = HashMap::new();
        for Mapping { range, inode, offset, .. } in
            mappings.iter().filter(|mapping| mapping.is_shared_memory())
        {
            let place = range.start.wrapping_sub(*offset);
            if *seen.entry(inode).or_insert(place) != place {
                return refuse(format!("its shared memory at {:#x} is mapped twice", range.start));
            }
        }
        let touched = mappings.iter().filter(|mapping| mapping.is_touched);
        if touched.map(|mapping| mapping.range.end - mapping.range.start).sum::<u64>()
            > MAX_SEARCHED
        {
            return refuse("its pages are spread over more than 1 TiB");
        }
        let (own, stat) =
            (mappings.iter().filter(|mapping| !mapping.is_kernels()), tracee.text("stat")?);
        Ok(Self {
            regions: own.map(|mapping| Region::of(tracee, mapping)).collect::<io::Result<_>>()?,
            kernels: kernels(mappings),
            vdso_checksum: maps::vdso_checksum()?,
            landmarks: LANDMARKS.map(|field| {
                procfs::stat_field(&stat, field).and_then(|text| text.parse().ok()).unwrap_or(0)
            }),
            auxiliary: words(&std::fs::read(tracee.proc("auxv"))?),
        })
    }

    pub(crate) fn save(
        &mut self,
        tracee: &Tracee<'_>,
        mappings: &[Mapping],
        out: &mut Writer,
    ) -> io::Result<()> {
        self.landmarks[BREAK] = tracee.call(S::brk, &[0])?;
        let own = mappings.iter().filter(|mapping| !mapping.is_kernels());
        self.regions
            .iter_mut()
            .zip(own)
            .try_for_each(|(region, mapping)| region.save(tracee, mapping, out))
    }

    pub(crate) fn environment(&self) -> Range<u64> {
        self.landmarks[ENVIRONMENT]..self.landmarks[ENVIRONMENT + 1]
    }

    fn ranges(&self) -> impl Iterator<Item = &Range<u64>> {
        self.regions.iter().map(|region| &region.range).chain(&self.kernels)
    }

    pub(crate) fn check(&self) -> io::Result<()> {
        let is_sound = self.regions.len() <= MAX_MAPPINGS
            && self.ranges().all(|range| range.start < range.end && range.end <= TOP)
            && self.regions.iter().all(Region::is_sound);
        if !is_sound {
            return refuse("its mappings make no sense");
        }
        if self.vdso_checksum != maps::vdso_checksum()? {
            return refuse("it was saved under another kernel, whose vDSO differs");
        }
        Ok(())
    }

    /// Replaces all of a new program's memory, and leaves `tracee` with scratch memory.
    pub(crate) fn restore(&self, tracee: &mut Tracee<'_>, pages: &Reader) -> io::Result<()> {
        let fresh = maps::read(tracee.thread.id())?;
        for Mapping { range, .. } in fresh.iter().filter(|mapping| !mapping.is_kernels()) {
            tracee.call(S::munmap, &[range.start, range.end - range.start])?;
        }
        self.move_vdso(tracee, kernels(&fresh)).map_err(during("move the vDSO"))?;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
        let (at, access) =
            (vacancy(self.ranges().collect(), SCRATCH), libc::PROT_READ | libc::PROT_WRITE);
        tracee.scratch = tracee.call(S::mmap, &[at, SCRATCH, access as u64, flags as u64])?;
        announce(tracee)?;
        let mut next = 0;
        self.regions.iter().try_for_each(|region| region.restore(tracee, pages, &mut next))?;

        // The struct ends in the vector's address, its size, and -1 for no change of the executable.
        const SIZE: u64 = 13 * 8;
        let tail = [tracee.scratch + SIZE, (self.auxiliary.len() as u64 * 8) | (u64::MAX << 32)];
        let map = tracee.put_words(&[&self.landmarks[..], &tail, &self.auxiliary].concat())?;
        let set =
            tracee.call(S::prctl, &[libc::PR_SET_MM as u64, libc::PR_SET_MM_MAP as u64, map, SIZE]);
        set.map(drop).map_err(during("set the break, which takes CONFIG_CHECKPOINT_RESTORE"))
    }

    fn move_vdso(&self, tracee: &mut Tracee<'_>, own: Vec<Range<u64>>) -> io::Result<()> {
        let shape = |parts: &[Range<u64>]| {
            let relative = |part: &Range<u64>| {
                (part.start.wrapping_sub(parts[0].start), part.end - part.start)
            };
            parts.iter().map(relative).collect::<Vec<_>>()
        };
        let parts = shape(&own);
        let Some((last, length)) = parts.last().filter(|_| parts == shape(&self.kernels)) else {
            return refuse("this kernel lays it out differently");
        };
        let (from, to) = (own[0].start, self.kernels[0].start);
        if from == to {
            return Ok(());
        }
        // The old and new addresses may overlap, so the vDSO is moved to a third place first.
        let between = vacancy(own.iter().chain(&self.kernels).collect(), last + length);
        for (from, to) in [(from, between), (between, to)] {
            for &(offset, length) in &parts {
                let flags = (libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED) as u64;
                tracee.call(S::mremap, &[from + offset, length, length, flags, to + offset])?;
                if (from + offset..from + offset + length).contains(&tracee.gate) {
                    tracee.gate = tracee.gate - from + to;
                }
            }
        }
        Ok(())
    }
}

/// Shows handlers the stack of a new program, so that they patch the vDSO where it now is.
fn announce(tracee: &mut Tracee<'_>) -> io::Result<()> {
    let vdso = maps::vdso(&maps::read(tracee.thread.id())?)?;
    let mut registers = Registers::of(tracee.frozen, &tracee.thread)?;
    *registers.stack() =
        tracee.put_words(&[0, 0, 0, libc::AT_SYSINFO_EHDR, vdso.start, libc::AT_NULL, 0])?;
    registers.load(tracee.frozen, &tracee.thread)?;
    tracee.frozen.announce_program(&tracee.thread)?;
    tracee.find_gate(&vdso)
}
