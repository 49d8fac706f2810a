//! Telling the user of matches that first appeared outside while the program ran.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use sbx_core::text::show;

use super::rules::Rules;
use super::search::{Found, Place};
use crate::report::Finisher;

/// File times can lag behind the clock, by up to this many seconds where they are coarse.
const SLACK: i64 = 2;
const MAX_NAMED: usize = 5;

/// The places in which only someone outside can make a file, each with what was found there at the launch.
pub(crate) struct LateMatches {
    pub(super) rules: Rules,
    pub(super) places: Vec<(Place, Found)>,
    /// The folders in those places in which the guest can make files too.
    pub(super) writable: Vec<PathBuf>,
    pub(super) since: SystemTime,
}

impl LateMatches {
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
                    let new = now.matches.iter().filter(|way| !known.contains(way));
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
        late.retain(|path| !self.writable.iter().any(|root| path.starts_with(root)));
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
