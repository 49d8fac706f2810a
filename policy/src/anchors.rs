//! Making relative denials hold where the program works.

use std::collections::HashSet;
use std::path::{Component, Path, PathBuf};

use super::Policy;

impl Policy {
    /// Each relative denial, with what it means in the current folder. A sandbox that is nested later needs that,
    /// because this process may have moved to another folder by then.
    #[doc(hidden)]
    pub fn pinned_denials(&self) -> Vec<(PathBuf, PathBuf)> {
        let relative = self.fs_denied.iter().filter(|pattern| is_relative(pattern));
        relative
            .filter_map(|pattern| Some((pattern.clone(), std::path::absolute(pattern).ok()?)))
            .collect()
    }

    /// Adds a copy of each relative denial for the working folder `base`, and for the folder that the
    /// program starts in. The denial still holds in the current folder too. `hide` and `reveal` are treated alike.
    ///
    /// A profile such as `agent` is written for the project that it runs on, wherever sbx is started.
    #[doc(hidden)]
    pub fn anchor_denials(&mut self, base: Option<&Path>) {
        // The working folder may have been put straight into its field.
        self.withdraw_project_grants();
        let lists = [&self.fs_denied, &self.hide, &self.reveal];
        if !lists.into_iter().flatten().any(|pattern| is_movable(pattern)) {
            return;
        }
        let start = match (&self.chroot, base) {
            // Under another root the program starts at its top, and `cwd` is counted from there.
            (Some(_), None) => Some(Path::new("/").join(self.cwd.clone().unwrap_or_default())),
            _ => self.cwd.clone(),
        };
        let (current, has_own_root) = (std::env::current_dir().ok(), self.chroot.is_some());
        // A folder that only the guest has keeps its spelling. If it is still relative then, so are the copies.
        let real = |folder: PathBuf| match has_own_root && folder.is_absolute() {
            true => folder,
            false => folder.canonicalize().unwrap_or(folder),
        };
        let folders = base.map(Path::to_owned).into_iter().chain(start).map(real);
        let folders = Vec::from_iter(folders.filter(|folder| Some(folder) != current.as_ref()));
        for list in [&mut self.fs_denied, &mut self.hide, &mut self.reveal] {
            add_copies(list, &folders, is_movable);
        }
    }

    /// Adds what each relative pattern of `hide` and `reveal` means in the current folder. Only the patterns that
    /// are not relative count from then on, so they mean the same to a nested sandbox and after a restore.
    #[doc(hidden)]
    pub fn pin_hidden(&mut self) -> std::io::Result<()> {
        for list in [&mut self.hide, &mut self.reveal] {
            if list.iter().any(|pattern| is_relative(pattern)) {
                add_copies(list, &[std::env::current_dir()?], is_relative);
            }
        }
        Ok(())
    }
}

/// Whether the meaning of `pattern` depends on the folder that it starts from.
pub fn is_relative(pattern: &Path) -> bool {
    pattern.is_relative() && !pattern.starts_with("**")
}

/// A pattern like `.` or `..` has no name to look for, and its copy would deny the whole folder.
fn is_movable(pattern: &Path) -> bool {
    is_relative(pattern) && pattern.components().any(|part| matches!(part, Component::Normal(_)))
}

fn add_copies(list: &mut Vec<PathBuf>, folders: &[PathBuf], is_chosen: fn(&Path) -> bool) {
    let chosen = Vec::from_iter(list.iter().filter(|pattern| is_chosen(pattern)).cloned());
    let mut known: HashSet<_> = list.iter().cloned().collect();
    for folder in folders {
        let copies = chosen.iter().map(|pattern| folder.join(pattern));
        list.extend(copies.filter(|copy| known.insert(copy.clone())));
    }
}
