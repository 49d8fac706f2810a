//! Landlock's rules for the policy's own grants, and the private folders.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use sbx_core::{Access, Grant};
use sbx_plugin::{Hidden, Mirror};

use super::base::link_to;
use super::private::{self, Private, PrivateRoute};
use super::root::Root;
use super::scratch::Scratch;
use super::workdir::Workdir;
use crate::{Error, Policy};

const SHARED_MEMORY: &str = "/dev/shm";

/// What has been granted, as paths without links.
#[derive(Debug, Clone, Default)]
pub(crate) struct Grants {
    /// The policy's grants, of either kind, other than those in /proc.
    pub(crate) readable: Vec<PathBuf>,
    /// What may be written, the private folders included.
    pub(crate) writable: Vec<PathBuf>,
    /// Parts of the view of /proc, relative to it, each with whether it may be written.
    pub(crate) proc: Vec<(PathBuf, bool)>,
    /// What was found to hide in them.
    pub(crate) hidden: Vec<PathBuf>,
    /// Where the working folder shows masks, relative to it.
    pub(crate) masked: Vec<PathBuf>,
}

pub(crate) struct Files {
    pub(crate) grants: Grants,
    /// The private folders: `TMPDIR`, and then that for shared memory if there is one.
    pub(crate) scratch: Vec<Scratch>,
    /// The guest's path for `TMPDIR`.
    pub(crate) temporary: Option<PathBuf>,
    pub(crate) mirror: Option<Mirror>,
    pub(crate) root: Option<Root>,
    /// `None` unless the policy is `private`.
    pub(crate) route: Option<PrivateRoute>,
    pub(crate) private: Private,
    /// What is hidden by no mount.
    pub(crate) hidden: Hidden,
}

impl Files {
    pub(crate) fn has_private_mounts(&self) -> bool {
        self.route == Some(PrivateRoute::Kernel)
    }

    /// What plug-ins get to know of them.
    pub(crate) fn for_plugins(&self) -> Result<sbx_plugin::Files, Error> {
        let copy = |file: &File| file.try_clone().map_err(Error::system("duplicate a descriptor"));
        let mut files = sbx_plugin::Files::default();
        Grants { readable: files.readable, writable: files.writable, proc: files.proc, .. } =
            self.grants.clone();
        let (private, is_private) = (&self.private, self.has_private_mounts());
        (files.is_private, files.exposes_metadata) = (is_private, private.exposes_metadata);
        files.writable.extend(private.mounted.iter().map(|(path, _)| path.clone()));
        files.writable.extend(is_private.then(|| "/dev/pts".into()));
        files.ipc_tables = private.ipc_tables.iter().map(copy).collect::<Result<_, _>>()?;
        files.shared_memory =
            self.scratch.get(1).filter(|_| !is_private).map(|folder| folder.path().into());
        let layer = self.root.as_ref().and_then(|root| root.layer.as_ref());
        files.private_folders = self
            .scratch
            .iter()
            .map(Scratch::handle)
            .chain(layer.map(copy))
            .chain(private.mounted.iter().map(|(_, top)| copy(top)))
            .collect::<Result<_, _>>()?;
        files.hidden = self.hidden.clone();
        files.root = self.root.as_ref().map(|root| root.folder.clone());
        if let Some(Mirror { root, shown, real, exposed, .. }) = &self.mirror {
            files.mirror =
                Some(Mirror::new(copy(root)?, shown.clone(), real.clone(), exposed.clone()));
        }
        Ok(files)
    }
}

fn real_path(file: &File) -> std::io::Result<PathBuf> {
    link_to(file.as_raw_fd()).read_link()
}

/// The part of the view of /proc that a grant on `real` stands for.
fn proc_part(real: &Path) -> Option<PathBuf> {
    let part = real.strip_prefix("/proc").ok()?;
    let Ok(own) = part.strip_prefix(std::process::id().to_string()) else {
        return Some(part.into());
    };
    Some(if own.starts_with("task") { "self/task".into() } else { Path::new("self").join(own) })
}

impl Grants {
    fn covers(&self, real: &Path, grant: Grant) -> bool {
        let is_beneath = |roots: &[PathBuf]| roots.iter().any(|root| real.starts_with(root));
        match proc_part(real) {
            Some(part) => self.proc.iter().any(|(own, writable)| {
                part.starts_with(own) && (*writable || grant == Grant::Read)
            }),
            None => {
                is_beneath(&self.writable) || grant == Grant::Read && is_beneath(&self.readable)
            }
        }
    }
}

/// Adds the policy's grants and the private folders to `access`. None may reach beyond `ceiling`.
pub(crate) fn arrange(
    policy: &Policy,
    access: &mut Access,
    ceiling: Option<&Grants>,
    mut workdir: Option<&mut Workdir>,
    route: Option<PrivateRoute>,
) -> Result<Files, Error> {
    let mut grants = Grants::default();
    let own_proc = policy.private.then(|| PathBuf::from("/proc"));
    let readable = policy
        .fs_readable
        .iter()
        .chain(&own_proc)
        .map(|path| (path, Grant::Read, "grant read access to"));
    for (path, grant, action) in readable
        .chain(policy.fs_writable.iter().map(|path| (path, Grant::Full, "grant write access to")))
    {
        let opened = Access::open(path).and_then(|file| Ok((real_path(&file)?, file)));
        let (real, file) = opened.map_err(Error::path(action, path))?;
        // By the file that was opened, because the parent's guest may be changing links meanwhile.
        if ceiling.is_some_and(|ceiling| !ceiling.covers(&real, grant)) {
            return Err(Error::path(action, path)(std::io::Error::other(
                "the parent sandbox does not have it",
            )));
        }
        if let Some(workdir) = &workdir
            && workdir.replaces(&real).map_err(Error::path(action, path))?
        {
            continue;
        }
        if let Some(part) = proc_part(&real) {
            // The guest's own rules leave /proc out, so that only the view leads there.
            grants.proc.push((part, grant == Grant::Full));
            access.grant_to_handlers(
                Access::open("/proc").map_err(Error::path(action, path))?,
                &[grant],
            );
            continue;
        }
        // A pipe, as behind /dev/stdin, needs no rule and can have none.
        if real.is_absolute() {
            access.grant(file, &[grant]);
        }
        grants
            .proc
            .extend((real == Path::new("/")).then(|| (PathBuf::new(), grant == Grant::Full)));
        grants.writable.extend((grant == Grant::Full).then(|| real.clone()));
        grants.readable.push(real);
    }

    let mirror = workdir.as_ref().map(|workdir| workdir.grant(access, &mut grants)).transpose()?;
    let mut scratch = Vec::new();
    let is_mounted = route == Some(PrivateRoute::Kernel)
        && private::has_own_tmp(&grants)
        && !workdir.as_ref().is_some_and(|workdir| workdir.has_quota());
    if (policy.base || policy.private) && !is_mounted {
        scratch.push(match &workdir {
            Some(workdir) => workdir.temporary_folder()?,
            None => Scratch::create(&std::env::temp_dir())?,
        });
        // A host without the folder has no POSIX shared memory outside the sandbox either.
        let is_shared =
            grants.writable.iter().any(|root| Path::new(SHARED_MEMORY).starts_with(root));
        scratch
            .extend((!is_shared).then(|| Scratch::create(SHARED_MEMORY.as_ref()).ok()).flatten());
    }
    workdir.iter_mut().try_for_each(|workdir| workdir.charge(&mut scratch))?;
    for folder in &scratch {
        grants.writable.push(folder.real_path()?);
        access.grant(folder.handle()?, &[Grant::Full]);
    }
    let temporary = scratch.first().map(|folder| folder.path().into());
    let (private, hidden) = (Private::default(), Hidden::default());
    Ok(Files { grants, scratch, temporary, mirror, root: None, route, private, hidden })
}
