//! Checksums of files in the base, taken when a branch replaced or removed them.
//!
//! Times miss some edits, such as a write through a mapping, and show some that are none, such as the removal of
//! a hard link. A checksum settles both. The list is optional: a file that is not in it is judged by its times.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;

use serde::{Deserialize, Serialize};

use crate::inode::{Stamp, Time};
use crate::{data, disk, frame};

/// The name of the list, which is a series of frames. The number is the version of its format.
pub(crate) const FILE: &str = "checksums-1";
/// A list in the same format, of the files that were mapped for writing when a BranchFS mount began.
pub(crate) const MAPPED_FILE: &str = "mapped-1";
/// A file with more data than this is not read only to take its checksum.
const MAX_READ: u64 = 16 << 20;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub(crate) stamp: Stamp,
    /// `None` for a file that must be taken as edited, such as a large one that was mapped for writing.
    pub(crate) checksum: Option<u32>,
}

/// The checksum of a file, unless it is too large.
pub(crate) fn of_small(file: &File) -> io::Result<Option<u32>> {
    let is_small = file.metadata()?.blocks() * 512 <= MAX_READ;
    is_small.then(|| data::checksum(file, &disk::xattrs(file)?)).transpose()
}

/// The entries in the list at `path`, up to where a crash may have cut it short.
pub(crate) fn read(root: &File, path: &str) -> io::Result<Vec<Seen>> {
    let (mut bytes, mut entries) = (Vec::new(), Vec::new());
    if let Some(mut file) = disk::optional(disk::open(root, path, rustix::fs::OFlags::RDONLY))? {
        file.read_to_end(&mut bytes)?;
    }
    let mut rest = bytes.as_slice();
    while let Some((seen, after)) = frame::decode(rest) {
        entries.push(seen);
        rest = after;
    }
    Ok(entries)
}

/// The checksums of all layers of a branch.
#[derive(Default)]
pub(crate) struct Checksums(HashMap<(u64, Time, u32), Seen>);

impl Checksums {
    /// `layers` are the ids of the layers, the lowest first. The earliest checksum of a file counts.
    pub(crate) fn load(folder: &File, layers: impl Iterator<Item = u64>) -> io::Result<Self> {
        let mut all = Self::default();
        for layer in layers {
            for list in [FILE, MAPPED_FILE] {
                for seen in read(folder, &format!("{}/{list}", disk::hex(layer)))? {
                    let first = all.0.entry(seen.stamp.identity()).or_insert(seen);
                    // Other contents under the same times come from a write through a mapping.
                    if first.stamp == seen.stamp && first.checksum != seen.checksum {
                        first.checksum = None;
                    }
                }
            }
        }
        Ok(all)
    }

    /// The entry for a file that still has the size and the metadata that it had then.
    pub(crate) fn get(&self, now: &Stamp) -> Option<&Seen> {
        self.0.get(&now.identity()).filter(|seen| seen.stamp.is_intact(now))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::inode::{Meta, Xattrs};

    /// If this fails, branches that exist get false conflicts. Give the list a new name instead.
    #[test]
    fn version_1_is_frozen() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"data", 1 << 20).unwrap();
        let checksum =
            || data::checksum(&file, &Xattrs::from([("user.x".into(), vec![1])])).unwrap();
        let with_hole = checksum();
        file.write_all_at(&[0; 4096], 0).unwrap();
        assert_eq!(checksum(), with_hole);
        let stamp =
            Stamp { ino: 1, born: (2, 3), meta: Meta::default(), size: 4, links: 5, ctime: (6, 7) };
        let bytes = frame::encode(&Seen { stamp, checksum: Some(with_hole) }).unwrap();
        assert_eq!(bytes[..8], [17, 0, 0, 0, 238, 145, 162, 113]);
    }
}
