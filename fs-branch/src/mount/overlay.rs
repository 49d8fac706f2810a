//! The kernel's overlayfs as a mount, and its upper folder as a source of changes.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{File, FileTimes};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{self, OFlags};
use sbx_namespaces::Namespaces;

use crate::error::about;
use crate::inode::{Content, Inode, Status, Time, Xattrs};
use crate::tree::{ROOT, Tree};
use crate::{disk, frame};

/// In a branch's folder. It holds `upper`, `work` and `base`.
pub(crate) const OVERLAY: &str = "overlay";
/// Which folder the base was, as another may have its path by the end of the run.
const BASE: &str = "base";
/// The attributes that overlayfs keeps for itself. A guest's own get the second word twice.
const PRIVATE: &[u8] = b"user.overlay.";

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

/// A file in the upper folder.
struct Upper {
    status: Status,
    xattrs: Xattrs,
    is_opaque: bool,
    /// It began as a copy of a file in the base.
    is_copy: bool,
}

impl Upper {
    fn read(file: &File, status: Status) -> io::Result<Self> {
        let meta = status.stamp.meta;
        let needed = if meta.is_dir() {
            0o500
        } else if meta.is_file() {
            0o400
        } else {
            0
        };
        if meta.mode & needed != needed {
            disk::chmod(file, meta.mode | needed)?;
        }
        let mut this = Self { status, xattrs: Xattrs::new(), is_opaque: false, is_copy: false };
        for (name, value) in if needed == 0 { Xattrs::new() } else { disk::xattrs(file)? } {
            match name.as_bytes().strip_prefix(PRIVATE) {
                None => drop(this.xattrs.insert(name, value)),
                Some(b"opaque") => this.is_opaque = value == b"y",
                Some(b"origin") => this.is_copy = true,
                Some(rest) => {
                    let own = rest
                        .strip_prefix(b"overlay.")
                        .map(|rest| OsString::from_vec([PRIVATE, rest].concat()));
                    this.xattrs.extend(own.map(|name| (name, value)));
                }
            }
        }
        Ok(this)
    }
}

struct Import<'a> {
    tree: &'a mut Tree,
    since: Time,
    /// The nodes for upper files with several names, by inode number.
    linked: HashMap<u64, u64>,
    pending: Vec<(PathBuf, u64, Upper)>,
}

/// Makes the changes in the upper folder in `tree`, which has none. It can be repeated after a crash.
pub(crate) fn import(home: &File, tree: &mut Tree, since: Time) -> io::Result<()> {
    let root = disk::pin(home, format!("{OVERLAY}/upper"))?;
    let pending = vec![(PathBuf::new(), ROOT, Upper::read(&root, Status::of(&root, "")?)?)];
    let mut import = Import { tree, since, linked: HashMap::new(), pending };
    while let Some((path, id, upper)) = import.pending.pop() {
        let folder = disk::folder(&root, &path)?;
        for name in disk::names(&folder)? {
            let path = disk::join(&path, &name).map_err(about(&path))?;
            import.entry(&folder, (id, &name), &path).map_err(about(&path))?;
            import.tree.end_operation();
        }
        import.describe(id, upper)?;
    }
    let mounted = disk::open(home, format!("{OVERLAY}/{BASE}"), OFlags::RDONLY)
        .and_then(|file| frame::read(&file));
    let is_same = mounted.ok() == Some(Status::of(tree.base()?, "")?.stamp.identity());
    if !is_same && !disk::names(&root)?.is_empty() {
        tree.update(ROOT, |inode| inode.disputed = true)?;
    }
    Ok(())
}

impl Import<'_> {
    fn entry(
        &mut self,
        source: &File,
        (folder, name): (u64, &OsStr),
        path: &Path,
    ) -> io::Result<()> {
        let file = disk::pin(source, name)?;
        let status = Status::of(&file, "")?;
        let (stamp, kind) = (status.stamp, status.stamp.meta.kind());
        if kind == libc::S_IFCHR {
            // A whiteout. A guest can make no other device.
            return self.tree.clear(folder, name);
        }
        let present = self.tree.find(folder, name)?;
        if let Some(id) = self.linked.get(&stamp.ino) {
            self.tree.clear(folder, name)?;
            return self.tree.link(folder, name, *id);
        }
        let upper = Upper::read(&file, status)?;
        let id = match present {
            Some(id) if self.continues(id, &upper, source, name)? => id,
            _ => {
                // Either it was moved here in the branch, or it has been removed from the base since.
                let is_unexplained =
                    upper.is_copy && present.is_none() && self.is_recent(folder)?;
                let content = match kind {
                    libc::S_IFLNK => Content::Link(OsString::from_vec(
                        fs::readlinkat(&file, "", Vec::new())?.into_bytes(),
                    )),
                    _ => Content::Empty,
                };
                let (meta, size) = (stamp.meta, stamp.size);
                let inode = Inode {
                    meta,
                    size,
                    content,
                    atime: status.atime,
                    disputed: is_unexplained,
                    ..Inode::default()
                };
                self.tree.clear(folder, name)?;
                let id = self.tree.create(folder, name, inode)?;
                if meta.is_file() && size > 0 {
                    self.tree.adopt_by_link(id, source, name)?;
                }
                id
            }
        };
        self.linked.extend(stamp.has_other_names().then_some((stamp.ino, id)));
        if stamp.meta.is_dir() {
            if self.seems_moved_here(id)? {
                self.tree.update(id, |inode| inode.disputed = true)?;
            }
            self.pending.push((path.into(), id, upper));
            return Ok(());
        }
        self.describe(id, upper)
    }

    fn is_recent(&self, id: u64) -> io::Result<bool> {
        Ok(self
            .tree
            .inode(id)?
            .origin
            .as_ref()
            .is_some_and(|origin| origin.stamp.ctime > self.since))
    }

    /// Whether the base's folder `id` may have taken the place of the one that the program saw. A rename
    /// dates the folder alone, so the files in it would not show as changed.
    fn seems_moved_here(&self, id: u64) -> io::Result<bool> {
        let Some(origin) = &self.tree.inode(id)?.origin else { return Ok(false) };
        if origin.stamp.ctime <= self.since || origin.stamp.meta.mtime > self.since {
            return Ok(false);
        }
        // Another commit sets a folder's time back too, but as a rule leaves a new file in it.
        let folder = disk::pin(self.tree.base()?, &origin.path)?;
        let is_new = |name| Status::of(&folder, name).is_ok_and(|now| now.stamp.ctime > self.since);
        Ok(!disk::names(&folder).unwrap_or_default().into_iter().any(is_new))
    }

    /// Whether `upper` is the base's node `id`, with at most other metadata or more entries.
    fn continues(
        &mut self,
        id: u64,
        upper: &Upper,
        source: &File,
        name: &OsStr,
    ) -> io::Result<bool> {
        let (old, new) = (self.tree.inode(id)?, upper.status.stamp);
        if old.meta.is_dir() && new.meta.is_dir() {
            return Ok(!upper.is_opaque);
        }
        // Opening a file for writing copies it, whether or not anything is then written.
        if !(old.meta.is_file()
            && new.meta.is_file()
            && (old.size, old.meta.mtime, new.links) == (new.size, new.meta.mtime, 1))
            || old.links > 1 && (old.meta != new.meta || self.tree.xattrs(id)? != upper.xattrs)
        {
            return Ok(false);
        }
        let (Ok(Some(old)), copy) = (self.tree.file(id), disk::open(source, name, OFlags::RDONLY)?)
        else {
            return Ok(false);
        };
        const CHUNK: usize = 1 << 16;
        for at in (0..new.size).step_by(CHUNK) {
            if disk::read_at(&old, at, CHUNK)? != disk::read_at(&copy, at, CHUNK)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn describe(&mut self, id: u64, upper: Upper) -> io::Result<()> {
        let (old, meta) = (self.tree.inode(id)?.meta, upper.status.stamp.meta);
        let xattrs =
            (self.tree.xattrs(id).unwrap_or_default() != upper.xattrs).then_some(upper.xattrs);
        if old == meta && xattrs.is_none() {
            return Ok(());
        }
        // A difference can be the base's own doing, after overlayfs made its copy.
        let disputed = (!old.matches(&meta) || xattrs.is_some()) && self.is_recent(id)?;
        self.tree.update(id, |inode| {
            (inode.meta, inode.xattrs) = (meta, xattrs);
            inode.disputed |= disputed;
        })
    }
}
