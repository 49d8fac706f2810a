//! What is known of the other names that denied files have.

use std::collections::HashSet;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

use nix::unistd::geteuid;

use crate::search::Missed;

pub(crate) fn has_other_names(file: &Metadata) -> bool {
    !file.is_dir() && file.nlink() > 1
}

/// Tells a file from all others, and from a later one that gets its inode number.
pub(crate) type Identity = (u64, u64, Option<SystemTime>);

pub(crate) fn identity(file: &Metadata) -> Identity {
    (file.dev(), file.ino(), file.created().or_else(|_| file.modified()).ok())
}

/// The result of a search of the denied places.
#[derive(Debug)]
pub(crate) struct HardLinks {
    /// The devices and inode numbers of the denied files that have other names too.
    files: HashSet<(u64, u64)>,
    /// The devices on which a folder of this user's could not be searched.
    partly_searched: HashSet<u64>,
    is_too_large: bool,
    /// Whether there was a place that the search was not allowed into, or could not name.
    pub(crate) was_shut_out: bool,
    /// A working folder's mount has device numbers of its own, so with one the inode number alone counts.
    ignores_devices: bool,
}

impl HardLinks {
    pub(crate) fn new(ignores_devices: bool) -> Self {
        let (files, partly_searched) = Default::default();
        Self { files, partly_searched, is_too_large: false, was_shut_out: false, ignores_devices }
    }

    fn device(&self, file: &Metadata) -> u64 {
        if self.ignores_devices { 0 } else { file.dev() }
    }

    pub(crate) fn add(&mut self, denied: &Metadata) {
        if has_other_names(denied) {
            self.files.insert((self.device(denied), denied.ino()));
        }
    }

    /// Takes note of what a search has missed. It fails for a cause that may pass, such as a lack of
    /// descriptors, so that the search is made again.
    pub(crate) fn add_missed(&mut self, missed: Missed) -> io::Result<()> {
        self.is_too_large |= missed.is_too_large;
        for (place, error) in missed.places {
            let lasting = [libc::EACCES, libc::EPERM, libc::ENAMETOOLONG, libc::ELOOP];
            if !error.raw_os_error().is_some_and(|errno| lasting.contains(&errno)) {
                return Err(error);
            }
            self.was_shut_out = true;
            // The user could open up a folder of their own, but can learn nothing of another's.
            let obstacle = place.ancestors().find_map(|folder| folder.metadata().ok());
            if let Some(folder) = obstacle.filter(|folder| folder.uid() == geteuid().as_raw()) {
                self.partly_searched.insert(self.device(&folder));
            }
        }
        Ok(())
    }

    /// Only what was found. This is for a search under Landlock, which is shut out of all that is not granted.
    pub(crate) fn without_doubts(self) -> Self {
        Self { partly_searched: HashSet::new(), ..self }
    }

    /// Whether `file`, which has several names, is or may be a denied one.
    pub(crate) fn may_include(&self, file: &Metadata) -> bool {
        self.is_too_large
            || self.files.contains(&(self.device(file), file.ino()))
            || self.partly_searched.contains(&self.device(file)) && file.uid() == geteuid().as_raw()
    }

    /// The same, for a file of which only the inode number is known.
    pub(crate) fn may_include_inode(&self, inode: u64) -> bool {
        self.is_too_large || self.files.iter().any(|(_, known)| *known == inode)
    }
}
