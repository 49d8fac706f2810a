//! The format of a checkpoint file. Numbers are little-endian.
//!
//! ```text
//! "sbx-checkpoint\n\0"   version: u32   pages   description: JSON   its length: u64   CRC-32 of all that: u32
//! ```

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crc32fast::Hasher;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::refuse;

const MAGIC: &[u8; 16] = b"sbx-checkpoint\n\0";
const VERSION: u32 = 1;
const HEADER: u64 = 20;
const TRAILER: u64 = 12;
const MAX_DESCRIPTION: u64 = 128 << 20;
pub(crate) const PIECE: u64 = 1 << 20;

/// A checkpoint file that is being written. It appears at its path only when it is complete.
#[derive(Debug)]
pub struct Writer {
    file: BufWriter<File>,
    sum: Hasher,
    draft: PathBuf,
    path: PathBuf,
}

impl Writer {
    /// Begins a file that will replace `path`.
    pub fn create(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        if path.symlink_metadata().is_ok_and(|old| !old.is_file() && !old.is_symlink()) {
            return refuse("something other than a file is there");
        }
        let draft = path.with_file_name(format!(".sbx-{:016x}", RandomState::new().hash_one(())));
        let file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        let mut writer = Self { file: BufWriter::new(file), sum: Hasher::new(), draft, path };
        writer.append(MAGIC)?;
        writer.append(&VERSION.to_le_bytes()).map(|()| writer)
    }

    pub(crate) fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.sum.update(bytes);
        self.file.write_all(bytes)
    }

    /// Adds `description`, and puts the file in its place.
    pub fn finish(mut self, description: &impl Serialize) -> io::Result<()> {
        let text = serde_json::to_vec(description)?;
        if text.len() as u64 > MAX_DESCRIPTION {
            return refuse("the program has too many threads, files or scattered pages");
        }
        self.append(&text)?;
        self.append(&(text.len() as u64).to_le_bytes())?;
        self.append(&self.sum.clone().finalize().to_le_bytes())?;
        self.file.flush()?;
        self.file.get_ref().sync_all()?;
        std::fs::rename(&self.draft, &self.path)?;
        // The file is in place by now. Syncing its folder may fail, since a folder can be writable and not
        // readable.
        let _ = File::open(self.path.with_file_name(".")).and_then(|folder| folder.sync_all());
        Ok(())
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.draft);
    }
}

/// The pages of a checkpoint file whose checksum has been verified.
#[derive(Debug)]
pub struct Reader {
    file: File,
    length: u64,
}

impl Reader {
    /// Checks all of the file, and returns it with its description.
    pub fn open<T: DeserializeOwned>(path: &Path) -> io::Result<(Self, T)> {
        let damaged = || io::Error::other("it is truncated or damaged");
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        let read = |at: u64, length: u64| {
            let mut bytes = vec![0; length as usize];
            file.read_exact_at(&mut bytes, at).map(|()| bytes)
        };
        let number = |bytes: &[u8]| bytes.iter().rfold(0, |sum, byte| sum << 8 | u64::from(*byte));
        let status = file.metadata()?;
        if !status.is_file() || !MAGIC.starts_with(&read(0, status.len().min(MAGIC.len() as u64))?)
        {
            return refuse("it is not a checkpoint");
        }
        let body = status.len().checked_sub(HEADER + TRAILER).ok_or_else(damaged)?;
        let (header, trailer) = (read(0, HEADER)?, read(HEADER + body, TRAILER)?);
        let version = number(&header[MAGIC.len()..]);
        if version != u64::from(VERSION) {
            return refuse(format!(
                "it has format version {version}, and this release reads {VERSION}"
            ));
        }
        let described = Some(number(&trailer[..8])).filter(|length| *length <= MAX_DESCRIPTION);
        let length = described.and_then(|length| body.checked_sub(length)).ok_or_else(damaged)?;
        let (text, mut sum) = (read(HEADER + length, body - length)?, Hasher::new());
        sum.update(&header);
        for at in (0..length).step_by(PIECE as usize) {
            sum.update(&read(HEADER + at, PIECE.min(length - at))?);
        }
        sum.update(&text);
        sum.update(&trailer[..8]);
        if u64::from(sum.finalize()) != number(&trailer[8..]) {
            return Err(damaged());
        }
        let description = serde_json::from_slice(&text).map_err(|_| damaged())?;
        Ok((Self { file, length }, description))
    }

    pub(crate) fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(bytes.len() as u64) > self.length {
            return refuse("it describes more pages than it has");
        }
        self.file.read_exact_at(bytes, HEADER + offset)
    }
}
