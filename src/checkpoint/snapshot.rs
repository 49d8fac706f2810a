//! The branch that holds a checkpoint's working folder.

use std::path::Path;

use crate::branch::{Branch, Store};
use crate::fs::scratch::unique_name;
use crate::{Disposal, Policy, Report};

/// It has the file's name in it, so that `branch list` tells whose it is.
pub(crate) fn name(path: &Path) -> String {
    let file = path.file_name().unwrap_or_default().to_string_lossy();
    let plain: String = file.chars().filter(char::is_ascii_alphanumeric).take(32).collect();
    unique_name(&format!("checkpoint-{plain}"))
}

/// `policy`, with `snapshot` for its working folder. It never commits, as that would undo the original's work.
pub(crate) fn in_branch(mut policy: Policy, snapshot: Option<&Branch>) -> Policy {
    let [on_exit, on_error] = [true, false].map(|succeeded| {
        snapshot.and((policy.disposal(succeeded) == Disposal::Abort).then_some(Disposal::Abort))
    });
    // The snapshot of a working folder has the policy's quota, plus the cost of its copies of renamed files.
    let own_quota =
        snapshot.filter(|_| policy.branch.is_none()).and_then(|branch| branch.info().max_disk);
    let (branch, max_disk) =
        (snapshot.map(|branch| branch.name().into()), own_quota.or(policy.max_disk));
    (policy.workdir, policy.branch, policy.max_disk) = (None, branch, max_disk);
    (policy.on_exit, policy.on_error) = (on_exit, on_error);
    policy
}

/// After a restore that has failed, nothing has run, so its copy of the snapshot is not worth keeping.
pub(crate) fn discard_copy(report: Report) {
    if let Some(kept) = report.workdir.and_then(|workdir| workdir.branch) {
        let _ = Store::default_path()
            .and_then(Store::open)
            .and_then(|store| store.branch(&kept)?.abort());
    }
}
