//! Committing, keeping or discarding the changes of a run that has ended.

use std::sync::{Arc, Mutex};

use sbx_core::lock;
use sbx_fs_branch::{Branch, Commit, Error, Progress, Store};

use super::half_done;
use super::workdir::Workdir;
use crate::report::Finisher;
use crate::{Disposal, FsIsolation, Policy, Report, Settlement};

pub(crate) type OnProgress = Box<dyn FnMut(Progress) + Send>;

/// Makes a disposable branch of the given name, with the files as they are now.
pub(crate) type Snapshot = Box<dyn Fn(&str) -> std::io::Result<Branch> + Send + Sync>;

impl Workdir {
    pub(crate) fn finisher(self, policy: Policy, snapshot: &mut Option<Snapshot>) -> Finisher {
        let shared = Arc::new(Mutex::new(Some(self)));
        let weak = Arc::downgrade(&shared);
        *snapshot = Some(Box::new(move |name| {
            let taken =
                weak.upgrade().and_then(|shared| Some(lock(&shared).as_mut()?.snapshot(name)));
            taken.unwrap_or_else(|| Err(std::io::Error::other("the program has ended")))
        }));
        Box::new(move |report| {
            let workdir = lock(&shared).take();
            workdir.into_iter().for_each(|workdir| workdir.settle(&policy, report));
        })
    }

    fn settle(self, policy: &Policy, report: &mut Report) {
        let Self {
            mut branch, parent, store, is_nested, isolation, on_progress, holder, path, ..
        } = self;
        let mut wanted = policy.disposal(report.success());
        let discarded = (wanted == Disposal::Abort).then(|| branch.list_before_abort());
        let unmounted = branch.unmount();
        drop(holder);
        // BranchFS may have stored only the first of the changes, such as half of a move. An overlay
        // folder loses nothing if it cannot be taken in.
        let is_torn =
            unmounted.is_err() && isolation == FsIsolation::Branchfs && wanted != Disposal::Abort;
        let parent = parent.filter(|_| !is_torn);
        if is_torn {
            wanted = if is_nested { Disposal::Abort } else { Disposal::Keep };
        }
        let mut settlement = Settlement {
            isolation,
            disposal: wanted,
            branch: None,
            error: None,
            notices: Vec::new(),
        };
        let diff = discarded
            .unwrap_or_else(|| unmounted.and_then(|()| Ok(branch.diff()?.changes().to_vec())));
        let is_listed = diff.is_ok();
        match diff {
            Ok(changes) => report.changes = changes,
            Err(error) if is_torn => {
                settlement.error = Some(format!("{error}; the last changes may be missing"));
            }
            Err(error) if policy.dry_run => settlement.error = Some(error.to_string()),
            Err(error) => settlement.notices.push(error.to_string()),
        }
        // An exit code of 0 does not show that all the work was finished.
        let may_object = wanted == Disposal::Commit
            && policy.disposal(false) != Disposal::Commit
            && !(is_listed && report.changes.is_empty());
        if may_object && let Some(objection) = half_done::objection(report, &path) {
            wanted = if is_nested { Disposal::Abort } else { Disposal::Keep };
            settlement.disposal = wanted;
            settlement.error = Some(format!(
                "nothing was committed, because {objection}; --on-error commit would commit such \
                 changes all the same"
            ));
        } else if wanted != Disposal::Abort {
            settlement.notices.extend(half_done::notice(report, &path));
        }
        let mut keeper = branch.name().to_owned();
        match dispose(&store, (branch, parent), wanted, on_progress, &mut keeper) {
            Ok(notices) => settlement.notices.extend(notices),
            Err(error) => {
                settlement.notices.extend(settlement.error.replace(error.to_string()));
                settlement.disposal = if wanted == Disposal::Abort || is_nested {
                    Disposal::Abort
                } else {
                    Disposal::Keep
                };
            }
        }
        // A dry run is asked for in order to discard, and lists the changes itself.
        if settlement.disposal == Disposal::Abort && !policy.dry_run {
            let count = is_listed.then_some(report.changes.len());
            let is_by_policy = policy.disposal(report.success()) == Disposal::Abort;
            settlement.notices.extend(discard_notice(count, report, is_by_policy, is_nested));
        }
        settlement.branch = (settlement.disposal == Disposal::Keep).then_some(keeper);
        report.workdir = Some(settlement);
    }
}

/// Says how many changes were discarded, why, and how to keep them. `count` is `None` if it is not known.
fn discard_notice(
    count: Option<usize>,
    report: &Report,
    is_by_policy: bool,
    is_nested: bool,
) -> Option<String> {
    let changes = match count {
        Some(0) => return None,
        Some(1) => "1 change was".into(),
        Some(count) => format!("{count} changes were"),
        None => "any changes were".into(),
    };
    if !is_by_policy {
        return Some(format!("{changes} discarded, because a nested sandbox cannot keep a branch"));
    }
    let cause = match (&report.message, report.exit_code, report.signal) {
        (Some(message), ..) => message.clone(),
        (_, Some(0), _) => "--on-exit is abort".into(),
        (_, Some(code), _) => format!("the program exited with code {code}"),
        (.., signal) => format!("the run was ended by signal {}", signal.unwrap_or_default()),
    };
    let flag = if report.success() { "--on-exit" } else { "--on-error" };
    let action = if is_nested { "commit" } else { "keep" };
    Some(format!(
        "{changes} discarded, because {cause}; to keep such changes, run with {flag} {action}"
    ))
}

/// Commits, keeps or discards the changes. `keeper` is set to the name of the branch that has them.
fn dispose(
    store: &Store,
    (mut branch, parent): (Branch, Option<Branch>),
    wanted: Disposal,
    mut on_progress: Option<OnProgress>,
    keeper: &mut String,
) -> Result<Vec<String>, Error> {
    if wanted == Disposal::Abort {
        return branch.abort().map(|()| Vec::new());
    }
    if let Some(stored) = parent.map(|parent| parent.name().to_owned()) {
        // Forced, because a stored branch keeps whatever a run has done. It cannot have moved on.
        branch.commit(Commit::new().force(true))?;
        branch = store.branch(&stored).inspect_err(|_| keeper.clone_from(&stored))?;
        *keeper = stored;
    }
    if wanted == Disposal::Keep {
        return branch.keep().map(|()| Vec::new());
    }
    branch.commit(Commit::new().progress(|progress| {
        on_progress.iter_mut().for_each(|notify| notify(progress));
        Ok(())
    }))
}
