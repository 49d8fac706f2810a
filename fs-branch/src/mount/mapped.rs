//! Taking checksums of the base's files that are mapped for writing when a mount begins.
//!
//! A write to a page that is already dirty changes no file time, and the program may have read the file before it.
//! So this is the only trace of such a write, if its mapping has ended by the time of the commit.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak, mpsc};

use rustix::fs::OFlags;

use crate::checksums::{self, Seen};
use crate::inode::Status;
use crate::{data, disk, frame, sys, writers};

/// The search, which runs beside the program so as not to delay its start. Dropping this ends it.
#[derive(Debug)]
pub(crate) struct Search(Arc<Mutex<mpsc::Receiver<io::Result<()>>>>);

impl Search {
    /// The checksums are added to the list at `path` in `holder`. `top` is the path of `base`.
    pub(super) fn start(
        (holder, path): (&File, &str),
        base: &File,
        top: &Path,
    ) -> io::Result<Self> {
        let list = disk::open(holder, path, OFlags::WRONLY | OFlags::CREATE | OFlags::APPEND)?;
        // They are listed now, so that the program itself is not among them.
        let (processes, top) = (writers::processes()?, top.to_owned());
        let (tell, outcome) = mpsc::channel();
        let search = Self(Arc::new(outcome.into()));
        let owner = Arc::downgrade(&search.0);
        sys::spawn_apart("mapped-files", [base.as_fd(), list.as_fd()], move |[base, list]| {
            // Without a receiver, nobody needs the outcome.
            let _ = tell.send(run(&processes, (&base, &top), &list, &owner));
        })?;
        Ok(search)
    }

    pub(super) fn finish(self) -> io::Result<()> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).recv().map_err(io::Error::other)?
    }
}

fn run<T>(
    processes: &[PathBuf],
    (base, top): (&File, &Path),
    mut list: &File,
    owner: &Weak<T>,
) -> io::Result<()> {
    let mut known = HashSet::new();
    for process in processes.iter().take_while(|_| owner.strong_count() > 0) {
        for mapping in writers::writable_mappings(process)? {
            if let Ok(path) = mapping.path.strip_prefix(top)
                && let Some(status) = disk::if_permitted(Status::at(base, path))?.flatten()
                && status.stamp.meta.is_file()
                && known.insert(mapping.ino)
                && let Some(file) = data::open_regular(base, path)?
            {
                let seen = Seen { stamp: status.stamp, checksum: checksums::of_small(&file)? };
                list.write_all(&frame::encode(&seen)?)?;
            }
        }
    }
    Ok(())
}
