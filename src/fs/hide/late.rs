//! Telling the user of matches that first appeared outside while the program ran.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use sbx_core::text::show;

use super::rules::Rules;
use super::search::{Found, Place};
use crate::fs::files::Files;
use crate::report::Finisher;

/// File times can lag behind the clock, by up to this many seconds where they are coarse.
const SLACK: i64 = 2;
const MAX_NAMED: usize = 5;

/// A name, and the inode numbers and birth times of the entry and of its folder. A number alone can be reused.
type Identity = (OsString, [(u64, SystemTime); 2]);

fn identity(way: &Path) -> Option<Identity> {
    let inode = |path: &Path| {
        let status = path.symlink_metadata().ok()?;
        Some((status.ino(), status.created().ok()?))
    };
    Some((way.file_name()?.into(), [inode(way)?, inode(way.parent()?)?]))
}

/// The places in which only someone outside can make a file, each with what was found there at the launch.
pub(crate) struct LateMatches {
    rules: Rules,
    places: Vec<(Place, Found)>,
    /// The matches of the launch, which stay hidden when a folder above them is renamed.
    hidden: HashSet<Identity>,
    /// The real working folder, and the real folders in which the guest can make files too.
    base: Option<PathBuf>,
    writable: Vec<PathBuf>,
    since: SystemTime,
}

impl LateMatches {
    /// The places were `searched` just after the time `since`.
    pub(super) fn new(
        rules: Rules,
        searched: impl Iterator<Item = (Place, Found)>,
        files: &Files,
        since: SystemTime,
    ) -> Self {
        let base = files.mirror.as_ref().map(|mirror| mirror.real.clone());
        let writable = files.grants.writable.clone();
        let mut this =
            Self { rules, places: Vec::new(), hidden: HashSet::new(), base, writable, since };
        this.places = searched.filter(|(place, _)| this.is_closed_to_guest(&place.path)).collect();
        let matches = this.places.iter().flat_map(|(_, found)| &found.matches);
        this.hidden = matches.filter_map(|way| identity(way)).collect();
        this
    }

    fn is_closed_to_guest(&self, path: &Path) -> bool {
        self.base.as_ref().is_some_and(|base| path.starts_with(base))
            || !self.writable.iter().any(|root| path.starts_with(root))
    }

    /// It must run before the commit, which brings the guest's own files.
    pub(crate) fn finisher(self) -> Finisher {
        Box::new(move |report| report.notices.extend(self.notices()))
    }

    fn notices(&self) -> Vec<String> {
        let since = self.since.duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs() as i64);
        let is_old =
            |folder: &PathBuf| folder.metadata().is_ok_and(|now| now.ctime() < since - SLACK);
        let (mut notices, mut late) = (Vec::new(), Vec::new());
        for (place, before) in &self.places {
            if before.walked.folders.iter().all(is_old) {
                continue;
            }
            let known: HashSet<_> = before.matches.iter().collect();
            match place.search(&self.rules) {
                Ok(now) => {
                    let new = now.matches.iter().filter(|way| {
                        !known.contains(way)
                            && identity(way).is_none_or(|one| !self.hidden.contains(&one))
                    });
                    late.extend(new.map(|way| place.path_of(way)));
                    notices.extend(now.walked.is_too_large.then(|| {
                        format!(
                            "{} has grown too large to look for new files to hide",
                            show(&place.path)
                        )
                    }));
                }
                Err(error) => notices.push(error.to_string()),
            }
        }
        late.retain(|path| self.is_closed_to_guest(path));
        late.sort();
        let mut names =
            Vec::from_iter(late.iter().take(MAX_NAMED).map(|path| show(path).to_string()));
        names.extend(
            (late.len() > MAX_NAMED).then(|| format!("and {} more", late.len() - MAX_NAMED)),
        );
        notices.extend((!late.is_empty()).then(|| {
            format!(
                "the program may have read what came to match --hide only after the launch: {}",
                names.join(", ")
            )
        }));
        notices
    }
}
