//! The status of a file, whichever struct the guest has asked for it in.

use std::fs::Metadata;
use std::mem::offset_of;
use std::os::unix::fs::MetadataExt;

use super::{FileArg, Plain};
use crate::handler::{Call, Result};

shapes! {
    /// `stat`, `lstat`, `fstat`, `newfstatat` and `statx`.
    Stat {
        /// The file.
        pub file: FileArg,
        /// `AT_*` flags.
        pub flags: i32,
        /// Where its status goes.
        pub buffer: u64,
        /// Whether that is a `struct statx`.
        pub(crate) is_extended: bool,
    }
}

/// A time, counted from 1970.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    /// The whole seconds.
    pub seconds: i64,
    /// The nanoseconds after them.
    pub nanos: u32,
}

/// What `struct stat` and `struct statx` have in common. The fields are those of stat(2).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileStatus {
    /// The device that holds the file.
    pub device: u64,
    /// Its inode number.
    pub inode: u64,
    /// The number of its hard links.
    pub links: u64,
    /// Its type and permissions.
    pub mode: u32,
    /// Its owner.
    pub owner: u32,
    /// Its group.
    pub group: u32,
    /// The device that it stands for, if it is one.
    pub special_device: u64,
    /// Its size in bytes.
    pub size: u64,
    /// The best size for reads and writes.
    pub block_size: u64,
    /// The space that it takes, in units of 512 bytes.
    pub blocks: u64,
    /// When it was last read.
    pub accessed: Timestamp,
    /// When it was last written.
    pub modified: Timestamp,
    /// When its status last changed.
    pub changed: Timestamp,
    /// The `struct statx` that this was read from, so that writing it back keeps the other fields.
    extended: Vec<u8>,
}

impl From<&Metadata> for FileStatus {
    fn from(file: &Metadata) -> Self {
        let time = |seconds, nanos: i64| Timestamp { seconds, nanos: nanos as u32 };
        Self {
            device: file.dev(),
            inode: file.ino(),
            links: file.nlink(),
            mode: file.mode(),
            owner: file.uid(),
            group: file.gid(),
            special_device: file.rdev(),
            size: file.size(),
            block_size: file.blksize(),
            blocks: file.blocks(),
            accessed: time(file.atime(), file.atime_nsec()),
            modified: time(file.mtime(), file.mtime_nsec()),
            changed: time(file.ctime(), file.ctime_nsec()),
            extended: Vec::new(),
        }
    }
}

/// Moves fields between a [`FileStatus`] and the bytes of a C struct, in either direction. So each layout is
/// written down once.
struct Transfer<'a> {
    bytes: &'a mut [u8],
    is_writing: bool,
}

impl Transfer<'_> {
    /// A field that the C struct holds as a `T`.
    fn field<T: Plain + TryFrom<V> + Default, V: Copy + TryFrom<T>>(
        &mut self,
        offset: usize,
        value: &mut V,
    ) {
        let bytes = &mut self.bytes[offset..][..T::SIZE];
        if self.is_writing {
            T::try_from(*value).unwrap_or_default().to_bytes(bytes);
        } else if let Ok(read) = T::from_bytes(bytes).try_into() {
            *value = read;
        }
    }

    /// In both structs, 32 bits of nanoseconds follow the seconds.
    fn time(&mut self, offset: usize, time: &mut Timestamp) {
        self.field::<i64, _>(offset, &mut time.seconds);
        self.field::<u32, _>(offset + 8, &mut time.nanos);
    }

    /// A major number, and the minor one after it.
    fn device(&mut self, offset: usize, device: &mut u64) {
        let mut parts = [libc::major(*device), libc::minor(*device)];
        self.field::<[u32; 2], _>(offset, &mut parts);
        *device = libc::makedev(parts[0], parts[1]);
    }

    fn stat(&mut self, status: &mut FileStatus) {
        use libc::stat;
        self.field::<u64, _>(offset_of!(stat, st_dev), &mut status.device);
        self.field::<u64, _>(offset_of!(stat, st_ino), &mut status.inode);
        self.field::<libc::nlink_t, _>(offset_of!(stat, st_nlink), &mut status.links);
        self.field::<u32, _>(offset_of!(stat, st_mode), &mut status.mode);
        self.field::<u32, _>(offset_of!(stat, st_uid), &mut status.owner);
        self.field::<u32, _>(offset_of!(stat, st_gid), &mut status.group);
        self.field::<u64, _>(offset_of!(stat, st_rdev), &mut status.special_device);
        self.field::<u64, _>(offset_of!(stat, st_size), &mut status.size);
        self.field::<libc::blksize_t, _>(offset_of!(stat, st_blksize), &mut status.block_size);
        self.field::<u64, _>(offset_of!(stat, st_blocks), &mut status.blocks);
        self.time(offset_of!(stat, st_atime), &mut status.accessed);
        self.time(offset_of!(stat, st_mtime), &mut status.modified);
        self.time(offset_of!(stat, st_ctime), &mut status.changed);
    }

    fn statx(&mut self, status: &mut FileStatus) {
        use libc::statx;
        self.device(offset_of!(statx, stx_dev_major), &mut status.device);
        self.field::<u64, _>(offset_of!(statx, stx_ino), &mut status.inode);
        self.field::<u32, _>(offset_of!(statx, stx_nlink), &mut status.links);
        self.field::<u16, _>(offset_of!(statx, stx_mode), &mut status.mode);
        self.field::<u32, _>(offset_of!(statx, stx_uid), &mut status.owner);
        self.field::<u32, _>(offset_of!(statx, stx_gid), &mut status.group);
        self.device(offset_of!(statx, stx_rdev_major), &mut status.special_device);
        self.field::<u64, _>(offset_of!(statx, stx_size), &mut status.size);
        self.field::<u32, _>(offset_of!(statx, stx_blksize), &mut status.block_size);
        self.field::<u64, _>(offset_of!(statx, stx_blocks), &mut status.blocks);
        self.time(offset_of!(statx, stx_atime), &mut status.accessed);
        self.time(offset_of!(statx, stx_mtime), &mut status.modified);
        self.time(offset_of!(statx, stx_ctime), &mut status.changed);
    }
}

impl Stat {
    fn size(&self) -> usize {
        if self.is_extended { size_of::<libc::statx>() } else { size_of::<libc::stat>() }
    }

    fn transfer(&self, bytes: &mut [u8], is_writing: bool, status: &mut FileStatus) {
        let mut transfer = Transfer { bytes, is_writing };
        if self.is_extended { transfer.statx(status) } else { transfer.stat(status) }
    }

    /// The status in the buffer, after the call has succeeded.
    pub fn read(&self, call: &Call) -> Result<FileStatus> {
        let (mut bytes, mut status) =
            (call.read_bytes(self.buffer, self.size())?, FileStatus::default());
        self.transfer(&mut bytes, false, &mut status);
        Ok(FileStatus { extended: if self.is_extended { bytes } else { Vec::new() }, ..status })
    }

    /// Stores `status` in the buffer.
    pub fn write(&self, call: &Call, status: &FileStatus) -> Result<()> {
        let mut bytes = status.extended.clone();
        if bytes.len() != self.size() {
            bytes = vec![0; self.size()];
            if self.is_extended {
                libc::STATX_BASIC_STATS.to_bytes(&mut bytes[..size_of::<u32>()]);
            }
        }
        self.transfer(&mut bytes, true, &mut status.clone());
        call.write_bytes(self.buffer, &bytes)
    }
}
