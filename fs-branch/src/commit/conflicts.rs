//! Finding the paths that changed both in a branch and in its base.

use std::collections::HashSet;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use crate::checksums::Checksums;
use crate::error::about;
use crate::filesystem::{FileSystem, Lifetime};
use crate::inode::{Inode, Stamp, Status, Time};
use crate::record::Record;
use crate::tree::{ROOT, Tree};
use crate::{data, disk, sys};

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
    kind: FileSystem,
    lifetime: Lifetime,
    checksums: Checksums,
    origins: HashSet<&'a Path>,
    /// The paths of the files whose data the commit takes from the base as it is then.
    references: HashSet<&'a Path>,
    /// The files that conflict unless they still have this checksum.
    to_read: Vec<(PathBuf, u32)>,
    conflicts: Vec<PathBuf>,
}

/// `agreed` are the paths at which the branch and the base have the same file anyway.
pub(super) fn find(
    tree: &Tree,
    record: &Record,
    agreed: &HashSet<PathBuf>,
) -> io::Result<Vec<PathBuf>> {
    let layers = record.chain(record.head)?.into_iter().map(|layer| layer.id);
    let mut search = Search {
        tree,
        record,
        kind: FileSystem::of(tree.base()?)?,
        lifetime: Lifetime::of(record, tree.base()?)?,
        checksums: Checksums::load(tree.layers(), layers)?,
        origins: tree.origins().collect(),
        references: tree.references().map(|origin| origin.path.as_ref()).collect(),
        to_read: Vec::new(),
        conflicts: Vec::new(),
    };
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
                if !agreed.contains(&path) {
                    search.check_entry(&path, entry.was, inode).map_err(about(&path))?;
                }
            }
        }
    }
    search.compare_checksums()?;
    Ok(search.conflicts)
}

impl Search<'_> {
    fn ctime(&self, stamp: &Stamp) -> Time {
        self.record.undone.get(&(stamp.ino, stamp.ctime)).copied().unwrap_or(stamp.ctime)
    }

    fn is_recent(&self, stamp: &Stamp) -> bool {
        self.lifetime.contains(self.ctime(stamp))
    }

    /// On overlayfs, a commit that was undone may have left a copy in the place of a file or folder.
    fn is_same_file(&self, was: &Stamp, now: &Stamp) -> bool {
        self.kind.is_same_file(was, now)
            || self.kind.is_overlay() && self.record.undone.contains_key(&(now.ino, now.ctime))
    }

    fn is_intact(&self, was: &Stamp, now: &Stamp) -> bool {
        self.is_same_file(was, now) && self.kind.is_intact_after_move(was, now)
    }

    /// Judges a file by its checksum if the branch has one, and otherwise by `has_new_time`.
    fn check_file(&mut self, path: PathBuf, now: &Stamp, has_new_time: bool) {
        match self.checksums.get(now) {
            // The program may have read the file before an edit that the checksum includes.
            Some(seen) if self.is_recent(&seen.stamp) => self.conflicts.push(path),
            Some(seen) => match seen.checksum {
                Some(checksum) => self.to_read.push((path, checksum)),
                None => self.conflicts.push(path),
            },
            None => self.conflicts.extend(has_new_time.then_some(path)),
        }
    }

    fn compare_checksums(&mut self) -> io::Result<()> {
        let files = std::mem::take(&mut self.to_read);
        if files.is_empty() {
            return Ok(());
        }
        self.conflicts.extend(sys::run_apart([self.tree.base()?.as_fd()], |[base]| {
            let mut edited = Vec::new();
            for (path, checksum) in files {
                let read = |file| data::checksum(&file, &disk::xattrs(&file)?);
                let now =
                    data::open_regular(&base, &path).and_then(|file| file.map(read).transpose());
                if now.map_err(about(&path))? != Some(checksum) {
                    edited.push(path);
                }
            }
            Ok(edited)
        })?);
        Ok(())
    }

    /// Checks that the files and folders that the branch has built on are still in the base.
    fn check_origin(&mut self, id: u64, path: &Path) -> io::Result<()> {
        let node = self.tree.node(id)?;
        let (inode, now) = (&node.inode, self.tree.origin_now(id)?.map(|now| now.stamp));
        let Some(origin) = inode.origin.as_ref().filter(|_| inode.meta.is_dir()) else {
            return Ok(());
        };
        let clashes = match now {
            Some(now) if self.is_same_file(&origin.stamp, &now) => {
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
        match (was, Status::uncached_at(self.tree.base()?, path)?.map(|now| now.stamp)) {
            (None, None) => {}
            (Some(_), None) if inode.is_none() && !self.origins.contains(path) => {}
            (Some(was), Some(now)) if self.is_intact(&was, &now) && now.meta.is_dir() => {
                self.check_all_beneath(path)?
            }
            (Some(was), Some(now)) if self.is_intact(&was, &now) => {
                // Making or removing a hard link sets the change time too.
                let is_relinked = was.links != now.links && self.references.contains(path);
                let has_new_time =
                    self.is_recent(&was) || self.ctime(&was) != self.ctime(&now) && !is_relinked;
                self.check_file(path.into(), &now, has_new_time);
            }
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
                // A folder that cannot be listed can still be moved, and the branch cannot have emptied it.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Vec::new(),
                names => names?,
            };
            for name in names {
                match Status::uncached(&folder, &name)?.stamp {
                    stamp if stamp.meta.is_dir() => folders.push(disk::join(&path, &name)?),
                    stamp => self.check_file(path.join(name), &stamp, self.is_recent(&stamp)),
                }
            }
            if self.conflicts.len() == known
                && self.is_recent(&Status::uncached(&folder, "")?.stamp)
            {
                self.conflicts.push(path);
            }
        }
        Ok(())
    }
}
