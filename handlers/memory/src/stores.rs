//! Memory that belongs to the sandbox as a whole, and that the kernel adds up by itself: a tmpfs of its own, and the
//! System V objects of its IPC namespace.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::Weak;

use nix::sys::stat::fstat;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};

use crate::files::{ENTRY_COST, FileId};

/// In a [`FileId`], the inode number that stands for all files of the device.
pub(crate) const ALL_FILES: u64 = 0;
/// In a [`FileId`], the device of shared memory segments. The inode number is then the segment's id.
pub(crate) const SEGMENTS: u64 = u64::MAX;
/// The entry for what the kernel spends on System V objects, other than the pages of segments.
const IPC_OVERHEAD: FileId = (SEGMENTS, u64::MAX);

/// The columns of the tables in `/proc/sysvipc` that stand for memory, each with the bytes for one unit. The kernel
/// rounds a message up to a power of two, and gives each semaphore a cache line.
const COLUMNS: [(&str, u64); 5] =
    [("rss", 1), ("swap", 1), ("cbytes", 2), ("qnum", 64), ("nsems", 64)];

#[derive(Debug, Default)]
pub(crate) struct Stores {
    /// The top folder of each tmpfs, by its device.
    pub(crate) file_systems: HashMap<u64, OwnedFd>,
    pub(crate) ipc_tables: Vec<File>,
    /// Those of the sandboxes within this one, for as long as they run.
    pub(crate) nested: Vec<Weak<Stores>>,
}

/// Reads a file without moving its position, which a nested sandbox's own meter shares.
struct FromStart<'a>(&'a File, u64);

impl Read for FromStart<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|length| self.1 += *length as u64)
    }
}

/// The device of `folder`, if that is the top of a tmpfs that keeps totals. One without limits keeps none.
pub(crate) fn whole_tmpfs(folder: &OwnedFd) -> Option<u64> {
    const TOP_INODE: u64 = 1;
    let (fs, status) = (fstatfs(folder).ok()?, fstat(folder).ok()?);
    let keeps_totals = fs.filesystem_type() == TMPFS_MAGIC && fs.blocks() > 0 && fs.files() > 0;
    (keeps_totals && status.st_ino == TOP_INODE).then_some(status.st_dev)
}

impl Stores {
    /// The bytes in each tmpfs and each segment.
    pub(crate) fn sizes(&self) -> io::Result<HashMap<FileId, u64>> {
        let mut sizes = HashMap::new();
        for (device, top) in &self.file_systems {
            let fs = fstatfs(top)?;
            let data = fs.blocks().saturating_sub(fs.blocks_free()) * fs.block_size() as u64;
            let entries = fs.files().saturating_sub(fs.files_free()).saturating_sub(1);
            sizes.insert((*device, ALL_FILES), data + entries * ENTRY_COST);
        }
        for table in &self.ipc_tables {
            add_ipc_table(BufReader::new(FromStart(table, 0)), &mut sizes)?;
        }
        for nested in self.nested.iter().filter_map(Weak::upgrade) {
            nested
                .sizes()?
                .into_iter()
                .for_each(|(id, bytes)| *sizes.entry(id).or_default() += bytes);
        }
        Ok(sizes)
    }
}

fn add_ipc_table(table: impl BufRead, sizes: &mut HashMap<FileId, u64>) -> io::Result<()> {
    let malformed = || io::Error::other("a table of /proc/sysvipc has an unknown format");
    let mut lines = table.lines();
    let header = lines.next().ok_or_else(malformed)??;
    let position = |name| header.split_whitespace().position(|column| column == name);
    let columns: Vec<_> =
        COLUMNS.iter().filter_map(|(name, unit)| Some((position(*name)?, *unit))).collect();
    if columns.is_empty() {
        return Err(malformed());
    }
    let segment_id = position("shmid");
    for line in lines {
        let line = line?;
        let number = |at| {
            let field = line.split_whitespace().nth(at);
            field.and_then(|field| field.parse::<u64>().ok()).ok_or_else(malformed)
        };
        let id = segment_id.map(number).transpose()?.map_or(IPC_OVERHEAD, |id| (SEGMENTS, id));
        for (at, unit) in &columns {
            *sizes.entry(id).or_default() += number(*at)? * unit;
        }
        *sizes.entry(IPC_OVERHEAD).or_default() += ENTRY_COST;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::fs::OpenOptionsExt;

    use super::*;

    #[test]
    fn segments_messages_and_semaphores_are_counted() {
        let mut sizes = HashMap::new();
        for table in [
            "key shmid size rss swap\n-5 7 1000000 8192 4096\n",
            "key msqid cbytes qnum\n0 1 100 2\n",
            "key semid nsems\n0 1 10\n",
        ] {
            add_ipc_table(table.as_bytes(), &mut sizes).unwrap();
        }
        let overhead = 3 * ENTRY_COST + 200 + 128 + 640;
        assert_eq!(sizes, [((SEGMENTS, 7), 12288), (IPC_OVERHEAD, overhead)].into());
        assert!(add_ipc_table(&b"key shmid size\n"[..], &mut sizes).is_err());
    }

    #[test]
    fn a_tmpfs_counts_with_its_deleted_files() {
        let open = |path| OwnedFd::from(File::open(path).unwrap());
        assert_eq!(whole_tmpfs(&open("/proc")), None);
        let device = whole_tmpfs(&open("/dev/shm")).unwrap();
        let mut options = File::options();
        let file = options.write(true).custom_flags(libc::O_TMPFILE).open("/dev/shm");
        file.as_ref().unwrap().write_all(&[1; 1 << 20]).unwrap();
        let file_systems = [(device, open("/dev/shm"))].into();
        let sizes = Stores { file_systems, ..Stores::default() }.sizes().unwrap();
        assert!(sizes[&(device, ALL_FILES)] >= (1 << 20) + ENTRY_COST);
    }

    #[test]
    fn the_kernels_own_tables_can_be_read_again_and_again() {
        let open = |name| File::open(format!("/proc/sysvipc/{name}")).unwrap();
        let stores =
            Stores { ipc_tables: ["shm", "msg", "sem"].map(open).into(), ..Stores::default() };
        assert!(stores.sizes().is_ok() && stores.sizes().is_ok());
    }
}
