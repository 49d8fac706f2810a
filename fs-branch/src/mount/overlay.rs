//! Mounting the kernel's overlayfs on a base, with its upper folder in the store.

use std::fs::{File, FileTimes};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use rustix::fs;
use sbx_namespaces::Namespaces;

use crate::inode::Status;
use crate::{disk, frame};

/// In a branch's folder. It holds `upper`, `work` and `base`.
pub(crate) const OVERLAY: &str = "overlay";
/// Which folder the base was, as another may have its path by the end of the run.
pub(super) const BASE: &str = "base";

pub(super) fn mount(
    namespaces: &Namespaces,
    (at, base): (&Path, &File),
    (place, home): (&Path, &File),
) -> io::Result<File> {
    // An upper folder that is half made would pass for a change to the base's own metadata.
    let draft = disk::ensure_folder(home, "overlay.new")?;
    let (upper, _) = (disk::ensure_folder(&draft, "upper")?, disk::ensure_folder(&draft, "work")?);
    // Without attributes in the store, overlayfs would mount, and then fail to replace folders.
    fs::fsetxattr(&draft, "user.probe", b"", fs::XattrFlags::empty())?;
    let status = base.metadata()?;
    disk::set_xattrs(&upper, &disk::xattrs(base)?)?;
    fchown(&upper, Some(status.uid()), Some(status.gid()))?;
    if !namespaces.maps_every_id() && status.gid() != rustix::process::getegid().as_raw() {
        return Err(io::Error::other(
            "the folder is not in your primary group, so nothing in it could be changed",
        ));
    }
    upper.set_times(FileTimes::new().set_modified(status.modified()?))?;
    disk::chmod(&upper, status.mode())?;
    disk::replace(&draft, BASE, &frame::encode(&Status::of(base, "")?.stamp.identity())?, false)?;
    fs::renameat(home, "overlay.new", home, OVERLAY)?;

    // By descriptor, so that no character in a path means anything in the options.
    let open = |path: &Path| namespaces.open(path, libc::O_PATH | libc::O_DIRECTORY);
    let folders = [
        open(at)?,
        open(&place.join(OVERLAY).join("upper"))?,
        open(&place.join(OVERLAY).join("work"))?,
    ];
    let [lower, upper, work] =
        folders.each_ref().map(|folder| format!("/proc/self/fd/{}", folder.as_raw_fd()));
    // Unless it is volatile, the unmount syncs the whole disk. What is kept is synced when it is taken in.
    let options = format!("lowerdir={lower},upperdir={upper},workdir={work},userxattr,volatile");
    namespaces.mount("overlay", at, super::FLAGS | super::no_exec_of(base), &options)?;
    open(at)
}

pub(crate) fn clear(home: &File) -> io::Result<()> {
    // An upper folder that is half removed would pass for another set of changes.
    disk::remove_all(home, "overlay.new")?;
    disk::optional(fs::renameat(home, OVERLAY, home, "overlay.new"))?;
    disk::remove_all(home, "overlay.new")
}

/// Whether the program has made, changed or removed anything beneath the root.
pub(super) fn has_entries(home: &File) -> io::Result<bool> {
    Ok(!disk::names(&disk::pin(home, format!("{OVERLAY}/upper"))?)?.is_empty())
}
