//! Folder listings with offsets that stay good while the folder changes.
//!
//! An offset is a hash of a name, so an open folder costs the server nothing.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::sync::Arc;

use crate::inode::Time;
use crate::tree::Tree;

/// The names that are kept, over all folders.
const MAX_NAMES: usize = 1 << 18;

/// Names in the order of their offsets.
type Names = Arc<[(u64, OsString)]>;
/// The folder's own count of changes, and the change time of its origin.
type Version = (u64, Option<Time>);

#[derive(Default)]
pub(super) struct Listings {
    folders: HashMap<u64, (Version, Names)>,
    names: usize,
}

/// It is FNV-1a, and must stay the same, because a checkpoint stores the offsets of open folders.
fn offset_of(name: &OsStr) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    (name.as_encoded_bytes().iter().fold(0xcbf2_9ce4_8422_2325, step) >> 2) + 3
}

fn version(tree: &Tree, id: u64) -> io::Result<Version> {
    Ok((tree.node(id)?.version, tree.origin_now(id)?.map(|now| now.stamp.ctime)))
}

impl Listings {
    /// Whether the folder is as it was last listed.
    pub(super) fn is_current(&self, tree: &Tree, id: u64) -> io::Result<bool> {
        Ok(self.folders.get(&id).map(|(version, _)| *version) == Some(version(tree, id)?))
    }

    /// All names, for a reader at `offset`. Some may have been removed since the reader began.
    pub(super) fn get(&mut self, tree: &Tree, id: u64, offset: u64) -> io::Result<Names> {
        if let Some((_, names)) = self.folders.get(&id)
            && (offset > 0 || self.is_current(tree, id)?)
        {
            return Ok(names.clone());
        }
        let version = version(tree, id)?;
        let hashed = tree.list(id)?.into_iter().map(|name| (offset_of(&name), name));
        let mut names: Vec<_> =
            [(1, ".".into()), (2, "..".into())].into_iter().chain(hashed).collect();
        names.sort_unstable();
        if self.names > MAX_NAMES {
            self.folders.clear();
            self.names = 0;
        }
        self.names += names.len();
        Ok(self.folders.entry(id).insert_entry((version, names.into())).get().1.clone())
    }
}
