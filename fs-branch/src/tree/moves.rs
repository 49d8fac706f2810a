//! Keeping track of the files that a branch has moved, when the base changes too.
//!
//! A moved node only refers to its old path in the base. If the base moves the file too, that path leads nowhere.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::{ROOT, Tree};
use crate::error::about;
use crate::inode::{Content, Entry, Origin, Stamp, Status, Time};
use crate::{data, disk, sys};

/// Paths in the base, by the identity of the file there.
type Index = HashMap<(u64, Time, u32), (PathBuf, Stamp)>;

impl Tree {
    fn entries(&self, folder: u64) -> io::Result<Vec<(OsString, Entry)>> {
        Ok(self.node(folder)?.entries.iter().map(|(name, entry)| (name.clone(), *entry)).collect())
    }

    fn stamp_at(&self, path: &Path) -> io::Result<Option<Stamp>> {
        Ok(disk::if_permitted(Status::at(self.base()?, path))?.flatten().map(|now| now.stamp))
    }

    /// Points each moved node that the base has moved too at its new place, if that is a place that the branch
    /// replaces or removes. Returns the old paths of those nodes.
    pub(crate) fn follow_moves(&mut self) -> io::Result<HashSet<PathBuf>> {
        let (mut left, mut followed, mut index) = (HashSet::new(), HashSet::new(), None);
        // A folder, its path in the branch, and the path that its origin had at first.
        let mut pending = vec![(ROOT, PathBuf::new(), Some(PathBuf::new()))];
        while let Some((folder, above, first_basis)) = pending.pop() {
            let basis = self.inode(folder)?.origin_path().map(Path::to_owned);
            for (name, entry) in self.entries(folder)? {
                let Some(id) = entry.node.filter(|id| !followed.contains(id)) else { continue };
                let (inode, path) = (self.inode(id)?, disk::join(&above, &name)?);
                let first = inode.origin_path().map(Path::to_owned);
                if inode.meta.is_dir() {
                    pending.push((id, path.clone(), first.clone()));
                }
                let origin = inode.origin.as_ref().filter(|_| inode.content == Content::Base);
                let Some((first, stamp)) = first.zip(origin.map(|origin| origin.stamp)) else {
                    continue;
                };
                let in_basis = basis.as_ref().map(|basis| basis.join(&name));
                let place = if first_basis.as_ref().is_some_and(|old| old.join(&name) == first) {
                    in_basis
                } else {
                    let targets = Vec::from_iter(in_basis.into_iter().chain([path]));
                    let place = self.find_moved((&first, stamp), &targets, &mut index)?;
                    left.extend(place.as_ref().map(|_| first.clone()));
                    place
                };
                if let Some(place) = place.filter(|place| *place != first) {
                    followed.insert(id);
                    let origin = Origin { path: place.into(), stamp };
                    self.update(id, |inode| inode.origin = Some(origin))?;
                }
            }
        }
        Ok(left)
    }

    /// Where the file that was at `path` is now, if it has left. `targets` are where the branch wants it.
    fn find_moved(
        &self,
        (path, was): (&Path, Stamp),
        targets: &[PathBuf],
        index: &mut Option<Index>,
    ) -> io::Result<Option<PathBuf>> {
        let now = self.stamp_at(path)?;
        if now.is_some_and(|now| now.identity() == was.identity()) {
            return Ok(None);
        }
        let mut lookalike = None;
        for target in targets {
            match self.stamp_at(target)? {
                Some(found) if found.identity() == was.identity() => {
                    return Ok(Some(target.clone()));
                }
                Some(found) if found.meta.kind() == was.meta.kind() => lookalike = Some(target),
                _ => {}
            }
        }
        let index = match index {
            Some(index) => index,
            none => none.insert(self.index_displaced()?),
        };
        // Without birth times, an inode number may have gone to another file.
        let found =
            index.get(&was.identity()).filter(|(_, now)| was.born != (0, 0) || was.is_intact(now));
        // A move may also have been made by copying, as a checkout does.
        let is_gone = now.is_none_or(|now| now.meta.kind() != was.meta.kind());
        Ok(found.map(|(path, _)| path).or(lookalike.filter(|_| is_gone)).cloned())
    }

    /// All that the base has at or beneath the paths that the branch gives to something else.
    fn index_displaced(&self) -> io::Result<Index> {
        let (mut index, mut pending) = (Index::new(), Vec::new());
        for node in self.nodes.values() {
            let Some(basis) = node.inode.origin_path() else { continue };
            for (name, entry) in &node.entries {
                let (path, inode) = (basis.join(name), entry.node.map(|id| self.inode(id)));
                if inode.transpose()?.and_then(|inode| inode.origin_path()) != Some(&path) {
                    pending.push(path);
                }
            }
        }
        while let Some(path) = pending.pop() {
            let Some(stamp) = self.stamp_at(&path)? else { continue };
            if index.insert(stamp.identity(), (path.clone(), stamp)).is_none()
                && stamp.meta.is_dir()
            {
                let names = disk::pin(self.base()?, &path).and_then(|folder| disk::names(&folder));
                for name in disk::if_permitted(names)?.unwrap_or_default() {
                    pending.push(disk::join(&path, &name)?);
                }
            }
        }
        Ok(index)
    }

    /// Prepares for a forced commit, so that it removes no folder or file only because the base has made the same
    /// move as the branch, or a folder of the same name.
    pub(crate) fn spare_unseen(&mut self) -> io::Result<()> {
        let left = self.follow_moves()?;
        let claimed: HashSet<_> = self.origins().map(Path::to_owned).collect();
        let mut pending = vec![ROOT];
        while let Some(folder) = pending.pop() {
            let basis = self.inode(folder)?.origin_path().map(Path::to_owned);
            for (name, entry) in self.entries(folder)? {
                let is_dir = |id: &u64| self.inode(*id).is_ok_and(|inode| inode.meta.is_dir());
                let inner = entry.node.filter(is_dir);
                pending.extend(inner);
                let path = basis.as_ref().map(|basis| basis.join(&name));
                let Some(path) = path.filter(|path| !claimed.contains(path)) else { continue };
                if entry.node.is_none() && left.contains(&path) {
                    self.node_mut(folder)?.entries.remove(&name);
                } else if let Some(id) = inner
                    && self.origin_now(id)?.is_none()
                    && let Some(stamp) = self.stamp_at(&path)?.filter(|now| now.meta.is_dir())
                    && entry.was.is_none_or(|was| was.identity() != stamp.identity())
                {
                    self.node_mut(id)?.inode.origin = Some(Origin { path: path.into(), stamp });
                }
            }
        }
        Ok(())
    }

    /// Copies into the top layer all that the branch has moved, linked or given other metadata. What the caller
    /// cannot read in the base stays a reference.
    pub(crate) fn copy_in_references(&mut self) -> io::Result<()> {
        self.follow_moves()?;
        let (mut pending, mut referring) = (vec![(ROOT, false)], HashSet::new());
        while let Some((folder, is_moved)) = pending.pop() {
            let basis = self.inode(folder)?.origin_path().map(Path::to_owned);
            if is_moved && let Some(basis) = &basis {
                disk::if_permitted(self.detach_folder(folder)).map_err(about(basis))?;
            }
            for (name, entry) in self.entries(folder)? {
                let Some(id) = entry.node else { continue };
                let (inode, place) = (self.inode(id)?, basis.as_ref().map(|path| path.join(name)));
                let is_moved = is_moved || inode.origin_path() != place.as_deref();
                if inode.meta.is_dir() {
                    pending.push((id, is_moved));
                } else if inode.content == Content::Base && (is_moved || !inode.is_pristine()) {
                    referring.insert(id);
                }
            }
            self.end_operation();
        }
        self.copy_in(referring)
    }

    /// Gives a folder an entry for each name in its origin, after which it needs no origin.
    fn detach_folder(&mut self, folder: u64) -> io::Result<()> {
        for name in self.list(folder)? {
            if let Some(id) = self.find(folder, &name)? {
                self.update(id, |_| {})?;
                self.set_entry(folder, &name, Some(id))?;
            }
        }
        let xattrs = Some(self.xattrs(folder)?);
        self.update(folder, |inode| {
            (inode.origin, inode.content, inode.xattrs) = (None, Content::Empty, xattrs);
        })
    }

    fn copy_in(&mut self, nodes: HashSet<u64>) -> io::Result<()> {
        let mut files = Vec::new();
        for id in nodes {
            let (inode, now) =
                (self.inode(id)?, disk::if_permitted(self.origin_now(id))?.flatten());
            let Some(path) = inode.origin_path().filter(|_| now.is_some()) else { continue };
            let content = match inode.meta.kind() {
                libc::S_IFREG => {
                    files.push((id, path.to_owned()));
                    continue;
                }
                libc::S_IFLNK => Content::Link(self.read_link(id)?),
                _ => Content::Empty,
            };
            self.update(id, |inode| inode.content = content)?;
        }
        let (layer, fds) = (self.top()?.id, [self.base()?.as_fd(), self.top()?.folder.as_fd()]);
        let copied = sys::run_apart(fds, |[base, top]| {
            let mut copied = Vec::new();
            for (id, path) in &files {
                let Some(file) = data::open_regular(&base, path)? else { continue };
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC;
                let blob = disk::open(&top, disk::hex(*id), flags)?;
                disk::copy(&file, &blob, u64::MAX).map_err(about(path))?;
                copied.push(*id);
            }
            Ok(copied)
        })?;
        for id in copied {
            let (blob, xattrs) = (disk::pin(&self.top()?.folder, disk::hex(id))?, self.xattrs(id)?);
            self.note_data(id, &blob, |inode| {
                (inode.content, inode.xattrs) = (Content::Blob(layer), Some(xattrs));
            })?;
            self.end_operation();
        }
        Ok(())
    }
}
