//! What the kernel is told about a node, and how long it may believe it.

use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{FileAttr, FileType, INodeNo, TimeOrNow};

use crate::inode::{Content, Inode, Time};
use crate::quota::BLOCK;
use crate::tree::Tree;

/// The base can be edited behind the kernel's back.
const FROM_BASE: Duration = Duration::from_secs(1);
/// All else changes only through the kernel.
const OWN: Duration = Duration::from_secs(86_400);

pub(super) type Shown = (Duration, FileAttr);

pub(super) struct Attributes {
    /// The one group that the mount's user namespace has. The kernel lets no one write to a file
    /// whose group it does not know.
    pub(super) only_group: Option<u32>,
}

fn system_time((seconds, nanos): Time) -> SystemTime {
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let time =
        if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    time.and_then(|time| time.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(UNIX_EPOCH)
}

pub(super) fn from_request(time: TimeOrNow, now: Time) -> Time {
    let TimeOrNow::SpecificTime(time) = time else { return now };
    let nanos = time.duration_since(UNIX_EPOCH).map_or_else(
        |before| -(before.duration().as_nanos() as i128),
        |after| after.as_nanos() as i128,
    );
    (nanos.div_euclid(1_000_000_000) as i64, nanos.rem_euclid(1_000_000_000) as u32)
}

impl Attributes {
    pub(super) fn of(&self, tree: &Tree, id: u64) -> io::Result<Shown> {
        let node = tree.node(id)?;
        Ok(self.show(id, &node.inode, node.allocated))
    }

    /// The answer that lets the kernel remember that a name is free.
    pub(super) fn of_nothing_in(&self, tree: &Tree, folder: u64) -> io::Result<Shown> {
        Ok(self.show(0, tree.inode(folder)?, 0))
    }

    pub(super) fn show(&self, id: u64, inode: &Inode, allocated: u64) -> Shown {
        let kind = match inode.meta.kind() {
            libc::S_IFDIR => FileType::Directory,
            libc::S_IFLNK => FileType::Symlink,
            libc::S_IFIFO => FileType::NamedPipe,
            libc::S_IFSOCK => FileType::Socket,
            libc::S_IFCHR => FileType::CharDevice,
            libc::S_IFBLK => FileType::BlockDevice,
            _ => FileType::RegularFile,
        };
        let attr = FileAttr {
            ino: INodeNo(id),
            size: inode.size,
            // tar takes a file with no blocks to be all holes, but a mapping may have written to it.
            blocks: (allocated / 512).max((inode.meta.is_file() && inode.size > 0).into()),
            atime: system_time(inode.atime),
            mtime: system_time(inode.meta.mtime),
            ctime: system_time(inode.ctime),
            crtime: UNIX_EPOCH,
            kind,
            perm: (inode.meta.mode & 0o7777) as u16,
            nlink: inode.links,
            uid: inode.meta.uid,
            gid: self.only_group.unwrap_or(inode.meta.gid),
            rdev: inode.rdev,
            blksize: BLOCK as u32,
            flags: 0,
        };
        (if inode.content == Content::Base { FROM_BASE } else { OWN }, attr)
    }
}
