//! Watching the files that a commit replaces or removes, from its plan until they are in the stage.
//!
//! They are compared with stamps and not with a clock. Once they are in the stage nobody can open them by their
//! names, so the last check leaves no gap.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use super::journal::Journal;
use super::plan::Source;
use super::steps::Site;
use crate::error::about;
use crate::inode::{Stamp, Status};
use crate::{disk, writers};

/// A file or folder that the commit moves to the stage, by itself or within a folder that is removed.
struct Item {
    /// Its path in the base.
    path: PathBuf,
    /// Where it is now, relative to the base.
    place: PathBuf,
    stamp: Stamp,
    is_within_folder: bool,
}

pub(super) struct Displaced {
    /// The files as they were when the plan was made, by path.
    items: HashMap<PathBuf, Item>,
    /// The folders that could not be listed then. The commit may unlock them.
    closed: Vec<PathBuf>,
    /// The inode numbers of the files that live on under another name.
    relinked: HashSet<u64>,
}

/// The path, the slot and the planned stamp of all that a rename takes to the stage.
fn renamed(journal: &Journal) -> impl Iterator<Item = (&OsString, u64, Stamp)> {
    let taken = journal.takes.iter().map(|take| (&take.path, take.slot, take.old));
    let exchanged = journal
        .puts
        .iter()
        .filter_map(|put| put.replaces.as_ref().map(|(path, old)| (path, put.slot, *old)));
    taken.chain(exchanged)
}

/// The same, without the folders that are put back at another path.
fn removed(journal: &Journal) -> impl Iterator<Item = (&OsString, u64, Stamp)> {
    let put_back: HashSet<_> = journal.puts.iter().map(|put| put.slot).collect();
    renamed(journal).filter(move |(_, slot, old)| !(old.meta.is_dir() && put_back.contains(slot)))
}

fn children(base: &File, folder: &Item) -> io::Result<Vec<Item>> {
    let real = disk::pin(base, &folder.place)?;
    let child = |name: OsString| {
        Ok(Item {
            stamp: Status::of(&real, &name)?.stamp,
            path: folder.path.join(&name),
            place: folder.place.join(&name),
            is_within_folder: true,
        })
    };
    disk::names(&real)?.into_iter().map(child).collect()
}

impl Displaced {
    pub(super) fn list(base: &File, journal: &Journal, sources: &[Source]) -> io::Result<Self> {
        let mut this = Self { items: HashMap::new(), closed: Vec::new(), relinked: HashSet::new() };
        for source in sources {
            if let Source::Linked(origin) = source {
                this.relinked.extend(Status::at(base, origin)?.map(|now| now.stamp.ino));
            }
        }
        let own_renames: HashSet<_> = renamed(journal).map(|(path, ..)| Path::new(path)).collect();
        let mut pending = Vec::from_iter(removed(journal).map(|(path, _, stamp)| Item {
            path: path.into(),
            place: path.into(),
            stamp,
            is_within_folder: false,
        }));
        while let Some(item) = pending.pop() {
            if item.stamp.meta.is_dir() {
                match disk::if_permitted(children(base, &item)).map_err(about(&item.path))? {
                    Some(inner) => pending.extend(
                        inner.into_iter().filter(|item| !own_renames.contains(item.path.as_path())),
                    ),
                    None => this.closed.push(item.path.clone()),
                }
            }
            this.items.insert(item.path.clone(), item);
        }
        Ok(this)
    }

    /// The paths of the files that another program is using, before anything has moved.
    pub(super) fn in_use(&self, base: &File) -> io::Result<Vec<PathBuf>> {
        in_use(base, self.items.values(), &self.relinked)
    }

    /// The paths whose change times have moved since the plan. The renames are about to overwrite those times.
    pub(super) fn edited_in_base(&self, site: &Site) -> io::Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for Item { path, stamp, is_within_folder, .. } in self.items.values() {
            // A file keeps its time when its folder is renamed, so it can wait for the last check.
            let is_checked_later = *is_within_folder && !site.kind.is_overlay();
            if !(is_checked_later || stamp.meta.is_dir() || self.relinked.contains(&stamp.ino))
                && Status::uncached_at(&site.base, path)?.is_none_or(|now| now.stamp != *stamp)
            {
                paths.push(path.clone());
            }
        }
        Ok(paths)
    }

    /// The paths whose files, now in the stage, are not as the plan saw them or are in use.
    pub(super) fn edited_in_stage(
        &self,
        site: &Site,
        journal: &Journal,
    ) -> io::Result<Vec<PathBuf>> {
        let (mut paths, mut pending, mut found) = (Vec::new(), Vec::new(), Vec::new());
        for (path, slot, _) in removed(journal) {
            let place = Path::new(&journal.stage).join(slot.to_string());
            pending.extend(Status::uncached_at(&site.base, &place)?.map(|now| Item {
                path: path.into(),
                place,
                stamp: now.stamp,
                is_within_folder: false,
            }));
        }
        while let Some(item) = pending.pop() {
            if item.stamp.meta.is_dir() {
                pending.extend(children(&site.base, &item).map_err(about(&item.path))?);
            }
            paths.extend(self.is_edited(site, &item).then(|| item.path.clone()));
            found.push(item);
        }
        let staged = journal.puts.iter().filter_map(|put| Some(put.new?.ino)).collect();
        paths.extend(in_use(&site.base, found.iter(), &staged)?);
        Ok(paths)
    }

    fn is_edited(&self, site: &Site, now: &Item) -> bool {
        let Some(Item { stamp: was, .. }) = self.items.get(&now.path) else {
            return !self.closed.iter().any(|folder| now.path.starts_with(folder));
        };
        // The commit itself changes this time when it renames or links any name of the file.
        let keeps_ctime = now.is_within_folder
            && !(was.meta.is_dir() || was.has_other_names() || site.kind.is_overlay())
            && !self.relinked.contains(&was.ino);
        !site.kind.is_intact_after_move(was, &now.stamp)
            || keeps_ctime && was.ctime != now.stamp.ctime
    }
}

/// A file whose inode is among `surviving` loses no writes, so it does not count.
fn in_use<'a>(
    base: &File,
    items: impl Iterator<Item = &'a Item>,
    surviving: &HashSet<u64>,
) -> io::Result<Vec<PathBuf>> {
    let files: Vec<_> = items
        .filter(|item| item.stamp.meta.is_file() && !surviving.contains(&item.stamp.ino))
        .collect();
    let places: Vec<_> = files.iter().map(|item| item.place.as_path()).collect();
    Ok(writers::find(base, &places)?.into_iter().map(|index| files[index].path.clone()).collect())
}
