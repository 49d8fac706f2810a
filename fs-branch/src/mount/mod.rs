//! Showing a branch as a folder.

mod attributes;
mod discard;
mod fuse;
mod fusermount;
mod import;
mod listing;
mod mapped;
mod overlay;
mod pace;
mod server;
mod service;
mod volume;

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;

use fusermount::HostMount;
pub(crate) use fusermount::unmount as unmount_host;
pub(crate) use import::import;
pub(crate) use overlay::{OVERLAY, clear as clear_overlay};
use rustix::fs::StatVfsMountFlags;
use rustix::process::{getegid, geteuid};
use sbx_namespaces::Namespaces;
use server::{Root, Server, Setup};

use crate::error::{describe, show};
use crate::filesystem::wait_for_later_times;
use crate::quota::Quota;
use crate::{Branch, Error, checksums, disk};

/// In a branch's folder, the path of its mount on the host. It means nothing unless the branch is held.
pub(crate) const MOUNT_POINT: &str = "mount-point";
const SCRATCH: &str = "scratch";
const FLAGS: u32 = (libc::MS_NOSUID | libc::MS_NODEV) as u32;

/// Who sees a mount.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Site<'a> {
    /// The members of these namespaces, of which one must be a mount namespace.
    Private(&'a Namespaces),
    /// All of the caller's processes. It takes `fusermount3`.
    Host,
    /// All users, as the modes of the files allow. It takes root, or `user_allow_other` in `/etc/fuse.conf`.
    HostForAll,
}

/// What a scratch folder is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scratch {
    /// Temporary files.
    Files,
    /// Files that are mapped. They cost their whole length at once, as a write to memory cannot fail.
    SharedMemory,
}

#[derive(Debug)]
pub(crate) enum Mounted {
    Overlay { root: File, search: Option<mapped::Search> },
    Fuse { branch: Served, scratch: Vec<Served>, quota: Arc<Quota>, search: Option<mapped::Search> },
}

#[derive(Debug)]
pub(crate) struct Served {
    server: Server,
    host: Option<HostMount>,
}

impl Drop for Served {
    fn drop(&mut self) {
        if let Some(host) = self.host.as_mut().filter(|_| self.server.has_ended()) {
            host.dismiss();
        }
    }
}

impl Mounted {
    pub(crate) fn server(&self) -> Result<&Server, Error> {
        match self {
            Self::Fuse { branch, .. } => Ok(&branch.server),
            Self::Overlay { .. } => {
                Err(Error::Invalid("a branch under overlayfs must be unmounted for this".into()))
            }
        }
    }
}

impl Branch {
    /// Mounts the branch on the folder `at` with BranchFS, and returns the root of the mount.
    ///
    /// The server's threads get the rights of the calling thread. `at` may be the base itself in a
    /// [private](Site::Private) site.
    pub fn mount(&mut self, site: Site<'_>, at: impl AsRef<Path>) -> Result<File, Error> {
        self.mount_within(site, at, None)
    }

    /// Like [`mount`](Self::mount), with a quota of at most `max_disk` bytes for as long as it lasts.
    pub fn mount_within(
        &mut self,
        site: Site<'_>,
        at: impl AsRef<Path>,
        max_disk: Option<u64>,
    ) -> Result<File, Error> {
        self.require_unmounted()?;
        self.tidy()?;
        let at = at.as_ref();
        let at = &at.canonicalize().map_err(Error::at("mount on", at))?;
        let overlaps = |other: &Path| at.starts_with(other) || other.starts_with(at);
        if !matches!(site, Site::Private(_))
            && (overlaps(self.base()) || overlaps(self.store.path()))
        {
            return Err(Error::Invalid(format!(
                "cannot mount on {}: it overlaps the base or the store",
                show(at)
            )));
        }
        let limit = self.record.max_disk.into_iter().chain(max_disk).min();
        let inherited =
            if limit.is_some() { self.view(self.record.fork)?.metadata_cost() } else { 0 };
        let lent = self.record.chain(self.record.fork).map_err(self.failure("read"))?;
        let quota =
            Arc::new(Quota::new(limit, inherited, lent.iter().map(|layer| layer.id).collect()));
        let base = self.record.open_base().map_err(self.failure("mount"))?;
        disk::remove_all(self.folder(), SCRATCH).map_err(self.failure("tidy"))?;

        // The server checks the layers as they are, and opens one for writing only when it is told to.
        let chain = self.record.chain(self.record.head).map_err(self.failure("read"))?;
        let setup = Setup { chain, quota: quota.clone(), durable: !self.disposable, scratch: None };
        let (mut branch, root) =
            serve(site, at, [&base, self.store.layers()], setup, self.failure("mount"))?;
        let length = self
            .record
            .layers
            .iter()
            .find(|layer| Some(layer.id) == self.record.head && self.record.head_is_open);
        let length = length.and_then(|layer| layer.length).unwrap_or(0);
        let head = self.record.open_head();
        self.save()?;
        branch.server.start_writing(head, length).map_err(self.failure("write"))?;
        if branch.host.is_some() {
            let noted =
                disk::replace(self.folder(), MOUNT_POINT, at.as_os_str().as_encoded_bytes(), false);
            noted.map_err(self.failure("write"))?;
        }
        let list = format!("{}/{}", disk::hex(head), checksums::MAPPED_FILE);
        let search = self.watch_base(&base, (self.store.layers(), &list))?;
        self.mounted = Some(Mounted::Fuse { branch, scratch: Vec::new(), quota, search });
        Ok(root)
    }

    /// Mounts an empty folder on `at` that shares the quota of this branch's BranchFS mount, and goes
    /// with it. Returns its root.
    pub fn mount_scratch(
        &mut self,
        site: Site<'_>,
        at: impl AsRef<Path>,
        purpose: Scratch,
    ) -> Result<File, Error> {
        let layers = disk::ensure_folder(self.folder(), SCRATCH).map_err(self.failure("write"))?;
        let (failure, second_failure) = (self.failure("mount"), self.failure("write"));
        let Some(Mounted::Fuse { scratch, quota, .. }) = &mut self.mounted else {
            return Err(Error::Invalid("a scratch folder needs a BranchFS mount".into()));
        };
        let setup = Setup {
            chain: Vec::new(),
            quota: quota.clone(),
            durable: false,
            scratch: Some(purpose),
        };
        let (mut served, root) =
            serve(site, at.as_ref(), [self.store.layers(), &layers], setup, failure)?;
        served.server.start_writing(scratch.len() as u64, 0).map_err(second_failure)?;
        scratch.push(served);
        Ok(root)
    }

    /// Mounts the branch on its base with the kernel's overlayfs, and returns the root of the mount.
    ///
    /// This is faster than BranchFS, but only for a branch that has no changes yet and no quota.
    /// Nothing may use the mount once it has been unmounted.
    pub fn mount_overlay(&mut self, namespaces: &Namespaces) -> Result<File, Error> {
        self.require_unmounted()?;
        self.tidy()?;
        if self.record.head.is_some()
            || self.record.max_disk.is_some()
            || self.record.stand_in.is_some()
        {
            let problem = format!(
                "overlayfs cannot show branch `{}`, which has changes or a quota, or lies over another mount",
                self.name
            );
            return Err(Error::Unavailable(problem));
        }
        let base = self.record.open_base().map_err(self.failure("mount"))?;
        let root = overlay::mount(namespaces, (self.base(), &base), (&self.place(), self.folder()))
            .map_err(|cause| {
                let _ = clear_overlay(self.folder());
                Error::Unavailable(format!(
                    "cannot mount overlayfs on {}: {}",
                    show(self.base()),
                    describe(&cause)
                ))
            })?;
        let list = format!("{OVERLAY}/{}", checksums::FILE);
        let search = self.watch_base(&base, (self.folder(), &list))?;
        self.mounted = Some(Mounted::Overlay {
            root: root.try_clone().map_err(self.failure("mount"))?,
            search,
        });
        Ok(root)
    }

    /// Sees to it that edits to `base` will show at a commit. `list` is where the checksums of mapped files go.
    fn watch_base(
        &self,
        base: &File,
        list: (&File, &str),
    ) -> Result<Option<mapped::Search>, Error> {
        if self.expects_abort {
            return Ok(None);
        }
        let search =
            mapped::Search::start(list, base, self.base()).map_err(self.failure("mount"))?;
        wait_for_later_times(base, self.record.since).map_err(self.failure("mount"))?;
        Ok(Some(search))
    }

    /// Waits until someone else has ended the BranchFS mount, as [`Store::unmount`](crate::Store::unmount) does.
    pub fn wait_for_unmount(&self) {
        if let Some(Mounted::Fuse { branch, .. }) = &self.mounted {
            branch.server.wait();
        }
    }

    /// Ends the mount, if there is one, and stores its changes. Files that are still open stop working.
    pub fn unmount(&mut self) -> Result<(), Error> {
        match self.mounted.take() {
            None => Ok(()),
            Some(Mounted::Overlay { root, search }) => {
                let has_changes = overlay::has_entries(self.folder()).unwrap_or(true);
                let searched =
                    search.filter(|_| has_changes).map_or(Ok(()), mapped::Search::finish);
                self.take_in(Some(&root))?;
                searched.map_err(Error::at("look for mapped files in", self.base()))
            }
            Some(Mounted::Fuse { branch, scratch, search, .. }) => {
                let length = branch.server.close().map_err(self.failure("write"))?;
                drop((branch, scratch));
                disk::remove_all(self.folder(), MOUNT_POINT).map_err(self.failure("tidy"))?;
                disk::remove_all(self.folder(), SCRATCH).map_err(self.failure("tidy"))?;
                self.record.close_head(length);
                self.save()?;
                let searched = search
                    .filter(|_| self.record.head.is_some())
                    .map_or(Ok(()), mapped::Search::finish);
                searched.map_err(Error::at("look for mapped files in", self.base()))
            }
        }
    }

    fn require_unmounted(&self) -> Result<(), Error> {
        self.mounted.as_ref().map_or(Ok(()), |_| Err(Error::InUse(self.name.clone())))
    }
}

fn serve(
    site: Site<'_>,
    at: &Path,
    folders: [&File; 2],
    setup: Setup,
    failure: impl FnOnce(io::Error) -> Error,
) -> Result<(Served, File), Error> {
    let unavailable = |cause: io::Error| {
        Error::Unavailable(format!("cannot mount BranchFS on {}: {}", show(at), describe(&cause)))
    };
    let no_exec = if setup.scratch.is_none() { no_exec_of(folders[0]) } else { 0 };
    let (device, host) = match site {
        Site::Private(namespaces) => {
            (mount_privately(namespaces, at, no_exec).map_err(unavailable)?, None)
        }
        _ => {
            let (device, host) = HostMount::new(at, matches!(site, Site::HostForAll), no_exec != 0)
                .map_err(unavailable)?;
            (device, Some(host))
        }
    };
    let only_group = matches!(site, Site::Private(namespaces) if !namespaces.maps_every_id())
        .then(|| getegid().as_raw());
    let started = Server::start(device, folders, setup, only_group).and_then(|mut server| {
        let root = match site {
            Site::Private(namespaces) => namespaces.open(at, libc::O_PATH)?,
            _ => rustix::fs::open(
                at,
                rustix::fs::OFlags::PATH | rustix::fs::OFlags::CLOEXEC,
                rustix::fs::Mode::empty(),
            )?
            .into(),
        };
        server.attach(if host.is_some() {
            Root::At(at.into())
        } else {
            Root::Held(root.try_clone()?)
        });
        Ok((Served { server, host }, root))
    });
    started.map_err(failure)
}

/// `MS_NOEXEC` if the mount of `base` has it, for the mount that stands in for that.
fn no_exec_of(base: &File) -> u32 {
    let has = rustix::fs::fstatvfs(base)
        .is_ok_and(|mount| mount.f_flag.contains(StatVfsMountFlags::NOEXEC));
    if has { libc::MS_NOEXEC as u32 } else { 0 }
}

fn mount_privately(namespaces: &Namespaces, at: &Path, flags: u32) -> io::Result<File> {
    // The kernel wants the device opened in the user namespace that mounts it.
    let device = namespaces
        .open("/dev/fuse".as_ref(), libc::O_RDWR)
        .map_err(crate::error::about("/dev/fuse"))?;
    let (fd, uid, gid) = (device.as_raw_fd(), geteuid().as_raw(), getegid().as_raw());
    let options =
        format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},default_permissions");
    namespaces
        .mount("fuse.branchfs", at, FLAGS | flags | libc::MS_NOATIME as u32, &options)
        .map(|()| device)
}
