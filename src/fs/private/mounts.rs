//! The kernel's route: the guest's file tree, made of mounts.
//!
//! The guest keeps the host's tree, so Landlock refuses what it refuses on the other route. All of it becomes
//! read-only, which guards the metadata that Landlock does not. The writable grants are then mounted back, and the
//! private folders are laid over the host's.

use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use sbx_core::{Access, Grant};
use sbx_namespaces::{Made, Mount, Namespaces, Plan, Planned, Use};
use sbx_plugin::KERNEL_INTERNALS;

use super::descriptors::{Reopened, Streams};
use super::folders::{Folder, Folders, Purpose, links_in};
use super::{Private, proc};
use crate::fs::files::Files;
use crate::{Error, Policy};

const TERMINALS: &str = "/dev/pts";

/// What is to be at some path.
enum Content {
    Mount { mount: Planned, is_folder: bool },
    Folder(u32),
    Link(PathBuf),
}

/// The plan, and what is to be placed once all that is copied from the host's tree has been.
struct Tree<'a> {
    plan: Plan,
    folders: &'a Folders,
    places: Vec<(PathBuf, Content)>,
    /// A place that becomes read-only once those beneath it are there.
    to_seal: Option<PathBuf>,
}

/// Makes the guest's file tree in `namespaces`, with `proc` as its `/proc`, and grants what is new in it.
pub(crate) fn furnish(
    namespaces: &Namespaces,
    proc: Mount,
    policy: &Policy,
    files: &mut Files,
    access: &mut Access,
    streams: &mut Streams,
) -> Result<Private, Error> {
    let folders = Folders::of(policy, &files.grants);
    let mut tree =
        Tree { plan: Plan::default(), folders: &folders, places: Vec::new(), to_seal: None };
    let mut private = Private::default();
    let own = tree.add_private_folders(policy, files)?;
    tree.add_grants(files);
    tree.add_ways(policy, files);
    tree.add_variables(files, &mut private);
    tree.make_read_only(files);
    let reopened = Reopened::plan(&mut tree.plan, policy, files, streams);
    let terminals = tree.add_terminals(policy, files);
    tree.mask_kernel_internals(files);
    private.planted = tree
        .places
        .iter()
        .map(|(path, _)| path.clone())
        .filter(|path| folders.contains(path))
        .collect();
    let mut plan = tree.place_all();
    let tables = ["shm", "msg", "sem"].map(|name| Path::new("/proc/sysvipc").join(name));
    let proc = proc::mount(&mut plan, proc, proc::is_writable(&files.grants))
        .map_err(Error::path("list", "/proc"))?;
    let tables = Vec::from_iter(
        tables.iter().filter(|path| path.exists()).map(|path| plan.open(path, libc::O_RDONLY)),
    );
    // Java looks for `::1` in /proc/net before it uses IPv6.
    plan.raise_loopback();
    let root = plan.open("/".as_ref(), libc::O_PATH);

    let made = carry_out(namespaces, plan)?;
    let take = |planned| made.take(planned).map_err(Error::system("keep a mount"));
    access.grant(take(proc)?, &[Grant::Read, Grant::Write]);
    for terminal in terminals {
        access.grant(take(terminal)?, &[Grant::Read, Grant::Write]);
    }
    for (path, mount) in own {
        let top = take(mount)?;
        access.grant(top.try_clone().map_err(Error::path("grant", &path))?, &[Grant::Full]);
        private.mounted.push((path, top));
    }
    private.root = Some(take(root)?);
    private.ipc_tables = tables.into_iter().map(take).collect::<Result<_, _>>()?;
    private.exposes_metadata = reopened.leaves_exposed;
    reopened.replace(&made, streams).map_err(Error::system("set up the standard streams"))?;
    Ok(private)
}

/// Covers each of `files` with a read-only one that has the given content, and grants that.
pub(crate) fn lay_files(
    namespaces: &Namespaces,
    files: Vec<(PathBuf, Vec<u8>)>,
    access: &mut Access,
) -> Result<(), Error> {
    if files.is_empty() {
        return Ok(());
    }
    // Only a mount that is in the tree can be copied. This one takes the place of a mask, and is as closed as that.
    let (mut plan, holder) = (Plan::default(), Path::new(proc::INIT));
    let folder = plan.new_folder(0, None);
    plan.attach(folder, holder);
    let lay = |(number, (path, content)): (usize, (PathBuf, Vec<u8>))| {
        let source = holder.join(number.to_string());
        plan.make_file(&source, 0o444, content);
        let file = plan.copy(&source, Use::Read);
        plan.attach(file, &path);
        file
    };
    let laid = Vec::from_iter(files.into_iter().enumerate().map(lay));
    plan.seal(holder, false);
    let made = carry_out(namespaces, plan)?;
    for file in laid {
        access.grant(made.take(file).map_err(Error::system("keep a mount"))?, &[Grant::Read]);
    }
    Ok(())
}

fn carry_out(namespaces: &Namespaces, plan: Plan) -> Result<Made, Error> {
    namespaces.carry_out(plan).map_err(|(path, cause)| {
        let advice =
            format!("{} (--no-private goes without mounts)", crate::error::describe(&cause));
        Error::path("set up the private mounts at", path)(io::Error::other(advice))
    })
}

fn is_beneath(path: &Path, roots: &[PathBuf]) -> bool {
    roots.iter().any(|root| path.starts_with(root))
}

impl Tree<'_> {
    fn bind(&mut self, source: &Path, target: &Path, allowed: Use) -> Planned {
        // A folder that only the guest has cannot be looked at from here.
        let is_folder = source.metadata().map_or(true, |file| file.is_dir());
        let mount = self.plan.copy(source, allowed);
        self.places.push((target.into(), Content::Mount { mount, is_folder }));
        mount
    }

    /// Returns the mounts by their paths.
    fn add_private_folders(
        &mut self,
        policy: &Policy,
        files: &mut Files,
    ) -> Result<Vec<(PathBuf, Planned)>, Error> {
        let size = policy.max_memory.into_iter().chain(policy.max_disk).min();
        let mut own = Vec::new();
        for Folder { purpose, real, .. } in &self.folders.all {
            let (mode, scratch) = match purpose {
                Purpose::Temporary => (0o1777, files.scratch.first()),
                Purpose::SharedMemory => (0o1777, files.scratch.get(1)),
                _ => (0o700, None),
            };
            // Under a quota, the working folder has made these two.
            if let Some(source) = scratch.map(|scratch| scratch.real_path()).transpose()? {
                files.grants.writable.retain(|path| *path != source);
                own.push((real.clone(), self.bind(&source, real, Use::Any)));
                continue;
            }
            // A mount needs a folder to cover. Any program that keeps a cache would make this one.
            match std::fs::DirBuilder::new().mode(mode).create(real) {
                Err(_) if !real.is_dir() => continue,
                _ => {}
            }
            let mount = self.plan.new_folder(mode, size);
            self.places.push((real.clone(), Content::Mount { mount, is_folder: true }));
            own.push((real.clone(), mount));
        }
        Ok(own)
    }

    /// Binds the grants that can be written, and those that a private folder would cover.
    fn add_grants(&mut self, files: &Files) {
        let mut writable = files.grants.writable.clone();
        // Programs touch it, and only its owner can do more to it.
        let null = Path::new("/dev/null");
        let is_harmless = null.symlink_metadata().is_ok_and(|file| {
            file.file_type().is_char_device() && file.uid() != nix::unistd::geteuid().as_raw()
        });
        writable.extend(is_harmless.then(|| null.into()));
        writable.retain(|path| path.is_absolute());
        writable.sort();
        writable.dedup_by(|inner, outer| inner.starts_with(outer));
        for path in writable.iter().filter(|path| path.parent().is_some()) {
            self.bind(path, path, Use::Any);
        }
        // The rule on the private folder covers these files, so the mount is what keeps them read-only.
        for path in &files.grants.readable {
            if self.folders.contains(path) && !is_beneath(path, &writable) {
                self.bind(path, path, Use::ReadFiles);
            }
        }
    }

    /// Puts back what a private folder has covered of the ways to the grants and to the folder that the guest starts in.
    fn add_ways(&mut self, policy: &Policy, files: &Files) {
        let start = policy.cwd.as_deref().unwrap_or(".".as_ref());
        let named = policy.fs_readable.iter().chain(&policy.fs_writable).map(AsRef::as_ref);
        let links = named.chain(policy.workdir.as_deref()).chain([start]).flat_map(links_in);
        let covered = links.filter(|(link, _)| self.folders.covers(link, &files.grants));
        self.places.extend(covered.map(|(link, text)| (link, Content::Link(text))));
        // It has no grant. If it could be written, the program's output would be thrown away without a word.
        if let Some(start) =
            start.canonicalize().ok().filter(|start| self.folders.covers(start, &files.grants))
        {
            let mount = self.plan.new_folder(0o755, None);
            self.places.push((start.clone(), Content::Mount { mount, is_folder: true }));
            self.to_seal = Some(start);
        }
    }

    fn add_variables(&mut self, files: &mut Files, private: &mut Private) {
        if let Some(folder) = self.folders.find(Purpose::Temporary) {
            files.temporary = Some(folder.spelled.clone());
        }
        let temporary = files.temporary.clone().unwrap_or_default();
        let real = temporary.canonicalize().unwrap_or(temporary.clone());
        private.unsaved.push(temporary.clone());
        private
            .unsaved
            .extend(self.folders.find(Purpose::SharedMemory).map(|folder| folder.real.clone()));
        private.variables = self.folders.variables(|purpose, folder| {
            let name = if purpose == Purpose::Runtime { ".runtime" } else { ".cache" };
            self.places.extend(folder.is_none().then(|| (real.join(name), Content::Folder(0o700))));
            let path = folder.map_or(temporary.join(name), |folder| folder.spelled.clone());
            private.unsaved.extend((purpose == Purpose::Runtime).then(|| path.clone()));
            path
        });
    }

    fn make_read_only(&mut self, files: &Files) {
        if is_beneath("/".as_ref(), &files.grants.writable) {
            return;
        }
        self.plan.seal("/".as_ref(), true);
        // The guest gets a copy of this mount. The supervisor goes on using the original, which that copy covers.
        if let Some(mirror) = files.mirror.as_ref().filter(|mirror| mirror.shown == mirror.real) {
            self.plan.unseal(&mirror.shown);
        }
    }

    /// Returns what is to be granted.
    fn add_terminals(&mut self, policy: &Policy, files: &Files) -> Vec<Planned> {
        let (folder, maker) = (Path::new(TERMINALS), Path::new("/dev/ptmx"));
        let is_wanted = policy.base && !is_beneath(folder, &files.grants.writable);
        let Some(hosts) =
            folder.symlink_metadata().ok().filter(|hosts| is_wanted && hosts.is_dir())
        else {
            return Vec::new();
        };
        let mut mounts = vec![self.plan.new_terminals()];
        self.plan.attach(mounts[0], folder);
        // The usual device finds the folder beside it. One that is bound from the host's folder stays with that.
        if maker.symlink_metadata().is_ok_and(|maker| maker.dev() == hosts.dev()) {
            mounts.push(self.plan.copy(&folder.join("ptmx"), Use::Any));
            self.plan.attach(mounts[1], maker);
        }
        mounts
    }

    fn mask_kernel_internals(&mut self, files: &Files) {
        for internal in KERNEL_INTERNALS.map(Path::new) {
            let is_covered = files
                .grants
                .readable
                .iter()
                .any(|root| internal.starts_with(root) && internal != root);
            if is_covered && internal.is_dir() {
                let mount = self.plan.new_mask(true);
                self.places.push((internal.into(), Content::Mount { mount, is_folder: true }));
            }
        }
    }

    /// Outer places come first. The folders that lead to a place are made where a private folder has covered them.
    fn place_all(mut self) -> Plan {
        self.places.sort_by(|(one, _), (other, _)| one.cmp(other));
        for (path, content) in self.places {
            let missing = path.ancestors().skip(1).take_while(|outer| self.folders.contains(outer));
            for outer in Vec::from_iter(missing).into_iter().rev() {
                self.plan.make_folder(outer, 0o755);
            }
            match content {
                Content::Folder(mode) => self.plan.make_folder(&path, mode),
                Content::Link(text) => self.plan.make_link(&path, &text),
                Content::Mount { mount, is_folder } => {
                    match (self.folders.contains(&path), is_folder) {
                        (true, true) => self.plan.make_folder(&path, 0o755),
                        (true, false) => self.plan.make_file(&path, 0o644, Vec::new()),
                        (false, _) => {}
                    }
                    self.plan.attach(mount, &path);
                }
            }
        }
        self.to_seal.iter().for_each(|path| self.plan.seal(path, false));
        self.plan
    }
}
