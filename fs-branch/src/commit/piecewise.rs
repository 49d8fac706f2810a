//! Moving a folder entry by entry.
//!
//! overlayfs refuses to rename a folder that has a part in a lower layer. Files can be renamed, so the folder is
//! made anew at the target and its entries follow. Each file is in exactly one of the two places at any moment.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Mode, XattrFlags};

use super::stage::{ACL, DEFAULT_ACL};
use super::steps::{move_to, set_metadata};
use crate::disk;
use crate::inode::{Meta, Status};

/// A path beneath a folder.
type Place<'a> = (&'a File, &'a Path);

enum Task {
    Move(PathBuf),
    /// Remove the folder that has been emptied, and give its counterpart this metadata if that is new.
    Finish(PathBuf, Option<Meta>),
}

/// Moves the folder `from` to `to`, where nothing is yet.
pub(super) fn move_folder(from: Place<'_>, to: Place<'_>) -> io::Result<()> {
    transfer(from, to, false)
}

/// Takes back a move that was cut short. What cannot go back, because its name has been taken, stays in `from`.
pub(super) fn move_back(from: Place<'_>, to: Place<'_>) -> io::Result<()> {
    transfer(from, to, true)
}

fn transfer(from: Place<'_>, to: Place<'_>, is_undoing: bool) -> io::Result<()> {
    let mut tasks = vec![Task::Move(PathBuf::new())];
    while let Some(task) = tasks.pop() {
        let (Task::Move(inner) | Task::Finish(inner, _)) = &task;
        let (old, new) = (from.1.join(inner), to.1.join(inner));
        let ((old_folder, old_name), (new_folder, new_name)) =
            (disk::parent(from.0, old.as_os_str())?, disk::parent(to.0, new.as_os_str())?);
        let (source, target) = ((&old_folder, old_name), (&new_folder, new_name));
        if let Task::Finish(_, meta) = task {
            if let Some(meta) = meta {
                set_metadata(&disk::pin(&new_folder, new_name)?, meta, None)?;
            }
            match fs::unlinkat(&old_folder, old_name, AtFlags::REMOVEDIR) {
                Err(rustix::io::Errno::NOTEMPTY) if is_undoing => {}
                removed => removed?,
            }
            continue;
        }
        let Err(error) = move_to(source, target) else { continue };
        let (was, here) = (Status::of(&old_folder, old_name)?, Status::of(&new_folder, "")?);
        let meta = match error.raw_os_error() {
            Some(libc::EXDEV) if was.stamp.meta.is_dir() && was.device == here.device => {
                make_like(source, target, was.stamp.meta)?;
                Some(was.stamp.meta)
            }
            Some(libc::EEXIST) if is_undoing => {
                let present = Status::of(&new_folder, new_name)?.stamp.meta;
                if !(was.stamp.meta.is_dir() && present.is_dir()) {
                    continue;
                }
                None
            }
            _ => return Err(error),
        };
        let names = disk::names(&disk::pin(&old_folder, old_name)?)?;
        tasks.push(Task::Finish(inner.clone(), meta));
        tasks.extend(names.into_iter().map(|name| Task::Move(inner.join(name))));
    }
    Ok(())
}

fn make_like(source: (&File, &OsStr), target: (&File, &OsStr), meta: Meta) -> io::Result<()> {
    fs::mkdirat(target.0, target.1, Mode::RWXU)?;
    let (old, new) = (disk::pin(source.0, source.1)?, disk::folder(target.0, target.1)?);
    for name in [ACL, DEFAULT_ACL] {
        match disk::xattr(&old, name.as_ref())? {
            Some(acl) => fs::fsetxattr(&new, name, &acl, XattrFlags::empty())?,
            None if disk::xattr(&new, name.as_ref())?.is_some() => fs::fremovexattr(&new, name)?,
            None => {}
        }
    }
    set_metadata(&new, Meta { mode: meta.mode | 0o700, ..meta }, Some(&disk::xattrs(&old)?))
}
