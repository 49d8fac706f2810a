//! Making, removing and moving names. The kernel has checked permissions and types already.

use std::ffi::OsStr;
use std::io;
use std::sync::atomic::Ordering::SeqCst;

use rustix::io::Errno;

use super::{Node, Tree};
use crate::inode::{Content, Inode, now};
use crate::quota::ENTRY_COST;

/// As on ext4, so that a commit can make them all.
const MAX_LINKS: u32 = 65_000;

impl Tree {
    /// A new node with no name yet.
    pub(crate) fn make(&mut self, inode: Inode) -> io::Result<u64> {
        let target = if let Content::Link(target) = &inode.content { target.len() } else { 0 };
        self.admit(ENTRY_COST + target as u64)?;
        let id = self.fresh_id();
        let inode = Inode { links: 0, origin: None, ..inode };
        self.nodes.insert(id, Node { inode, recorded: true, ..Node::default() });
        self.charge(id).map(|()| id)
    }

    pub(crate) fn create(&mut self, folder: u64, name: &OsStr, inode: Inode) -> io::Result<u64> {
        self.require_free(folder, name)?;
        let id = self.make(inode)?;
        self.attach(folder, name, id).map(|()| id)
    }

    pub(crate) fn link(&mut self, folder: u64, name: &OsStr, id: u64) -> io::Result<()> {
        self.require_free(folder, name)?;
        if self.inode(id)?.links >= MAX_LINKS {
            return Err(Errno::MLINK.into());
        }
        self.admit(ENTRY_COST)?;
        self.attach(folder, name, id)
    }

    fn require_free(&mut self, folder: u64, name: &OsStr) -> io::Result<()> {
        match self.find(folder, name)? {
            Some(_) => Err(Errno::EXIST.into()),
            None if self.inode(folder)?.links == 0 => Err(Errno::NOENT.into()),
            None => Ok(()),
        }
    }

    fn attach(&mut self, folder: u64, name: &OsStr, id: u64) -> io::Result<()> {
        self.update(id, |inode| {
            inode.links += if inode.meta.is_dir() { 2 } else { 1 };
            inode.ctime = now();
        })?;
        let was_orphan = std::mem::take(&mut self.node_mut(id)?.is_orphan);
        self.quota.orphans.fetch_sub(was_orphan.into(), SeqCst);
        self.point(folder, name, None, Some(id))
    }

    /// Makes a name that led to `old` lead to `new`.
    fn point(
        &mut self,
        folder: u64,
        name: &OsStr,
        old: Option<u64>,
        new: Option<u64>,
    ) -> io::Result<()> {
        let is_dir = |id: Option<u64>| {
            id.is_some_and(|id| self.inode(id).is_ok_and(|inode| inode.meta.is_dir()))
        };
        let gained = i32::from(is_dir(new)) - i32::from(is_dir(old));
        self.update(folder, |inode| {
            inode.ctime = now();
            inode.meta.mtime = inode.ctime;
            // Some file systems do not count subfolders, and say so with a 1.
            if inode.links > 1 {
                inode.links = inode.links.saturating_add_signed(gained).max(2);
            }
        })?;
        if let Some(id) = new {
            self.node_mut(id)?.parent = folder;
        }
        self.set_entry(folder, name, new)
    }

    fn drop_link(&mut self, id: u64) -> io::Result<()> {
        self.update(id, |inode| {
            inode.links = if inode.meta.is_dir() { 0 } else { inode.links.saturating_sub(1) };
            inode.ctime = now();
        })?;
        self.release(id)
    }

    fn require_removable(&self, id: u64, as_folder: bool) -> io::Result<()> {
        match (self.inode(id)?.meta.is_dir(), as_folder) {
            (true, false) => Err(Errno::ISDIR.into()),
            (false, true) => Err(Errno::NOTDIR.into()),
            (true, true) if !self.list(id)?.is_empty() => Err(Errno::NOTEMPTY.into()),
            _ => Ok(()),
        }
    }

    pub(crate) fn remove(&mut self, folder: u64, name: &OsStr, as_folder: bool) -> io::Result<()> {
        let id = self.find(folder, name)?.ok_or(Errno::NOENT)?;
        self.require_removable(id, as_folder)?;
        self.note_checksum(id)?;
        self.point(folder, name, Some(id), None)?;
        self.drop_link(id)
    }

    /// Removes whatever is at a name. What lay beneath it is freed at the next load.
    pub(crate) fn clear(&mut self, folder: u64, name: &OsStr) -> io::Result<()> {
        let Some(id) = self.find(folder, name)? else { return Ok(()) };
        self.point(folder, name, Some(id), None)?;
        self.drop_link(id)
    }

    /// With the `flags` of renameat2(2).
    pub(crate) fn rename(
        &mut self,
        from: (u64, &OsStr),
        to: (u64, &OsStr),
        flags: u32,
    ) -> io::Result<()> {
        let moved = self.find(from.0, from.1)?.ok_or(Errno::NOENT)?;
        let displaced = self.find(to.0, to.1)?;
        let is_exchange = flags == libc::RENAME_EXCHANGE;
        match (flags, displaced) {
            (libc::RENAME_NOREPLACE, Some(_)) => return Err(Errno::EXIST.into()),
            (libc::RENAME_EXCHANGE, None) => return Err(Errno::NOENT.into()),
            (0 | libc::RENAME_EXCHANGE, Some(same)) if same == moved => return Ok(()),
            (0, Some(id)) => self.require_removable(id, self.inode(moved)?.meta.is_dir())?,
            (0 | libc::RENAME_NOREPLACE | libc::RENAME_EXCHANGE, _) => {}
            _ => return Err(Errno::INVAL.into()),
        }
        self.admit(0)?;
        displaced.filter(|_| !is_exchange).map_or(Ok(()), |id| self.note_checksum(id))?;
        let returning = displaced.filter(|_| is_exchange);
        for id in [moved].into_iter().chain(returning) {
            self.update(id, |inode| inode.ctime = now())?;
        }
        self.point(from.0, from.1, Some(moved), returning)?;
        self.point(to.0, to.1, displaced, Some(moved))?;
        displaced.filter(|_| !is_exchange).map_or(Ok(()), |id| self.drop_link(id))
    }
}
