//! Finding the paths that changed both in a branch and in its base.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use crate::diff::or_dot;
use crate::disk;
use crate::error::about;
use crate::inode::{Inode, Stamp, Status, Time, now};
use crate::record::Record;
use crate::tree::{ROOT, Tree};

/// A change time further ahead than this is from a clock that was wrong, and says nothing.
const MAX_SKEW: i64 = 3600;

/// Whether `inode` is what the base has at `path`, where it had `was`.
pub(super) fn is_in_place(inode: &Inode, path: &Path, was: Option<Stamp>) -> bool {
    inode.origin.as_ref().zip(was).is_some_and(|(origin, was)| {
        path == origin.path
            || origin.stamp.has_other_names() && origin.stamp.identity() == was.identity()
    })
}

struct Search<'a> {
    tree: &'a Tree,
    record: &'a Record,
    origins: HashSet<&'a Path>,
    conflicts: Vec<PathBuf>,
}

pub(super) fn find(tree: &Tree, record: &Record) -> io::Result<Vec<PathBuf>> {
    let mut search =
        Search { tree, record, origins: tree.origins().collect(), conflicts: Vec::new() };
    search.conflicts.extend(tree.inode(ROOT)?.disputed.then(PathBuf::new));
    let mut pending = vec![ROOT];
    while let Some(id) = pending.pop() {
        let node = tree.node(id)?;
        pending.extend(node.entries.values().filter_map(|entry| entry.node));
        if let Some(origin) = node.inode.origin_path() {
            search.check_origin(id, origin).map_err(about(origin))?;
            for (name, entry) in &node.entries {
                let (path, inode) =
                    (disk::join(origin, name)?, entry.node.map(|id| tree.inode(id)).transpose()?);
                search.check_entry(&path, entry.was, inode).map_err(about(&path))?;
            }
        }
    }
    search.conflicts.sort();
    search.conflicts.dedup();
    Ok(search.conflicts.into_iter().map(or_dot).collect())
}

impl Search<'_> {
    fn ctime(&self, stamp: &Stamp) -> Time {
        self.record.undone.get(&(stamp.ino, stamp.ctime)).copied().unwrap_or(stamp.ctime)
    }

    fn is_recent(&self, stamp: &Stamp) -> bool {
        self.ctime(stamp) > self.record.since && stamp.ctime.0 < now().0 + MAX_SKEW
    }

    /// What the branch has built on must still be there.
    fn check_origin(&mut self, id: u64, path: &Path) -> io::Result<()> {
        let node = self.tree.node(id)?;
        let (inode, now) = (&node.inode, self.tree.origin_now(id)?.map(|now| now.stamp));
        let Some(origin) = inode.origin.as_ref().filter(|_| inode.meta.is_dir()) else {
            return Ok(());
        };
        let clashes = match now {
            Some(now) if now.identity() == origin.stamp.identity() => {
                !inode.is_pristine() && !now.meta.matches(&origin.stamp.meta)
            }
            _ => !inode.is_pristine() || !node.entries.is_empty(),
        };
        self.conflicts.extend(clashes.then(|| path.to_owned()));
        Ok(())
    }

    fn check_entry(
        &mut self,
        path: &Path,
        was: Option<Stamp>,
        inode: Option<&Inode>,
    ) -> io::Result<()> {
        if inode.is_some_and(|inode| inode.disputed) {
            self.conflicts.push(path.into());
        }
        if inode.is_some_and(|inode| {
            is_in_place(inode, path, was) && (inode.meta.is_dir() || inode.is_pristine())
        }) {
            return Ok(());
        }
        match (was, Status::at(self.tree.base()?, path)?.map(|now| now.stamp)) {
            (None, None) => {}
            (Some(_), None) if inode.is_none() && !self.origins.contains(path) => {}
            (Some(was), Some(now)) if was.is_intact(&now) && now.meta.is_dir() => {
                self.check_all_beneath(path)?
            }
            (Some(was), Some(now))
                if was.is_intact(&now)
                    && self.ctime(&was) == self.ctime(&now)
                    && !self.is_recent(&now) => {}
            _ => self.conflicts.push(path.into()),
        }
        Ok(())
    }

    /// For a folder that the branch removes or moves.
    fn check_all_beneath(&mut self, top: &Path) -> io::Result<()> {
        let mut folders = vec![top.to_owned()];
        while let Some(path) = folders.pop() {
            let folder = disk::pin(self.tree.base()?, &path)?;
            let known = self.conflicts.len();
            let names = match disk::names(&folder) {
                // A closed folder can be moved, and cannot have been emptied.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Vec::new(),
                names => names?,
            };
            for name in names {
                match Status::of(&folder, &name)?.stamp {
                    stamp if stamp.meta.is_dir() => folders.push(disk::join(&path, &name)?),
                    stamp if self.is_recent(&stamp) => self.conflicts.push(path.join(name)),
                    _ => {}
                }
            }
            if self.conflicts.len() == known && self.is_recent(&Status::of(&folder, "")?.stamp) {
                self.conflicts.push(path);
            }
        }
        Ok(())
    }
}
