//! The data, link targets and extended attributes of nodes.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, MemfdFlags, OFlags};
use rustix::io::Errno;

use super::Tree;
use crate::checksums::{self, Seen};
use crate::data::{self, Location};
use crate::disk::{self, hex};
use crate::inode::{Content, Inode, Origin, Status, Xattrs, now};
use crate::quota::BLOCK;
use crate::{frame, sys};

const MAX_INLINE: u64 = 32 << 10;
/// Inline data is held in memory, and counts as metadata. With this much of that, files go to disk.
const INLINE_BUDGET: u64 = 32 << 20;
/// A log can hold the data more than once, so under a quota the budget is one part in this many of that.
const QUOTA_PARTS: u64 = 16;
const MAX_OPEN_FILES: usize = 256;
/// For all attributes of a node. ext4 has one block for them, and a commit must be able to set them.
const MAX_XATTRS: u64 = 4000;

pub(super) fn xattr_cost(name: &OsStr, value: &[u8]) -> u64 {
    (name.len() + value.len() + 20) as u64
}

pub(super) fn blob_path(layer: u64, id: u64) -> String {
    format!("{layer:016x}/{id:016x}")
}

impl Tree {
    /// Whether its data is in the top layer, and so may be written.
    pub(crate) fn is_on_top(&self, inode: &Inode) -> bool {
        self.top.as_ref().is_some_and(|top| inode.content == Content::Blob(top.id))
    }

    /// The real file with a node's data. An empty node may have none.
    pub(crate) fn file(&mut self, id: u64) -> io::Result<Option<Arc<File>>> {
        if let Some(file) = self.files.get(&id) {
            return Ok(Some(file.clone()));
        }
        let inode = self.inode(id)?;
        let file = match (&inode.content, inode.origin_path()) {
            (Content::Blob(layer), _) if self.is_on_top(inode) => {
                let open = || disk::open(&self.layers, blob_path(*layer, id), OFlags::RDWR);
                // One that came from overlayfs has the mode that the guest gave it.
                let unlock =
                    |_| disk::chmod(&disk::pin(&self.layers, blob_path(*layer, id))?, 0o600);
                open().or_else(|error| unlock(error).and_then(|()| open()))?
            }
            (Content::Blob(layer), _) => {
                disk::open(&self.layers, blob_path(*layer, id), OFlags::RDONLY)?
            }
            (Content::Base, Some(path)) => {
                let file = disk::open(self.base()?, path, OFlags::NONBLOCK | OFlags::NOCTTY)?;
                if !file.metadata()?.is_file() {
                    return Err(Errno::STALE.into());
                }
                file
            }
            (Content::Inline(bytes), _) => {
                let file = File::from(fs::memfd_create("branchfs", MemfdFlags::CLOEXEC)?);
                file.write_all_at(bytes, 0)?;
                file
            }
            _ => return Ok(None),
        };
        Ok(Some(self.keep_open(id, file)))
    }

    /// Where the data of a regular file is.
    pub(crate) fn location(&self, id: u64) -> io::Result<Location> {
        let inode = self.inode(id)?;
        Ok(match (&inode.content, inode.origin_path()) {
            (Content::Blob(layer), _) => Location::Layers(blob_path(*layer, id).into()),
            (Content::Base, Some(path)) => Location::Base(path.into()),
            (Content::Inline(bytes), _) => Location::Inline(bytes.clone()),
            _ => Location::Inline(Vec::new()),
        })
    }

    /// For each pair, whether both files have the same data. A file that cannot be read equals no other.
    pub(crate) fn are_equal(&self, pairs: &[[Location; 2]]) -> io::Result<Vec<bool>> {
        if pairs.is_empty() {
            return Ok(Vec::new());
        }
        sys::run_apart([self.base()?.as_fd(), self.layers.as_fd()], |[base, layers]| {
            let is_equal = |[a, b]: &[Location; 2]| {
                let files = a.open(&base, &layers)?.zip(b.open(&base, &layers)?);
                files.map_or(Ok(false), |(a, b)| data::is_equal(&a, &b))
            };
            pairs.iter().map(is_equal).collect()
        })
    }

    /// All the data of a regular file.
    pub(crate) fn read_all(&self, id: u64) -> io::Result<Vec<u8>> {
        let (location, size) = (self.location(id)?, self.inode(id)?.size as usize);
        let read =
            |root: &File, path| disk::read_at(&disk::open(root, path, OFlags::NONBLOCK)?, 0, size);
        match &location {
            Location::Base(path) => {
                sys::run_apart([self.base()?.as_fd()], |[base]| read(&base, path))
            }
            Location::Layers(path) => read(&self.layers, path),
            Location::Inline(bytes) => Ok(bytes.clone()),
        }
    }

    /// Fills the empty file `to` with a node's data.
    pub(crate) fn copy_data(&mut self, id: u64, to: &File) -> io::Result<()> {
        match self.location(id)? {
            Location::Base(path) => data::copy_from_base(self.base()?, &path, to),
            _ => self.file(id)?.map_or(Ok(()), |data| disk::copy(&data, to, u64::MAX)),
        }
    }

    /// The origin of a regular file whose data is still the base's.
    pub(crate) fn data_origin(&self, id: u64) -> io::Result<Option<&Origin>> {
        let inode = self.inode(id)?;
        Ok(inode.origin.as_ref().filter(|_| inode.content == Content::Base && inode.meta.is_file()))
    }

    /// Takes the checksum of a file in the base that the branch is about to overwrite or remove.
    pub(crate) fn note_checksum(&mut self, id: u64) -> io::Result<()> {
        if let Some(Origin { path, stamp }) = self.data_origin(id)?
            && !self.top()?.checksummed.contains(&stamp.identity())
            && let Some(file) = data::open_regular(self.base()?, path)?
            && let checksum @ Some(_) = checksums::of_small(&file)?
        {
            self.add_checksum(Seen { stamp: *stamp, checksum })?;
        }
        Ok(())
    }

    pub(crate) fn add_checksum(&mut self, seen: Seen) -> io::Result<()> {
        let top = self.top.as_mut().ok_or(Errno::ROFS)?;
        if top.checksummed.insert(seen.stamp.identity()) {
            top.checksums.extend(frame::encode(&seen)?);
        }
        Ok(())
    }

    fn keep_open(&mut self, id: u64, file: File) -> Arc<File> {
        if self.files.len() >= MAX_OPEN_FILES {
            self.files.retain(|_, _| disk::random().is_multiple_of(2));
        }
        self.files.entry(id).insert_entry(file.into()).get().clone()
    }

    /// Whether a node's data can be kept inline, if it becomes `length` bytes.
    pub(crate) fn can_inline(&self, id: u64, length: u64) -> io::Result<bool> {
        let budget =
            self.quota.limit.map_or(INLINE_BUDGET, |limit| INLINE_BUDGET.min(limit / QUOTA_PARTS));
        let fits = (1..=MAX_INLINE).contains(&length) && self.metadata < budget;
        Ok(fits && self.inode(id)?.content == Content::Empty)
    }

    pub(crate) fn set_inline(
        &mut self,
        id: u64,
        bytes: Vec<u8>,
        change: impl FnOnce(&mut Inode),
    ) -> io::Result<()> {
        self.admit((bytes.len() as u64).next_multiple_of(BLOCK))?;
        self.node_mut(id)?.inlined_at = Some(self.flushes);
        self.update(id, |inode| {
            (inode.size, inode.content) = (bytes.len() as u64, Content::Inline(bytes));
            change(inode);
        })
    }

    /// Whether a power cut must not take a node's data. It may take what is inline and was never synced.
    pub(crate) fn must_last(&self, id: u64) -> io::Result<bool> {
        Ok(self.is_durable() && self.node(id)?.inlined_at != Some(self.flushes))
    }

    /// What the branch pays for a node's data, and gets back when that is replaced.
    pub(crate) fn data_cost(&self, id: u64) -> io::Result<u64> {
        let node = self.node(id)?;
        Ok(if matches!(node.inode.content, Content::Inline(_)) {
            node.allocated
        } else {
            node.charged.1
        })
    }

    /// An empty file in the top layer, for [`adopt`](Self::adopt).
    pub(crate) fn new_blob(&self, id: u64) -> io::Result<File> {
        disk::open(&self.top()?.folder, hex(id), OFlags::RDWR | OFlags::CREATE | OFlags::TRUNC)
    }

    pub(crate) fn remove_blob(&self, id: u64) {
        if let Some(top) = &self.top {
            let _ = fs::unlinkat(&top.folder, hex(id), AtFlags::empty());
        }
    }

    /// Makes `blob` the data of a node.
    pub(crate) fn adopt(&mut self, id: u64, blob: File) -> io::Result<Arc<File>> {
        let layer = self.top()?.id;
        // Those of a file that cannot be read are lost, as its data is.
        let xattrs = self.readable_xattrs(id)?;
        self.note_data(id, &blob, |inode| {
            (inode.content, inode.xattrs) = (Content::Blob(layer), Some(xattrs));
        })?;
        Ok(self.keep_open(id, blob))
    }

    /// Makes a file that is already in the store, and will not change, the data of a new node.
    pub(crate) fn adopt_by_link(&mut self, id: u64, folder: &File, name: &OsStr) -> io::Result<()> {
        let top = self.top()?;
        let layer = top.id;
        fs::linkat(folder, name, &top.folder, hex(id), AtFlags::empty())?;
        self.note_data(id, &disk::pin(folder, name)?, |inode| inode.content = Content::Blob(layer))
    }

    /// Records that the data of a node, in `blob`, has changed.
    pub(crate) fn note_data(
        &mut self,
        id: u64,
        blob: &File,
        change: impl FnOnce(&mut Inode),
    ) -> io::Result<()> {
        let status = Status::of(blob, "")?;
        self.node_mut(id)?.allocated = status.allocated;
        self.update(id, |inode| {
            inode.size = status.stamp.size;
            change(inode);
        })
    }

    pub(crate) fn pin_origin(&self, id: u64) -> io::Result<File> {
        disk::pin(self.base()?, self.inode(id)?.origin_path().unwrap_or(Path::new("/")))
    }

    pub(crate) fn read_link(&self, id: u64) -> io::Result<OsString> {
        if let Content::Link(target) = &self.inode(id)?.content {
            return Ok(target.clone());
        }
        Ok(OsString::from_vec(fs::readlinkat(self.pin_origin(id)?, "", Vec::new())?.into_bytes()))
    }

    pub(crate) fn xattrs(&self, id: u64) -> io::Result<Xattrs> {
        let inode = self.inode(id)?;
        match (&inode.xattrs, &inode.origin) {
            (None, Some(_)) => disk::optional(self.pin_origin(id))?
                .map_or(Ok(Xattrs::new()), |file| disk::xattrs(&file)),
            (own, _) => Ok(own.clone().unwrap_or_default()),
        }
    }

    /// Like [`xattrs`](Self::xattrs), but a file that the caller may not read has none.
    pub(crate) fn readable_xattrs(&self, id: u64) -> io::Result<Xattrs> {
        Ok(disk::if_permitted(self.xattrs(id))?.unwrap_or_default())
    }

    /// Sets an attribute with the `flags` of setxattr(2), or removes it.
    pub(crate) fn set_xattr(
        &mut self,
        id: u64,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> io::Result<()> {
        if !disk::is_user_xattr(name) {
            return Err(Errno::OPNOTSUPP.into());
        }
        let mut all = self.xattrs(id)?;
        match all.remove(name) {
            Some(_) if flags & libc::XATTR_CREATE != 0 => return Err(Errno::EXIST.into()),
            None if flags & libc::XATTR_REPLACE != 0 || value.is_none() => {
                return Err(Errno::NODATA.into());
            }
            _ => {}
        }
        if let Some(value) = value {
            all.insert(name.to_owned(), value.to_owned());
            if all.iter().map(|(name, value)| xattr_cost(name, value)).sum::<u64>() > MAX_XATTRS {
                return Err(Errno::NOSPC.into());
            }
            self.admit(xattr_cost(name, value))?;
        }
        self.update(id, |inode| (inode.xattrs, inode.ctime) = (Some(all), now()))
    }
}
