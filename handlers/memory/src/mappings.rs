//! The files that a process has mapped, whose pages must not count both for it and for the file.

use std::collections::HashMap;
use std::sync::OnceLock;

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::fstat;
use sbx_core::procfs::{self, MapsLine};

use crate::files::FileId;
use crate::stores::{ALL_FILES, SEGMENTS};

/// The file or segment that is mapped.
fn file_of(mapping: &MapsLine<'_>) -> FileId {
    let is_segment =
        mapping.name.starts_with("/SYSV") && device_of_shared_memory() == Ok(mapping.device);
    (if is_segment { SEGMENTS } else { mapping.device }, mapping.inode)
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
        } else if let Some(mapping) = MapsLine::parse(line) {
            let entry = |id: FileId| if files.contains_key(&id) { id } else { (id.0, ALL_FILES) };
            mapped = mapping.is_shared.then(|| entry(file_of(&mapping)));
        }
    }
}
