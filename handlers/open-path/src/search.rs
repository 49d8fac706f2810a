//! Walking a tree of folders, with an account of what could not be looked at.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

/// The most entries that one search of a tree looks at.
const MAX_ENTRIES: usize = 1_000_000;

/// What a search has missed.
#[derive(Debug, Default)]
pub(crate) struct Missed {
    /// Whether it gave up because of the number of entries.
    pub(crate) is_too_large: bool,
    /// The paths at or beneath which something could not be looked at, each with the reason.
    pub(crate) places: Vec<(PathBuf, io::Error)>,
}

impl Missed {
    pub(crate) fn is_nothing(&self) -> bool {
        !self.is_too_large && self.places.is_empty()
    }

    /// Returns the value in `result`, or notes its error. What does not exist has not been missed.
    pub(crate) fn check<T>(&mut self, place: &Path, result: io::Result<T>) -> Option<T> {
        let note = |error: io::Error| {
            if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) {
                self.places.push((place.into(), error));
            }
        };
        result.map_err(note).ok()
    }
}

/// Shows `visit` each path under `top`, relative to it and starting with the empty one, and whether it is
/// a symbolic link. It goes into a folder if `visit` returns true.
pub(crate) fn search(top: &Path, mut visit: impl FnMut(&Path, bool) -> bool) -> Missed {
    let (mut folders, mut seen, mut missed) = (Vec::new(), 0, Missed::default());
    if let Some(file) = missed.check(top, top.symlink_metadata())
        && visit("".as_ref(), file.is_symlink())
        && file.is_dir()
    {
        folders.push(PathBuf::new());
    }
    while let Some(folder) = folders.pop() {
        let place = top.join(&folder);
        for entry in missed.check(&place, place.read_dir()).into_iter().flatten() {
            seen += 1;
            if seen > MAX_ENTRIES {
                return Missed { is_too_large: true, ..missed };
            }
            let entry =
                entry.and_then(|entry| Ok((folder.join(entry.file_name()), entry.file_type()?)));
            if let Some((inner, kind)) = missed.check(&place, entry)
                && visit(&inner, kind.is_symlink())
                && kind.is_dir()
            {
                folders.push(inner);
            }
        }
    }
    missed
}
