//! Comparing and hashing the data of files. Holes are skipped, so the time follows the data and not the length.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, MemfdFlags, OFlags, SeekFrom};
use rustix::io::Errno;

use crate::inode::Xattrs;
use crate::{disk, sys};

const CHUNK: u64 = 1 << 16;

/// Where the data of a regular file is. It holds no descriptor, so it can go to a thread with its own table.
pub(crate) enum Location {
    Base(PathBuf),
    Layers(PathBuf),
    Inline(Vec<u8>),
}

impl Location {
    /// Returns `None` if the base has no readable file there.
    pub(crate) fn open(&self, base: &File, layers: &File) -> io::Result<Option<File>> {
        match self {
            Self::Base(path) => open_regular(base, path),
            Self::Layers(path) => disk::open(layers, path, OFlags::RDONLY).map(Some),
            Self::Inline(bytes) => {
                let file = File::from(fs::memfd_create("branchfs", MemfdFlags::CLOEXEC)?);
                file.write_all_at(bytes, 0).map(|()| Some(file))
            }
        }
    }
}

/// Opens the regular file at `path` for reading. Returns `None` if there is none, if the caller may not read
/// it, or if another program has a lease on it.
///
/// Closing the result releases the POSIX locks that its descriptor table has on the file. So for a file of the
/// base, call this under [`run_apart`](crate::sys::run_apart).
pub(crate) fn open_regular(root: &File, path: impl AsRef<Path>) -> io::Result<Option<File>> {
    match disk::optional(disk::open(root, path, OFlags::NONBLOCK | OFlags::NOCTTY)) {
        Ok(Some(file)) => Ok(file.metadata()?.is_file().then_some(file)),
        Err(error)
            if matches!(error.raw_os_error(), Some(libc::EACCES | libc::EAGAIN | libc::ENXIO)) =>
        {
            Ok(None)
        }
        other => other,
    }
}

/// Fills the empty `to` from the regular file at `path`, and leaves the caller's locks on that file alone.
pub(crate) fn copy_from_base(root: &File, path: &Path, to: &File) -> io::Result<()> {
    sys::run_apart([root.as_fd(), to.as_fd()], |[root, to]| {
        let from = disk::open(&root, path, OFlags::NONBLOCK | OFlags::NOCTTY)?;
        if !from.metadata()?.is_file() {
            return Err(Errno::STALE.into());
        }
        disk::copy(&from, &to, u64::MAX)
    })
}

/// The start of the first chunk at or after `at` that is not all hole.
fn next_chunk(file: &File, at: u64) -> io::Result<Option<u64>> {
    match fs::seek(file, SeekFrom::Data(at)) {
        Err(Errno::NXIO) => Ok(None),
        start => Ok(Some((start? / CHUNK * CHUNK).max(at))),
    }
}

/// Whether `whole` begins with all the bytes of `start`.
pub(crate) fn starts_with(whole: &File, start: &File) -> io::Result<bool> {
    let (length, mut at) = (start.metadata()?.len(), 0);
    if whole.metadata()?.len() < length {
        return Ok(false);
    }
    while at < length {
        let next = next_chunk(whole, at)?.into_iter().chain(next_chunk(start, at)?).min();
        let Some(next) = next.filter(|next| *next < length) else { break };
        let count = CHUNK.min(length - next) as usize;
        if disk::read_at(whole, next, count)? != disk::read_at(start, next, count)? {
            return Ok(false);
        }
        at = next + CHUNK;
    }
    Ok(true)
}

pub(crate) fn is_equal(a: &File, b: &File) -> io::Result<bool> {
    Ok(a.metadata()?.len() == b.metadata()?.len() && starts_with(a, b)?)
}

/// A checksum of a file's data and attributes. A hole counts the same as zeros that were written.
pub(crate) fn checksum(file: &File, xattrs: &Xattrs) -> io::Result<u32> {
    static ZEROS: [u8; CHUNK as usize] = [0; CHUNK as usize];
    let (mut hasher, length, mut at) = (crc32fast::Hasher::new(), file.metadata()?.len(), 0);
    while at < length
        && let Some(next) = next_chunk(file, at)?.filter(|next| *next < length)
    {
        let bytes = disk::read_at(file, next, CHUNK.min(length - next) as usize)?;
        if bytes != ZEROS[..bytes.len()] {
            hasher.update(&next.to_le_bytes());
            hasher.update(&bytes);
        }
        at = next + CHUNK;
    }
    hasher.update(&postcard::to_stdvec(xattrs).map_err(io::Error::other)?);
    Ok(hasher.finalize())
}
