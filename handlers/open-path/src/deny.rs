//! Judging requests against the denied paths.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fs::{File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use sbx_core::text::show;
use sbx_core::{Call, Errno, Error, Process, Result};
use sbx_handler_broker::{Operation, Request, Target};

use crate::pattern::{Pattern, PatternError, Relation};
use crate::refusal;

const MAX_PATTERNS: usize = 4096;
/// The most entries that one search of a tree looks at.
const MAX_ENTRIES: usize = 1_000_000;

type FileId = (u64, u64);

/// The paths and globs that a guest may not use.
#[derive(Debug, Default)]
pub struct Denied {
    patterns: Vec<Pattern>,
    granted: Vec<PathBuf>,
    mirror: Option<Mirror>,
    /// The denied files that have other names too. `None` if there were too many files to search.
    linked: OnceLock<Option<HashSet<FileId>>>,
    pub(crate) turn: tokio::sync::Mutex<()>,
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
    pub(crate) async fn prepare(self: &Arc<Self>, request: &Request) -> Result<()> {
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
        if self.linked.get().is_none() && (files.any(has_other_names) || would_hide()) {
            let this = self.clone();
            tokio::task::spawn_blocking(move || this.linked().is_some())
                .await
                .map_err(Error::failure)?;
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
        let mut names = [path].into_iter().chain(target.links().iter().map(PathBuf::as_path));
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
        let complete = search(&top, |inner, is_link| {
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
        // To `mv` this error means: copy instead. Each file is then judged by itself.
        verdict.and_then(|()| {
            if complete == Search::Complete {
                Ok(())
            } else {
                Err(call.deny(Errno::EXDEV, from.as_os_str().as_bytes()))
            }
        })
    }

    fn is_alias(&self, file: &Metadata) -> bool {
        has_other_names(file) && self.linked().is_none_or(|linked| linked.contains(&self.id(file)))
    }

    /// A mirror has device numbers of its own, so with one the inode number alone counts.
    fn id(&self, file: &Metadata) -> FileId {
        (if self.mirror.is_some() { 0 } else { file.dev() }, file.ino())
    }

    /// The guest cannot link a denied file, so one search serves the whole run.
    fn linked(&self) -> Option<&HashSet<FileId>> {
        let find = || {
            let mut tops = Vec::new();
            for pattern in &self.patterns {
                let head = pattern.head();
                if pattern.relation(&head) == Relation::Within
                    || self.granted.iter().any(|root| head.starts_with(root))
                {
                    tops.push(head);
                } else {
                    tops.extend(
                        self.granted.iter().filter(|root| root.starts_with(&head)).cloned(),
                    );
                }
            }
            tops.sort();
            tops.dedup_by(|inner, outer| inner.starts_with(outer));
            let mut linked = HashSet::new();
            let mirror = self.mirror.as_ref().map(|mirror| {
                (
                    mirror.shown.clone(),
                    format!("/proc/thread-self/fd/{}/.", mirror.root.as_raw_fd()).into(),
                )
            });
            for (top, way) in tops.into_iter().map(|top| (top.clone(), top)).chain(mirror) {
                let searched = search(&way, |inner, _| {
                    let path = top.join(inner).components().collect::<PathBuf>();
                    let relation = self.relation(&path);
                    let file = (relation == Relation::Within)
                        .then(|| {
                            way.join(inner)
                                .components()
                                .collect::<PathBuf>()
                                .symlink_metadata()
                                .ok()
                        })
                        .flatten();
                    linked.extend(file.filter(has_other_names).map(|file| self.id(&file)));
                    // These have no hard links, and are large.
                    relation != Relation::Apart
                        && !path.starts_with("/proc")
                        && !path.starts_with("/sys")
                });
                if searched == Search::TooLarge {
                    return None;
                }
            }
            Some(linked)
        };
        self.linked.get_or_init(find).as_ref()
    }

    /// Checks the files that `process` has just loaded: its program and that one's interpreter.
    pub(crate) fn judge_image(&self, process: &Process) -> Result<(), String> {
        let unreadable =
            |_| "a program that cannot be read was executed, and it may be a denied one".to_owned();
        let mut seen = HashSet::new();
        let mappings = match std::fs::read_dir(format!("/proc/{}/map_files", process.id())) {
            // It has been killed meanwhile.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(()),
            mappings => mappings.map_err(unreadable)?,
        };
        for mapping in mappings.flatten() {
            let path = match mapping.path().read_link() {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                path => path.map_err(unreadable)?,
            };
            let unmarked = path
                .as_os_str()
                .as_bytes()
                .strip_suffix(b" (deleted)")
                .map(std::ffi::OsStr::from_bytes);
            let is_alias = || {
                let in_guest = Path::new(&format!("/proc/{}/root", process.id()))
                    .join(path.strip_prefix("/").unwrap_or(&path));
                in_guest.metadata().is_ok_and(|file| self.is_alias(&file))
            };
            if seen.insert(path.clone())
                && (self.matches(&path)
                    || unmarked.is_some_and(|path| self.matches(path.as_ref()))
                    || is_alias())
            {
                return Err(format!("{} is denied, and was about to run", show(path)));
            }
        }
        Ok(())
    }
}

fn has_other_names(file: &Metadata) -> bool {
    !file.is_dir() && file.nlink() > 1
}

#[derive(PartialEq, Eq)]
enum Search {
    Complete,
    /// Some folder could not be listed.
    Partial,
    TooLarge,
}

/// Shows `visit` each path under `top`, relative to it and starting with the empty one, and whether it is
/// a symbolic link. It goes into a folder if `visit` returns true.
fn search(top: &Path, mut visit: impl FnMut(&Path, bool) -> bool) -> Search {
    let file = match top.symlink_metadata() {
        Ok(file) => file,
        // The guest may have closed the folder above, and can open it again at any time.
        Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
            return Search::Partial;
        }
        Err(_) => return Search::Complete,
    };
    let (mut folders, mut seen, mut result) = (Vec::new(), 0, Search::Complete);
    if visit("".as_ref(), file.is_symlink()) && file.is_dir() {
        folders.push(PathBuf::new());
    }
    while let Some(folder) = folders.pop() {
        let Ok(entries) = top.join(&folder).read_dir() else {
            result = Search::Partial;
            continue;
        };
        for entry in entries {
            seen += 1;
            match entry.and_then(|entry| Ok((folder.join(entry.file_name()), entry.file_type()?))) {
                _ if seen > MAX_ENTRIES => return Search::TooLarge,
                Ok((inner, kind)) if visit(&inner, kind.is_symlink()) && kind.is_dir() => {
                    folders.push(inner)
                }
                Ok(_) => {}
                Err(_) => result = Search::Partial,
            }
        }
    }
    result
}
