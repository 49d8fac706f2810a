//! Turning the upper folder of an overlayfs mount into the changes of a branch.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::{self, OFlags};

use super::discard;
use super::overlay::{BASE, OVERLAY};
use crate::error::about;
use crate::filesystem::{FileSystem, Lifetime};
use crate::inode::{Content, Inode, Meta, Stamp, Status, Time, Xattrs};
use crate::record::Record;
use crate::tree::{ROOT, Tree};
use crate::{checksums, data, disk, frame, sys};

/// The attributes that overlayfs keeps for itself. A guest's own get the second word twice.
const PRIVATE: &[u8] = b"user.overlay.";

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

/// A folder of the upper layer whose entries are still to be taken in.
struct Pending {
    /// The folder that holds it, and its name there.
    place: (Rc<File>, OsString),
    /// For messages. It stops growing at the longest path that a commit takes.
    path: PathBuf,
    id: u64,
    upper: Upper,
}

struct Import<'a> {
    tree: &'a mut Tree,
    record: &'a mut Record,
    lifetime: Lifetime,
    /// The root of the mount, if it is still there and gives folders the inode numbers of the base.
    mount: Option<&'a File>,
    /// The nodes for upper files with several names, by inode number.
    linked: HashMap<u64, u64>,
    pending: Vec<Pending>,
    added: Option<&'a mut Vec<PathBuf>>,
}

/// Makes the changes in the upper folder in `tree`, which has none. It can be repeated after a crash.
/// `mount` is the root of the mount, if that is still there. With `added`, what the base has no name for is only
/// listed there, which is far quicker.
pub(crate) fn import(
    home: &File,
    tree: &mut Tree,
    record: &mut Record,
    mount: Option<&File>,
    added: Option<&mut Vec<PathBuf>>,
) -> io::Result<()> {
    let root = Rc::new(disk::pin(home, format!("{OVERLAY}/upper"))?);
    let upper = Upper::read(&root, Status::of(&root, "")?)?;
    let has_entries = !disk::names(&root)?.is_empty();
    let base = Status::of(tree.base()?, "")?.stamp;
    let lifetime = match has_entries {
        true => Lifetime::of(record, tree.base()?)?,
        false => Lifetime::on_our_clock(record),
    };
    // With layers on two file systems, overlayfs makes up the numbers of folders.
    let is_one_file_system = upper.status.device == Status::of(tree.base()?, "")?.device;
    let mount = mount.filter(|_| is_one_file_system);
    let pending = vec![Pending { place: (root, "".into()), path: PathBuf::new(), id: ROOT, upper }];
    let mut import =
        Import { tree, record, lifetime, mount, linked: HashMap::new(), pending, added };
    while let Some(Pending { place, path, id, upper }) = import.pending.pop() {
        let folder = Rc::new(disk::folder(&place.0, &place.1).map_err(about(&path))?);
        for name in disk::names(&folder)? {
            let path = if path.as_os_str().len() > disk::MAX_PATH {
                path.clone()
            } else {
                path.join(&name)
            };
            import.entry(&folder, (id, &name), &path).map_err(about(&path))?;
            import.tree.end_operation();
        }
        import.describe(id, upper)?;
    }
    if !has_entries {
        return Ok(());
    }
    for seen in checksums::read(home, &format!("{OVERLAY}/{}", checksums::FILE))? {
        tree.add_checksum(seen)?;
    }
    let kind = FileSystem::of(tree.base()?)?;
    // If the note cannot be read, the base counts as another folder.
    let is_same = disk::open(home, format!("{OVERLAY}/{BASE}"), OFlags::RDONLY)
        .and_then(|file| frame::read::<(u64, Time, u32)>(&file))
        .is_ok_and(|(ino, born, _)| kind.is_same_file(&Stamp { ino, born, ..base }, &base));
    if is_same { Ok(()) } else { tree.update(ROOT, |inode| inode.disputed = true) }
}

impl Import<'_> {
    fn entry(
        &mut self,
        source: &Rc<File>,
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
        if let Some(added) = &mut self.added
            && present.is_none()
            && self.tree.inode(folder)?.origin.is_some()
        {
            return discard::list_new((source, name), path, stamp.meta.is_dir(), added);
        }
        if let Some(id) = self.linked.get(&stamp.ino) {
            self.tree.clear(folder, name)?;
            return self.tree.link(folder, name, *id);
        }
        let upper = Upper::read(&file, status)?;
        if present.map_or(Ok(false), |id| self.is_outdated_copy(id, &upper, source, name))? {
            return Ok(());
        }
        let id = match present {
            Some(id) if self.continues(id, &upper, source, name)? => id,
            _ => {
                present.map_or(Ok(()), |old| self.excuse_lost_link(old, &upper, source, name))?;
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
            if self.is_swapped(id, &upper)? || self.seems_moved_here(id)? {
                self.tree.update(id, |inode| inode.disputed = true)?;
            }
            let place = (source.clone(), name.into());
            self.pending.push(Pending { place, path: path.into(), id, upper });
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
            .is_some_and(|origin| self.lifetime.contains(origin.stamp.ctime)))
    }

    /// Whether the mount still remembers another folder in the place of the base's folder `id`.
    fn is_swapped(&self, id: u64, upper: &Upper) -> io::Result<bool> {
        let origin = self.tree.inode(id)?.origin.as_ref().filter(|_| upper.is_copy);
        let Some((origin, mount)) = origin.zip(self.mount) else { return Ok(false) };
        if !self.is_recent(id)? || FileSystem::of(self.tree.base()?)?.is_overlay() {
            return Ok(false);
        }
        let shown = disk::if_permitted(Status::at(mount, &origin.path))?.flatten();
        // A folder that is no longer merged with one of the base shows the number of its upper part.
        let expected = [origin.stamp.ino, upper.status.stamp.ino];
        Ok(shown.is_some_and(|shown| !expected.contains(&shown.stamp.ino)))
    }

    /// Notes that the new change time of the base's file `id` is no edit, if all points to a hard link that was
    /// removed: overlayfs marks no copy of a file with several names, the file's other times are old, and the
    /// program's version still begins with all of it.
    fn excuse_lost_link(
        &mut self,
        id: u64,
        upper: &Upper,
        source: &File,
        name: &OsStr,
    ) -> io::Result<()> {
        let Some(old) = self.tree.data_origin(id)?.map(|origin| origin.stamp) else {
            return Ok(());
        };
        let times = [old.ctime, old.meta.mtime, old.born].map(|time| self.lifetime.contains(time));
        if times == [true, false, false]
            && !upper.is_copy
            && old.size > 0
            && old.meta == (Meta { mtime: old.meta.mtime, ..upper.status.stamp.meta })
            && self.tree.readable_xattrs(id)? == upper.xattrs
            && self.starts_with_origin(id, source, name)?
        {
            self.record.undone.insert((old.ino, old.ctime), old.meta.mtime);
        }
        Ok(())
    }

    /// Whether the program only opened the base's file `id` for writing, and the base has added to it since.
    fn is_outdated_copy(
        &self,
        id: u64,
        upper: &Upper,
        source: &File,
        name: &OsStr,
    ) -> io::Result<bool> {
        let (Some(origin), copy) = (self.tree.data_origin(id)?, upper.status.stamp) else {
            return Ok(false);
        };
        let now = origin.stamp.meta;
        let is_alike = upper.is_copy
            && copy.links == 1
            && copy.meta == (Meta { mtime: copy.meta.mtime, ..now })
            && copy.size < origin.stamp.size
            && self.lifetime.contains(now.mtime)
            && self.lifetime.began_after(copy.meta.mtime)
            && self.tree.readable_xattrs(id)? == upper.xattrs;
        Ok(is_alike && self.compare(id, source, name, data::starts_with)?)
    }

    /// Whether the upper file `name` begins with all the data of the base's file `id`.
    fn starts_with_origin(&self, id: u64, source: &File, name: &OsStr) -> io::Result<bool> {
        self.compare(id, source, name, |old, copy| data::starts_with(copy, old))
    }

    /// Calls `test` with the base's file `id` and the upper file `name`. It is false if the first cannot be read.
    fn compare(
        &self,
        id: u64,
        source: &File,
        name: &OsStr,
        test: fn(&File, &File) -> io::Result<bool>,
    ) -> io::Result<bool> {
        let Some(origin) = self.tree.data_origin(id)? else { return Ok(false) };
        sys::run_apart([self.tree.base()?.as_fd(), source.as_fd()], |[base, source]| {
            let copy = disk::open(&source, name, OFlags::RDONLY)?;
            data::open_regular(&base, &origin.path)?.map_or(Ok(false), |old| test(&old, &copy))
        })
    }

    /// Whether the base's folder `id` may have taken the place of the one that the program saw. A rename
    /// dates the folder alone, so the files in it would not show as changed.
    fn seems_moved_here(&self, id: u64) -> io::Result<bool> {
        let Some(origin) = &self.tree.inode(id)?.origin else { return Ok(false) };
        if !self.is_recent(id)? || self.lifetime.contains(origin.stamp.meta.mtime) {
            return Ok(false);
        }
        // Another commit sets a folder's time back too, but as a rule leaves a new file in it.
        let folder = disk::pin(self.tree.base()?, &origin.path)?;
        let is_new = |name| {
            Status::of(&folder, name).is_ok_and(|now| self.lifetime.contains(now.stamp.ctime))
        };
        // What cannot be read is no such file, which errs towards a conflict.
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
        self.starts_with_origin(id, source, name)
    }

    fn describe(&mut self, id: u64, upper: Upper) -> io::Result<()> {
        let (old, meta) = (self.tree.inode(id)?.meta, upper.status.stamp.meta);
        let xattrs = (self.tree.readable_xattrs(id)? != upper.xattrs).then_some(upper.xattrs);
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
