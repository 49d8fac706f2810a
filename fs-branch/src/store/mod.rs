//! The folder that holds branches.
//!
//! ```text
//! format             the format's name and version; it is also the store's lock file
//! commit-lock        the lock file that makes commits take turns
//! branches/NAME/     a record and a lock file
//! layers/ID/         a log and data files, which branches share
//! trash/             what is half made or half removed
//! ```

#[cfg(test)]
mod released;
mod removal;

use std::ffi::OsString;
use std::fs::{DirBuilder, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{self, OFlags};

use crate::disk::{self, hex};
use crate::error::{damage, show};
use crate::inode::now;
use crate::lock::{self, BRANCH_LOCK, Lock};
use crate::quota::Quota;
use crate::record::Record;
use crate::tree::Tree;
use crate::{Branch, Diff, Error, Info, Options, commit, mount};

const FORMAT: &str = "sbx-branch-store";
const COMMIT_LOCK: &str = "commit-lock";
const VERSION: u32 = 1;
const PATIENCE: Duration = Duration::from_secs(3);
/// In a branch's folder, it says that the branch goes with its holder.
pub(crate) const DISPOSABLE: &str = "disposable";

/// A store of branches. Any number of threads and processes can use one at once.
#[derive(Debug, Clone)]
pub struct Store(Arc<Folders>, Arc<[String]>);

#[derive(Debug)]
struct Folders {
    path: PathBuf,
    root: File,
    branches: File,
    layers: File,
    trash: File,
}

pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    if name.len() <= 100
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(is_plain)
    {
        return Ok(());
    }
    let rule = "give up to 100 letters, digits, dots, dashes and underscores, starting with a letter or a digit";
    Err(Error::Invalid(format!("`{:.120}` cannot be a name: {rule}", show(name))))
}

/// The version of the store in `root`. An empty folder becomes a store.
fn read_version(root: &File) -> io::Result<u32> {
    if !disk::exists(root, "format")? {
        let _lock = Lock::wait_on_this_host(root)?;
        if disk::names(root)?.iter().all(|name| name == "format.new") {
            disk::chmod(root, 0o700)?;
            disk::replace(root, "format", format!("{FORMAT} {VERSION}\n").as_bytes(), true)?;
        }
    }
    let file = disk::optional(disk::open(root, "format", OFlags::NONBLOCK))?;
    let mut bytes = Vec::new();
    file.ok_or_else(|| damage("its `format` file is missing"))?
        .take(100)
        .read_to_end(&mut bytes)?;
    let version = String::from_utf8_lossy(&bytes)
        .strip_prefix(FORMAT)
        .and_then(|rest| rest.trim().parse().ok());
    version
        .filter(|version| *version > 0)
        .ok_or_else(|| damage("its `format` file names no format"))
}

impl Store {
    /// `$XDG_STATE_HOME/sbx/branches`, by default under `~/.local/state`.
    pub fn default_path() -> Result<PathBuf, Error> {
        let state =
            std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
        let home = || {
            std::env::home_dir()
                .filter(|home| home.is_absolute())
                .map(|home| home.join(".local/state"))
        };
        let missing = || {
            Error::Invalid("branches need a place: set XDG_STATE_HOME or HOME to a folder".into())
        };
        Ok(state.or_else(home).ok_or_else(missing)?.join("sbx/branches"))
    }

    /// Opens the store at `path`, or makes one. It finishes or undoes the commits that were cut short.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            let (path, root) = (path.canonicalize()?, File::open(path.join("."))?);
            // A journal is a list of things to do to files, so it must come from nobody else.
            if root.metadata()?.uid() != rustix::process::geteuid().as_raw() {
                return Err(io::Error::other("it belongs to another user"));
            }
            Ok((read_version(&root)?, path, root))
        };
        let (version, path, root) = open().map_err(Error::at("open the branch store", path))?;
        if version > VERSION {
            return Err(Error::LaterFormat { path, version });
        }
        let part =
            |name| disk::ensure_folder(&root, name).map_err(Error::at("open", path.join(name)));
        let (branches, layers, trash) = (part("branches")?, part("layers")?, part("trash")?);
        lock::open_file(&root, COMMIT_LOCK).map_err(Error::at("open", path.join(COMMIT_LOCK)))?;
        let store = Self(Arc::new(Folders { path, root, branches, layers, trash }), Arc::default());
        let records = store.records(&store.lock()?)?;
        let notices = match records.iter().any(|(name, _)| store.may_have_journal(name)) {
            true => store.recover(&store.lock_commits()?)?,
            false => Vec::new(),
        };
        store.sweep(&records)?;
        Ok(Self(store.0, notices.into()))
    }

    /// Where the store is. A sandbox must keep its guest out of there.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// What [`open`](Self::open) did about commits that had been cut short, for the user to read.
    pub fn notices(&self) -> &[String] {
        &self.1
    }

    /// Makes an empty branch over the folder `base`, and holds it.
    pub fn create(
        &self,
        name: &str,
        base: impl AsRef<Path>,
        options: Options,
    ) -> Result<Branch, Error> {
        let base = base.as_ref();
        let real = base.canonicalize().and_then(|real| File::open(real.join(".")).map(|_| real));
        let base = real.map_err(Error::at("make a branch of", base))?;
        if self.path().starts_with(&base) || base.starts_with(self.path()) {
            return Err(Error::Invalid(format!(
                "cannot make a branch of {}: it overlaps the branch store {}; keep the store elsewhere (XDG_STATE_HOME)",
                show(&base),
                show(self.path())
            )));
        }
        let record = Record { base: base.into(), since: now(), ..Record::default() };
        self.add(name, record, options)
    }

    /// Makes an empty branch over `root`, the root of another branch's mount on `base`. It commits into that
    /// mount, so it is always disposable, even after a commit has failed.
    #[doc(hidden)]
    pub fn create_over(
        &self,
        name: &str,
        base: &Path,
        root: File,
        options: Options,
    ) -> Result<Branch, Error> {
        let record = Record {
            base: base.into(),
            since: now(),
            stand_in: Some(root.into()),
            ..Record::default()
        };
        self.add(name, record, options.disposable(true))
    }

    /// Holds the branch `name`. No one else can until the result is dropped.
    ///
    /// If it is held but not mounted, this waits a few seconds, so that commands can run side by side.
    pub fn branch(&self, name: &str) -> Result<Branch, Error> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.branch_at_once(name) {
                Err(Error::InUse(_)) if Instant::now() < deadline && !self.is_mounted(name) => {
                    std::thread::sleep(Duration::from_millis(5));
                }
                result => return result,
            }
        }
    }

    fn is_mounted(&self, name: &str) -> bool {
        let record = self.folder(name).ok().and_then(|folder| Record::read(&folder).ok());
        self.has(name, mount::OVERLAY) || record.is_some_and(|record| record.head_is_unfinished())
    }

    fn branch_at_once(&self, name: &str) -> Result<Branch, Error> {
        let branch = self.hold(name)?;
        // Without the base there is nothing to repair, and the branch must be free to go.
        if self.may_have_journal(name) && branch.base().try_exists().unwrap_or(true) {
            drop(branch);
            let turn = self.lock_commits()?;
            commit::recover(self.hold(name)?, &turn)?;
            return self.hold(name);
        }
        Ok(branch)
    }

    /// All branches, by name.
    pub fn list(&self) -> Result<Vec<Info>, Error> {
        let lock = self.lock()?;
        let is_held = |name: &str| matches!(self.folder(name).map(Lock::attempt), Ok(Ok(None)));
        Ok(self
            .records(&lock)?
            .iter()
            .map(|(name, record)| Info::new(self, name, record, is_held(name)))
            .collect())
    }

    /// The changes in the branch `name`, which may be in use.
    pub fn diff(&self, name: &str) -> Result<Diff, Error> {
        match self.branch_at_once(name) {
            Err(Error::InUse(_)) if !self.has(name, mount::OVERLAY) => {
                let record =
                    Record::read(&self.folder(name)?).map_err(self.failure("read", name))?;
                self.compare(&record).map_err(self.failure("list the changes in", name))
            }
            branch => branch?.diff(),
        }
    }

    /// Ends the mount of the branch `name` on the host, and waits until its holder has let go of it.
    pub fn unmount(&self, name: &str) -> Result<(), Error> {
        let is_held = matches!(self.hold(name), Err(Error::InUse(_)));
        let at = self.folder(name).map(|_| self.mount_point(name).filter(|_| is_held))?;
        let at = at.ok_or_else(|| Error::Invalid(format!("branch `{name}` is not mounted")))?;
        mount::unmount_host(&at).map_err(Error::at("unmount", &at))?;
        self.folder(name).and_then(|folder| {
            Lock::wait(&folder, (&folder, BRANCH_LOCK))
                .map(drop)
                .map_err(self.failure("lock", name))
        })
    }

    pub(crate) fn mount_point(&self, name: &str) -> Option<PathBuf> {
        let path = std::fs::read(self.place(name).join(mount::MOUNT_POINT)).ok()?;
        Some(OsString::from_vec(path).into())
    }

    pub(crate) fn compare(&self, record: &Record) -> io::Result<Diff> {
        Diff::new(self.view(record, record.fork)?.0, self.view(record, record.head)?.0)
    }

    /// The tree at `head`, and the length of that layer's log.
    pub(crate) fn view(&self, record: &Record, head: Option<u64>) -> io::Result<(Tree, u64)> {
        let (base, layers) = (record.open_base()?, self.layers().try_clone()?);
        Tree::load(Some(base), layers, &record.chain(head)?, Arc::new(Quota::default()))
    }

    pub(crate) fn layers(&self) -> &File {
        &self.0.layers
    }

    pub(crate) fn place(&self, name: &str) -> PathBuf {
        self.path().join("branches").join(name)
    }

    pub(crate) fn failure(
        &self,
        action: &'static str,
        name: &str,
    ) -> impl FnOnce(io::Error) -> Error + use<> {
        Error::at(action, self.place(name))
    }

    fn has(&self, name: &str, file: &str) -> bool {
        disk::exists(&self.0.branches, format!("{name}/{file}")).unwrap_or(false)
    }

    /// A journal that is overlooked could be overwritten, so an error counts as one.
    fn may_have_journal(&self, name: &str) -> bool {
        disk::exists(&self.0.branches, format!("{name}/{}", commit::JOURNAL)).unwrap_or(true)
    }

    fn folder(&self, name: &str) -> Result<File, Error> {
        check_name(name)?;
        let folder = disk::optional(disk::folder(&self.0.branches, name))
            .map_err(self.failure("open", name))?;
        folder.ok_or_else(|| Error::NoSuchBranch(name.into()))
    }

    /// Guards the set of branches and layers.
    pub(crate) fn lock(&self) -> Result<Lock, Error> {
        Lock::wait(&self.0.root, (&self.0.root, "format")).map_err(Error::at("lock", self.path()))
    }

    /// Commits take turns, as their bases may overlap. Take this before the store's own lock.
    pub(crate) fn lock_commits(&self) -> Result<Lock, Error> {
        Lock::wait(&self.0.branches, (&self.0.root, COMMIT_LOCK))
            .map_err(Error::at("lock", self.path()))
    }

    pub(crate) fn hold(&self, name: &str) -> Result<Branch, Error> {
        let _lock = self.lock()?;
        let held = Lock::attempt(self.folder(name)?).map_err(self.failure("lock", name))?;
        let held = held.ok_or_else(|| Error::InUse(name.into()))?;
        let record = Record::read(&held.0).map_err(self.failure("read", name))?;
        let _ = fs::unlinkat(&held.0, mount::MOUNT_POINT, fs::AtFlags::empty());
        Ok(Branch::new(self.clone(), name, held, record, false))
    }

    pub(crate) fn add(
        &self,
        name: &str,
        record: Record,
        options: Options,
    ) -> Result<Branch, Error> {
        check_name(name)?;
        let mut record =
            Record { id: disk::random(), max_disk: options.max_disk.or(record.max_disk), ..record };
        let lock = self.lock()?;
        self.require_whole(record.base.as_ref(), &lock)?;
        if self.folder(name).is_ok() {
            return Err(Error::Invalid(format!("branch `{name}` exists already")));
        }
        let mut make = || {
            let draft = hex(record.id);
            let folder = disk::ensure_folder(&self.0.trash, &draft)?;
            let held = Lock::wait(&folder, (&folder, BRANCH_LOCK))?;
            if options.disposable {
                disk::open(&held.0, DISPOSABLE, OFlags::CREATE)?;
            }
            record.write(&held.0, !options.disposable)?;
            fs::renameat(&self.0.trash, &draft, &self.0.branches, name)?;
            if !options.disposable {
                self.sync()?;
            }
            Ok(held)
        };
        let held = make().map_err(self.failure("make", name))?;
        Ok(Branch::new(self.clone(), name, held, record, options.disposable))
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        self.0.branches.sync_all().and_then(|()| self.0.root.sync_all())
    }

    /// Refuses a base in which a commit is stuck halfway.
    pub(crate) fn require_whole(&self, base: &Path, lock: &Lock) -> Result<(), Error> {
        let is_stuck = |(name, record): &(String, Record)| {
            (base.starts_with(&record.base) || Path::new(&record.base).starts_with(base))
                && self.may_have_journal(name)
                && !matches!(self.folder(name).map(Lock::attempt), Ok(Ok(None)))
        };
        self.records(lock)?.into_iter().find(is_stuck).map_or(Ok(()), |(name, record)| {
            Err(Error::Invalid(format!(
                "the commit of branch `{name}` to {} is unfinished",
                show(record.base)
            )))
        })
    }

    pub(crate) fn records(&self, _: &Lock) -> Result<Vec<(String, Record)>, Error> {
        let mut names = disk::names(&self.0.branches).map_err(Error::at("list", self.path()))?;
        names.sort();
        let mut records = Vec::new();
        for name in
            names.iter().filter_map(|name| name.to_str()).filter(|name| check_name(name).is_ok())
        {
            let record = match Record::read(&self.folder(name)?) {
                // It was never synced, so a power cut can leave anything. It is about to be swept.
                Err(_) if self.has(name, DISPOSABLE) => Record::default(),
                record => record.map_err(self.failure("read", name))?,
            };
            records.push((name.to_owned(), record));
        }
        Ok(records)
    }

    /// Finishes or undoes each commit whose process has died, and says what came of it.
    pub(crate) fn recover(&self, turn: &Lock) -> Result<Vec<String>, Error> {
        let records = self.records(&self.lock()?)?;
        let cut_short = records.iter().filter(|(name, _)| self.may_have_journal(name));
        let branches = cut_short.filter_map(|(name, _)| self.hold(name).ok());
        Ok(branches
            .map(|branch| commit::recover(branch, turn).unwrap_or_else(|error| error.to_string()))
            .collect())
    }
}
