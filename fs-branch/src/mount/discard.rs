//! Listing the changes of a branch that is about to be removed, without storing them first.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, FileType};

use super::{Mounted, import};
use crate::inode::Status;
use crate::{Branch, Change, ChangeKind, Error, disk};

impl Branch {
    /// Says that the branch will be aborted whatever happens, so its mount need not look out for conflicts.
    #[doc(hidden)]
    pub fn expect_abort(&mut self) {
        self.expects_abort = self.disposable;
    }

    /// Ends the mount and lists the changes. Abort the branch next: what an overlayfs mount has added is not stored.
    #[doc(hidden)]
    pub fn list_before_abort(&mut self) -> Result<Vec<Change>, Error> {
        let root = match self.mounted.take() {
            Some(Mounted::Overlay { root, .. }) if self.disposable => root,
            mounted => {
                self.mounted = mounted;
                return self.unmount().and_then(|()| Ok(self.diff()?.changes().to_vec()));
            }
        };
        let (old, mut new) = (self.view(None)?, self.view(None)?);
        let head = self.record.open_head();
        self.save()?;
        let (home, failure) = (self.folder().try_clone(), self.failure("list the changes in"));
        let list = || {
            let mut added = Vec::new();
            new.write_to(head, 0, false)?;
            import(&home?, &mut new, &mut self.record, Some(&root), Some(&mut added))?;
            let mut changes = crate::Diff::new(old, new)?.changes().to_vec();
            changes.extend(added.into_iter().map(|path| Change { kind: ChangeKind::Added, path }));
            // The root is listed as `.`, and that sorts first.
            changes.sort_by(|a, b| a.path.cmp(&b.path));
            Ok(changes)
        };
        list().map_err(failure)
    }
}

/// Adds `path` and all beneath it to `added`. It is the entry `name` of the upper folder `holder`.
pub(super) fn list_new(
    (holder, name): (&File, &OsStr),
    path: &Path,
    is_folder: bool,
    added: &mut Vec<PathBuf>,
) -> io::Result<()> {
    added.push(path.into());
    let mut pending = Vec::from_iter(is_folder.then(|| (PathBuf::from(name), path.to_owned())));
    while let Some((place, path)) = pending.pop() {
        let pinned = disk::pin(holder, &place)?;
        let mode = Status::of(&pinned, "")?.stamp.meta.mode;
        if mode & 0o500 != 0o500 {
            disk::chmod(&pinned, mode | 0o500)?;
        }
        let mut entries = Vec::new();
        for entry in fs::Dir::new(disk::folder(&pinned, "")?)? {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            let kind = match entry.file_type() {
                _ if name == "." || name == ".." => continue,
                FileType::Unknown => {
                    FileType::from_raw_mode(Status::of(&pinned, name)?.stamp.meta.mode)
                }
                kind => kind,
            };
            if kind == FileType::Directory {
                pending.push((place.join(name), disk::join(&path, name)?));
            }
            // A character device is a whiteout.
            if kind != FileType::CharacterDevice {
                entries.push(name.to_owned());
            }
        }
        entries.sort_unstable();
        for name in entries {
            added.push(disk::join(&path, &name)?);
        }
    }
    Ok(())
}
