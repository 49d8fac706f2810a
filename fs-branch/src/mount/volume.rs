//! A tree that several threads share. Data moves outside its lock, so a long copy holds up no one else.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::hidden::Hidden;
use crate::checksums::{self, Seen};
use crate::inode::{Inode, now};
use crate::quota::{BLOCK, Quota, Reservation};
use crate::tree::Tree;
use crate::{data, disk};

const STRIPES: usize = 64;
/// The most that one request copies, so that it holds its file for a short time only.
const MAX_COPY: u64 = 16 << 20;

pub(super) struct Volume {
    tree: Mutex<Option<Tree>>,
    /// A file's data changes only under its stripe, which is taken before the tree.
    stripes: [Mutex<()>; STRIPES],
    pub(super) quota: Arc<Quota>,
    dense: bool,
    pub(super) hidden: OnceLock<Hidden>,
}

/// As a write by an ordinary user does.
pub(super) fn drop_set_id(inode: &mut Inode) {
    let group = if inode.meta.mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 };
    inode.meta.mode &= !(libc::S_ISUID | group);
}

fn touch(inode: &mut Inode, drops_set_id: bool) {
    inode.ctime = now();
    inode.meta.mtime = inode.ctime;
    inode.incomplete &= inode.size > 0;
    if drops_set_id {
        drop_set_id(inode);
    }
}

impl Volume {
    pub(super) fn new(tree: Tree) -> Self {
        let (quota, dense) = (tree.quota.clone(), tree.dense);
        Self {
            tree: Mutex::new(Some(tree)),
            hidden: OnceLock::new(),
            stripes: [const { Mutex::new(()) }; STRIPES],
            quota,
            dense,
        }
    }

    /// After a panic the tree may be half changed, so all further work fails.
    pub(super) fn with<T>(&self, work: impl FnOnce(&mut Tree) -> io::Result<T>) -> io::Result<T> {
        let mut guard = self.tree.lock().map_err(|_| Errno::IO)?;
        let tree = guard.as_mut().ok_or(Errno::NOTCONN)?;
        let result = work(tree);
        tree.end_operation();
        result
    }

    pub(super) fn close(&self) -> io::Result<Tree> {
        Ok(self.tree.lock().map_err(|_| Errno::IO)?.take().ok_or(Errno::NOTCONN)?)
    }

    fn stripe(&self, id: u64) -> MutexGuard<'_, ()> {
        self.stripes[id as usize % STRIPES].lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn hold_writes(&self) -> Vec<MutexGuard<'_, ()>> {
        (0..STRIPES as u64).map(|id| self.stripe(id)).collect()
    }

    /// The kernel lets go of a removed file a moment after the call that removed it has returned. So
    /// work that finds no room is repeated for a while, if such a file may be about to go.
    pub(super) fn patiently<T>(&self, mut work: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        for pause in [1, 2, 4, 8, 16, 32, 64] {
            let may_gain = self.quota.orphans.load(SeqCst) > 0;
            match work() {
                Err(error) if may_gain && error.raw_os_error() == Some(libc::ENOSPC) => {
                    std::thread::sleep(Duration::from_millis(pause));
                }
                result => return result,
            }
        }
        work()
    }

    /// The node's file in the top layer. If it must be copied there, only `keep` bytes are.
    fn writable(&self, id: u64, keep: u64, _stripe: &MutexGuard<'_, ()>) -> io::Result<Arc<File>> {
        let (is_on_top, source, must_last, paid) = self.with(|tree| {
            tree.admit(0)?;
            let is_on_top = tree.is_on_top(tree.inode(id)?);
            Ok((
                is_on_top,
                if is_on_top || keep > 0 { tree.file(id)? } else { None },
                tree.must_last(id)?,
                tree.data_cost(id)?,
            ))
        })?;
        let Some(source) = source else {
            return self.with(|tree| {
                tree.note_checksum(id)?;
                tree.adopt(id, tree.new_blob(id)?)
            });
        };
        if is_on_top {
            return Ok(source);
        }
        let _room = self
            .quota
            .reserve((source.metadata()?.blocks() * 512).min(keep).saturating_sub(paid))?;
        let blob = self.with(|tree| tree.new_blob(id))?;
        // After a power cut, the log must not name a copy that never reached the disk.
        let copied = disk::copy(&source, &blob, keep)
            .and_then(|()| if must_last { blob.sync_data() } else { Ok(()) })
            .and_then(|()| self.note_checksum(id, &source, &blob));
        self.with(|tree| {
            copied.and_then(|()| tree.adopt(id, blob)).inspect_err(|_| tree.remove_blob(id))
        })
    }

    /// Records what the base had in the file `source`, which has just been copied in whole or in part.
    fn note_checksum(&self, id: u64, source: &File, copy: &File) -> io::Result<()> {
        let stamp = self.with(|tree| Ok(tree.data_origin(id)?.map(|origin| origin.stamp)))?;
        let Some(stamp) = stamp else { return Ok(()) };
        // The copy is what the branch goes on with, even if the source has changed again.
        let checksum = match copy.metadata()?.len() == stamp.size {
            true => Some(data::checksum(copy, &disk::xattrs(source)?)?),
            false => checksums::of_small(source)?,
        };
        checksum.map_or(Ok(()), |_| self.with(|tree| tree.add_checksum(Seen { stamp, checksum })))
    }

    /// Reserves the blocks that filling a range would add.
    fn room_for(
        &self,
        file: &File,
        at: u64,
        length: u64,
        is_write: bool,
    ) -> io::Result<Reservation<'_>> {
        let Some(limit) = self.quota.limit else { return self.quota.reserve(0) };
        let (start, end) = (
            at / BLOCK * BLOCK,
            at.saturating_add(length).min(i64::MAX as u64).next_multiple_of(BLOCK),
        );
        let status = file.metadata()?;
        let size = status.len().next_multiple_of(BLOCK);
        if self.dense {
            return self.quota.reserve(end.saturating_sub(size));
        }
        self.quota.reserve(end - start).or_else(|_| {
            let (mut missing, mut next) = (end - start, start);
            while next < end
                && let Some((from, to)) =
                    disk::next_data(file, next)?.filter(|(from, _)| *from < end)
            {
                next = to.next_multiple_of(BLOCK).clamp(from + 1, end);
                missing = missing.saturating_sub(next - from);
            }
            // Preallocated blocks look like holes. If these are real ones, the next write is refused.
            if is_write && status.blocks() * 512 >= size && self.quota.used() <= limit {
                missing = missing.min(end.saturating_sub(size));
            }
            self.quota.reserve(missing)
        })
    }

    /// Accounts for a change of data, even one that failed halfway.
    fn changed<T>(
        &self,
        id: u64,
        file: &File,
        drops_set_id: bool,
        result: io::Result<T>,
    ) -> io::Result<T> {
        self.with(|tree| tree.note_data(id, file, |inode| touch(inode, drops_set_id))).and(result)
    }

    pub(super) fn read(&self, id: u64, at: u64, length: u32) -> io::Result<Vec<u8>> {
        let open = |tree: &mut Tree| {
            let (node, end) = (tree.node_mut(id)?, at.saturating_add(length.into()));
            if node.allocated < node.inode.size {
                let known = Some(node.read_sparse.clone()).filter(|known| !known.is_empty());
                node.read_sparse =
                    known.map_or(at..end, |known| known.start.min(at)..known.end.max(end));
            }
            tree.file(id)
        };
        self.with(open)?.map_or(Ok(Vec::new()), |file| disk::read_at(&file, at, length as usize))
    }

    pub(super) fn write(
        &self,
        id: u64,
        at: u64,
        bytes: &[u8],
        drops_set_id: bool,
    ) -> io::Result<()> {
        let stripe = self.stripe(id);
        if at == 0 && self.with(|tree| tree.can_inline(id, bytes.len() as u64))? {
            return self.with(|tree| {
                tree.set_inline(id, bytes.into(), |inode| touch(inode, drops_set_id))
            });
        }
        let file = self.writable(id, u64::MAX, &stripe)?;
        let _room = self.room_for(&file, at, bytes.len() as u64, true)?;
        self.changed(id, &file, drops_set_id, file.write_all_at(bytes, at))
    }

    pub(super) fn truncate(&self, id: u64, size: u64) -> io::Result<()> {
        let stripe = self.stripe(id);
        let file = self.writable(id, size, &stripe)?;
        let _room = self.room_for(&file, 0, if self.dense { size } else { 0 }, false)?;
        self.changed(id, &file, false, file.set_len(size))
    }

    pub(super) fn allocate(
        &self,
        id: u64,
        at: u64,
        length: u64,
        flags: FallocateFlags,
    ) -> io::Result<()> {
        if self.dense
            && flags.contains(FallocateFlags::KEEP_SIZE)
            && !flags.contains(FallocateFlags::PUNCH_HOLE)
        {
            return Err(Errno::OPNOTSUPP.into());
        }
        let stripe = self.stripe(id);
        let file = self.writable(id, u64::MAX, &stripe)?;
        let _room = (!flags.contains(FallocateFlags::PUNCH_HOLE))
            .then(|| self.room_for(&file, at, length, false))
            .transpose()?;
        self.changed(
            id,
            &file,
            true,
            rustix::fs::fallocate(&*file, flags, at, length).map_err(Into::into),
        )
    }

    pub(super) fn copy(
        &self,
        (from, at): (u64, u64),
        (to, to_at): (u64, u64),
        length: u64,
    ) -> io::Result<u64> {
        let stripe = self.stripe(to);
        if from == to {
            // The source must be the copy that is about to be written.
            self.writable(to, u64::MAX, &stripe)?;
        }
        let Some(source) = self.with(|tree| tree.file(from))? else { return Ok(0) };
        let length = length.min(MAX_COPY).min(source.metadata()?.len().saturating_sub(at));
        if to_at == 0 && self.with(|tree| tree.can_inline(to, length))? {
            let bytes = disk::read_at(&source, at, length as usize)?;
            let count = bytes.len() as u64;
            return self
                .with(|tree| tree.set_inline(to, bytes, |inode| touch(inode, true)))
                .map(|()| count);
        }
        let file = self.writable(to, u64::MAX, &stripe)?;
        let _room = self.room_for(&file, to_at, length, false)?;
        self.changed(to, &file, true, disk::copy_range(&source, at, &file, to_at, length))
    }

    /// With `SEEK_DATA` or `SEEK_HOLE`. The kernel asks without writing mapped pages back, so a hole that it
    /// may have cached counts as data.
    pub(super) fn seek(&self, id: u64, at: i64, whence: i32) -> io::Result<u64> {
        let (file, cached) =
            self.with(|tree| Ok((tree.file(id)?, tree.node(id)?.read_sparse.clone())))?;
        let (file, at) = file.zip(u64::try_from(at).ok()).ok_or(Errno::NXIO)?;
        let size = file.metadata()?.len();
        let cached = cached.start..cached.end.min(size);
        if whence == libc::SEEK_DATA {
            let stored = disk::next_data(&file, at)?.map(|(from, _)| from);
            let unseen = Some(at.max(cached.start)).filter(|from| cached.contains(from));
            return Ok(stored.into_iter().chain(unseen).min().ok_or(Errno::NXIO)?);
        }
        let hole_from = |at| rustix::fs::seek(&*file, rustix::fs::SeekFrom::Hole(at));
        Ok(match hole_from(at)? {
            hole if cached.contains(&hole) && cached.end == size => size,
            hole if cached.contains(&hole) => hole_from(cached.end)?,
            hole => hole,
        })
    }

    /// A branch that does not outlast a crash has nothing to gain from it.
    pub(super) fn sync(&self, id: u64) -> io::Result<()> {
        let files = self.with(|tree| {
            if !tree.is_durable() {
                return Ok(None);
            }
            let data = if tree.is_on_top(tree.inode(id)?) { tree.file(id)? } else { None };
            Ok(Some((data, tree.flush()?, tree.mark()?)))
        })?;
        let Some((data, log, mark)) = files else { return Ok(()) };
        data.as_deref().into_iter().chain(&log).try_for_each(File::sync_all)?;
        self.with(|tree| {
            tree.note_synced(mark);
            Ok(())
        })
    }
}
