//! The state of one FUSE mount, and the work that several of its requests share.

use std::ffi::OsStr;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use fuser::{Generation, INodeNo, Owner, ReplyDirectoryPlus};
use rustix::io::Errno;

use super::attributes::{Attributes, Shown};
use super::listing::Listings;
use super::pace::Pace;
use super::volume::Volume;
use crate::inode::{Inode, Meta, now};
use crate::quota::BLOCK;
use crate::tree::Tree;

pub(super) const WRITE_DONE: u64 = 1 << 8;

pub(super) struct BranchFs {
    pub(super) volume: Arc<Volume>,
    pub(super) pace: Pace,
    /// For the writes of mapped pages: 1 for each that is under way, and `WRITE_DONE` for each that is over.
    page_writes: Arc<AtomicU64>,
    /// Taken under the tree's lock.
    pub(super) listings: Mutex<Listings>,
    pub(super) attributes: Attributes,
}

impl BranchFs {
    pub(super) fn new(
        volume: Arc<Volume>,
        pace: Pace,
        page_writes: Arc<AtomicU64>,
        only_group: Option<u32>,
    ) -> Self {
        Self {
            volume,
            pace,
            page_writes,
            listings: Mutex::default(),
            attributes: Attributes { only_group },
        }
    }

    /// Writes, and returns how much. `is_page` says that the bytes come from a mapping, whose writer has seen
    /// it succeed already.
    pub(super) fn write_some(
        &self,
        id: u64,
        at: u64,
        bytes: &[u8],
        is_page: bool,
        drops_set_id: bool,
    ) -> io::Result<usize> {
        let write =
            |bytes: &[u8]| self.volume.write(id, at, bytes, drops_set_id).map(|()| bytes.len());
        if !is_page {
            return self.volume.patiently(|| write(bytes)).or_else(|error| {
                match (self.volume.quota.free() / BLOCK * BLOCK).saturating_sub(at % BLOCK) as usize
                {
                    fits if fits > 0 && fits < bytes.len() => write(&bytes[..fits]),
                    _ => Err(error),
                }
            });
        }
        self.page_writes.fetch_add(1, SeqCst);
        let written = self.volume.patiently(|| write(bytes)).or_else(|error| {
            self.volume
                .with(|tree| tree.update(id, |inode| inode.incomplete = true))
                .and(Err(error))
        });
        self.page_writes.fetch_add(WRITE_DONE - 1, SeqCst);
        written
    }

    /// Hands the kernel a reference to a node.
    pub(super) fn lend(&self, tree: &mut Tree, id: u64) -> io::Result<Shown> {
        tree.node_mut(id)?.lookups += 1;
        self.attributes.of(tree, id)
    }

    /// Without a name, the node is a temporary file.
    pub(super) fn make(
        &self,
        folder: INodeNo,
        name: Option<&OsStr>,
        owner: Owner,
        mode: u32,
        inode: Inode,
    ) -> io::Result<Shown> {
        let make = |tree: &mut Tree| {
            let (above, time) = (tree.inode(folder.0)?.meta, now());
            let mut meta = Meta { mode, uid: owner.uid, gid: owner.gid, mtime: time };
            if above.mode & libc::S_ISGID != 0 {
                meta.gid = above.gid;
                meta.mode |= if meta.is_dir() { libc::S_ISGID } else { 0 };
            }
            let inode = Inode { meta, atime: time, ctime: time, ..inode.clone() };
            let id = match name {
                Some(name) => tree.create(folder.0, name, inode)?,
                None => tree.make(inode)?,
            };
            self.lend(tree, id)
        };
        self.volume.patiently(|| self.volume.with(make))
    }

    pub(super) fn list(
        &self,
        tree: &mut Tree,
        folder: u64,
        offset: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> io::Result<()> {
        let names = self.listings.lock().map_err(|_| Errno::IO)?.get(tree, folder, offset)?;
        for (next, name) in &names[names.partition_point(|(next, _)| *next <= offset)..] {
            let id = match next {
                1 => Some(folder),
                2 => Some(tree.node(folder)?.parent)
                    .filter(|id| tree.node(*id).is_ok())
                    .or(Some(folder)),
                _ => tree.find(folder, name)?,
            };
            let Some(id) = id else { continue };
            let mask = if *next > 2 { self.mask_for(tree, (folder, name), id)? } else { None };
            let (ttl, attr) = mask.map_or_else(|| self.attributes.of(tree, id), Ok)?;
            if reply.add(attr.ino, *next, name, &ttl, &attr, Generation(0)) {
                break;
            }
            tree.node_mut(id)?.lookups += u64::from(*next > 2 && mask.is_none());
        }
        Ok(())
    }
}
