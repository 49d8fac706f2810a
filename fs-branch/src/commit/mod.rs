//! Making a branch's changes in its base, all or none.
//!
//! New files are staged in a folder within the base, and synced. Then renames *take* the old files into
//! that folder and *put* the new ones in place. Until the journal says *done*, all of it can be undone.

mod conflicts;
mod displaced;
mod journal;
mod piecewise;
mod plan;
mod rescue;
mod stage;
mod steps;
mod unchanged;

use std::fmt;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use rustix::io::Errno;

use displaced::Displaced;
pub(crate) use journal::JOURNAL;
use journal::{Journal, Phase};
use steps::{Remains, Site};

use crate::diff::or_dot;
use crate::error::{describe, show};
use crate::lock::Lock;
use crate::sys::DeferredSignals;
use crate::tree::{ROOT, Tree};
use crate::{Branch, Error, disk};

/// How far a commit has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The steps so far. Undoing takes steps too, so this can pass the total.
    pub done: u64,
    /// The steps of a commit that succeeds.
    pub total: u64,
}

type Watcher<'a> = Box<dyn FnMut(Progress) -> io::Result<()> + 'a>;

/// How to commit.
#[derive(Default)]
pub struct Commit<'a> {
    pub(crate) force: bool,
    watcher: Option<Watcher<'a>>,
    done: u64,
    total: u64,
    /// While the commit can be given up, it tells whether a signal is waiting to end the process.
    is_interrupted: Option<Box<dyn Fn() -> bool>>,
}

impl<'a> Commit<'a> {
    /// A commit that refuses conflicts.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether the branch wins where it conflicts, and incomplete files are committed as they are.
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// Calls `watcher` before each step of a commit to the base. Its error counts as the step's, so
    /// it undoes a commit that can still be undone.
    pub fn progress(self, watcher: impl FnMut(Progress) -> io::Result<()> + 'a) -> Self {
        Self { watcher: Some(Box::new(watcher)), ..self }
    }

    fn step(&mut self) -> io::Result<()> {
        let progress = Progress { done: self.done, total: self.total };
        self.done += 1;
        if self.is_interrupted.as_ref().is_some_and(|is_interrupted| is_interrupted()) {
            return Err(Errno::INTR.into());
        }
        self.watcher.as_mut().map_or(Ok(()), |watcher| watcher(progress))
    }
}

impl fmt::Debug for Commit<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Commit").field("force", &self.force).finish_non_exhaustive()
    }
}

/// The files that have lost a write.
pub(crate) fn incomplete(tree: &Tree) -> io::Result<Vec<PathBuf>> {
    let (mut paths, mut folders) = (Vec::new(), vec![(ROOT, PathBuf::new())]);
    while let Some((folder, path)) = folders.pop() {
        for (name, id) in
            tree.node(folder)?.entries.iter().filter_map(|(name, entry)| Some((name, entry.node?)))
        {
            match tree.inode(id)? {
                inode if inode.meta.is_dir() => folders.push((id, disk::join(&path, name)?)),
                inode if inode.incomplete => paths.push(path.join(name)),
                _ => {}
            }
        }
    }
    Ok(paths)
}

fn conflict(mut paths: Vec<PathBuf>) -> Error {
    paths.sort();
    paths.dedup();
    Error::Conflict(paths.into_iter().map(or_dot).collect())
}

pub(crate) fn run(branch: &mut Branch, mut how: Commit<'_>) -> Result<Vec<String>, Error> {
    let base = branch.base().to_owned();
    let failure = || Error::at("commit to", &base);
    let turn = branch.store.lock_commits()?;
    let mut notices = branch.store.recover(&turn)?;
    branch.store.require_whole(&base, &branch.store.lock()?)?;
    let mut tree = branch.view(branch.record.head)?;
    tree.find_other_names(false).map_err(failure())?;
    if how.force {
        tree.spare_unseen().map_err(failure())?;
    }
    let agreed = unchanged::revert(&mut tree).map_err(failure())?;
    // The plan comes before the search for conflicts, so that an edit is caught by one or the other.
    let planned = plan::make(&mut tree).and_then(|(journal, sources)| {
        let watched = (!how.force).then(|| Displaced::list(tree.base()?, &journal, &sources));
        Ok((watched.transpose()?, journal, sources))
    });
    if !how.force {
        let mut conflicts = conflicts::find(&tree, &branch.record, &agreed).map_err(failure())?;
        if let Ok((Some(watched), ..)) = &planned {
            conflicts.extend(tree.base().and_then(|base| watched.in_use(base)).map_err(failure())?);
        }
        if !conflicts.is_empty() {
            return Err(conflict(conflicts));
        }
        let incomplete = incomplete(&tree).map_err(failure())?;
        if !incomplete.is_empty() {
            return Err(Error::Incomplete(incomplete));
        }
    }
    let (watched, mut journal, sources) = planned.map_err(failure())?;
    if journal.is_empty() {
        return branch.remove().map(|()| notices);
    }
    how.total = journal.step_count();
    let site = Site::new(&branch.record, branch.folder()).map_err(failure())?;
    let signals = Rc::new(DeferredSignals::new());
    let pending = signals.clone();
    how.is_interrupted = Some(Box::new(move || pending.is_fatal_pending()));
    let mut apply = || {
        how.step()?;
        journal.write(&site.home)?;
        stage::fill(&site, &mut journal, &sources, &mut tree, &mut how)?;
        site.apply(&mut journal, watched.as_ref(), &mut how)
    };
    let applied = apply();
    // Finishing and undoing go on to their end. The signal takes effect when this function returns.
    how.is_interrupted = None;
    let error = match applied {
        Ok(raced) if raced.is_empty() => {
            notices.extend(conclude(branch, &site, &mut journal, &[], &mut how)?);
            return Ok(notices);
        }
        Ok(raced) => conflict(raced),
        Err(error) => failure()(error),
    };
    // The phase on disk decides, because a write that reported a failure may still have taken effect.
    let Some(mut journal) = Journal::read(&site.home).map_err(branch.failure("read"))? else {
        return Err(error);
    };
    let edited = if let Error::Conflict(paths) = &error { paths.as_slice() } else { &[] };
    match conclude(branch, &site, &mut journal, edited, &mut how) {
        Ok(notice) if journal.phase == Phase::Done => {
            Ok(notices.into_iter().chain(notice).collect())
        }
        Ok(None) => Err(error),
        Ok(Some(notice)) => Err(Error::Invalid(format!("{error}\n{notice}"))),
        Err(second) => Err(Error::Invalid(format!("{error}\n{second}"))),
    }
}

/// Finishes or undoes the commit in the journal of `branch`, and says which.
pub(crate) fn recover(mut branch: Branch, _turn: &Lock) -> Result<String, Error> {
    let (name, base) = (branch.name.clone(), show(branch.base()));
    // This commit was to a mount that no longer exists, so it must not be finished in the real folder.
    if disk::exists(branch.folder(), crate::store::DISPOSABLE).map_err(branch.failure("read"))? {
        return branch
            .remove()
            .map(|()| format!("the commit of a nested sandbox in {base} was cut short"));
    }
    let Some(mut journal) = Journal::read(branch.folder()).map_err(branch.failure("read"))? else {
        return Ok(format!(
            "the commit of branch `{name}` to {base} was cut short, and has been undone"
        ));
    };
    let site = Site::new(&branch.record, branch.folder())
        .map_err(branch.failure("finish or undo the commit of"))?;
    let _signals = DeferredSignals::new();
    let notice = conclude(&mut branch, &site, &mut journal, &[], &mut Commit::new())?;
    let outcome =
        if journal.phase == Phase::Done { "finished" } else { "undone; the branch is kept" };
    let notice = notice.map_or(String::new(), |notice| format!("\n{notice}"));
    Ok(format!(
        "the commit of branch `{name}` to {base} was cut short, and has been {outcome}{notice}"
    ))
}

/// Leaves the base all old or all new, with no journal. `edited` are the paths that stopped the commit.
fn conclude(
    branch: &mut Branch,
    site: &Site,
    journal: &mut Journal,
    edited: &[PathBuf],
    how: &mut Commit<'_>,
) -> Result<Option<String>, Error> {
    let (base, stage) = (branch.base().to_owned(), journal.stage.clone());
    let stuck = |state: &'static str| {
        let base = show(&base);
        move |cause: io::Error| {
            Error::Invalid(format!(
                "the commit to {base} {state}: {}; the next command tries again",
                describe(&cause)
            ))
        }
    };
    if journal.phase == Phase::Done {
        let left = how
            .step()
            .and_then(|()| site.clean_up(journal))
            .map_err(stuck("is made, but not tidied up"))?;
        how.step().map_err(stuck("is made, but its branch remains"))?;
        branch.remove()?;
        return Ok(left.map(|cause| {
            format!(
                "cannot remove {}, which holds old files: {}",
                show(base.join(stage)),
                describe(&cause)
            )
        }));
    }
    let remains = site.undo(journal, how).map_err(stuck("could not be undone"))?;
    site.note_undone(journal, edited, &mut branch.record);
    // On a full disk this can fail. The only cost is that a later commit may report false conflicts.
    let _ = branch.save();
    how.step()
        .and_then(|()| Journal::remove(&site.home))
        .map_err(stuck("is undone, but its journal remains"))?;
    Ok(match remains {
        Remains::Nothing => None,
        Remains::Rescued(name) => Some(format!(
            "files that were edited during the commit are in {}",
            show(base.join(name))
        )),
        Remains::Lost => Some(format!(
            "but {} was removed meanwhile with old files in it, so the folder may be partly new, and files that the branch had only renamed may be lost; a forced commit makes the remaining changes",
            show(base.join(stage))
        )),
    })
}
