//! One mapping and its pages.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use sbx_core::Syscall as S;
use sbx_core::text::{escape, show};
use serde::{Deserialize, Serialize};

use crate::descriptors::check_path;
use crate::file::PIECE;
use crate::maps::Mapping;
use crate::tracee::{Tracee, words};
use crate::x86_64::{PAGE, TOP};
use crate::{Reader, Writer, during, refuse};

/// The largest anonymous shared mapping that is saved. The kernel does not say which of its pages are in use, and
/// reading the others allocates them.
const MAX_SHARED: u64 = 64 << 20;
/// A mapping with no page of its own can still have guard pages. Up to this size, it is searched for them.
const MAX_UNTOUCHED: u64 = 16 << 20;
const MAP_DROPPABLE: i32 = 8;
const MADV_GUARD_INSTALL: u64 = 102;

/// What each of the `VmFlags` comes from.
const PROTECTIONS: [(&str, i32); 3] =
    [("rd", libc::PROT_READ), ("wr", libc::PROT_WRITE), ("ex", libc::PROT_EXEC)];
const MAP_FLAGS: [(&str, i32); 3] =
    [("gd", libc::MAP_GROWSDOWN), ("nr", libc::MAP_NORESERVE), ("lo", libc::MAP_LOCKED)];
const ADVICE: [(&str, i32); 5] = [
    ("dc", libc::MADV_DONTFORK),
    ("wf", libc::MADV_WIPEONFORK),
    ("dd", libc::MADV_DONTDUMP),
    ("hg", libc::MADV_HUGEPAGE),
    ("nh", libc::MADV_NOHUGEPAGE),
];
const UNSAVABLE: [(&str, &str); 4] = [
    ("io", "a device's memory"),
    ("pf", "a device's memory"),
    ("ht", "hugetlb pages"),
    ("ss", "a shadow stack"),
];

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Region {
    pub(crate) range: Range<u64>,
    is_shared: bool,
    flags: Vec<String>,
    file: Option<Backing>,
    /// The addresses whose pages are in the checkpoint, in this order.
    saved: Vec<Range<u64>>,
    guards: Vec<Range<u64>>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Backing {
    path: OsString,
    offset: u64,
    stamp: [i64; 3],
}

fn stamp(file: &Metadata) -> [i64; 3] {
    [file.size() as i64, file.mtime(), file.mtime_nsec()]
}

fn add_page(runs: &mut Vec<Range<u64>>, page: u64) {
    match runs.last_mut().filter(|run| run.end == page) {
        Some(run) => run.end += PAGE,
        None => runs.push(page..page + PAGE),
    }
}

fn pieces(range: &Range<u64>, size: u64) -> impl Iterator<Item = (u64, usize)> {
    range.clone().step_by(size as usize).map(move |at| (at, size.min(range.end - at) as usize))
}

impl Mapping {
    pub(crate) fn is_shared_memory(&self) -> bool {
        self.is_shared
            && (self.name == "/dev/zero (deleted)" || self.name.starts_with("[anon_shmem:"))
    }
}

impl Region {
    /// Describes `mapping`. Its pages are filled in later.
    pub(crate) fn of(tracee: &Tracee<'_>, mapping: &Mapping) -> io::Result<Self> {
        let Range { start, end } = mapping.range;
        if let Some((_, what)) = UNSAVABLE.iter().find(|(flag, _)| mapping.has(flag)) {
            return refuse(format!("it has mapped {what} at {start:#x}"));
        }
        if mapping.has_key || end > TOP {
            return refuse(format!(
                "its memory at {start:#x} has a protection key, or lies too high"
            ));
        }
        let is_plain = ["", "[heap]", "[stack]", "/dev/zero"].contains(&&*mapping.name)
            || mapping.name.starts_with("[anon:");
        let file = if mapping.is_shared_memory() && end - start > MAX_SHARED {
            return refuse(format!(
                "it has over {} MiB of shared memory at {start:#x}",
                MAX_SHARED >> 20
            ));
        } else if is_plain || mapping.is_shared_memory() {
            None
        } else if mapping.name.starts_with('/') {
            let path = tracee
                .proc(format_args!("map_files/{start:x}-{end:x}"))
                .read_link()?
                .into_os_string();
            check_path(&path).or_else(|what| refuse(format!("it has mapped {what}")))?;
            let mut inside = tracee.proc("root").into_os_string();
            inside.push(&path);
            let status =
                std::fs::metadata(inside).map_err(during(format_args!("find {}", show(&path))))?;
            Some(Backing { path, offset: mapping.offset, stamp: stamp(&status) })
        } else {
            return refuse(format!("it has mapped {}", escape(&mapping.name)));
        };
        let (is_shared, flags) = (mapping.is_shared, mapping.flags.clone());
        Ok(Self {
            range: start..end,
            is_shared,
            flags,
            file,
            saved: Vec::new(),
            guards: Vec::new(),
        })
    }

    fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }

    fn bits(&self, table: &[(&str, i32)]) -> i32 {
        table.iter().filter(|(flag, _)| self.has(flag)).fold(0, |all, (_, bit)| all | bit)
    }

    /// Finds the pages that no file holds, as described in the kernel's pagemap.rst.
    fn own_pages(&mut self, pagemap: &File) -> io::Result<Vec<Range<u64>>> {
        let [present, swapped, of_file, guard] = [63, 62, 61, 58].map(|bit| 1u64 << bit);
        let mut own = Vec::new();
        for (at, length) in pieces(&self.range, PAGE << 16) {
            let mut entries = vec![0; length / PAGE as usize * 8];
            pagemap.read_exact_at(&mut entries, at / PAGE * 8)?;
            for (entry, page) in words(&entries).into_iter().zip((at..).step_by(PAGE as usize)) {
                if entry & guard != 0 {
                    add_page(&mut self.guards, page);
                } else if entry & (present | swapped) != 0 && entry & of_file == 0 {
                    add_page(&mut own, page);
                }
            }
        }
        Ok(own)
    }

    pub(crate) fn save(
        &mut self,
        tracee: &Tracee<'_>,
        mapping: &Mapping,
        out: &mut Writer,
    ) -> io::Result<()> {
        let length = self.range.end - self.range.start;
        // The working folder is snapshotted next, and the snapshot must include what was written through this
        // mapping.
        if self.is_shared && self.file.is_some() && self.has("mw") {
            tracee.call(S::msync, &[self.range.start, length, libc::MS_SYNC as u64])?;
        }
        // Droppable memory holds the state of libc's `getrandom`, which no two processes may share.
        let own = if mapping.is_shared_memory() {
            vec![self.range.clone()]
        } else if (mapping.is_touched || length <= MAX_UNTOUCHED)
            && !self.is_shared
            && !self.has("dp")
        {
            self.own_pages(&File::open(tracee.proc("pagemap"))?)?
        } else {
            Vec::new()
        };
        for (at, length) in own.iter().flat_map(|run| pieces(run, PIECE)) {
            let mut bytes = vec![0; length];
            tracee
                .memory
                .read_exact_at(&mut bytes, at)
                .map_err(during(format_args!("read its memory at {at:#x}")))?;
            for (page, address) in bytes.chunks(PAGE as usize).zip((at..).step_by(PAGE as usize)) {
                if self.file.is_some() || page != [0; PAGE as usize] {
                    add_page(&mut self.saved, address);
                    out.append(page)?;
                }
            }
        }
        Ok(())
    }

    pub(crate) fn is_sound(&self) -> bool {
        let is_inside = |run: &Range<u64>| {
            self.range.start <= run.start && run.start < run.end && run.end <= self.range.end
        };
        let writes_file = self.is_shared && self.file.is_some() && !self.saved.is_empty();
        self.saved.iter().chain(&self.guards).all(is_inside) && !writes_file
    }

    fn open(&self, tracee: &Tracee<'_>, file: &Backing) -> io::Result<u64> {
        let fd =
            tracee.open(&file.path, if self.has("sh") { libc::O_RDWR } else { libc::O_RDONLY })?;
        // A shared mapping may follow changes to its file. A private one would mix saved pages with changed ones.
        if !self.is_shared && stamp(&tracee.proc(format_args!("fd/{fd}")).metadata()?) != file.stamp
        {
            return refuse(format!("{} has changed since the checkpoint", show(&file.path)));
        }
        Ok(fd)
    }

    /// Maps the region and fills it from `pages`. `next` is the offset there of the region's first page.
    pub(crate) fn restore(
        &self,
        tracee: &Tracee<'_>,
        pages: &Reader,
        next: &mut u64,
    ) -> io::Result<()> {
        let (start, length) = (self.range.start, self.range.end - self.range.start);
        let protection = self.bits(&PROTECTIONS) as u64;
        let at_first = if self.saved.is_empty() {
            protection
        } else {
            (libc::PROT_READ | libc::PROT_WRITE) as u64
        };
        let kind = match self.is_shared {
            true => libc::MAP_SHARED,
            false if self.has("dp") => MAP_DROPPABLE,
            false => libc::MAP_PRIVATE,
        };
        let flags = kind | libc::MAP_FIXED_NOREPLACE | self.bits(&MAP_FLAGS);
        if let Some(file) = &self.file {
            let fd = self.open(tracee, file)?;
            tracee.call(S::mmap, &[start, length, at_first, flags as u64, fd, file.offset])?;
            tracee.call(S::close, &[fd])?;
        } else {
            tracee
                .call(S::mmap, &[start, length, at_first, (flags | libc::MAP_ANONYMOUS) as u64])?;
        }
        for (_, advice) in ADVICE.iter().filter(|(flag, _)| self.has(flag)) {
            tracee.call(S::madvise, &[start, length, *advice as u64])?;
        }
        for (at, length) in self.saved.iter().flat_map(|run| pieces(run, PIECE)) {
            let mut bytes = vec![0; length];
            pages.read(*next, &mut bytes)?;
            tracee
                .memory
                .write_all_at(&bytes, at)
                .map_err(during(format_args!("fill its memory at {at:#x}")))?;
            *next += length as u64;
        }
        for guard in &self.guards {
            tracee.call(S::madvise, &[guard.start, guard.end - guard.start, MADV_GUARD_INSTALL])?;
        }
        if at_first != protection {
            tracee.call(S::mprotect, &[start, length, protection])?;
        }
        if self.has("sl") {
            tracee.call(S::mseal, &[start, length])?;
        }
        Ok(())
    }
}
