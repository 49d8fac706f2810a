//! Files that live in memory: memfds, deleted tmpfs files, and the sandbox's own tmpfs folders.
//!
//! A guest can keep a memfd alive without a descriptor to show for it, in a mapping or in a socket's
//! queue. So each is pinned here from its creation. When no descriptor of it is left in sight, the pin
//! is dropped, and inotify tells whether the file went with it. If not, its last size stays charged.
//!
//! Some files cannot be looked at: those of a process that is closed to the supervisor, and those in a folder
//! that is. Then no pin is dropped, and all that the folders' file systems have gained is charged.

use std::collections::{HashMap, HashSet};
use std::ffi::CStr;
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::dir::Dir;
use nix::fcntl::{AtFlags, OFlag};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};
use nix::sys::stat::{Mode, fstat, fstatat};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use sbx_core::{Access, Control, procfs};

use crate::blindness::Blindness;

/// A device and an inode number.
pub(crate) type FileId = (u64, u64);

/// The entry for what the folders' file systems have gained, beyond the files that were seen.
const UNEXPLAINED: FileId = (0, 0);

/// Pins take the supervisor's descriptors. Files beyond them count with the size that they were last seen at.
const MAX_PINS: usize = 128;
const MAX_DEPTH: usize = 64;
/// About what the kernel spends on an inode and its name.
pub(crate) const ENTRY_COST: u64 = 1024;
/// A search that takes longer than this is not repeated for every measurement.
const SLOW: Duration = Duration::from_millis(1);
/// Slow searches take about one part in this many of the time.
const THRIFT: u32 = 20;
/// How far the folders' file systems may fill before a search is repeated anyway.
const SLACK: u64 = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct Files {
    folders: Vec<OwnedFd>,
    /// For the device of each folder, which of the folders is on it first.
    devices: HashMap<u64, usize>,
    /// The bytes that others had on the folders' file systems, when all of the sandbox's were last in sight.
    fill_of_others: u64,
    pinned: HashMap<FileId, File>,
    /// The files that live on without a pin, each with its last known size.
    unpinned: HashMap<WatchDescriptor, (FileId, u64)>,
    inotify: Option<Inotify>,
    /// For each device that has been met, whether its deleted files are counted here.
    is_counted: HashMap<u64, bool>,
    last: Option<Search>,
    /// The sockets that the latest search met, each as a thread and its descriptor.
    sockets: Vec<(u32, u32)>,
    /// Whether it met a process whose descriptors are closed to the supervisor.
    met_closed: bool,
    /// The threads that it listed.
    threads: HashSet<u32>,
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

fn is_deleted(file: &Metadata) -> bool {
    file.is_file() && file.nlink() == 0
}

/// The bytes in use on `folder`'s file system, by anyone.
fn fill_of(folder: &OwnedFd) -> io::Result<u64> {
    let fs = fstatfs(folder)?;
    Ok(fs.blocks().saturating_sub(fs.blocks_free()) * fs.block_size() as u64)
}

/// Turns the error for something that has gone meanwhile into `None`.
fn unless_gone<T>(result: Result<T, impl Into<io::Error>>) -> io::Result<Option<T>> {
    match result.map_err(Into::into) {
        Err(error) if procfs::is_absent(&error) => Ok(None),
        result => result.map(Some),
    }
}

impl Files {
    pub(crate) fn add_folder(&mut self, folder: OwnedFd) {
        // A folder of unknown kind is counted.
        if fstatfs(&folder).is_ok_and(|fs| fs.filesystem_type() != TMPFS_MAGIC) {
            return;
        }
        let device = fstat(&folder).map_or(0, |status| status.st_dev);
        if !self.devices.contains_key(&device) {
            self.devices.insert(device, self.folders.len());
            self.fill_of_others += fill_of(&folder).unwrap_or(0);
        }
        self.folders.push(folder);
    }

    /// Leaves out the files of `device`, which is counted as a whole.
    pub(crate) fn leave_out(&mut self, device: u64) {
        self.is_counted.insert(device, false);
    }

    /// Starts to follow a new memfd.
    pub(crate) fn adopt(&mut self, fd: &OwnedFd) -> io::Result<()> {
        self.examine(&link_to(fd)).map(drop)
    }

    /// If `link` leads to a deleted file in memory, pins that where there is room, and returns its status.
    fn examine(&mut self, link: &Path) -> io::Result<Option<Metadata>> {
        let file = link.metadata()?;
        if !is_deleted(&file) || self.is_counted.get(&file.dev()) == Some(&false) {
            return Ok(None);
        }
        if self.pinned.contains_key(&(file.dev(), file.ino())) {
            return Ok(Some(file));
        }
        // The guest may swap the descriptor under the link, so from here on only the pin is asked.
        let pin = Access::open(link)?;
        let (file, is_tmpfs) = (pin.metadata()?, fstatfs(&pin)?.filesystem_type() == TMPFS_MAGIC);
        let is_counted = *self.is_counted.entry(file.dev()).or_insert(is_tmpfs);
        if !is_deleted(&file) || !is_counted {
            return Ok(None);
        }
        if self.pinned.len() < MAX_PINS {
            self.pinned.insert((file.dev(), file.ino()), pin);
        } else {
            self.watch(&pin)?;
        }
        Ok(Some(file))
    }

    /// Charges the file's present size until it is seen again or freed.
    fn watch(&mut self, pin: &File) -> io::Result<()> {
        let inotify = match &mut self.inotify {
            Some(inotify) => inotify,
            none => none.insert(Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?),
        };
        let watch = inotify.add_watch(&link_to(pin), AddWatchFlags::IN_DELETE_SELF)?;
        let file = pin.metadata()?;
        self.unpinned.insert(watch, ((file.dev(), file.ino()), file.blocks() * 512));
        Ok(())
    }

    /// The bytes in all files, if a search is slow and the last one still serves. Files that have gone
    /// since are included.
    pub(crate) fn recent_total(&self) -> Option<u64> {
        let last = self.last.as_ref().filter(|last| {
            Instant::now() < last.good_until
                && self.pinned.len() < MAX_PINS
                && self.fill().is_ok_and(|fill| fill <= last.fill + SLACK)
        })?;
        let growth = |(id, pin): (&FileId, &File)| {
            let size = pin.metadata().ok()?.blocks() * 512;
            Some(size.saturating_sub(last.sizes.get(id).copied().unwrap_or(0)))
        };
        last.sizes.values().copied().map(Some).chain(self.pinned.iter().map(growth)).sum()
    }

    /// Whether there are descriptors that the latest search could not see: in a closed process, or in a socket's queue.
    pub(crate) fn may_have_missed_descriptors(&self) -> io::Result<bool> {
        for (tid, fd) in &self.sockets {
            let info = match procfs::try_read(*tid, &format!("fdinfo/{fd}")) {
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Ok(true),
                info => unless_gone(info)?.unwrap_or_default(),
            };
            if procfs::field(&info, "scm_fds").is_some_and(|count| count != "0") {
                return Ok(true);
            }
        }
        Ok(self.met_closed)
    }

    /// Whether there is a thread that the latest search did not list.
    pub(crate) fn has_missed_threads(&self, sandbox: &Control) -> bool {
        sandbox.threads().iter().any(|thread| !self.threads.contains(&thread.id()))
    }

    /// The bytes in use on the folders' file systems, by anyone.
    fn fill(&self) -> io::Result<u64> {
        self.devices.values().map(|index| fill_of(&self.folders[*index])).sum()
    }

    /// The bytes that each file holds. If some may have been left out, `blindness` gets the reason.
    pub(crate) fn sizes(
        &mut self,
        sandbox: &Control,
        blindness: &mut Option<Blindness>,
    ) -> HashMap<FileId, u64> {
        let (mut sizes, began) = (HashMap::new(), Instant::now());
        let searched = self.search(sandbox, &mut sizes);
        let cost = began.elapsed();
        self.last = searched.as_ref().ok().filter(|_| cost > SLOW).map(|fill| Search {
            sizes: sizes.clone(),
            fill: *fill,
            good_until: began + cost * THRIFT,
        });
        if let Err(cause) = searched {
            *blindness = Some(cause);
        }
        sizes
    }

    /// Fills in `sizes`, and returns the [fill](Self::fill) that they go with.
    fn search(
        &mut self,
        sandbox: &Control,
        sizes: &mut HashMap<FileId, u64>,
    ) -> Result<u64, Blindness> {
        let fill = self.fill().map_err(Blindness::Failed)?;
        self.sockets.clear();
        let closed = self.scan_threads(sandbox, sizes).map_err(Blindness::Failed)?;
        self.met_closed = closed.is_some();
        if closed.is_none() {
            self.release_unseen(sizes);
        }
        self.forget_freed();
        for (id, pin) in &self.pinned {
            if !sizes.contains_key(id) {
                sizes.insert(*id, pin.metadata().map_err(Blindness::Failed)?.blocks() * 512);
            }
        }
        for (id, size) in self.unpinned.values() {
            sizes.entry(*id).or_insert(*size);
        }
        let mut has_seen_all = closed.is_none();
        for folder in &self.folders {
            has_seen_all &= scan_folder(folder, c".", 0, sizes).map_err(Blindness::Failed)?;
        }
        let on_devices = sizes.iter().filter(|((device, _), _)| self.devices.contains_key(device));
        let not_seen = fill.saturating_sub(on_devices.map(|(_, size)| size).sum());
        if has_seen_all {
            self.fill_of_others = not_seen;
        } else {
            self.fill_of_others = self.fill_of_others.min(not_seen);
            sizes.insert(UNEXPLAINED, not_seen - self.fill_of_others);
        }
        // Such a process could be filling a memfd of which there is no pin.
        match closed.filter(|_| !self.unpinned.is_empty()) {
            Some(pid) => Err(Blindness::Closed(pid)),
            None => Ok(fill),
        }
    }

    /// Looks through each descriptor table, of which a thread can have its own. Returns the id of a process
    /// whose descriptors are closed to the supervisor, if there is one.
    fn scan_threads(
        &mut self,
        sandbox: &Control,
        sizes: &mut HashMap<FileId, u64>,
    ) -> io::Result<Option<u32>> {
        let (mut scanned, mut closed) = (HashMap::new(), None);
        let threads = sandbox.threads();
        self.threads = threads.iter().map(|thread| thread.id()).collect();
        for thread in threads {
            let (tid, pid) = (thread.id(), thread.process().id());
            if scanned.get(&pid).is_some_and(|other| procfs::share_descriptors(*other, tid)) {
                continue;
            }
            match unless_gone(self.scan_descriptors(tid, sizes)) {
                Ok(_) => _ = scanned.insert(pid, tid),
                // The folder of a thread that is ending belongs to root.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    closed =
                        closed.or((!thread.is_exiting() && sandbox.counts(tid)).then_some(pid));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(closed)
    }

    fn scan_descriptors(&mut self, tid: u32, sizes: &mut HashMap<FileId, u64>) -> io::Result<()> {
        for entry in std::fs::read_dir(format!("/proc/{tid}/fd"))? {
            let link = entry?.path();
            // Only a deleted file is worth a stat, which could hang on a network file system.
            let may_be_deleted = match link.read_link() {
                Err(error) if error.raw_os_error() == Some(libc::ENAMETOOLONG) => true,
                Ok(name) if name.as_os_str().as_encoded_bytes().starts_with(b"socket:") => {
                    let fd = link.file_name().and_then(|fd| fd.to_str()?.parse().ok());
                    self.sockets.extend(fd.map(|fd| (tid, fd)));
                    false
                }
                name => unless_gone(name)?.is_some_and(|name| {
                    name.as_os_str().as_encoded_bytes().ends_with(b" (deleted)")
                }),
            };
            let file = match may_be_deleted.then(|| self.examine(&link)) {
                // These come from a file system with a server or a disk behind it, and never from a tmpfs.
                Some(Err(error))
                    if matches!(
                        error.raw_os_error(),
                        Some(libc::ESTALE | libc::EIO | libc::ENOTCONN)
                    ) =>
                {
                    None
                }
                Some(examined) => unless_gone(examined)?.flatten(),
                None => None,
            };
            sizes.extend(file.map(|file| ((file.dev(), file.ino()), file.blocks() * 512)));
        }
        Ok(())
    }

    /// Swaps the pin of each file that was not seen for a watch. A file that cannot be watched stays pinned.
    fn release_unseen(&mut self, seen: &HashMap<FileId, u64>) {
        let mut pinned = std::mem::take(&mut self.pinned);
        pinned.retain(|id, pin| seen.contains_key(id) || self.watch(pin).is_err());
        self.pinned = pinned;
    }

    fn forget_freed(&mut self) {
        while let Some(Ok(events)) = self.inotify.as_ref().map(Inotify::read_events) {
            for event in events {
                self.unpinned.remove(&event.wd);
            }
        }
    }
}

/// Adds what lies beneath the folder `name` to `sizes`. Returns false if some of it is closed or too deep.
fn scan_folder(
    parent: &impl AsFd,
    name: &CStr,
    depth: usize,
    sizes: &mut HashMap<FileId, u64>,
) -> io::Result<bool> {
    let flags = OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    let mut folder = match Dir::openat(parent, name, flags, Mode::empty()) {
        Ok(folder) => folder,
        // It is closed, or has been moved or replaced since it was listed.
        Err(nix::Error::EACCES | nix::Error::ENOENT | nix::Error::ENOTDIR | nix::Error::ELOOP) => {
            return Ok(false);
        }
        Err(error) => return Err(error.into()),
    };
    let names = folder.iter().map(|entry| entry.map(|entry| entry.file_name().to_owned()));
    let names = unless_gone(names.collect::<Result<Vec<_>, _>>())?.unwrap_or_default();
    let mut has_seen_all = true;
    for name in names.iter().filter(|name| ![c".", c".."].contains(&name.as_c_str())) {
        let file = match fstatat(&folder, name.as_c_str(), AtFlags::AT_SYMLINK_NOFOLLOW) {
            Ok(file) => file,
            Err(nix::Error::EACCES | nix::Error::ENOENT) => {
                has_seen_all = false;
                continue;
            }
            Err(error) => return Err(error.into()),
        };
        sizes.insert((file.st_dev, file.st_ino), file.st_blocks as u64 * 512 + ENTRY_COST);
        if file.st_mode & libc::S_IFMT == libc::S_IFDIR {
            has_seen_all &= depth < MAX_DEPTH && scan_folder(&folder, name, depth + 1, sizes)?;
        }
    }
    Ok(has_seen_all)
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
        files.adopt(&fd).unwrap();
        File::from(fd).write_all(&[1; 8192]).unwrap();
        assert!(files.recent_total().is_some_and(|total| total >= 8292));
    }
}
