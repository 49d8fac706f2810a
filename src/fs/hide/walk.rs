//! Walking folders quickly: from their listings alone, and on two threads once there is enough to do.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Condvar, Mutex, PoisonError};

use nix::unistd::{AccessFlags, eaccess, geteuid};
use sbx_core::lock;

use crate::Error;

/// After this many entries, a second thread is worth its start.
const ENTRIES_FOR_ONE_THREAD: usize = 2000;

pub(super) struct Entry<'a> {
    pub(super) folder: &'a Path,
    pub(super) name: &'a OsStr,
    pub(super) is_folder: bool,
    pub(super) inode: u64,
}

impl Entry<'_> {
    pub(super) fn path(&self) -> PathBuf {
        self.folder.join(self.name)
    }
}

/// What a walk is for.
pub(super) trait Visitor: Sync {
    /// What is remembered of a folder until it is listed.
    type State: Send;

    /// Looks at an entry of a folder that has `state`. The walk goes into it if it gets a state too.
    fn visit(&self, state: &Self::State, entry: &Entry<'_>) -> Option<Self::State>;

    /// The only names that matter in a folder, if they are known without a listing.
    fn names(&self, _: &Self::State) -> Option<Vec<&OsStr>> {
        None
    }
}

/// How a walk went.
#[derive(Default)]
pub(super) struct Walked {
    pub(super) folders: Vec<PathBuf>,
    /// The folders that could not be listed, but that a guest could enter or open up.
    pub(super) closed: Vec<PathBuf>,
    /// Whether it gave up because of the number of entries.
    pub(super) is_too_large: bool,
}

struct Work<S> {
    pending: Vec<(PathBuf, S)>,
    /// How many folders are being listed.
    busy: usize,
    walked: Walked,
    failure: Option<Error>,
}

struct Walk<'a, V: Visitor> {
    visitor: &'a V,
    work: Mutex<Work<V::State>>,
    changed: Condvar,
    seen: AtomicUsize,
    limit: usize,
}

/// Shows `visitor` what is beneath the folder `top`, up to `limit` entries. It follows no symbolic link.
pub(super) fn walk<V: Visitor>(
    visitor: &V,
    (top, state): (&Path, V::State),
    limit: usize,
) -> Result<Walked, Error> {
    let pending = vec![(top.to_owned(), state)];
    let work = Mutex::new(Work { pending, busy: 0, walked: Walked::default(), failure: None });
    let walk = Walk { visitor, work, changed: Condvar::new(), seen: 0.into(), limit };
    while walk.seen.load(SeqCst) < ENTRIES_FOR_ONE_THREAD && walk.take_a_folder() {}
    if !lock(&walk.work).pending.is_empty() {
        let finish = || while walk.take_a_folder() {};
        std::thread::scope(|scope| {
            // If there is no thread to be had, this one does it all.
            let _ = std::thread::Builder::new().name("hide".into()).spawn_scoped(scope, finish);
            finish();
        });
    }
    let work = walk.work.into_inner().unwrap_or_else(PoisonError::into_inner);
    work.failure.map_or(Ok(work.walked), Err)
}

/// `None` for what does not exist.
pub(super) fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}

/// Whether `folder` is another user's, and closed to this one. No guest gets further than that.
fn is_out_of_reach(folder: &Path) -> bool {
    folder.metadata().is_ok_and(|folder| folder.uid() != geteuid().as_raw())
        && eaccess(folder, AccessFlags::X_OK) == Err(nix::Error::EACCES)
}

impl<V: Visitor> Walk<'_, V> {
    /// Lists one folder. Returns false if the walk is over.
    fn take_a_folder(&self) -> bool {
        let is_idle = |work: &mut Work<V::State>| work.pending.is_empty() && work.busy > 0;
        let waited = self.changed.wait_while(lock(&self.work), is_idle);
        let mut work = waited.unwrap_or_else(PoisonError::into_inner);
        let Some((folder, state)) = work.pending.pop() else { return false };
        work.busy += 1;
        drop(work);

        let mut inner = Vec::new();
        let listed = optional(self.list(&folder, &state, &mut inner));
        let mut work = lock(&self.work);
        match listed {
            Ok(_) => {
                work.pending.append(&mut inner);
                work.walked.folders.push(folder);
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                work.walked.closed.extend((!is_out_of_reach(&folder)).then_some(folder));
            }
            Err(error) => {
                work.failure = Some(Error::path("look for files to hide in", folder)(error))
            }
        }
        work.walked.is_too_large = self.seen.load(SeqCst) > self.limit;
        if work.walked.is_too_large || work.failure.is_some() {
            work.pending.clear();
        }
        work.busy -= 1;
        self.changed.notify_all();
        true
    }

    fn list(
        &self,
        folder: &Path,
        state: &V::State,
        inner: &mut Vec<(PathBuf, V::State)>,
    ) -> io::Result<()> {
        let mut visit = |name: &OsStr, is_folder, inode| {
            let entry = Entry { folder, name, is_folder, inode };
            inner.extend(self.visitor.visit(state, &entry).map(|state| (entry.path(), state)));
        };
        if let Some(names) = self.visitor.names(state) {
            for name in names {
                if let Some(file) = optional(folder.join(name).symlink_metadata())? {
                    visit(name, file.is_dir(), file.ino());
                }
            }
            return Ok(());
        }
        let (mut count, room) = (0, self.limit.saturating_sub(self.seen.load(SeqCst)));
        for entry in folder.read_dir()?.take(room + 1) {
            let entry = entry?;
            if let Some(kind) = optional(entry.file_type())? {
                visit(&entry.file_name(), kind.is_dir(), entry.ino());
            }
            count += 1;
        }
        self.seen.fetch_add(count, SeqCst);
        Ok(())
    }
}
