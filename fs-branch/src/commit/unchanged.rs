//! Finding the files that a branch has written with the contents that the base has anyway.
//!
//! Replacing such a file would change nothing but its inode. So it is left in place, and is no conflict.

use std::collections::HashSet;
use std::io;
use std::path::PathBuf;

use crate::data::Location;
use crate::disk;
use crate::inode::{Content, Inode, Meta, Origin, Stamp, Status, Time};
use crate::tree::{ROOT, Tree};

/// A node, and the file in the base that it would replace.
struct Pair {
    id: u64,
    path: PathBuf,
    stamp: Stamp,
}

/// Makes each such node stand for the file in the base again, with at most another modification time. Only the
/// tree in memory changes. Returns the paths of those files.
pub(super) fn revert(tree: &mut Tree) -> io::Result<HashSet<PathBuf>> {
    let (mut equal, mut files, mut locations) = (Vec::new(), Vec::new(), Vec::new());
    for pair in candidates(tree)? {
        if pair.stamp.meta.is_file() {
            locations.push([tree.location(pair.id)?, Location::Base(pair.path.clone())]);
            files.push(pair);
        } else {
            let target = rustix::fs::readlinkat(disk::pin(tree.base()?, &pair.path)?, "", [])?;
            let is_equal = target.as_bytes() == tree.read_link(pair.id)?.as_encoded_bytes();
            equal.extend(is_equal.then_some(pair));
        }
    }
    let verdicts = tree.are_equal(&locations)?;
    equal.extend(files.into_iter().zip(verdicts).filter_map(|(pair, same)| same.then_some(pair)));
    let mut paths = HashSet::new();
    for Pair { id, path, stamp } in equal {
        if stamp.meta.is_file()
            && disk::xattrs(&disk::pin(tree.base()?, &path)?)? != tree.xattrs(id)?
        {
            continue;
        }
        let inode = &mut tree.node_mut(id)?.inode;
        (inode.content, inode.xattrs) = (Content::Base, None);
        inode.origin = Some(Origin { path: path.clone().into(), stamp });
        paths.insert(path);
    }
    Ok(paths)
}

/// The nodes that differ from what they would replace in their contents and their time at most.
fn candidates(tree: &Tree) -> io::Result<Vec<Pair>> {
    // A file that the branch has moved away cannot also stay, or the two names would become hard links.
    let referred_to: HashSet<_> = tree.references().map(|origin| origin.stamp.identity()).collect();
    let (mut pairs, mut pending) = (Vec::new(), vec![ROOT]);
    while let Some(folder) = pending.pop() {
        let node = tree.node(folder)?;
        for (name, id) in node.entries.iter().filter_map(|(name, entry)| Some((name, entry.node?)))
        {
            let inode = tree.inode(id)?;
            if inode.meta.is_dir() {
                pending.push(id);
            } else if let Some(basis) = node.inode.origin_path()
                && (inode.content != Content::Base || inode.xattrs.is_some())
                && let path = disk::join(basis, name)?
                && let Some(now) = disk::if_permitted(Status::at(tree.base()?, &path))?.flatten()
                && is_alike(inode, &now.stamp, &referred_to)
            {
                pairs.push(Pair { id, path, stamp: now.stamp });
            }
        }
    }
    Ok(pairs)
}

fn is_alike(inode: &Inode, now: &Stamp, referred_to: &HashSet<(u64, Time, u32)>) -> bool {
    let is_origin =
        inode.origin.as_ref().is_some_and(|origin| origin.stamp.identity() == now.identity());
    let keeps_links =
        is_origin || inode.links == 1 && now.links == 1 && !referred_to.contains(&now.identity());
    matches!(now.meta.kind(), libc::S_IFREG | libc::S_IFLNK)
        && (now.size, now.meta) == (inode.size, Meta { mtime: now.meta.mtime, ..inode.meta })
        && keeps_links
}
