//! The supervisor's route: paths in the private folders are rewritten to lead into the run's own folder on the host.
//!
//! Variables name the real folders, so a program that follows them needs no rewriting.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use nix::sys::stat::{Mode, mkdirat};
use sbx_core::{Answer, Call, Family, Handler, Interests, Result, Stage, Syscall as S};
use sbx_handler_broker::map_paths;

use super::Private;
use super::folders::{Folders, Purpose};
use crate::fs::files::Files;
use crate::{Error, Policy};

/// Makes the private folders in the one for temporary files.
pub(crate) fn redirect(policy: &Policy, files: &mut Files) -> Result<Private, Error> {
    let mut private = Private::default();
    // Another root has a `/tmp` of its own, and nothing of the host's home.
    let Some(scratch) = files.scratch.first().filter(|_| policy.chroot.is_none()) else {
        return Ok(private);
    };
    let (top, handle) = (scratch.real_path()?, scratch.handle()?);
    let name_of = |purpose| match purpose {
        Purpose::Runtime => "run",
        Purpose::Caches => "cache",
        _ => "tmp",
    };
    let make = |name: &Path| {
        mkdirat(&handle, name, Mode::S_IRWXU).map_err(Error::path("make", top.join(name)))?;
        Ok::<_, Error>(top.join(name))
    };
    let temporary = make("tmp".as_ref())?;
    private.unsaved = vec![temporary.clone(), make("run".as_ref())?];
    private.unsaved.extend(files.scratch.get(1).map(|shared_memory| shared_memory.path().into()));
    make("cache".as_ref())?;

    let (folders, mut pairs) = (Folders::of(policy, &files.grants), Vec::new());
    for folder in &folders.all {
        let real = match folder.purpose {
            // The `open-path` handler sees to that.
            Purpose::SharedMemory => continue,
            Purpose::OtherCache => make(folder.spelled.file_name().unwrap_or_default().as_ref())?,
            purpose => top.join(name_of(purpose)),
        };
        pairs.extend(
            (folder.spelled != folder.real).then(|| (folder.spelled.clone(), real.clone())),
        );
        pairs.push((folder.real.clone(), real));
    }
    private.variables = folders.variables(|purpose, _| top.join(name_of(purpose)));
    let named = policy
        .fs_readable
        .iter()
        .chain(&policy.fs_writable)
        .filter_map(|path| std::path::absolute(path).ok());
    let granted = files.grants.readable.iter().chain(&files.grants.writable).cloned().chain(named);
    private.redirects =
        Some(Redirects::new(pairs, granted, &top)).filter(|redirects| !redirects.pairs.is_empty());
    files.temporary = Some(temporary);
    Ok(private)
}

/// The handler that rewrites paths.
#[derive(Debug, Clone)]
pub(crate) struct Redirects {
    /// Each folder as the guest names it, and where it really is. Inner ones come first.
    pairs: Vec<(PathBuf, PathBuf)>,
    /// The grants that lie beneath those folders. They stay the host's, and so do the folders that lead to them.
    kept: Vec<PathBuf>,
    /// A relative path can enter or leave a private folder only by one of these names.
    names: HashSet<OsString>,
    /// Whether anything is kept but the run's own folder.
    covers_grants: bool,
}

impl Redirects {
    fn new(
        mut pairs: Vec<(PathBuf, PathBuf)>,
        granted: impl Iterator<Item = PathBuf>,
        own: &Path,
    ) -> Self {
        pairs.sort_by(|(one, _), (other, _)| other.cmp(one));
        let mut names = HashSet::from_iter(
            pairs.iter().filter_map(|(shown, _)| shown.file_name().map(Into::into)),
        );
        let mut kept = Vec::new();
        for path in granted {
            if let Some(first) =
                pairs.iter().find_map(|(shown, _)| path.strip_prefix(shown).ok()?.iter().next())
            {
                names.insert(first.to_owned());
                kept.push(path);
            }
        }
        let covers_grants = kept.iter().any(|path| path != own);
        Self { pairs, kept, names, covers_grants }
    }

    /// A path that is kept maps to itself, which takes it out of the private folder if it starts in there.
    fn inward(&self, path: &Path) -> Option<PathBuf> {
        let (shown, real) = self.pairs.iter().find(|(shown, _)| path.starts_with(shown))?;
        let is_kept = |kept: &PathBuf| {
            kept.starts_with(shown) && (path.starts_with(kept) || kept.starts_with(path))
        };
        match path != shown && self.kept.iter().any(is_kept) {
            true => Some(path.into()),
            false => Some(real.join(path.strip_prefix(shown).ok()?)),
        }
    }

    fn outward(&self, path: &Path) -> Option<PathBuf> {
        self.pairs.iter().find_map(|(shown, real)| Some(shown.join(path.strip_prefix(real).ok()?)))
    }

    /// A quick test that spares most calls the look at the folder that they start from.
    fn may_change(&self, path: &Path) -> bool {
        if path.is_absolute() && !path.iter().any(|part| part == "..") {
            return self.inward(path).is_some_and(|real| real != path);
        }
        path.iter().any(|part| self.names.contains(part))
    }
}

impl Handler for Redirects {
    /// A call that starts from a descriptor seldom has an absolute path, and walkers of trees make many such calls.
    /// So of those, only opens are intercepted, as they are for the view of `/proc` anyway.
    fn interests(&self) -> Interests {
        // A write that starts from a descriptor of a private folder may be meant for a grant, and must not be lost.
        if self.covers_grants {
            return Interests::new().stage(Stage::Rewrite).allowed_only().paths();
        }
        let interests =
            Interests::new().stage(Stage::Rewrite).allowed_only().paths_from_current_folder();
        interests.family(Family::Open).calls([S::connect, S::bind])
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let link_text = matches!(call.syscall(), S::symlink | S::symlinkat)
            .then(|| call.read_path(call.arg(0)));
        let mut paths = call.paths().map(|path| path.read(call)).chain(link_text).flatten();
        if !matches!(call.syscall(), S::connect | S::bind)
            && !paths.any(|path| self.may_change(&path))
        {
            return Ok(Answer::Pass);
        }
        map_paths(call, |path| self.inward(path), |path| self.outward(path)).await
    }
}
