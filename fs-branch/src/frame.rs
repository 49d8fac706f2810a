//! The unit of all stored state: a length, a CRC-32 and a value in postcard's wire format.
//!
//! The order of the fields and variants of every stored type is therefore part of the store's format.

use std::fs::File;
use std::io::{self, Read};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::damage;

const HEADER: usize = 8;

pub(crate) fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut bytes = postcard::to_extend(value, vec![0; HEADER]).map_err(io::Error::other)?;
    let length = u32::try_from(bytes.len() - HEADER).map_err(io::Error::other)?;
    let checksum = crc32fast::hash(&bytes[HEADER..]);
    bytes[..4].copy_from_slice(&length.to_le_bytes());
    bytes[4..HEADER].copy_from_slice(&checksum.to_le_bytes());
    Ok(bytes)
}

/// The first value in `bytes`, and what follows it. `None` if it is cut short or altered.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<(T, &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (checksum, rest) = rest.split_first_chunk()?;
    let (payload, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    (crc32fast::hash(payload) == u32::from_le_bytes(*checksum)).then_some(())?;
    Some((postcard::from_bytes(payload).ok()?, rest))
}

/// The one value in the rest of `file`.
pub(crate) fn read<T: DeserializeOwned>(mut file: &File) -> io::Result<T> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    match decode(&bytes) {
        Some((value, [])) => Ok(value),
        _ => Err(damage("its checksum is wrong")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inode::{Content, Entry, Event, Inode, Meta, Origin, Stamp};
    use crate::record::Record;
    use crate::tree::Layer;

    /// If this fails, stores that exist can no longer be read. Add a format version instead.
    #[test]
    fn version_1_is_frozen() {
        let meta = Meta { mode: 1, uid: 2, gid: 3, mtime: (4, 5) };
        let stamp = Stamp { ino: 6, born: (7, 8), meta, size: 9, links: 10, ctime: (11, 12) };
        let inode = Inode {
            meta,
            atime: (13, 14),
            ctime: (15, 16),
            size: 17,
            links: 18,
            rdev: 19,
            content: Content::Blob(20),
            origin: Some(Origin { path: "o".into(), stamp }),
            xattrs: Some([("x".into(), vec![21])].into()),
            incomplete: true,
            disputed: false,
        };
        let events = vec![
            Event::Reset,
            Event::Node(22, inode.into()),
            Event::Entry(23, "e".into(), Entry { node: Some(24), was: None }),
        ];
        let record = Record {
            stand_in: None,
            id: 1,
            base: "b".into(),
            since: (2, 3),
            parent: Some("p".into()),
            max_disk: Some(4),
            layers: vec![Layer { id: 5, below: Some(6), length: Some(7) }],
            head: Some(8),
            head_is_open: true,
            fork: Some(9),
            snapshots: vec![("s".into(), Some(10))],
            undone: [((11, (12, 13)), (14, 15))].into(),
            absorbed: Some(16),
        };
        let contents = [Content::Empty, Content::Base, Content::Link("l".into())];
        let bytes = encode(&(events, record, contents)).unwrap();
        assert_eq!(bytes[..HEADER], [92, 0, 0, 0, 179, 48, 7, 57]);
        let bytes = encode(&(Content::Inline(vec![1]), Event::Synced(2, 3))).unwrap();
        assert_eq!(bytes[HEADER..], [4, 1, 1, 3, 2, 3]);
    }
}
