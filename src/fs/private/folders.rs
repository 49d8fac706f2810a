//! Which of the host's folders a private guest has its own of.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

use crate::Policy;
use crate::fs::environment;
use crate::fs::files::Grants;

/// The caches in the home that do not lie in `~/.cache`, each with the variable that moves it.
const OTHER_CACHES: [(&str, &str); 2] = [(".npm", "npm_config_cache"), (".ccache", "")];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Temporary,
    SharedMemory,
    Runtime,
    /// The folder that `XDG_CACHE_HOME` names.
    Caches,
    /// The cache of one tool.
    OtherCache,
}

#[derive(Debug)]
pub(super) struct Folder {
    pub(super) purpose: Purpose,
    /// As the environment spells it.
    pub(super) spelled: PathBuf,
    /// Without links. Its last part may be missing.
    pub(super) real: PathBuf,
}

/// The folders, and what is left for variables to point to.
#[derive(Debug, Default)]
pub(super) struct Folders {
    pub(super) all: Vec<Folder>,
    /// The variables that move a tool's cache, for the caches that the host does not have.
    cache_variables: Vec<(&'static str, &'static str)>,
    /// Whether the host has no place for it. It is not missing if a grant has taken the private folder's place.
    lacks_runtime: bool,
    lacks_caches: bool,
}

fn is_ours(path: &Path) -> bool {
    path.metadata().is_ok_and(|folder| folder.is_dir() && folder.uid() == geteuid().as_raw())
}

/// An explicit grant wins over the private folder at `real`: one that can be written at or above it, or one that names
/// the folder itself.
fn is_granted(real: &Path, grants: &Grants) -> bool {
    grants.writable.iter().any(|granted| real.starts_with(granted))
        || grants.readable.iter().any(|granted| granted == real)
}

/// Whether a private guest with these `grants` has a `/tmp` of its own.
pub(crate) fn has_own_tmp(grants: &Grants) -> bool {
    Path::new("/tmp/.").canonicalize().is_ok_and(|real| !is_granted(&real, grants))
}

/// The symbolic links that `path` leads through, each with its text.
pub(super) fn links_in(path: &Path) -> Vec<(PathBuf, PathBuf)> {
    /// The kernel's `MAXSYMLINKS`.
    const MAX_LINKS: usize = 40;
    let parts = |path: &Path| Vec::from_iter(path.iter().rev().map(OsString::from));
    let (mut links, mut reached) = (Vec::new(), PathBuf::new());
    let mut rest = parts(&std::path::absolute(path).unwrap_or_default());
    while let Some(part) = rest.pop().filter(|_| links.len() < MAX_LINKS) {
        if part == ".." {
            reached.pop();
        } else if let Ok(text) = reached.join(&part).read_link() {
            rest.extend(parts(&text));
            links.push((reached.join(part), text));
        } else if part != "." {
            reached.push(part);
        }
    }
    links
}

impl Folders {
    pub(super) fn of(policy: &Policy, grants: &Grants) -> Self {
        let absolute =
            |value: Option<OsString>| value.map(PathBuf::from).filter(|path| path.is_absolute());
        let variable = |name| absolute(environment::value(policy, name));
        let home = variable("HOME").filter(|home| is_ours(home));
        // To cover the home would take the user's settings away.
        let is_fit = |path: &PathBuf| {
            home.as_ref().is_none_or(|home| !home.starts_with(path)) && path.parent().is_some()
        };
        let can_be_made =
            |path: &PathBuf| path.symlink_metadata().is_err() && path.parent().is_some_and(is_ours);

        let named =
            variable("XDG_RUNTIME_DIR").or_else(|| absolute(std::env::var_os("XDG_RUNTIME_DIR")));
        let usual = PathBuf::from(format!("/run/user/{}", geteuid()));
        let runtime = named.into_iter().chain([usual]).find(|path| is_fit(path) && is_ours(path));
        let caches = variable("XDG_CACHE_HOME").or_else(|| Some(home.as_ref()?.join(".cache")));
        let caches = caches.filter(|path| is_fit(path) && (is_ours(path) || can_be_made(path)));

        let mut folders = Self {
            lacks_runtime: runtime.is_none(),
            lacks_caches: caches.is_none(),
            ..Self::default()
        };
        folders.add(
            Purpose::Temporary,
            Some("/tmp".into()).filter(|path: &PathBuf| path.is_dir()),
            grants,
        );
        folders.add(
            Purpose::SharedMemory,
            Some("/dev/shm".into()).filter(|path: &PathBuf| path.is_dir()),
            grants,
        );
        folders.add(Purpose::Runtime, runtime, grants);
        folders.add(Purpose::Caches, caches, grants);
        for (name, variable) in OTHER_CACHES {
            match home.as_ref().map(|home| home.join(name)).filter(|path| is_ours(path)) {
                None if !variable.is_empty() && environment::value(policy, variable).is_none() => {
                    folders.cache_variables.push((variable, name.trim_start_matches('.')));
                }
                cache => folders.add(Purpose::OtherCache, cache, grants),
            }
        }
        folders
    }

    fn add(&mut self, purpose: Purpose, spelled: Option<PathBuf>, grants: &Grants) {
        let Some(spelled) = spelled else { return };
        let in_real_parent =
            || Some(spelled.parent()?.canonicalize().ok()?.join(spelled.file_name()?));
        let Some(real) = spelled.canonicalize().ok().or_else(in_real_parent) else { return };
        if !is_granted(&real, grants) && self.all.iter().all(|earlier| earlier.real != real) {
            self.all.push(Folder { purpose, spelled, real });
        }
    }

    pub(super) fn find(&self, purpose: Purpose) -> Option<&Folder> {
        self.all.iter().find(|folder| folder.purpose == purpose)
    }

    /// Whether `path` is beneath one of them.
    pub(super) fn contains(&self, path: &Path) -> bool {
        self.all.iter().any(|folder| path.starts_with(&folder.real) && path != folder.real)
    }

    /// Whether the guest has a private folder's contents at `path`, and not a grant's.
    pub(super) fn covers(&self, path: &Path, grants: &Grants) -> bool {
        let is_bound_within = |folder: &Path| {
            grants.readable.iter().any(|grant| path.starts_with(grant) && grant.starts_with(folder))
        };
        self.all.iter().any(|folder| {
            path.starts_with(&folder.real) && path != folder.real && !is_bound_within(&folder.real)
        })
    }

    /// The variables that name the runtime folder and the caches. `place` gives the path to use for a folder, and
    /// makes one for a purpose that has none.
    pub(super) fn variables(
        &self,
        mut place: impl FnMut(Purpose, Option<&Folder>) -> PathBuf,
    ) -> Vec<(OsString, PathBuf)> {
        let mut variables = Vec::new();
        let [runtime, caches] =
            [Purpose::Runtime, Purpose::Caches].map(|purpose| self.find(purpose));
        if runtime.is_some() || self.lacks_runtime {
            variables.push(("XDG_RUNTIME_DIR".into(), place(Purpose::Runtime, runtime)));
        }
        if caches.is_some() || self.lacks_caches {
            let path = place(Purpose::Caches, caches);
            variables.extend(
                self.cache_variables
                    .iter()
                    .map(|(variable, name)| (variable.into(), path.join(name))),
            );
            if caches.is_none_or(|caches| caches.spelled != path) {
                variables.push(("XDG_CACHE_HOME".into(), path));
            }
        }
        variables
    }
}
