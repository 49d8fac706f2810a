//! Files that live in memory: memfds, deleted tmpfs files, and the sandbox's own tmpfs folders.
//!
//! A guest can keep a memfd alive without a descriptor to show for it, in a mapping or in a socket's
//! queue. So each is pinned here from its creation. When no descriptor of it is left in sight, the pin
//! is dropped, and inotify tells whether the file went with it. If not, its last size stays charged.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::dir::Dir;
use nix::fcntl::{AtFlags, OFlag};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};
use nix::sys::stat::{Mode, fstatat};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs, statfs};
use sbx_core::{Access, Control};

/// A device and an inode number.
pub(crate) type FileId = (u64, u64);

/// Pins take the supervisor's descriptors. Files beyond them count while a descriptor is in sight.
const MAX_PINS: usize = 128;
const MAX_DEPTH: usize = 64;
/// About what the kernel spends on an inode and its name.
const ENTRY_COST: u64 = 1024;
/// A search that takes longer than this is not repeated for every measurement.
const SLOW: Duration = Duration::from_millis(1);
/// Slow searches take about one part in this many of the time.
const THRIFT: u32 = 20;
/// How far the folders' file systems may fill before a search is repeated anyway.
const SLACK: u64 = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct Files {
    folders: Vec<OwnedFd>,
    pinned: HashMap<FileId, File>,
    out_of_sight: HashMap<WatchDescriptor, (FileId, u64)>,
    inotify: Option<Inotify>,
    is_tmpfs: HashMap<u64, bool>,
    last: Option<Search>,
}

/// What a slow search found.
#[derive(Debug)]
struct Search {
    sizes: HashMap<FileId, u64>,
    fill: u64,
    good_until: Instant,
}

fn link_to(fd: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", fd.as_raw_fd()).into()
}

impl Files {
    pub(crate) fn add_folder(&mut self, folder: OwnedFd) {
        if fstatfs(&folder).is_ok_and(|fs| fs.filesystem_type() == TMPFS_MAGIC) {
            self.folders.push(folder);
        }
    }

    pub(crate) fn adopt(&mut self, fd: &OwnedFd) {
        self.pin(&link_to(fd));
    }

    fn pin(&mut self, link: &Path) {
        if self.pinned.len() < MAX_PINS
            && let Ok(pin) = Access::open(link)
            && let Ok(file) = pin.metadata()
            && self.is_in_memory(&link_to(&pin), &file)
        {
            self.pinned.insert((file.dev(), file.ino()), pin);
        }
    }

    fn is_in_memory(&mut self, link: &Path, file: &std::fs::Metadata) -> bool {
        if !file.is_file() || file.nlink() > 0 {
            return false;
        }
        // The guest may swap the descriptor under the link, so an answer is kept only for the same device.
        self.is_tmpfs.get(&file.dev()).copied().unwrap_or_else(|| {
            let Ok(pin) = Access::open(link) else { return false };
            let (Ok(pinned), Ok(fs)) = (pin.metadata(), statfs(&link_to(&pin))) else {
                return false;
            };
            self.is_tmpfs.insert(pinned.dev(), fs.filesystem_type() == TMPFS_MAGIC);
            pinned.dev() == file.dev() && fs.filesystem_type() == TMPFS_MAGIC
        })
    }

    /// The bytes in all files, if a search is slow and the last one still serves. Files that have gone
    /// since are included.
    pub(crate) fn recent_total(&self) -> Option<u64> {
        let last = self.last.as_ref().filter(|last| {
            Instant::now() < last.good_until
                && self.pinned.len() < MAX_PINS
                && self.fill() <= last.fill + SLACK
        })?;
        let growth = |(id, pin): (&FileId, &File)| {
            let size = pin.metadata().map_or(0, |file| file.blocks() * 512);
            size.saturating_sub(last.sizes.get(id).copied().unwrap_or(0))
        };
        Some(last.sizes.values().copied().chain(self.pinned.iter().map(growth)).sum())
    }

    /// The bytes in use on the folders' file systems, by anyone.
    fn fill(&self) -> u64 {
        let systems = self.folders.iter().filter_map(|folder| fstatfs(folder).ok());
        systems
            .map(|fs| fs.blocks().saturating_sub(fs.blocks_free()) * fs.block_size() as u64)
            .sum()
    }

    /// The bytes that each file holds. `tids` has one thread of each process.
    pub(crate) fn sizes(
        &mut self,
        sandbox: &Control,
        tids: impl Iterator<Item = u32>,
    ) -> HashMap<FileId, u64> {
        let (mut sizes, began, fill) = (HashMap::new(), Instant::now(), self.fill());
        tids.for_each(|tid| self.scan_descriptors(tid, &mut sizes));
        self.release_unseen(&sizes);
        if !self.out_of_sight.is_empty() {
            // A thread can have a descriptor table of its own.
            sandbox
                .threads()
                .iter()
                .for_each(|thread| self.scan_descriptors(thread.id(), &mut sizes));
            for (id, size) in self.out_of_sight.values() {
                sizes.entry(*id).or_insert(*size);
            }
        }
        for folder in &self.folders {
            scan_folder(folder, c".", 0, &mut sizes);
        }
        let cost = began.elapsed();
        self.last = (cost > SLOW).then(|| Search {
            sizes: sizes.clone(),
            fill,
            good_until: began + cost * THRIFT,
        });
        sizes
    }

    fn scan_descriptors(&mut self, tid: u32, sizes: &mut HashMap<FileId, u64>) {
        for link in std::fs::read_dir(format!("/proc/{tid}/fd"))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
        {
            // Only a deleted file is worth a stat, which could hang on a network file system.
            if std::fs::read_link(&link)
                .is_ok_and(|name| name.as_os_str().as_encoded_bytes().ends_with(b" (deleted)"))
                && let Ok(file) = link.metadata()
                && self.is_in_memory(&link, &file)
            {
                sizes.insert((file.dev(), file.ino()), file.blocks() * 512);
                if !self.pinned.contains_key(&(file.dev(), file.ino())) {
                    self.pin(&link);
                }
            }
        }
    }

    fn release_unseen(&mut self, seen: &HashMap<FileId, u64>) {
        for (id, pin) in self.pinned.extract_if(|id, _| !seen.contains_key(id)) {
            if self.inotify.is_none() {
                self.inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok();
            }
            if let (Some(inotify), Ok(file)) = (&self.inotify, pin.metadata())
                && let Ok(watch) = inotify.add_watch(&link_to(&pin), AddWatchFlags::IN_DELETE_SELF)
            {
                self.out_of_sight.insert(watch, (id, file.blocks() * 512));
            }
        }
        while let Some(Ok(events)) = self.inotify.as_ref().map(Inotify::read_events) {
            for event in events {
                self.out_of_sight.remove(&event.wd);
            }
        }
    }
}

fn scan_folder(
    parent: &impl std::os::fd::AsFd,
    name: &std::ffi::CStr,
    depth: usize,
    sizes: &mut HashMap<FileId, u64>,
) {
    let flags = OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    let Ok(mut folder) = Dir::openat(parent, name, flags, Mode::empty()) else { return };
    let names: Vec<_> = folder.iter().flatten().map(|entry| entry.file_name().to_owned()).collect();
    for name in names.iter().filter(|name| ![c".", c".."].contains(&name.as_c_str())) {
        let Ok(file) = fstatat(&folder, name.as_c_str(), AtFlags::AT_SYMLINK_NOFOLLOW) else {
            continue;
        };
        sizes.insert((file.st_dev, file.st_ino), file.st_blocks as u64 * 512 + ENTRY_COST);
        if file.st_mode & libc::S_IFMT == libc::S_IFDIR && depth < MAX_DEPTH {
            scan_folder(&folder, name, depth + 1, sizes);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use nix::sys::memfd::{MFdFlags, memfd_create};

    use super::*;

    #[test]
    fn a_memfd_grows_in_sight_between_searches() {
        let good_until = Instant::now() + Duration::from_secs(3600);
        let last = Some(Search { sizes: [((0, 0), 100)].into(), fill: 0, good_until });
        let mut files = Files { last, ..Files::default() };
        let fd = memfd_create(c"test", MFdFlags::MFD_CLOEXEC).unwrap();
        files.adopt(&fd);
        File::from(fd).write_all(&[1; 8192]).unwrap();
        assert!(files.recent_total().is_some_and(|total| total >= 8292));
    }
}
