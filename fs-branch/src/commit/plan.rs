//! Working out the steps that turn the base into the view of a branch.

use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};

use rustix::process::geteuid;

use super::conflicts::is_in_place;
use super::journal::{Adjustment, Journal, Put, Take};
use crate::disk;
use crate::error::about;
use crate::filesystem::FileSystem;
use crate::inode::{Content, Inode, Meta, Stamp, Status};
use crate::tree::{ROOT, Tree};

const SET_ID: u32 = libc::S_ISUID | libc::S_ISGID;

/// Where a put gets its file from.
pub(super) enum Source {
    /// The file is moved from another path in the base.
    Moved,
    /// Another name for the file at this path in the base.
    Linked(PathBuf),
    /// A copy of this node, with this metadata.
    Fresh(u64, Meta),
}

struct Folder {
    id: u64,
    path: PathBuf,
    /// The folder in the base that it is made from, by its old path.
    basis: Option<(PathBuf, Stamp)>,
    /// Whether it is, or lies in, a folder that the commit moves.
    is_moved: bool,
}

struct Planner<'a> {
    tree: &'a mut Tree,
    journal: Journal,
    sources: Vec<Source>,
    takes: BTreeMap<PathBuf, (u64, Stamp)>,
    /// The folders in the base whose entries change, or which move.
    opened: BTreeMap<PathBuf, Stamp>,
    adjusted: HashSet<u64>,
    slots: u64,
    root: Stamp,
    /// Whether folders may have to be moved entry by entry, for which all beneath them must be unlocked.
    is_on_overlay: bool,
    pending: Vec<Folder>,
}

/// Returns the journal, and a source for each of its puts.
pub(super) fn make(tree: &mut Tree) -> io::Result<(Journal, Vec<Source>)> {
    let root = Status::of(tree.base()?, "")?.stamp;
    let is_on_overlay = FileSystem::of(tree.base()?)?.is_overlay();
    let mut planner = Planner {
        is_on_overlay,
        tree,
        journal: Journal {
            stage: format!(".sbx-commit-{}", disk::hex(disk::random())),
            root_modes: (root.meta.mode, root.meta.mode),
            ..Journal::default()
        },
        sources: Vec::new(),
        takes: BTreeMap::new(),
        opened: BTreeMap::new(),
        adjusted: HashSet::new(),
        slots: 0,
        root,
        pending: vec![Folder {
            id: ROOT,
            path: PathBuf::new(),
            basis: Some((PathBuf::new(), root)),
            is_moved: false,
        }],
    };
    while let Some(folder) = planner.pending.pop() {
        planner.visit(&folder).map_err(about(&folder.path))?;
    }
    let Planner { mut journal, sources, takes, opened, .. } = planner;
    for (path, (slot, old)) in takes.into_iter().rev() {
        journal.touched.push((path.clone().into(), old));
        journal.takes.push(Take { path: path.into(), slot, old });
    }
    for (path, stamp) in opened.into_iter().filter(|(path, _)| !path.as_os_str().is_empty()) {
        journal.touched.push((path.clone().into(), stamp));
        journal.unlocks.extend(is_locked(&stamp).then_some((path.into(), stamp)));
    }
    journal.adjustments.reverse();
    Ok((journal, sources))
}

fn is_locked(folder: &Stamp) -> bool {
    folder.meta.mode & 0o700 != 0o700 && folder.meta.uid == geteuid().as_raw()
}

/// `now`, with the fields that the branch has changed.
fn merged(inode: &Inode, now: Meta) -> Meta {
    let (new, old) = (inode.meta, inode.origin.as_ref().map_or(now, |origin| origin.stamp.meta));
    let pick = |field: fn(&Meta) -> u32| {
        if field(&new) == field(&old) { field(&now) } else { field(&new) }
    };
    let mtime = if new.mtime == old.mtime { now.mtime } else { new.mtime };
    Meta {
        mode: pick(|meta| meta.mode),
        uid: pick(|meta| meta.uid),
        gid: pick(|meta| meta.gid),
        mtime,
    }
}

impl Planner<'_> {
    fn visit(&mut self, folder: &Folder) -> io::Result<()> {
        self.adjust_folder(folder)?;
        let mut names: Vec<OsString> = match folder.basis {
            Some(_) => self.tree.node(folder.id)?.entries.keys().cloned().collect(),
            None => self.tree.list(folder.id)?.into_iter().collect(),
        };
        if folder.is_moved && self.is_on_overlay {
            // The folders among them must get their modes back after the move.
            names.extend(self.tree.list(folder.id)?);
            names.sort();
            names.dedup();
        }
        names.iter().try_for_each(|name| self.place(folder, name).map_err(about(name)))
    }

    fn adjust_folder(&mut self, folder: &Folder) -> io::Result<()> {
        let (inode, path) = (self.tree.inode(folder.id)?, folder.path.clone().into());
        let old = folder.basis.as_ref().map(|(_, old)| *old);
        let mut new = old.map_or(inode.meta, |old| merged(inode, old.meta));
        // On a folder, the set-group-id bit only makes new files inherit its group. It is kept where the base has
        // it.
        new.mode &=
            !SET_ID | old.map_or(0, |old| old.meta.mode) | self.root.meta.mode & libc::S_ISGID;
        let Some((basis, old)) = &folder.basis else {
            let new = (new, Some(self.tree.xattrs(folder.id)?));
            self.journal.adjustments.push(Adjustment { path, old: None, new });
            return Ok(());
        };
        self.opened.insert(basis.clone(), *old);
        let is_root = folder.id == ROOT;
        if new == old.meta && inode.xattrs.is_none() && (is_root || !is_locked(old)) {
            return Ok(());
        }
        if is_root {
            // The stage must be removed from it first.
            self.journal.root_modes.1 = new.mode;
            new.mode |= 0o700;
        }
        let unlocked =
            Meta { mode: old.meta.mode | if is_locked(old) { 0o700 } else { 0 }, ..old.meta };
        self.adjust(folder.id, path, Stamp { meta: unlocked, ..*old }, new)
    }

    fn adjust(&mut self, id: u64, path: OsString, old: Stamp, new: Meta) -> io::Result<()> {
        let xattrs = self.tree.inode(id)?.xattrs.clone();
        let before =
            xattrs.as_ref().map(|_| disk::xattrs(&self.tree.pin_origin(id)?)).transpose()?;
        self.journal.adjustments.push(Adjustment {
            path,
            old: Some((old.ino, old.meta, before)),
            new: (new, xattrs),
        });
        Ok(())
    }

    fn place(&mut self, folder: &Folder, name: &OsStr) -> io::Result<()> {
        let path = disk::join(&folder.path, name)?;
        let old_path =
            folder.basis.as_ref().map(|(basis, _)| disk::join(basis, name)).transpose()?;
        let old = match old_path.clone() {
            Some(old_path) => {
                Status::at(self.tree.base()?, &old_path)?.map(|now| (old_path, now.stamp))
            }
            None => None,
        };
        let Some(id) = self.tree.find(folder.id, name)? else { return self.vacate(old) };
        let (inode, origin) = (self.tree.inode(id)?.clone(), self.tree.origin_now(id)?);
        let origin =
            inode.origin_path().zip(origin).map(|(path, now)| (path.to_owned(), now.stamp));
        let was = self.tree.node(folder.id)?.entries.get(name).and_then(|entry| entry.was);
        let stays = old_path.is_some_and(|old_path| {
            inode.origin_path() == Some(&old_path) || is_in_place(&inode, &old_path, was)
        });

        if inode.meta.is_dir() {
            if !(stays && origin.is_some()) {
                self.vacate(old)?;
                match origin.clone() {
                    Some(origin) => {
                        let slot = self.take(origin)?;
                        self.put(&path, slot, None, Source::Moved);
                    }
                    None => self.put_new(&path, None, Source::Fresh(id, inode.meta))?,
                }
            }
            self.pending.push(Folder {
                id,
                path,
                basis: origin,
                is_moved: folder.is_moved || !stays,
            });
            return Ok(());
        }
        if stays && inode.is_pristine() {
            return Ok(());
        }
        if matches!(inode.meta.kind(), libc::S_IFCHR | libc::S_IFBLK) {
            return self.vacate(old);
        }
        let plain = |meta: Meta| Meta { mode: meta.mode & !SET_ID, ..meta };
        if inode.content != Content::Base {
            return self.put_new(&path, old, Source::Fresh(id, plain(inode.meta)));
        }
        // Only a forced commit gets here without one, and then the contents are gone.
        let Some((origin_path, origin)) = origin else { return Ok(()) };
        // A file with other names may have one outside the base, which must not change.
        let can_be_reused = origin.meta.mode & SET_ID == 0
            && (inode.is_pristine() || inode.meta.is_file() && origin.links == 1);
        if !can_be_reused {
            return self.put_new(&path, old, Source::Fresh(id, plain(inode.meta)));
        }
        self.journal.touched.push((origin_path.clone().into(), origin));
        if !inode.is_pristine() && self.adjusted.insert(id) {
            self.adjust(id, path.clone().into(), origin, plain(merged(&inode, origin.meta)))?;
        }
        if stays { Ok(()) } else { self.put_new(&path, old, Source::Linked(origin_path)) }
    }

    fn slot(&mut self) -> u64 {
        self.slots += 1;
        self.slots
    }

    fn vacate(&mut self, old: Option<(PathBuf, Stamp)>) -> io::Result<()> {
        old.map_or(Ok(()), |old| self.take(old).map(drop))
    }

    /// Plans a move out of the base. A renamed folder is taken only once, although both its old and its new name
    /// ask for that.
    fn take(&mut self, (path, stamp): (PathBuf, Stamp)) -> io::Result<u64> {
        if stamp.meta.is_dir() {
            self.opened.insert(path.clone(), stamp);
            if self.is_on_overlay {
                self.open_all_beneath(&path)?;
            }
            let above = path.parent().unwrap_or(&path);
            self.opened.extend(
                Status::at(self.tree.base()?, above)?.map(|now| (above.to_owned(), now.stamp)),
            );
        }
        let slot = self.slot();
        Ok(self.takes.entry(path).or_insert((slot, stamp)).0)
    }

    fn open_all_beneath(&mut self, top: &Path) -> io::Result<()> {
        let mut pending = vec![top.to_owned()];
        while let Some(path) = pending.pop() {
            let folder = disk::pin(self.tree.base()?, &path)?;
            for name in disk::names(&folder)? {
                let stamp = Status::of(&folder, &name)?.stamp;
                if stamp.meta.is_dir() {
                    let inner = disk::join(&path, &name)?;
                    self.opened.insert(inner.clone(), stamp);
                    pending.push(inner);
                }
            }
        }
        Ok(())
    }

    fn put_new(
        &mut self,
        path: &Path,
        old: Option<(PathBuf, Stamp)>,
        source: Source,
    ) -> io::Result<()> {
        let (folder, file) = if old.as_ref().is_some_and(|(_, old)| old.meta.is_dir()) {
            (old, None)
        } else {
            (None, old)
        };
        self.vacate(folder)?;
        let (slot, replaces) =
            (self.slot(), file.map(|(path, stamp)| (path.into_os_string(), stamp)));
        self.journal.touched.extend(replaces.clone());
        self.put(path, slot, replaces, source);
        Ok(())
    }

    fn put(&mut self, path: &Path, slot: u64, replaces: Option<(OsString, Stamp)>, source: Source) {
        self.journal.puts.push(Put { path: path.into(), slot, new: None, replaces });
        self.sources.push(source);
    }
}
