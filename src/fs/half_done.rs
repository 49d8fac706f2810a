//! Judging whether a run that exited with 0 may have left its files half-written.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use sbx_core::text::show;
use sbx_fs_branch::{Change, ChangeKind};

use crate::Report;

/// The most paths that a message names.
const MAX_NAMED: usize = 5;

/// Why the changes should not be committed, if there is a reason. `folder` is the guest's path for the working
/// folder.
pub(super) fn objection(report: &Report, folder: &Path) -> Option<String> {
    let is_modified = |change: &&Change| change.kind == ChangeKind::Modified;
    let modified = || report.changes.iter().filter(is_modified);
    if report.was_any_command_killed {
        Some("a command in the sandbox was killed and may have left files half-written".into())
    } else if report.was_interrupted {
        Some("the program was interrupted and may have left files half-written".into())
    } else if let Some(names) = name_open(modified(), report.unfinished.written.iter(), folder) {
        Some(format!(
            "a background process was killed while it was rewriting {names} (the program should \
             wait for it)"
        ))
    } else if report.unfinished.is_partial && modified().next().is_some() {
        Some("a background process was killed, and the files that it had open are not known".into())
    } else {
        None
    }
}

/// Names the files that killed processes were writing. A new file or a log is committed, as it replaces nothing.
pub(super) fn notice(report: &Report, folder: &Path) -> Option<String> {
    let open = report.unfinished.written.iter().chain(&report.unfinished.appended);
    let names = name_open(report.changes.iter(), open, folder)?;
    Some(format!("a background process was killed while it had {names} open for writing"))
}

/// Lists the `changes` whose files are among the `open` ones, if there are any.
fn name_open<'a>(
    changes: impl Iterator<Item = &'a Change>,
    open: impl Iterator<Item = &'a PathBuf>,
    folder: &Path,
) -> Option<String> {
    // Under another root, the kernel may put that root's own path in front.
    let folder = folder.strip_prefix("/").unwrap_or(folder);
    let open: HashSet<_> = open
        .flat_map(|path| {
            let tops = path.ancestors().filter(|top| top.ends_with(folder));
            tops.filter_map(|top| path.strip_prefix(top).ok())
        })
        .collect();
    let mut paths = changes.map(|change| change.path.as_path()).filter(|path| open.contains(path));
    let names = Vec::from_iter(paths.by_ref().take(MAX_NAMED).map(show)).join(", ");
    match paths.count() {
        0 => Some(names).filter(|names| !names.is_empty()),
        more => Some(format!("{names} and {more} more")),
    }
}
