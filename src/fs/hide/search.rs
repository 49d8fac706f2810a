//! Finding the files to hide in one place, and their other names.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use sbx_core::lock;

use super::rules::{Position, Rules, Verdict};
use super::walk::{Entry, Visitor, Walked, optional, walk};
use crate::Error;

/// A folder or file that a guest can reach, with all beneath it.
pub(super) struct Place {
    /// The path that the patterns know it by.
    pub(super) path: PathBuf,
    /// The path by which this process gets there.
    pub(super) way: PathBuf,
    /// The folders in it that are not part of it.
    pub(super) holes: Vec<PathBuf>,
    /// Whether the policy itself grants it, and not the base policy.
    pub(super) is_granted: bool,
    /// The most entries that a search of it looks at.
    pub(super) limit: usize,
}

/// The result of a search. The paths are ways, as in [`Place::way`].
#[derive(Default)]
pub(super) struct Found {
    pub(super) matches: Vec<PathBuf>,
    pub(super) walked: Walked,
}

/// The devices and inode numbers of the hidden files that have several names.
#[derive(Default)]
pub(super) struct Linked {
    /// The inode number comes first, because a listing has no more than that.
    files: HashSet<(u64, u64)>,
    /// All hidden files and folders that were looked at, whatever their number of names.
    pub(super) seen: Vec<Metadata>,
    /// Whether some hidden file could not be looked at.
    pub(super) is_incomplete: bool,
}

/// A visitor that collects paths.
struct Collector<'a, T> {
    place: &'a Place,
    wanted: &'a T,
    paths: Mutex<Vec<PathBuf>>,
}

impl Visitor for Collector<'_, Rules> {
    type State = Position;

    fn visit(&self, position: &Position, entry: &Entry<'_>) -> Option<Position> {
        match self.wanted.step(position, entry.name, entry.is_folder) {
            Verdict::Hide => lock(&self.paths).push(entry.path()),
            Verdict::Enter(inner) if !self.place.has_hole_at(entry) => return Some(inner),
            _ => {}
        }
        None
    }

    fn names(&self, position: &Position) -> Option<Vec<&OsStr>> {
        self.wanted.next_names(position)
    }
}

/// Collects the files that have one of these inode numbers, or all files if there are none.
impl Visitor for Collector<'_, Option<HashSet<u64>>> {
    type State = ();

    fn visit(&self, (): &(), entry: &Entry<'_>) -> Option<()> {
        if !entry.is_folder && self.wanted.as_ref().is_none_or(|all| all.contains(&entry.inode)) {
            lock(&self.paths).push(entry.path());
        }
        (entry.is_folder && !self.place.has_hole_at(entry)).then_some(())
    }
}

impl Place {
    pub(super) fn new(path: PathBuf, limit: usize) -> Self {
        Self { way: path.clone(), path, holes: Vec::new(), is_granted: true, limit }
    }

    /// The part of `way` that lies beneath this place.
    pub(super) fn inner<'a>(&self, way: &'a Path) -> &'a Path {
        way.strip_prefix(&self.way).unwrap_or(way)
    }

    /// The path that the patterns know `way` by.
    pub(super) fn path_of(&self, way: &Path) -> PathBuf {
        self.path.join(self.inner(way)).components().collect()
    }

    fn has_hole_at(&self, entry: &Entry<'_>) -> bool {
        self.holes.iter().any(|hole| hole.file_name() == Some(entry.name) && *hole == entry.path())
    }

    fn collect<T, S>(&self, wanted: &T, start: (&Path, S)) -> Result<Found, Error>
    where
        for<'a> Collector<'a, T>: Visitor<State = S>,
    {
        let collector = Collector { place: self, wanted, paths: Mutex::default() };
        let walked = walk(&collector, start, self.limit)?;
        Ok(Found { matches: std::mem::take(&mut lock(&collector.paths)), walked })
    }

    /// What `rules` hide here.
    pub(super) fn search(&self, rules: &Rules) -> Result<Found, Error> {
        match rules.start(&self.path, self.is_granted) {
            Verdict::Hide => Ok(Found { matches: vec![self.way.clone()], ..Found::default() }),
            Verdict::Enter(position) => self.collect(rules, (&self.way, position)),
            Verdict::Leave => Ok(Found::default()),
        }
    }

    /// Adds the files at and beneath `way` to `linked`, if they have several names.
    pub(super) fn note_links(&self, way: &Path, linked: &mut Linked) -> Result<(), Error> {
        if !self.holes.iter().any(|hole| hole == way) && linked.note(way)? {
            let Found { matches, walked } = self.collect(&None, (way, ()))?;
            linked.is_incomplete |= walked.is_too_large || !walked.closed.is_empty();
            matches.iter().try_for_each(|file| linked.note(file).map(drop))?;
        }
        Ok(())
    }

    /// The names that the `linked` files have here.
    pub(super) fn search_links(&self, linked: &Linked) -> Result<Found, Error> {
        if linked.files.is_empty() {
            return Ok(Found::default());
        }
        let inodes = Some(linked.files.iter().map(|(inode, _)| *inode).collect());
        let mut found = match self.way.is_dir() {
            true => self.collect(&inodes, (&self.way, ()))?,
            false => Found { matches: vec![self.way.clone()], ..Found::default() },
        };
        found.matches.retain(|way| match optional(way.symlink_metadata()) {
            Ok(file) => file.is_some_and(|file| linked.files.contains(&(file.ino(), file.dev()))),
            Err(_) => true,
        });
        Ok(found)
    }
}

impl Linked {
    /// Returns whether `way` leads to a folder.
    fn note(&mut self, way: &Path) -> Result<bool, Error> {
        let is_refused = |error: &io::Error| error.kind() == ErrorKind::PermissionDenied;
        match optional(way.symlink_metadata()) {
            Ok(Some(file)) => {
                let is_folder = file.is_dir();
                self.files
                    .extend((!is_folder && file.nlink() > 1).then(|| (file.ino(), file.dev())));
                self.seen.push(file);
                return Ok(is_folder);
            }
            Ok(None) => {}
            Err(error) if is_refused(&error) => self.is_incomplete = true,
            Err(error) => return Err(Error::path("hide", way)(error)),
        }
        Ok(false)
    }
}
