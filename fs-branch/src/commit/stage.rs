//! Making the new files of a commit in the staging folder, before the base is changed.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags, XattrFlags};
use rustix::io::Errno;

use super::Commit;
use super::journal::{Journal, Put, Take};
use super::plan::Source;
use super::steps::{Site, set_metadata};
use crate::error::about;
use crate::inode::{Meta, Status};
use crate::tree::Tree;
use crate::{data, disk};

pub(super) const ACL: &str = "system.posix_acl_access";
pub(super) const DEFAULT_ACL: &str = "system.posix_acl_default";

pub(super) fn fill(
    site: &Site,
    journal: &mut Journal,
    sources: &[Source],
    tree: &mut Tree,
    how: &mut Commit<'_>,
) -> io::Result<()> {
    how.step()?;
    site.set_root_mode(journal.root_modes.0 | 0o700)?;
    let stage = disk::ensure_folder(&site.base, &journal.stage)?;
    // All that is staged would inherit it, wherever it is to go.
    if disk::xattr(&stage, DEFAULT_ACL.as_ref())?.is_some() {
        fs::fremovexattr(&stage, DEFAULT_ACL)?;
    }
    let (mut first_slots, mut written) = (HashMap::new(), vec![String::new()]);
    for (put, source) in journal.puts.iter_mut().zip(sources) {
        how.step()?;
        let slot = put.slot.to_string();
        let made = match source {
            Source::Moved => continue,
            Source::Linked(origin) => link(site, origin, &stage, &slot),
            Source::Fresh(id, meta) => match first_slots.get(id) {
                Some(first) => {
                    fs::linkat(&stage, first, &stage, &slot, AtFlags::empty()).map_err(Into::into)
                }
                None => {
                    first_slots.insert(*id, slot.clone());
                    written.push(slot.clone());
                    make(tree, (*id, *meta), put, &stage)
                }
            },
        };
        put.new =
            Some(made.and_then(|()| Status::of(&stage, &slot)).map_err(about(&put.path))?.stamp);
    }
    if journal.puts.iter().any(|put| put.replaces.is_some()) && !can_exchange(&stage)? {
        let replaced =
            journal.puts.iter_mut().filter_map(|put| Some((put.replaces.take()?, put.slot)));
        let takes = replaced.map(|((path, old), slot)| Take { path, slot: u64::MAX - slot, old });
        journal.takes.splice(..0, takes);
    }
    disk::sync(&stage, &written)?;
    site.base.sync_all()
}

fn link(site: &Site, origin: &Path, stage: &File, slot: &str) -> io::Result<()> {
    let (folder, name) = disk::parent(&site.base, origin.as_os_str())?;
    match fs::linkat(&folder, name, stage, slot, AtFlags::empty()) {
        // The file is someone else's, or the file system has no hard links.
        Err(Errno::PERM | Errno::MLINK) => {
            let meta = Status::of(&folder, name)?.stamp.meta;
            if meta.is_file() {
                let copy = disk::open(stage, slot, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
                data::copy_from_base(&folder, name.as_ref(), &copy)?;
                copy.sync_all()?;
            } else {
                fs::symlinkat(fs::readlinkat(&folder, name, Vec::new())?, stage, slot)?;
            }
            set_metadata(&disk::pin(stage, slot)?, meta, None)
        }
        result => Ok(result?),
    }
}

fn make(tree: &mut Tree, (id, meta): (u64, Meta), put: &Put, stage: &File) -> io::Result<()> {
    let slot = put.slot.to_string();
    let file = match meta.kind() {
        // It gets its metadata once it has its entries.
        libc::S_IFDIR => return Ok(fs::mkdirat(stage, &slot, Mode::RWXU)?),
        libc::S_IFREG => {
            let file = disk::open(stage, &slot, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
            tree.copy_data(id, &file)?;
            Some(file)
        }
        libc::S_IFLNK => fs::symlinkat(tree.read_link(id)?, stage, &slot).map(|()| None)?,
        kind => fs::mknodat(stage, &slot, FileType::from_raw_mode(kind), disk::PRIVATE_FILE, 0)
            .map(|()| None)?,
    };
    let file = file.map_or_else(|| disk::pin(stage, &slot), Ok)?;
    let xattrs = Some(tree.xattrs(id)?).filter(|xattrs| !xattrs.is_empty());
    xattrs.map_or(Ok(()), |xattrs| disk::set_xattrs(&file, &xattrs))?;
    // Without its ACL, the mode of the file that it replaces would give the group more than it had.
    if let Some((old, _)) =
        put.replaces.as_ref().filter(|(_, old)| old.meta.is_file() && meta.is_file())
        && let Some(acl) = disk::xattr(&disk::pin(tree.base()?, old)?, ACL.as_ref())?
    {
        fs::fsetxattr(&file, ACL, &acl, XattrFlags::empty())?;
    }
    set_metadata(&file, meta, None)
}

fn can_exchange(stage: &File) -> io::Result<bool> {
    const NAMES: [&str; 2] = ["left", "right"];
    NAMES.into_iter().try_for_each(|name| disk::open(stage, name, OFlags::CREATE).map(drop))?;
    let works = fs::renameat_with(stage, NAMES[0], stage, NAMES[1], RenameFlags::EXCHANGE).is_ok();
    NAMES.into_iter().try_for_each(|name| fs::unlinkat(stage, name, AtFlags::empty()))?;
    Ok(works)
}
