//! Making relative denials hold where the program works.

use std::collections::HashSet;
use std::path::{Component, Path, PathBuf};

use super::Policy;

impl Policy {
    /// Each relative denial, with what it means in the current folder. A sandbox that is nested later needs that,
    /// because this process may have moved to another folder by then.
    #[doc(hidden)]
    pub fn pinned_denials(&self) -> Vec<(PathBuf, PathBuf)> {
        let relative = self
            .fs_denied
            .iter()
            .filter(|pattern| pattern.is_relative() && !pattern.starts_with("**"));
        relative
            .filter_map(|pattern| Some((pattern.clone(), std::path::absolute(pattern).ok()?)))
            .collect()
    }

    /// Adds a copy of each relative denial for the working folder `base`, and for the folder that the
    /// program starts in. The denial still holds in the current folder too.
    ///
    /// A profile such as `agent` is written for the project that it runs on, wherever sbx is started.
    #[doc(hidden)]
    pub fn anchor_denials(&mut self, base: Option<&Path>) {
        // The working folder may have been put straight into its field.
        self.withdraw_project_grants();
        // A pattern like `.` or `..` has no name to look for, and its copy would deny the whole folder.
        let is_movable = |pattern: &&PathBuf| {
            pattern.is_relative()
                && !pattern.starts_with("**")
                && pattern.components().any(|part| matches!(part, Component::Normal(_)))
        };
        let relative: Vec<_> = self.fs_denied.iter().filter(is_movable).cloned().collect();
        if relative.is_empty() {
            return;
        }
        let start = match (&self.chroot, base) {
            // Under another root the program starts at its top, and `cwd` is counted from there.
            (Some(_), None) => Some(Path::new("/").join(self.cwd.clone().unwrap_or_default())),
            _ => self.cwd.clone(),
        };
        let (current, has_own_root) = (std::env::current_dir().ok(), self.chroot.is_some());
        let mut known: HashSet<_> = self.fs_denied.iter().cloned().collect();
        for folder in base.map(Path::to_owned).into_iter().chain(start) {
            // A folder that only the guest has keeps its spelling. If it is still relative then, so are the copies.
            let folder = match has_own_root && folder.is_absolute() {
                true => folder,
                false => folder.canonicalize().unwrap_or(folder),
            };
            if Some(&folder) != current.as_ref() {
                let copies = relative.iter().map(|pattern| folder.join(pattern));
                self.fs_denied.extend(copies.filter(|copy| known.insert(copy.clone())));
            }
        }
    }
}
