//! The differences between two views of one base.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use serde::{Serialize, Serializer};

use crate::error::about;
use crate::inode::{Content, Inode};
use crate::tree::{ROOT, Tree};
use crate::{Error, disk};

/// What happened to a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ChangeKind {
    /// Nothing was there.
    Added,
    /// Its contents, type or metadata differ.
    Modified,
    /// Nothing is there any more.
    Deleted,
}

/// One path that a branch has changed. A rename is a deletion and an addition.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Change {
    /// What happened.
    pub kind: ChangeKind,
    /// Relative to the base. It is hostile: escape it before showing it.
    #[serde(serialize_with = "lossy")]
    pub path: PathBuf,
}

pub(crate) fn lossy<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&path.to_string_lossy())
}

/// A file before or after a change.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    /// Its type and permissions, as in `st_mode`.
    pub mode: u32,
    /// Its data, or the target of a link. `None` if that is longer than was asked for.
    pub bytes: Option<Vec<u8>>,
}

/// How a branch differs from its base, or from its parent as that was when the branch was made.
#[derive(Debug)]
pub struct Diff {
    old: Tree,
    new: Tree,
    changes: Vec<Change>,
}

impl Diff {
    pub(crate) fn new(mut old: Tree, mut new: Tree) -> io::Result<Self> {
        let change = |difference: Difference| {
            let kind = match (difference.old, difference.new) {
                (None, _) => ChangeKind::Added,
                (_, None) => ChangeKind::Deleted,
                _ => ChangeKind::Modified,
            };
            Change { kind, path: or_dot(difference.path) }
        };
        let changes = compare(&mut old, &mut new, false)?.into_iter().map(change).collect();
        Ok(Self { old, new, changes })
    }

    /// The changes in order of path, with all that is beneath an added or deleted folder.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// Whether `path` has the same contents before and after, so that at most its metadata has changed.
    pub fn has_same_contents(&mut self, path: &Path) -> Result<bool, Error> {
        let inner = path.strip_prefix(".").unwrap_or(path);
        let mut compare = || match self.old.resolve(inner)?.zip(self.new.resolve(inner)?) {
            Some((a, b)) => has_same_contents((&self.old, a), (&self.new, b)),
            None => Ok(false),
        };
        compare().map_err(Error::at("read", path))
    }

    /// What is at `path` before and after, with the contents if they are at most `limit` bytes.
    pub fn versions(&mut self, path: &Path, limit: usize) -> Result<[Option<Version>; 2], Error> {
        let version = |tree: &mut Tree| -> io::Result<_> {
            let Some(id) = tree.resolve(path.strip_prefix(".").unwrap_or(path))? else {
                return Ok(None);
            };
            let (meta, size) = tree.inode(id).map(|inode| (inode.meta, inode.size))?;
            let bytes = match meta.kind() {
                libc::S_IFLNK => Some(tree.read_link(id)?.into_vec()),
                libc::S_IFREG if size > limit as u64 => None,
                libc::S_IFREG => Some(tree.read_all(id)?),
                _ => Some(Vec::new()),
            };
            Ok(Some(Version { mode: meta.mode, bytes }))
        };
        let both = version(&mut self.old).and_then(|old| Ok([old, version(&mut self.new)?]));
        both.map_err(Error::at("read", path))
    }
}

pub(crate) fn or_dot(path: PathBuf) -> PathBuf {
    if path.as_os_str().is_empty() { ".".into() } else { path }
}

pub(crate) struct Difference {
    pub(crate) path: PathBuf,
    pub(crate) old: Option<u64>,
    pub(crate) new: Option<u64>,
}

/// The paths that differ, in order. With `by_links`, a file differs under all of its names if one of
/// them has changed.
/// Folders that neither side has touched are not entered.
pub(crate) fn compare(
    old: &mut Tree,
    new: &mut Tree,
    by_links: bool,
) -> io::Result<Vec<Difference>> {
    old.find_other_names(false)?;
    new.find_other_names(by_links)?;
    let mut pending = vec![Difference { path: PathBuf::new(), old: Some(ROOT), new: Some(ROOT) }];
    let mut differences = Vec::new();
    while let Some(pair) = pending.pop() {
        let mut visit = || {
            pending.extend(children(old, new, &pair)?.into_iter().rev());
            pair.old
                .zip(pair.new)
                .map_or(Ok(pair.old == pair.new), |(a, b)| is_same((old, a), (new, b), by_links))
        };
        if !visit().map_err(about(&pair.path))? {
            differences.push(pair);
        }
    }
    Ok(differences)
}

fn children(old: &mut Tree, new: &mut Tree, pair: &Difference) -> io::Result<Vec<Difference>> {
    let folder = |tree: &Tree, id: Option<u64>| {
        id.filter(|id| tree.inode(*id).is_ok_and(|inode| inode.meta.is_dir()))
    };
    let (a, b) = (folder(old, pair.old), folder(new, pair.new));
    let mut names = BTreeSet::new();
    if let (Some(a), Some(b)) = (a, b)
        && old.inode(a)?.origin_path() == new.inode(b)?.origin_path()
    {
        names.extend(old.node(a)?.entries.keys().chain(new.node(b)?.entries.keys()).cloned());
    } else {
        names.extend(a.map(|id| old.list(id)).transpose()?.into_iter().flatten());
        names.extend(b.map(|id| new.list(id)).transpose()?.into_iter().flatten());
    }
    let child = |name: &std::ffi::OsString| {
        Ok(Difference {
            path: disk::join(&pair.path, name)?,
            old: a.map_or(Ok(None), |id| old.find(id, name))?,
            new: b.map_or(Ok(None), |id| new.find(id, name))?,
        })
    };
    names.iter().map(child).collect()
}

fn is_same((old, a): (&Tree, u64), (new, b): (&Tree, u64), by_links: bool) -> io::Result<bool> {
    let (x, y) = (old.inode(a)?, new.inode(b)?);
    if by_links && !x.meta.is_dir() && y.links > 1 && x.ctime != y.ctime {
        return Ok(false);
    }
    if has_same_origin(x, y) && x.is_pristine() && y.is_pristine() {
        return Ok(true);
    }
    Ok(x.meta.matches(&y.meta)
        && old.readable_xattrs(a)? == new.readable_xattrs(b)?
        && has_same_contents((old, a), (new, b))?)
}

/// Whether two nodes are of one type and have the same data, link target or device number.
pub(crate) fn has_same_contents(
    (old, a): (&Tree, u64),
    (new, b): (&Tree, u64),
) -> io::Result<bool> {
    let (x, y) = (old.inode(a)?, new.inode(b)?);
    let is_shared = x.content == y.content
        && match x.content {
            Content::Base => has_same_origin(x, y),
            Content::Blob(_) => a == b,
            Content::Empty | Content::Link(_) | Content::Inline(_) => true,
        };
    Ok(match x.meta.kind() {
        kind if kind != y.meta.kind() => false,
        libc::S_IFREG | libc::S_IFLNK if is_shared => true,
        libc::S_IFREG => {
            x.size == y.size && new.are_equal(&[[old.location(a)?, new.location(b)?]])? == [true]
        }
        libc::S_IFLNK => disk::optional(old.read_link(a))? == disk::optional(new.read_link(b))?,
        _ => x.rdev == y.rdev,
    })
}

fn has_same_origin(x: &Inode, y: &Inode) -> bool {
    x.origin.as_ref().zip(y.origin.as_ref()).is_some_and(|(x, y)| {
        x.path == y.path || x.stamp.has_other_names() && x.stamp.identity() == y.stamp.identity()
    })
}
