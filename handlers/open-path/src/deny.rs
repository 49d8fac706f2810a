//! Judging requests against the denied paths.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use sbx_core::text::show;
use sbx_core::{Call, Errno, Error, Process, Result, procfs};
use sbx_handler_broker::{Operation, Request, Target};

use crate::hard_links::{HardLinks, has_other_names};
use crate::pattern::{Pattern, PatternError, Relation};
use crate::search::{Missed, search};

const MAX_PATTERNS: usize = 4096;

/// The paths and globs that a guest may not use.
#[derive(Debug, Default)]
pub struct Denied {
    patterns: Vec<Pattern>,
    granted: Vec<PathBuf>,
    mirror: Option<Mirror>,
    /// The guest cannot link a denied file, so one search serves the whole run.
    hard_links: OnceLock<HardLinks>,
    pub(crate) turn: Arc<tokio::sync::Mutex<()>>,
}

/// A mount that the guest has in place of a real folder.
#[derive(Debug)]
struct Mirror {
    root: File,
    shown: PathBuf,
    real: PathBuf,
    /// How many patterns, the first ones, hold in the mount as they would in the real folder.
    patterns: usize,
}

impl Denied {
    /// Denies `patterns`, and all beneath what they match. A search for hard links to denied files stays
    /// within `granted`, where a pattern is wider than that.
    pub fn new(patterns: &[PathBuf], granted: Vec<PathBuf>) -> Result<Self, PatternError> {
        if let Some(extra) = patterns.get(MAX_PATTERNS) {
            return Err(PatternError {
                pattern: extra.clone(),
                problem: format!("there are more than {MAX_PATTERNS} patterns"),
            });
        }
        let patterns = patterns
            .iter()
            .map(|text| Pattern::parse(text))
            .collect::<Result<Vec<_>, _>>()?
            .concat();
        Ok(Self { patterns, granted, ..Self::default() })
    }

    /// Says that the guest has the mount `root` at `shown` in place of the folder `real`, perhaps in
    /// another mount namespace. The patterns then hold there. `hidden` is denied as well, but only
    /// where it really is. Files must have the same inode numbers in the mount as in the folder.
    #[doc(hidden)]
    pub fn mirrored(
        mut self,
        root: File,
        [shown, real]: [PathBuf; 2],
        hidden: &[PathBuf],
    ) -> Result<Self, PatternError> {
        self.mirror = Some(Mirror { root, shown, real, patterns: self.patterns.len() });
        for path in hidden {
            self.patterns.extend(Pattern::parse(path)?);
        }
        Ok(self)
    }

    /// The patterns that bear on `path`, and what they call it.
    fn bearing_on<'a>(&self, path: &'a Path) -> (&[Pattern], Cow<'a, Path>) {
        match self
            .mirror
            .as_ref()
            .and_then(|mirror| Some((mirror, path.strip_prefix(&mirror.shown).ok()?)))
        {
            Some((mirror, inner)) => {
                (&self.patterns[..mirror.patterns], mirror.real.join(inner).into())
            }
            None => (&self.patterns, path.into()),
        }
    }

    /// Whether nothing is denied.
    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    /// Whether `path`, which is absolute and free of links, is denied.
    pub fn matches(&self, path: &Path) -> bool {
        self.relation(path) == Relation::Within
    }

    fn relation(&self, path: &Path) -> Relation {
        let (patterns, path) = self.bearing_on(path);
        patterns.iter().map(|pattern| pattern.relation(&path)).max().unwrap_or(Relation::Apart)
    }

    /// Does the slow part of [`judge`](Self::judge) on another thread, the one time that it is needed.
    pub(crate) async fn prepare(self: &Arc<Self>, call: &Call, request: &Request) -> Result<()> {
        let mut files = [Some(request.target()), request.destination()]
            .into_iter()
            .flatten()
            .filter_map(Target::metadata);
        // The search must come before the guest can shut it out of a folder.
        let would_hide = || {
            request.may_close_folder()
                && !request
                    .target()
                    .path()
                    .is_ok_and(|path| self.relation(&path) == Relation::Apart)
        };
        if self.hard_links.get().is_none() && (files.any(has_other_names) || would_hide()) {
            // A denied folder may lie outside every grant, where only the caller's own rights reach.
            let this = self.clone();
            let find = async { tokio::task::spawn_blocking(move || this.find_hard_links()).await };
            let found = call.sandbox().unconfined(find).await?.map_err(Error::failure)?;
            let found = found.map_err(|error| {
                call.deny(Errno::of(error), "the search for hard links to denied files failed")
            })?;
            self.hard_links.get_or_init(|| found);
        }
        Ok(())
    }

    /// Refuses `target` if it is denied, by its path, by a link on the way, or as a hard link. Otherwise
    /// returns its path.
    pub fn judge_target(&self, call: &Call, target: &Target) -> Result<PathBuf> {
        let path = target.path()?;
        self.judge_at(call, target, &path).map(|()| path)
    }

    /// The same, for a caller that has the `path` already.
    pub(crate) fn judge_at(&self, call: &Call, target: &Target, path: &Path) -> Result<()> {
        // A descriptor of a file that has lost this name, but has another, shows it with a mark.
        let former = without_deleted_mark(path).filter(|_| target.entry().is_none());
        let links = target.links().iter().map(PathBuf::as_path);
        let mut names = [path].into_iter().chain(former).chain(links);
        if let Some(denied) = names.find(|path| self.matches(path)) {
            return Err(refusal(call, denied));
        }
        if target.metadata().is_some_and(|file| self.is_alias(file)) {
            Err(refusal(call, path))
        } else {
            Ok(())
        }
    }

    /// [`judge`](Self::judge), on another thread if a folder that moves may have to be searched.
    pub(crate) async fn judge_change(
        self: &Arc<Self>,
        call: Call,
        request: &Arc<Request>,
    ) -> Result<Call> {
        let ends = || [Some(request.target()), request.destination()].into_iter().flatten();
        let may_search = request.destination().is_some()
            && ends().any(|end| end.metadata().is_some_and(Metadata::is_dir))
            && ends()
                .any(|end| end.path().is_ok_and(|path| self.relation(&path) == Relation::Above));
        if !may_search {
            return self.judge(&call, request).map(|()| call);
        }
        let (this, request) = (self.clone(), request.clone());
        tokio::task::spawn_blocking(move || this.judge(&call, &request).map(|()| call))
            .await
            .map_err(Error::failure)?
    }

    pub(crate) fn judge(&self, call: &Call, request: &Request) -> Result<()> {
        let (target, operation) = (request.target(), request.operation());
        let from = self.judge_target(call, target)?;
        if operation == Operation::Symlink && self.is_on_the_way(&from) {
            return Err(refusal(call, &from));
        }
        let Some(destination) = request.destination() else { return Ok(()) };
        let to = self.judge_target(call, destination)?;
        match operation {
            Operation::Link
                if target.metadata().is_some_and(Metadata::is_symlink)
                    && self.is_on_the_way(&to) =>
            {
                Err(refusal(call, &to))
            }
            Operation::Link => Ok(()),
            Operation::Exchange => self.judge_move(call, target, &from, &to).and(self.judge_move(
                call,
                destination,
                &to,
                &from,
            )),
            _ => self.judge_move(call, target, &from, &to),
        }
    }

    /// Whether `path` is a folder that a denied path leads through. A link there would divert it.
    fn is_on_the_way(&self, path: &Path) -> bool {
        let (patterns, path) = self.bearing_on(path);
        patterns.iter().any(|pattern| pattern.names_folder(&path))
    }

    /// Refuses a move that takes anything out of a denied place, or into one.
    fn judge_move(&self, call: &Call, moved: &Target, from: &Path, to: &Path) -> Result<()> {
        let Some((folder, name)) = moved.entry() else { return Ok(()) };
        // By name, as the rename will go, and not by the file that was pinned.
        let top = Path::new(&format!("/proc/thread-self/fd/{}", folder.as_raw_fd()))
            .join(name)
            .components()
            .collect::<PathBuf>();
        let mut verdict = Ok(());
        let mut missed = search(&top, |inner, is_link| {
            let [old, new] = [from, to].map(|place| place.join(inner));
            let [was, will_be] = [&old, &new].map(|path| self.relation(path));
            if was == Relation::Within
                || will_be == Relation::Within
                || is_link && self.is_on_the_way(&new)
            {
                verdict = Err(refusal(call, if was == Relation::Within { &old } else { &new }));
            }
            verdict.is_ok() && was.max(will_be) == Relation::Above
        });
        // Nothing has a name that is too long, as the rename itself will say.
        missed.places.retain(|(place, error)| {
            *place != top || error.raw_os_error() != Some(libc::ENAMETOOLONG)
        });
        // To `mv` this error means: copy instead. Each file is then judged by itself.
        verdict.and_then(|()| {
            if missed.is_nothing() {
                Ok(())
            } else {
                Err(call.deny(Errno::EXDEV, from.as_os_str().as_bytes()))
            }
        })
    }

    fn is_alias(&self, file: &Metadata) -> bool {
        has_other_names(file) && self.ask_hard_links(|links| links.may_include(file))
    }

    /// Puts `question` to the search's result. If the search fails, the answer is yes.
    fn ask_hard_links(&self, question: impl FnOnce(&HardLinks) -> bool) -> bool {
        if let Some(links) = self.hard_links.get() {
            return question(links);
        }
        match self.find_hard_links() {
            // This thread has only the guest's rights, and `prepare` may get further.
            Ok(links) if links.was_shut_out => question(&links.without_doubts()),
            Ok(links) => question(self.hard_links.get_or_init(|| links)),
            Err(_) => true,
        }
    }

    /// The folders in which denied files can be.
    fn places_to_search(&self) -> Vec<PathBuf> {
        let mut tops = Vec::new();
        for pattern in &self.patterns {
            let head = pattern.head();
            if pattern.relation(&head) == Relation::Within
                || self.granted.iter().any(|root| head.starts_with(root))
            {
                tops.push(head);
            } else {
                tops.extend(self.granted.iter().filter(|root| root.starts_with(&head)).cloned());
            }
        }
        tops.sort();
        tops.dedup_by(|inner, outer| inner.starts_with(outer));
        tops
    }

    fn find_hard_links(&self) -> io::Result<HardLinks> {
        let mut links = HardLinks::new(self.mirror.is_some());
        let mirror = self.mirror.as_ref().map(|mirror| {
            let way = format!("/proc/thread-self/fd/{}/.", mirror.root.as_raw_fd());
            (mirror.shown.clone(), way.into())
        });
        let places = self.places_to_search().into_iter().map(|top| (top.clone(), top));
        for (top, way) in places.chain(mirror) {
            let mut unexamined = Missed::default();
            let unlisted = search(&way, |inner, _| {
                let [path, reached] =
                    [&top, &way].map(|start| start.join(inner).components().collect::<PathBuf>());
                // These have no hard links, and are large.
                if path.starts_with("/proc") || path.starts_with("/sys") {
                    return false;
                }
                let relation = self.relation(&path);
                if relation == Relation::Within
                    && let Some(file) = unexamined.check(&reached, reached.symlink_metadata())
                {
                    links.add(&file);
                }
                relation != Relation::Apart
            });
            links.add_missed(unlisted)?;
            links.add_missed(unexamined)?;
        }
        Ok(links)
    }

    /// Checks the files that `process` has just loaded: its program and that one's interpreter. A process
    /// that has been killed meanwhile fails the check, like any other that cannot be looked at.
    pub(crate) fn judge_image(&self, process: &Process) -> Result<(), String> {
        let unreadable = |error: io::Error| match error.raw_os_error() {
            Some(libc::EACCES | libc::EPERM | libc::ENOENT) => {
                "a program that cannot be read was executed, and it may be a denied one".to_owned()
            }
            _ => format!("cannot check whether the program that was executed is denied: {error}"),
        };
        let (folder, mut seen) = (PathBuf::from(format!("/proc/{}", process.id())), HashSet::new());
        for mapping in folder.join("map_files").read_dir().map_err(unreadable)? {
            let mapping = mapping.map_err(unreadable)?;
            let path = mapping.path().read_link().map_err(unreadable)?;
            if !seen.insert(path.clone()) {
                continue;
            }
            let former = without_deleted_mark(&path);
            let in_guest = folder.join("root").join(path.strip_prefix("/").unwrap_or(&path));
            let is_alias = match in_guest.metadata() {
                Ok(file) => self.is_alias(&file),
                Err(_) if path.as_os_str().as_bytes().starts_with(b"/memfd:") => false,
                // Its path has changed or been closed since it was loaded.
                Err(_) => {
                    let inodes = mapped_inodes(process).map_err(unreadable)?;
                    self.ask_hard_links(|links| {
                        inodes.iter().any(|one| links.may_include_inode(*one))
                    })
                }
            };
            if is_alias || self.matches(&path) || former.is_some_and(|path| self.matches(path)) {
                return Err(format!("{} is denied, and was about to run", show(path)));
            }
        }
        Ok(())
    }
}

/// `path` without the mark that `/proc` puts after a name that has been removed, if it has that.
fn without_deleted_mark(path: &Path) -> Option<&Path> {
    let name = path.as_os_str().as_bytes().strip_suffix(b" (deleted)")?;
    Some(std::ffi::OsStr::from_bytes(name).as_ref())
}

fn mapped_inodes(process: &Process) -> io::Result<Vec<u64>> {
    let maps = procfs::try_read(process.id(), "maps")?;
    Ok(maps.lines().filter_map(procfs::MapsLine::parse).map(|mapping| mapping.inode).collect())
}

fn refusal(call: &Call, path: &Path) -> Error {
    crate::refusal(call, path, "dropping the --deny that covers it")
}
