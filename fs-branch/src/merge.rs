//! Carrying a child's changes into a parent that has moved on since the child was made.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::diff::{Difference, compare, has_same_contents, or_dot};
use crate::disk::{self, hex};
use crate::error::about;
use crate::inode::{Content, Inode, Meta, now};
use crate::tree::{ROOT, Tree};

pub(crate) struct Merge {
    child: Tree,
    changes: Vec<Difference>,
    pub(crate) conflicts: Vec<PathBuf>,
}

/// What a side has made of a path.
#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Gone,
    /// With this mode, and whether it was a folder before.
    Folder(u32, bool),
    Other,
}

fn outcomes(
    fork: &Tree,
    side: &Tree,
    changes: &[Difference],
) -> io::Result<BTreeMap<PathBuf, Outcome>> {
    let outcome = |change: &Difference| {
        let was_folder =
            change.old.map(|id| fork.inode(id)).transpose()?.is_some_and(|old| old.meta.is_dir());
        let outcome = match change.new.map(|id| side.inode(id)).transpose()? {
            None => Outcome::Gone,
            Some(new) if new.meta.is_dir() => Outcome::Folder(new.meta.mode, was_folder),
            Some(_) => Outcome::Other,
        };
        Ok((change.path.clone(), outcome))
    };
    changes.iter().map(outcome).collect()
}

/// Whether both sides have the same file at `path`, but for its time.
fn agree(child: &mut Tree, parent: &mut Tree, path: &Path) -> io::Result<bool> {
    let Some((a, b)) = child.resolve(path)?.zip(parent.resolve(path)?) else { return Ok(false) };
    let (ours, theirs) = (child.inode(a)?.meta, parent.inode(b)?.meta);
    Ok(ours == Meta { mtime: ours.mtime, ..theirs }
        && child.readable_xattrs(a)? == parent.readable_xattrs(b)?
        && has_same_contents((child, a), (parent, b))?)
}

impl Merge {
    /// `fork` is the parent as it was when `child` was made.
    pub(crate) fn new(mut fork: Tree, mut child: Tree, mut parent: Tree) -> io::Result<Self> {
        let mut changes = compare(&mut fork, &mut child, true)?;
        // A file is carried over as a copy, which must then get all of its names.
        let is_shared =
            |id: &u64| child.inode(*id).is_ok_and(|inode| !inode.meta.is_dir() && inode.links > 1);
        let shared: Vec<_> =
            changes.iter().filter_map(|change| change.new).filter(is_shared).collect();
        if !shared.is_empty() {
            shared.into_iter().try_for_each(|id| child.update(id, |inode| inode.ctime = now()))?;
            changes = compare(&mut fork, &mut child, true)?;
        }
        let theirs = compare(&mut fork, &mut parent, false)?;
        let (ours, theirs) =
            (outcomes(&fork, &child, &changes)?, outcomes(&fork, &parent, &theirs)?);
        let mut conflicts = Vec::new();
        for (one, other) in [(&ours, &theirs), (&theirs, &ours)] {
            for (path, outcome) in one {
                let is_cut_off =
                    |above: &Path| matches!(other.get(above), Some(Outcome::Gone | Outcome::Other));
                let clashes = match other.get(path) {
                    Some(rival) if rival != outcome => true,
                    Some(_) => *outcome == Outcome::Other && !agree(&mut child, &mut parent, path)?,
                    None => *outcome != Outcome::Gone && path.ancestors().skip(1).any(is_cut_off),
                };
                conflicts.extend(clashes.then(|| or_dot(path.clone())));
            }
        }
        conflicts.sort();
        conflicts.dedup();
        Ok(Self { child, changes, conflicts })
    }

    /// Makes the child's changes in `parent`. Where they conflict, the child wins.
    pub(crate) fn apply(mut self, parent: &mut Tree) -> io::Result<()> {
        let mut copies = HashMap::new();
        let changes = std::mem::take(&mut self.changes);
        // Backwards, so that each removed name is counted off its file before its folder goes.
        for change in changes.iter().rev().filter(|change| change.new.is_none()) {
            if let Some((above, name)) = change.path.parent().zip(change.path.file_name())
                && let Some(folder) = parent.resolve(above)?
            {
                parent.clear(folder, name)?;
            }
        }
        for change in changes.iter().filter(|change| change.new.is_some()) {
            self.graft(parent, &change.path, &mut copies).map_err(about(&change.path))?;
            parent.end_operation();
        }
        Ok(())
    }

    fn graft(
        &mut self,
        parent: &mut Tree,
        path: &Path,
        copies: &mut HashMap<u64, u64>,
    ) -> io::Result<()> {
        let (mut from, mut to) = (ROOT, ROOT);
        for name in path {
            let folder = to;
            from = self.child.find(from, name)?.ok_or(Errno::NOENT)?;
            let present = parent.find(folder, name)?;
            to = match present {
                Some(id)
                    if parent.inode(id)?.meta.is_dir() && self.child.inode(from)?.meta.is_dir() =>
                {
                    id
                }
                _ => self.copy(from, parent, (folder, name), copies)?,
            };
        }
        let (meta, xattrs) = (self.child.inode(from)?.meta, self.child.xattrs(from)?);
        let xattrs = (parent.xattrs(to)? != xattrs).then_some(xattrs);
        parent
            .update(to, |inode| (inode.meta, inode.xattrs) = (meta, xattrs.or(inode.xattrs.take())))
    }

    /// The copy has no origin, because the parent may have put that to another use.
    fn copy(
        &mut self,
        from: u64,
        parent: &mut Tree,
        (folder, name): (u64, &OsStr),
        copies: &mut HashMap<u64, u64>,
    ) -> io::Result<u64> {
        parent.clear(folder, name)?;
        if let Some(id) = copies.get(&from) {
            return parent.link(folder, name, *id).map(|()| *id);
        }
        let source = self.child.inode(from)?.clone();
        let content = match source.meta.kind() {
            libc::S_IFLNK => Content::Link(self.child.read_link(from)?),
            _ => Content::Empty,
        };
        let id = parent.create(folder, name, Inode { content, ..source.clone() })?;
        if let Content::Blob(layer) = source.content {
            parent.adopt_by_link(
                id,
                &disk::folder(self.child.layers(), hex(layer))?,
                hex(from).as_ref(),
            )?;
        } else if source.meta.is_file() && source.content != Content::Empty {
            let blob = parent.new_blob(id)?;
            self.child.copy_data(from, &blob)?;
            parent.adopt(id, blob)?;
        }
        copies.extend((!source.meta.is_dir()).then_some((from, id)));
        Ok(id)
    }
}
