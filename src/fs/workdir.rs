//! Mounting a copy-on-write working folder for one run.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use sbx_core::text::show;
use sbx_core::{Access, Grant};
use sbx_fs_branch::{self as branch, Branch, Options, Site, Store};
use sbx_namespaces::Namespaces;
use sbx_plugin::Mirror;

use super::Parent;
use super::files::Grants;
use super::scratch::{Scratch, unique_name};
pub(crate) use super::settle::{OnProgress, Snapshot};
use super::view::{self, View};
use crate::{Disposal, Error, FsIsolation, Policy};

/// A sandbox's working folder, as one nested in it needs it.
pub(crate) struct Mounted {
    pub(crate) base: PathBuf,
    root: File,
    isolation: FsIsolation,
}

/// A mounted branch. Dropping it discards the changes, unless they go straight into a stored branch.
pub(crate) struct Workdir {
    pub(crate) branch: Branch,
    /// The stored branch, if the run has a child of it so that its changes can be discarded.
    pub(crate) parent: Option<Branch>,
    pub(crate) store: Store,
    /// Whether it lies over the mount of a parent sandbox, and so cannot outlast the run.
    pub(crate) is_nested: bool,
    pub(crate) isolation: FsIsolation,
    notices: Vec<String>,
    pub(crate) on_progress: Option<OnProgress>,
    view: View,
    root: File,
    /// Where the guest has the mount.
    pub(crate) path: PathBuf,
    has_quota: bool,
    /// It holds mount points, so it must be dropped after the branch.
    pub(crate) holder: Option<Scratch>,
}

impl Workdir {
    /// Mounts what the policy asks for, and makes `cwd` the guest's path for where it starts.
    pub(crate) fn open(
        policy: &mut Policy,
        outer: Option<&Parent<'_>>,
        on_progress: Option<OnProgress>,
        is_restored: bool,
    ) -> Result<Option<Self>, Error> {
        if !policy.is_copy_on_write() {
            policy.use_real_workdir();
            return Ok(None);
        }
        let store = Store::open(Store::default_path()?)?;
        // Declared first, so that it outlives the mounts in it.
        let mut holder = None;
        let (mut branch, parent) = match outer {
            Some(outer) => (hold_within(&store, policy, outer)?, None),
            None => hold(&store, policy, is_restored)?,
        };
        if [true, false].map(|succeeded| policy.disposal(succeeded)) == [Disposal::Abort; 2] {
            branch.expect_abort();
        }
        let has_quota = policy.max_disk.or(branch.info().max_disk).is_some();
        let base = branch.base().to_owned();
        policy.anchor_denials(Some(&base));
        let mut notices = store.notices().to_vec();

        let (view, root, path, isolation) = match mount_privately(&mut branch, policy, has_quota) {
            Ok((namespaces, root, isolation)) => {
                namespaces.hide(store.path()).map_err(Error::path("hide", store.path()))?;
                (View(Some(namespaces.into())), root, base.clone(), isolation)
            }
            Err(branch::Error::Unavailable(first))
                if policy.fs_isolation != FsIsolation::Overlayfs && outer.is_none() =>
            {
                let path = mount_point(
                    &mut holder,
                    &base,
                    Path::new("work").join(base.file_name().unwrap_or_default()),
                )?;
                let root =
                    branch.mount_within(Site::Host, &path, policy.max_disk).map_err(|second| {
                        branch::Error::Unavailable(format!("{first}\nand elsewhere: {second}"))
                    })?;
                notices.push(format!(
                    "{first}; so the program has {} at {}",
                    show(&base),
                    show(&path)
                ));
                (View(None), root, path, FsIsolation::Branchfs)
            }
            Err(error) => return Err(error.into()),
        };
        policy.cwd = Some(match policy.cwd.take() {
            Some(cwd) => {
                let real = cwd
                    .canonicalize()
                    .or_else(|_| std::path::absolute(&cwd))
                    .map_err(Error::path("start in", &cwd))?;
                real.strip_prefix(&base).map_or(real.clone(), |inner| path.join(inner))
            }
            None => path.clone(),
        });
        Ok(Some(Self {
            branch,
            parent,
            store,
            is_nested: outer.is_some_and(|outer| outer.mount.is_some()),
            isolation,
            notices,
            on_progress,
            view,
            root,
            path,
            has_quota,
            holder,
        }))
    }

    pub(crate) fn lend(&self) -> Result<Arc<Mounted>, Error> {
        let root = self.root.try_clone().map_err(Error::system("duplicate a descriptor"))?;
        Ok(Arc::new(Mounted { base: self.base().into(), root, isolation: self.isolation }))
    }

    pub(crate) fn notices(&self) -> Vec<String> {
        self.notices.clone()
    }

    pub(crate) fn view(&self) -> View {
        self.view.clone()
    }

    /// A disposable branch called `name`, with the files as they are now.
    pub(crate) fn snapshot(&mut self, name: &str) -> io::Result<Branch> {
        let problem = match self.isolation {
            FsIsolation::Overlayfs => {
                "overlayfs has no snapshots; run with --fs-isolation branchfs"
            }
            _ if self.path != self.base() => "its working folder is mounted at a temporary path",
            _ => {
                return self
                    .branch
                    .duplicate(name, Options::new().disposable(true))
                    .map_err(io::Error::other);
            }
        };
        Err(io::Error::other(problem))
    }

    fn base(&self) -> &Path {
        self.branch.base()
    }

    /// Whether the mount takes the place of a grant on `real`. A rule there would be tied to the real file.
    pub(crate) fn replaces(&self, real: &Path) -> io::Result<bool> {
        match real.starts_with(self.store.path()) {
            true => Err(io::Error::other("it is in the branch store, which no program may reach")),
            false => Ok(real.starts_with(self.base())),
        }
    }

    /// Adds the mount to `access`, and to the `grants` that the policy has made.
    pub(crate) fn grant(&self, access: &mut Access, grants: &mut Grants) -> Result<Mirror, Error> {
        let (paths, roots) = match self.view.0 {
            // The store is hidden, but a folder above it could be renamed and another put there.
            Some(_) => (vec![self.store.path()], &grants.writable),
            None => (vec![self.store.path(), self.base()], &grants.readable),
        };
        let is_covered = |path: &&Path| roots.iter().any(|root| path.starts_with(root));
        let hidden = paths.into_iter().filter(is_covered).map(Into::into).collect();
        grants.readable.push(self.path.clone());
        grants.writable.push(self.path.clone());
        let root = || self.root.try_clone().map_err(Error::path("grant", &self.path));
        access.grant(root()?, &[Grant::Full]);
        Ok(Mirror::new(root()?, self.path.clone(), self.base().into(), hidden))
    }

    /// The guest's `TMPDIR`.
    pub(crate) fn temporary_folder(&self) -> Result<Scratch, Error> {
        scratch_outside(self.base())
    }

    /// Under a quota, replaces `TMPDIR` and the folder for shared memory by ones that count against it.
    pub(crate) fn charge(&mut self, folders: &mut [Scratch]) -> Result<(), Error> {
        let purposes = [("tmp", branch::Scratch::Files), ("shm", branch::Scratch::SharedMemory)];
        for (folder, (name, purpose)) in folders.iter_mut().zip(purposes).filter(|_| self.has_quota)
        {
            let path = mount_point(&mut self.holder, self.branch.base(), name.into())?;
            let site = self.view.0.as_deref().map_or(Site::Host, Site::Private);
            let root = self.branch.mount_scratch(site, &path, purpose)?;
            folder.replace_by(path, root);
        }
        Ok(())
    }
}

/// The branch for a sandbox that is nested in `outer`.
fn hold_within(store: &Store, policy: &Policy, outer: &Parent<'_>) -> Result<Branch, Error> {
    let wanted = policy.workdir.clone().unwrap_or_default();
    let refuse =
        |problem: &str| Err(Error::path("make a branch of", &wanted)(io::Error::other(problem)));
    if outer.policy.is_copy_on_write() {
        let is_wanted =
            |mount: &Arc<Mounted>| wanted.canonicalize().is_ok_and(|real| real == mount.base);
        let Some(mount) = outer.mount.clone().filter(is_wanted) else {
            return refuse("it is not the working folder of the parent sandbox");
        };
        // A commit moves files aside, and overlayfs then copies them or refuses.
        if mount.isolation == FsIsolation::Overlayfs
            && [true, false].map(|succeeded| policy.disposal(succeeded)).contains(&Disposal::Commit)
        {
            return refuse(
                "overlayfs takes no commit; give the parent sandbox fs_isolation = \"branchfs\", or set dry_run",
            );
        }
        let root = mount.root.try_clone().map_err(Error::system("duplicate a descriptor"))?;
        return Ok(store.create_over(
            &unique_name("run"),
            &mount.base,
            root,
            Options::new().max_disk(policy.max_disk),
        )?);
    }
    let (branch, _) = hold(store, policy, false)?;
    let may_write = |path: &Path| outer.grants.writable.iter().any(|root| path.starts_with(root));
    match (may_write(branch.base()), may_write(store.path())) {
        (false, _) => refuse("the parent sandbox may not write there"),
        (_, true) => refuse("the parent sandbox could tamper with the branch store"),
        _ => Ok(branch),
    }
}

/// The branch to run in, and the stored one behind it if that is another.
fn hold(
    store: &Store,
    policy: &Policy,
    is_restored: bool,
) -> Result<(Branch, Option<Branch>), branch::Error> {
    let name = unique_name("run");
    let options = Options::new().disposable(true);
    let Some(stored) = &policy.branch else {
        let base = policy.workdir.clone().unwrap_or_default();
        return Ok((store.create(&name, base, options.max_disk(policy.max_disk))?, None));
    };
    if is_restored {
        return Ok((hold_briefly(store, stored)?.duplicate(&name, options)?, None));
    }
    let mut stored = store.branch(stored)?;
    if [true, false].map(|succeeded| policy.disposal(succeeded)).contains(&Disposal::Abort) {
        return Ok((stored.fork(&name, options)?, Some(stored)));
    }
    Ok((stored, None))
}

fn mount_privately(
    branch: &mut Branch,
    policy: &Policy,
    has_quota: bool,
) -> Result<(Namespaces, File, FsIsolation), branch::Error> {
    let namespaces = view::unshare(policy, true).map_err(branch::Error::Unavailable)?;
    let is_forced = policy.fs_isolation == FsIsolation::Overlayfs;
    let mut first = String::new();
    if is_forced
        || policy.fs_isolation == FsIsolation::Auto && !has_quota && policy.branch.is_none()
    {
        match branch.mount_overlay(&namespaces) {
            Err(branch::Error::Unavailable(problem)) if !is_forced => first = problem + "; ",
            mounted => return mounted.map(|root| (namespaces, root, FsIsolation::Overlayfs)),
        }
    }
    let base = branch.base().to_owned();
    match branch.mount_within(Site::Private(&namespaces), base, policy.max_disk) {
        Err(branch::Error::Unavailable(problem)) => {
            Err(branch::Error::Unavailable(first + &problem))
        }
        mounted => mounted.map(|root| (namespaces, root, FsIsolation::Branchfs)),
    }
}

/// One within the base would be part of the branch.
fn scratch_outside(base: &Path) -> Result<Scratch, Error> {
    let parents = [std::env::temp_dir(), "/tmp".into(), "/var/tmp".into()];
    let mut outside = parents
        .iter()
        .filter_map(|path| path.canonicalize().ok())
        .filter(|path| !path.starts_with(base));
    let none = || {
        Error::path("make a private folder outside", base)(io::Error::other(
            "set TMPDIR to a folder there",
        ))
    };
    Scratch::create(&outside.next().ok_or_else(none)?)
}

fn mount_point(holder: &mut Option<Scratch>, base: &Path, name: PathBuf) -> Result<PathBuf, Error> {
    let folder = holder.take().map_or_else(|| scratch_outside(base), Ok)?;
    let path = holder.insert(folder).path().join(name);
    std::fs::create_dir_all(&path).map_err(Error::path("make", &path)).map(|()| path)
}

/// Holds the branch `name`, which other restores may be copying at this moment.
fn hold_briefly(store: &Store, name: &str) -> Result<Branch, branch::Error> {
    for _ in 0..500 {
        match store.branch(name) {
            Err(branch::Error::InUse(_)) => {
                std::thread::sleep(std::time::Duration::from_millis(10))
            }
            held => return held,
        }
    }
    store.branch(name)
}
