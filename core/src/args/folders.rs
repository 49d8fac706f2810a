//! The entries of a folder.

use std::ffi::{OsStr, OsString};
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;

use super::Plain;
use crate::errno::Errno;
use crate::handler::{Call, Result};

/// In both kinds of entry, the inode number and the offset come first, and then the length.
const LENGTH_AT: usize = 16;
const HEAD: usize = LENGTH_AT + size_of::<u16>();

shapes! {
    /// `getdents` and `getdents64`.
    ReadDir {
        /// The folder.
        pub fd: RawFd,
        /// Where the entries go.
        pub buffer: u64,
        /// The room there, in bytes.
        pub length: u32,
        /// Whether an entry's type is its last byte, as in `getdents`, and not the one before its name.
        pub(crate) is_type_last: bool,
    }
}

/// One entry of a folder.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// Its name.
    pub name: OsString,
    /// Its inode number. Some programs skip an entry that has 0.
    pub inode: u64,
    /// Its `DT_*` type.
    pub kind: u8,
    /// The position in the folder after it, for `seekdir`.
    pub next_offset: i64,
}

impl DirEntry {
    /// An entry with a `next_offset` of 0.
    pub fn new(name: impl Into<OsString>, inode: u64, kind: u8) -> Self {
        Self { name: name.into(), inode, kind, next_offset: 0 }
    }
}

impl ReadDir {
    /// The entries in the buffer, after a call that has returned `filled`.
    pub fn entries(&self, call: &Call, filled: i64) -> Result<Vec<DirEntry>> {
        self.parse(&call.read_bytes(self.buffer, filled.try_into().map_err(|_| Errno::EINVAL)?)?)
    }

    /// The entries in `bytes`, which are laid out as this call returns them.
    pub fn parse(&self, mut bytes: &[u8]) -> Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        while !bytes.is_empty() {
            // Another thread of the guest may have overwritten them.
            let length = bytes
                .get(LENGTH_AT..HEAD)
                .map(u16::from_bytes)
                .filter(|n| usize::from(*n) > HEAD + 1);
            let (entry, rest) =
                length.and_then(|n| bytes.split_at_checked(n.into())).ok_or(Errno::EIO)?;
            let (kind, name) = match self.is_type_last {
                true => (entry[entry.len() - 1], &entry[HEAD..]),
                false => (entry[HEAD], &entry[HEAD + 1..]),
            };
            let name = OsStr::from_bytes(name.split(|byte| *byte == 0).next().unwrap_or_default());
            let next_offset = i64::from_bytes(&entry[8..LENGTH_AT]);
            entries.push(DirEntry {
                next_offset,
                ..DirEntry::new(name, u64::from_bytes(&entry[..8]), kind)
            });
            bytes = rest;
        }
        Ok(entries)
    }

    /// The bytes that `entry` takes in the buffer.
    pub fn size_of(&self, entry: &DirEntry) -> usize {
        // One more byte is for the NUL, and one for the type.
        (HEAD + entry.name.len() + 2).next_multiple_of(8)
    }

    /// Stores `entries` in the buffer, and returns the result to answer with. It is `EINVAL` unless all fit.
    pub fn write(&self, call: &Call, entries: &[DirEntry]) -> Result<i64> {
        let mut bytes = Vec::new();
        for entry in entries {
            let length = u16::try_from(self.size_of(entry)).map_err(|_| Errno::ENAMETOOLONG)?;
            let end = bytes.len() + usize::from(length);
            bytes.extend(
                entry.inode.to_ne_bytes().into_iter().chain(entry.next_offset.to_ne_bytes()),
            );
            bytes.extend(
                length.to_ne_bytes().into_iter().chain((!self.is_type_last).then_some(entry.kind)),
            );
            bytes.extend(entry.name.as_bytes());
            bytes.resize(end, 0);
            if self.is_type_last {
                bytes[end - 1] = entry.kind;
            }
        }
        if bytes.len() > self.length as usize {
            return Err(Errno::EINVAL.into());
        }
        call.write_bytes(self.buffer, &bytes).map(|()| bytes.len() as i64)
    }
}
