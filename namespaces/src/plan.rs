//! Many changes to a file tree, made by one helper process.
//!
//! A helper costs more than most mounts do. So a launch writes down all that it wants first, and has it done at once.

use std::cell::Cell;
use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use rustix::mount::{self, MountAttrFlags, MoveMountFlags, OpenTreeFlags};

use crate::mounts::{self, Use};
use crate::{Mount, Namespaces, sys};

/// A mount that an earlier step of a [`Plan`] makes, or a file that it opens.
#[derive(Debug, Clone, Copy)]
#[doc(hidden)]
pub struct Planned(usize);

#[derive(Debug)]
enum Action {
    Given,
    Open(OFlags),
    Copy(Use),
    Create(&'static CStr, Vec<(&'static CStr, CString)>, MountAttrFlags),
    MakeFolder(u32),
    MakeFile(u32, Vec<u8>),
    MakeLink(CString),
    Attach(Planned),
    Seal { is_recursive: bool },
    Unseal,
    RaiseLoopback,
}

struct Step {
    action: Action,
    path: CString,
    /// The mount that it has made, or the file that it has opened.
    made: Cell<Option<OwnedFd>>,
}

/// Steps to be taken in order. All paths are absolute, and a step fails if its path leads through a link.
#[derive(Default)]
#[doc(hidden)]
pub struct Plan {
    steps: Vec<Step>,
}

/// The mounts of a plan that has been carried out.
#[doc(hidden)]
pub struct Made(Plan);

impl Plan {
    fn add(&mut self, action: Action, path: &Path) -> Planned {
        self.steps.push(Step { action, path: c_path(path), made: Cell::new(None) });
        Planned(self.steps.len() - 1)
    }

    /// Takes a mount that has been made already.
    pub fn given(&mut self, mount: Mount) -> Planned {
        let planned = self.add(Action::Given, "".as_ref());
        self.steps[planned.0].made.set(Some(mount.into()));
        planned
    }

    /// Opens `path` with the `flags` of open(2).
    pub fn open(&mut self, path: &Path, flags: i32) -> Planned {
        self.add(Action::Open(OFlags::from_bits_retain(flags as u32)), path)
    }

    /// A copy of the mounts at and beneath `path`, as they are at this step.
    pub fn copy(&mut self, path: &Path, allowed: Use) -> Planned {
        self.add(Action::Copy(allowed), path)
    }

    /// An empty folder in memory, with `mode`, that holds at most `size` bytes. Without a size, that is half of the
    /// host's memory.
    pub fn new_folder(&mut self, mode: u32, size: Option<u64>) -> Planned {
        let text = |text: String| CString::new(text).unwrap_or_default();
        let mut options = vec![(c"mode", text(format!("{mode:o}")))];
        if let Some(size) = size.map(|size| size.max(1 << 20)) {
            // An inode takes about 1 KiB that `size` does not count.
            options.extend(
                [(c"size", size), (c"nr_inodes", size >> 10)]
                    .map(|(key, value)| (key, text(value.to_string()))),
            );
        }
        let flags = MountAttrFlags::MOUNT_ATTR_NOSUID | MountAttrFlags::MOUNT_ATTR_NODEV;
        self.add(Action::Create(c"tmpfs", options, flags), "tmpfs".as_ref())
    }

    /// A set of pseudo-terminals that no one outside shares.
    pub fn new_terminals(&mut self) -> Planned {
        let options = mounts::TERMINAL_OPTIONS.map(|(key, value)| (key, value.into())).into();
        self.add(
            Action::Create(c"devpts", options, MountAttrFlags::MOUNT_ATTR_NOSUID),
            "devpts".as_ref(),
        )
    }

    /// Makes the folder `path`, unless something is there.
    pub fn make_folder(&mut self, path: &Path, mode: u32) {
        self.add(Action::MakeFolder(mode), path);
    }

    /// Makes the file `path`, unless something is there.
    pub fn make_file(&mut self, path: &Path, mode: u32, content: Vec<u8>) {
        self.add(Action::MakeFile(mode, content), path);
    }

    /// Makes a symbolic link to `text` at `path`, unless something is there.
    pub fn make_link(&mut self, path: &Path, text: &Path) {
        self.add(Action::MakeLink(c_path(text)), path);
    }

    /// Puts `mount` over what is at `target`.
    pub fn attach(&mut self, mount: Planned, target: &Path) {
        self.add(Action::Attach(mount), target);
    }

    /// Makes the mount whose top is at `path` read-only, and those beneath it if `is_recursive`. They no longer get
    /// what is mounted outside.
    pub fn seal(&mut self, path: &Path, is_recursive: bool) {
        self.add(Action::Seal { is_recursive }, path);
    }

    /// Undoes [`seal`](Self::seal) for the one mount whose top is at `path`.
    pub fn unseal(&mut self, path: &Path) {
        self.add(Action::Unseal, path);
    }

    /// Does what [`Namespaces::raise_loopback`] does.
    pub fn raise_loopback(&mut self) {
        self.add(Action::RaiseLoopback, "lo".as_ref());
    }

    /// A file or folder that refuses every use with `EACCES`.
    pub fn new_mask(&mut self, is_folder: bool) -> Planned {
        let create =
            Action::Create(c"tmpfs", vec![(c"mode", c"0".into())], Use::ReadFiles.limits());
        // A device on a mount that allows none cannot be opened.
        match is_folder {
            true => self.add(create, "tmpfs".as_ref()),
            false => self.copy("/dev/null".as_ref(), Use::ReadFiles),
        }
    }

    /// Covers `path` with a [mask](Self::new_mask).
    pub fn mask(&mut self, path: &Path, is_folder: bool) {
        let mask = self.new_mask(is_folder);
        self.attach(mask, path);
    }

    /// It runs in the helper, and so does not allocate.
    fn take(&self, step: &Step) -> Result<(), Errno> {
        let path = step.path.as_c_str();
        let open = |flags| {
            let flags = flags | OFlags::CLOEXEC;
            rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)
        };
        let find = || open(OFlags::PATH);
        let is_vacant = || matches!(find(), Err(Errno::NOENT));
        match &step.action {
            Action::Given => {}
            Action::Open(flags) => step.made.set(Some(open(*flags)?)),
            Action::Copy(allowed) => {
                let flags = mounts::COPY_FLAGS | OpenTreeFlags::AT_EMPTY_PATH;
                let tree = mount::open_tree(find()?, c"", flags)?;
                if *allowed != Use::Any {
                    sys::restrict_mounts(tree.as_fd(), allowed.limits().bits(), true)?;
                }
                step.made.set(Some(tree));
            }
            Action::Create(kind, options, flags) => {
                step.made.set(Some(mounts::create_with(kind, options, *flags)?.into()));
            }
            Action::MakeFolder(mode) if is_vacant() => rustix::fs::mkdir(path, Mode::from(*mode))?,
            Action::MakeFile(mode, content) if is_vacant() => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                let file = rustix::fs::open(path, flags, Mode::from(*mode))?;
                write_all(file.as_fd(), content)?;
                rustix::fs::fchmod(file, Mode::from(*mode))?;
            }
            Action::MakeLink(text) if is_vacant() => rustix::fs::symlink(text.as_c_str(), path)?,
            Action::MakeFolder(_) | Action::MakeFile(..) | Action::MakeLink(_) => {}
            Action::Attach(Planned(index)) => {
                let slot = &self.steps[*index].made;
                let mount = slot.take().ok_or(Errno::BADF)?;
                let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH
                    | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
                mount::move_mount(&mount, c"", find()?, c"", flags)?;
                slot.set(Some(mount));
            }
            Action::Seal { is_recursive } => {
                sys::restrict_mounts(find()?.as_fd(), Use::Read.limits().bits(), *is_recursive)?
            }
            Action::RaiseLoopback => sys::raise_loopback()?,
            Action::Unseal => sys::make_writable(find()?.as_fd())?,
        }
        Ok(())
    }
}

/// No file has a name with a null in it, and none has the empty name.
fn c_path(path: &Path) -> CString {
    CString::new(path.as_os_str().as_bytes()).unwrap_or_default()
}

fn write_all(file: BorrowedFd<'_>, mut content: &[u8]) -> Result<(), Errno> {
    while !content.is_empty() {
        content = &content[rustix::io::write(file, content)?..];
    }
    Ok(())
}

impl Made {
    /// The file that was opened, or the top of the mount. It can be taken once.
    pub fn take(&self, planned: Planned) -> io::Result<File> {
        Ok(self.0.steps[planned.0].made.take().ok_or(Errno::BADF)?.into())
    }
}

impl Namespaces {
    /// Takes the steps of `plan`. An error comes with the path of the step that failed.
    #[doc(hidden)]
    pub fn carry_out(&self, plan: Plan) -> Result<Made, (PathBuf, io::Error)> {
        let current = Cell::new(0);
        let work = || {
            plan.steps.iter().enumerate().try_for_each(|(index, step)| {
                current.set(index);
                plan.take(step)
            })
        };
        match self.inside(work) {
            Ok(()) => Ok(Made(plan)),
            Err(error) => {
                let path = plan.steps.get(current.get()).map_or(c"", |step| &step.path);
                Err((std::ffi::OsStr::from_bytes(path.to_bytes()).into(), error))
            }
        }
    }
}

impl std::fmt::Debug for Plan {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.steps.iter().map(|step| (&step.action, &step.path))).finish()
    }
}

impl std::fmt::Debug for Made {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}
