//! The files that a process has mapped, whose pages must not count both for it and for the file.

use std::collections::HashMap;
use std::sync::OnceLock;

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::fstat;
use sbx_core::procfs;

use crate::files::FileId;
use crate::stores::{ALL_FILES, SEGMENTS};

/// A line of `/proc/PID/maps`.
pub(crate) struct Mapping {
    pub(crate) file: FileId,
    /// The offset in the file at which it ends.
    pub(crate) end_in_file: u64,
    is_shared: bool,
}

impl Mapping {
    pub(crate) fn parse(line: &str) -> Option<Self> {
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let mut fields = line.split_whitespace();
        let (start, end) = fields.next()?.split_once('-')?;
        let is_shared = fields.next()?.ends_with('s');
        let end_in_file = hex(fields.next()?)?.saturating_add(hex(end)?.checked_sub(hex(start)?)?);
        let (major, minor) = fields.next()?.split_once(':')?;
        let device = libc::makedev(hex(major)? as u32, hex(minor)? as u32);
        let inode = fields.next()?.parse().ok()?;
        let is_segment = fields.next().is_some_and(|name| name.starts_with("/SYSV"))
            && device_of_shared_memory() == Ok(device);
        let file = (if is_segment { SEGMENTS } else { device }, inode);
        Some(Self { file, end_in_file, is_shared })
    }
}

/// The kernel's own tmpfs, which holds memfds, segments and shared anonymous memory.
pub(crate) fn device_of_shared_memory() -> nix::Result<u64> {
    static DEVICE: OnceLock<u64> = OnceLock::new();
    if let Some(device) = DEVICE.get() {
        return Ok(*device);
    }
    let device = fstat(memfd_create(c"sbx", MFdFlags::MFD_CLOEXEC)?)?.st_dev;
    Ok(*DEVICE.get_or_init(|| device))
}

/// Takes from each file's size the pages that were just counted in `tid`'s shared mappings.
pub(crate) fn discount_mapped(tid: u32, files: &mut HashMap<FileId, u64>) {
    let mut mapped = None;
    for line in procfs::read(tid, "smaps").unwrap_or_default().lines() {
        if let (Some(share), Some(size)) =
            (procfs::size(line, "Pss"), mapped.and_then(|id| files.get_mut(&id)))
        {
            *size = size.saturating_sub(share);
        } else if line.starts_with(|c: char| c.is_ascii_digit() || c.is_ascii_lowercase()) {
            let entry = |id: FileId| if files.contains_key(&id) { id } else { (id.0, ALL_FILES) };
            mapped = Mapping::parse(line).filter(|one| one.is_shared).map(|one| entry(one.file));
        }
    }
}
