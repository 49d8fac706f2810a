//! Finding the files that some program has open for writing, mapped for writing, or locked.
//!
//! What such a program writes after its file has been replaced or removed is lost.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, StatxFlags};

use crate::error::about;
use crate::filesystem::FileSystem;
use crate::inode::Status;
use crate::{data, disk, sys};

/// Returns the indexes of the regular files among `paths` that are in use. The paths are beneath `root`.
pub(crate) fn find(root: &File, paths: &[&Path]) -> io::Result<Vec<usize>> {
    if paths.is_empty() {
        return Ok(Vec::new());
    }
    sys::run_apart([root.as_fd()], |[root]| {
        let (kind, mut in_use, mut scan) = (FileSystem::of(&root)?, Vec::new(), None);
        for (index, path) in paths.iter().enumerate() {
            let is_in_use = match ask_kernel(&root, path, kind).map_err(about(path))? {
                Some(answer) => answer,
                None => {
                    let scan = match &mut scan {
                        Some(scan) => scan,
                        none => none.insert(Scan::new(&root)?),
                    };
                    Status::at(&root, path)?.is_some_and(|status| scan.has(&status))
                }
            };
            in_use.extend(is_in_use.then_some(index));
        }
        Ok(in_use)
    })
}

/// Whether the file is in use. Returns `None` if the kernel cannot tell.
fn ask_kernel(root: &File, path: &Path, kind: FileSystem) -> io::Result<Option<bool>> {
    let Some(file) = data::open_regular(root, path)? else { return Ok(None) };
    if sys::has_record_lock(&file)? || has_flock(&file) {
        return Ok(Some(true));
    }
    Ok(match sys::is_open_for_writing(&file) {
        // NFS and SMB also refuse a lease when the server has not delegated the file.
        Some(true) if !kind.is_local() => None,
        // A mapping holds the file in the layer, and the lease is on the file of the overlay.
        Some(false) if kind.is_overlay() => None,
        answer => answer,
    })
}

/// The only way to ask is to take the lock. NFS refuses that for a reader, but shows it as a record lock.
fn has_flock(file: &File) -> bool {
    matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}

/// The files that are open or mapped for writing, in the processes that `/proc` lets the caller inspect.
struct Scan {
    by_device: HashSet<((u32, u32), u64)>,
    /// The inode numbers of the mapped files beneath the root. Their devices can differ from what `stat` says.
    mapped_beneath: HashSet<u64>,
}

impl Scan {
    fn new(root: &File) -> io::Result<Self> {
        let top = std::fs::read_link(disk::link_to(root))?;
        let mut scan = Self { by_device: HashSet::new(), mapped_beneath: HashSet::new() };
        for process in processes()? {
            for mapping in writable_mappings(&process)? {
                scan.by_device.insert((mapping.device, mapping.ino));
                scan.mapped_beneath.extend(mapping.path.starts_with(&top).then_some(mapping.ino));
            }
            for entry in if_visible(process.join("fd").read_dir())?.into_iter().flatten() {
                let written = if_visible(entry.and_then(|entry| written_through(&entry.path())))?;
                scan.by_device.extend(written.flatten());
            }
        }
        Ok(scan)
    }

    fn has(&self, file: &Status) -> bool {
        let ino = file.stamp.ino;
        self.by_device.contains(&(file.device, ino)) || self.mapped_beneath.contains(&ino)
    }
}

/// The device and inode number of the file behind a link in `/proc/PID/fd`, if it is open for writing.
fn written_through(link: &Path) -> io::Result<Option<((u32, u32), u64)>> {
    // The mode of the link shows how the file was opened.
    if fs::lstat(link)?.st_mode & libc::S_IWUSR == 0 {
        return Ok(None);
    }
    // It asks no server, which might not answer. A file on a broken mount is none of the base's.
    let file = fs::statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::INO).ok();
    Ok(file.map(|file| ((file.stx_dev_major, file.stx_dev_minor), file.stx_ino)))
}

/// Turns "the process has ended, or is someone else's" into `None`.
fn if_visible<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(None),
        result => Ok(disk::if_permitted(disk::optional(result))?.flatten()),
    }
}

/// The folders in `/proc` of all processes.
pub(crate) fn processes() -> io::Result<Vec<PathBuf>> {
    let mut folders = Vec::new();
    for entry in std::fs::read_dir("/proc")? {
        let entry = entry?;
        if entry.file_name().as_bytes().iter().all(u8::is_ascii_digit) {
            folders.push(entry.path());
        }
    }
    Ok(folders)
}

/// A shared mapping through which a file can be written.
pub(crate) struct Mapping {
    device: (u32, u32),
    pub(crate) ino: u64,
    pub(crate) path: PathBuf,
}

pub(crate) fn writable_mappings(process: &Path) -> io::Result<Vec<Mapping>> {
    let text = if_visible(std::fs::read(process.join("maps")))?.unwrap_or_default();
    Ok(text.split(|byte| *byte == b'\n').filter_map(parse_mapping).collect())
}

/// A line is `ADDRESSES RIGHTS OFFSET MAJOR:MINOR INODE PATH`.
fn parse_mapping(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |byte| *byte == b' ');
    fields.nth(1).filter(|rights| matches!(rights, [_, b'w', _, b's']))?;
    let (major, minor) = str::from_utf8(fields.nth(1)?).ok()?.split_once(':')?;
    Some(Mapping {
        device: (u32::from_str_radix(major, 16).ok()?, u32::from_str_radix(minor, 16).ok()?),
        ino: str::from_utf8(fields.next()?).ok()?.parse().ok()?,
        path: OsStr::from_bytes(fields.next()?.trim_ascii_start()).into(),
    })
}
