//! What a branch knows about a file. These types are stored: see [`frame`](crate::frame).

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::{AtFlags, StatxFlags, StatxTimestamp};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use crate::disk;

/// Seconds and nanoseconds since 1970.
pub(crate) type Time = (i64, u32);
pub(crate) type Xattrs = BTreeMap<OsString, Vec<u8>>;

pub(crate) fn now() -> Time {
    let time = clock_gettime(ClockId::Realtime);
    (time.tv_sec, time.tv_nsec as u32)
}

/// The metadata that a commit carries over, but for extended attributes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Meta {
    /// With the type.
    pub(crate) mode: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) mtime: Time,
}

impl Meta {
    pub(crate) fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub(crate) fn is_dir(&self) -> bool {
        self.kind() == libc::S_IFDIR
    }

    pub(crate) fn is_file(&self) -> bool {
        self.kind() == libc::S_IFREG
    }

    /// A folder's time follows from its entries, so it is no change in itself.
    pub(crate) fn matches(&self, other: &Self) -> bool {
        *self == Self { mtime: if self.is_dir() { self.mtime } else { other.mtime }, ..*other }
    }
}

/// A real file at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub(crate) ino: u64,
    /// It tells files apart that had the same number, where the file system knows it.
    pub(crate) born: Time,
    pub(crate) meta: Meta,
    pub(crate) size: u64,
    pub(crate) links: u32,
    pub(crate) ctime: Time,
}

impl Stamp {
    pub(crate) fn identity(&self) -> (u64, Time, u32) {
        (self.ino, self.born, self.meta.kind())
    }

    /// Whether it is the same file with the same contents, wherever it has been moved.
    pub(crate) fn is_intact(&self, now: &Self) -> bool {
        self.identity() == now.identity()
            && (self.meta.is_dir() || (self.size, self.meta) == (now.size, now.meta))
    }

    pub(crate) fn has_other_names(&self) -> bool {
        !self.meta.is_dir() && self.links > 1
    }
}

/// A stamp, and the rest of what `statx` says.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Status {
    pub(crate) stamp: Stamp,
    pub(crate) device: (u32, u32),
    pub(crate) atime: Time,
    pub(crate) allocated: u64,
    pub(crate) rdev: u32,
}

impl Status {
    /// Of one name in `folder`, or of the descriptor itself for the empty one.
    pub(crate) fn of(folder: &File, name: impl AsRef<Path>) -> io::Result<Self> {
        Self::ask(folder, name, AtFlags::empty())
    }

    /// Like [`of`](Self::of), but a network file system asks its server instead of its cache.
    pub(crate) fn uncached(folder: &File, name: impl AsRef<Path>) -> io::Result<Self> {
        Self::ask(folder, name, AtFlags::STATX_FORCE_SYNC)
    }

    /// Like [`at`](Self::at), but a network file system asks its server instead of its cache.
    pub(crate) fn uncached_at(root: &File, path: impl AsRef<Path>) -> io::Result<Option<Self>> {
        disk::optional(disk::pin(root, path).and_then(|file| Self::uncached(&file, "")))
    }

    fn ask(folder: &File, name: impl AsRef<Path>, flags: AtFlags) -> io::Result<Self> {
        let flags = flags | AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH;
        let x = rustix::fs::statx(
            folder,
            name.as_ref(),
            flags,
            StatxFlags::BASIC_STATS | StatxFlags::BTIME,
        )?;
        let time = |time: StatxTimestamp| (time.tv_sec, time.tv_nsec);
        let meta = Meta {
            mode: x.stx_mode.into(),
            uid: x.stx_uid,
            gid: x.stx_gid,
            mtime: time(x.stx_mtime),
        };
        let (born, ctime) = (time(x.stx_btime), time(x.stx_ctime));
        Ok(Self {
            stamp: Stamp {
                ino: x.stx_ino,
                born,
                meta,
                size: x.stx_size,
                links: x.stx_nlink,
                ctime,
            },
            device: (x.stx_dev_major, x.stx_dev_minor),
            atime: time(x.stx_atime),
            allocated: x.stx_blocks * 512,
            rdev: rustix::fs::makedev(x.stx_rdev_major, x.stx_rdev_minor) as u32,
        })
    }

    /// Of what is at `path` beneath `root`, if anything is.
    pub(crate) fn at(root: &File, path: impl AsRef<Path>) -> io::Result<Option<Self>> {
        disk::optional(disk::pin(root, path).and_then(|file| Self::of(&file, "")))
    }
}

/// The file in the base that a node stands for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub(crate) path: OsString,
    pub(crate) stamp: Stamp,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Content {
    #[default]
    Empty,
    /// That of the origin.
    Base,
    /// A file in this layer, named after the node.
    Blob(u64),
    Link(OsString),
    /// A small file that was written in one go. It saves making a real one, which costs far more.
    Inline(Vec<u8>),
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Inode {
    pub(crate) meta: Meta,
    pub(crate) atime: Time,
    pub(crate) ctime: Time,
    pub(crate) size: u64,
    /// Zero once it has been removed.
    pub(crate) links: u32,
    pub(crate) rdev: u32,
    pub(crate) content: Content,
    pub(crate) origin: Option<Origin>,
    /// `None` for those of the origin.
    pub(crate) xattrs: Option<Xattrs>,
    /// A write to it was lost, and its writer may not know.
    pub(crate) incomplete: bool,
    /// It may conflict with a change to the base that no stamp shows.
    pub(crate) disputed: bool,
}

impl Inode {
    pub(crate) fn from_base(path: OsString, status: &Status) -> Self {
        let Status { stamp, atime, rdev, .. } = *status;
        Self {
            meta: stamp.meta,
            atime,
            ctime: stamp.ctime,
            size: stamp.size,
            links: stamp.links,
            rdev,
            content: Content::Base,
            origin: Some(Origin { path, stamp }),
            ..Self::default()
        }
    }

    pub(crate) fn origin_path(&self) -> Option<&Path> {
        self.origin.as_ref().map(|origin| origin.path.as_ref())
    }

    /// Whether it is its origin in all but its names and, for a folder, its entries.
    pub(crate) fn is_pristine(&self) -> bool {
        self.content == Content::Base
            && self.xattrs.is_none()
            && self.origin.as_ref().is_some_and(|origin| origin.stamp.meta.matches(&self.meta))
    }
}

/// A name in a folder.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Entry {
    /// `None` hides the name in the base.
    pub(crate) node: Option<u64>,
    /// What the base had there when the branch first touched it.
    pub(crate) was: Option<Stamp>,
}

/// An item of a layer's log. A frame holds a list of them, which take effect together.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Event {
    /// All before it is void, in this layer and those below.
    Reset,
    Node(u64, Box<Inode>),
    Entry(u64, OsString, Entry),
    /// The log of this layer was on the disk up to this length. It has a frame to itself.
    Synced(u64, u64),
}
