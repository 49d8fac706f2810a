//! Keeping files of the base from those who use a mount.
//!
//! Each hidden file or folder shows as a *mask*: an empty one with mode 0 that cannot be removed, replaced or moved.
//! So the branch never has a change there, and no commit can touch the real one.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use sbx_namespaces::Namespaces;

use super::Mounted;
use super::attributes::Shown;
use super::service::BranchFs;
use crate::inode::{Content, Inode, Meta, Status, Time};
use crate::tree::Tree;
use crate::{Branch, Error, disk};

/// The file systems that never ask the kernel to look a name up again: ext4, XFS, Btrfs, tmpfs, F2FS and bcachefs.
/// Over any other, overlayfs may drop an entry that was replaced in the base, and the mount on it with it.
const STEADY: [u32; 6] = [0xef53, 0x5846_5342, 0x9123_683e, 0x0102_1994, 0xf2f5_2010, 0xca45_1a4e];

/// A folder's node, and a name in it.
type Place<'a> = (u64, &'a OsStr);

impl Branch {
    /// Hides `paths`, which are relative to the base, for as long as the mount lasts. Call it once, before the
    /// mount is used. It returns false if they might not stay hidden, so that the caller must refuse them too.
    #[doc(hidden)]
    pub fn hide(&self, namespaces: Option<&Namespaces>, paths: &[PathBuf]) -> Result<bool, Error> {
        let failure = || Error::at("hide files in", self.base());
        match (&self.mounted, namespaces) {
            (Some(Mounted::Fuse { branch, .. }), _) => {
                branch.server.hide(paths).map(|()| true).map_err(failure())
            }
            (Some(Mounted::Overlay { .. }), Some(namespaces)) => {
                namespaces.mask(self.base(), paths).map_err(failure())?;
                let kind = rustix::fs::statfs(self.base()).map(|base| base.f_type as u32);
                Ok(kind.is_ok_and(|kind| STEADY.contains(&kind)))
            }
            _ => Ok(false),
        }
    }
}

/// What a BranchFS mount hides. The numbers are places in `masks`.
#[derive(Default)]
pub(super) struct Hidden {
    /// They are in no tree, so any request that does not expect one fails. Their ids count down from the highest.
    masks: Vec<Inode>,
    /// A path stays hidden when another file is saved there.
    by_path: HashMap<PathBuf, usize>,
    /// A file stays hidden under any other name.
    by_identity: HashMap<(u64, Time, u32), usize>,
    /// The last names of the paths.
    names: HashSet<OsString>,
    /// The folders that the paths lead through.
    folders: HashSet<PathBuf>,
}

impl Hidden {
    pub(super) fn new(tree: &Tree, paths: &[PathBuf]) -> io::Result<Self> {
        let mut this = Self::default();
        for path in paths {
            let Some(Status { stamp, .. }) = Status::at(tree.base()?, path)? else { continue };
            let mode = if stamp.meta.is_dir() { libc::S_IFDIR } else { libc::S_IFREG };
            this.by_path.insert(path.clone(), this.masks.len());
            this.by_identity.insert(stamp.identity(), this.masks.len());
            this.names.extend(path.file_name().map(Into::into));
            this.folders.extend(path.ancestors().skip(1).map(Into::into));
            let meta = Meta { mode, ..stamp.meta };
            this.masks.push(Inode { meta, links: 1, content: Content::Base, ..Inode::default() });
        }
        Ok(this)
    }

    /// The mask for the node `id`, which was found at `place`.
    fn find(&self, tree: &Tree, (folder, name): Place<'_>, id: u64) -> io::Result<Option<usize>> {
        if self.names.contains(name)
            && let Some(above) = tree.inode(folder)?.origin_path()
            && let Some(mask) = self.by_path.get(&disk::join(above, name)?)
        {
            return Ok(Some(*mask));
        }
        let node = tree.node(id)?;
        let Some(origin) = &node.inode.origin else { return Ok(None) };
        // An earlier user of the branch may have moved it here.
        let moved = || {
            let mut sources = Path::new(&origin.path).ancestors().filter(|_| node.recorded);
            sources.find_map(|path| self.by_path.get(path))
        };
        Ok(self.by_identity.get(&origin.stamp.identity()).or_else(moved).copied())
    }

    /// Refuses to take away what is at `place`, if that is hidden or `moves` something hidden with it.
    fn protect(&self, tree: &mut Tree, place: Place<'_>, moves: bool) -> io::Result<()> {
        let Some(id) = tree.find(place.0, place.1)? else { return Ok(()) };
        if self.find(tree, place, id)?.is_some() {
            return Err(Errno::ACCESS.into());
        }
        match tree.inode(id)?.origin_path() {
            // As under overlayfs. `mv` then copies what it can read, and leaves the original.
            Some(path) if moves && self.folders.contains(path) => Err(Errno::XDEV.into()),
            _ => Ok(()),
        }
    }
}

impl BranchFs {
    /// What to show for `id`, if that is a mask's.
    pub(super) fn mask(&self, id: u64) -> Option<Shown> {
        let index = usize::try_from(u64::MAX - id).ok()?;
        Some(self.attributes.show(id, self.volume.hidden.get()?.masks.get(index)?, 0))
    }

    /// What to show in place of the node `id` at `place`, if that is hidden.
    pub(super) fn mask_for(
        &self,
        tree: &Tree,
        place: Place<'_>,
        id: u64,
    ) -> io::Result<Option<Shown>> {
        let Some(hidden) = self.volume.hidden.get() else { return Ok(None) };
        Ok(hidden.find(tree, place, id)?.and_then(|index| self.mask(u64::MAX - index as u64)))
    }

    pub(super) fn remove(&self, place: Place<'_>, as_folder: bool) -> io::Result<()> {
        self.volume.with(|tree| {
            self.volume.hidden.get().map_or(Ok(()), |hidden| hidden.protect(tree, place, false))?;
            tree.remove(place.0, place.1, as_folder)
        })
    }

    /// With the `flags` of renameat2(2).
    pub(super) fn move_entry(&self, from: Place<'_>, to: Place<'_>, flags: u32) -> io::Result<()> {
        self.volume.with(|tree| {
            if let Some(hidden) = self.volume.hidden.get() {
                hidden.protect(tree, from, true)?;
                hidden.protect(tree, to, flags == libc::RENAME_EXCHANGE)?;
            }
            tree.rename(from, to, flags)
        })
    }
}
