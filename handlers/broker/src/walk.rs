//! Following a path as the guest's own call would: see path_resolution(7) and openat2(2).
//!
//! The kernel cannot be left to follow symbolic links here, because /proc/self would mean the
//! supervisor. It gets the stretches between them.

use std::ffi::OsStr;
use std::fs::Metadata;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use nix::fcntl::{OFlag, ResolveFlag, readlinkat};
use nix::sys::stat::fstat;
use sbx_core::{Call, Errno};

use crate::context::{guest_file, guest_root};
use crate::pinned::{Pinned, path_of, pin};
use crate::target::{Entry, Last, Target};
use crate::{ForGuest, sys};

const MAX_LINKS: usize = 40;
const PROC_ROOT_INODE: u64 = 1;
/// The flag of a mount with the option `nosymfollow`.
const ST_NOSYMFOLLOW: i64 = 0x2000;

fn identity(fd: impl AsFd) -> Result<(u64, u64), Errno> {
    fstat(fd).for_guest().map(|status| (status.st_dev, status.st_ino))
}

/// Whether the kernel's guard on shared sticky folders, such as /tmp, bars the guest from `file` in `folder`:
/// from following it if it is a symbolic link, and otherwise from opening it with `O_CREAT`.
pub(crate) fn is_protected(folder: BorrowedFd<'_>, file: &Metadata) -> Result<bool, Errno> {
    if file.uid() == nix::unistd::geteuid().as_raw() {
        return Ok(false);
    }
    let folder = fstat(folder).for_guest()?;
    if folder.st_mode & libc::S_ISVTX == 0
        || folder.st_mode & 0o022 == 0
        || folder.st_uid == file.uid()
    {
        return Ok(false);
    }
    // A setting that cannot be read counts as its strictest value.
    let level = |name: &str, strictest: u8| {
        let text = std::fs::read_to_string(format!("/proc/sys/fs/protected_{name}"));
        text.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(strictest)
    };
    let level = match file.mode() & libc::S_IFMT {
        libc::S_IFLNK => level("symlinks", 1),
        libc::S_IFREG => level("regular", 2),
        libc::S_IFIFO => level("fifos", 2),
        _ => 1,
    };
    // Level 1 guards the folders that everyone can write to, and level 2 also those that a group can.
    Ok(level >= if folder.st_mode & 0o002 != 0 { 1 } else { 2 })
}

pub(crate) struct Walk<'a> {
    call: &'a Call,
    flags: ResolveFlag,
    root: Option<Arc<OwnedFd>>,
    /// Under `RESOLVE_BENEATH` or `RESOLVE_IN_ROOT`, the folders above the current one.
    above: Vec<(u64, u64)>,
    links: Vec<PathBuf>,
}

/// Where a symbolic link leads.
enum Lead {
    Text(Vec<u8>),
    /// The links in /proc/PID lead straight to a file, whatever their text.
    Jump(Pinned),
}

impl<'a> Walk<'a> {
    pub(crate) fn new(call: &'a Call, resolve: u64) -> Self {
        Self {
            call,
            flags: ResolveFlag::from_bits_retain(resolve),
            root: None,
            above: Vec::new(),
            links: Vec::new(),
        }
    }

    fn is_scoped(&self) -> bool {
        self.flags.intersects(ResolveFlag::RESOLVE_BENEATH | ResolveFlag::RESOLVE_IN_ROOT)
    }

    fn pin(&self, folder: &OwnedFd, name: &[u8], flags: OFlag) -> Result<OwnedFd, Errno> {
        pin(
            folder,
            name,
            flags,
            ResolveFlag::RESOLVE_NO_SYMLINKS | (self.flags & ResolveFlag::RESOLVE_NO_XDEV),
        )
    }

    /// The root, for an absolute path.
    fn enter_root(&mut self) -> Result<Arc<OwnedFd>, Errno> {
        if self.flags.contains(ResolveFlag::RESOLVE_BENEATH) {
            return Err(Errno::EXDEV);
        }
        self.above.clear();
        self.root.clone().map_or_else(|| guest_root(self.call), Ok)
    }

    pub(crate) fn run(mut self, dirfd: RawFd, path: &[u8], last: Last) -> Result<Target, Errno> {
        if path.is_empty() {
            return Err(Errno::ENOENT);
        }
        if self.flags.contains(ResolveFlag::RESOLVE_IN_ROOT) {
            self.root = Some(guest_file(self.call, dirfd)?);
        }
        let mut folder =
            if path[0] == b'/' { self.enter_root()? } else { guest_file(self.call, dirfd)? };
        let mut rest = self.skip_ahead(&mut folder, path).to_vec();
        loop {
            let start = rest.iter().position(|byte| *byte != b'/').unwrap_or(rest.len());
            let end = rest[start..]
                .iter()
                .position(|byte| *byte == b'/')
                .map_or(rest.len(), |length| start + length);
            let (name, after) = (&rest[start..end], &rest[end..]);
            let is_last = after.iter().all(|byte| *byte == b'/');
            let needs_folder = !after.is_empty();

            let last = if last == Last::Create && needs_folder { Last::Entry } else { last };

            let found = self.look_up(&folder, name);
            let file = match found {
                Err(Errno::ENOENT) if is_last => None,
                // The call itself will say so, after whatever it checks first.
                Err(Errno::ENAMETOOLONG) if is_last && last == Last::Entry => None,
                found => Some(found?),
            };
            let follows = !is_last
                || matches!(last, Last::Follow | Last::Create)
                || (last == Last::NoFollow && needs_folder);
            let (file, has_jumped) = match file {
                Some(link) if follows && link.metadata.is_symlink() => {
                    match self.follow(&folder, name, &link, is_last)? {
                        Lead::Jump(file) => (Some(file), true),
                        Lead::Text(text) => {
                            if text.starts_with(b"/") {
                                let root = self.enter_root()?;
                                if self.flags.contains(ResolveFlag::RESOLVE_NO_XDEV)
                                    && identity(&root)?.0 != identity(&folder)?.0
                                {
                                    return Err(Errno::EXDEV);
                                }
                                folder = root;
                            }
                            rest = self.skip_ahead(&mut folder, &[&text, after].concat()).to_vec();
                            continue;
                        }
                    }
                }
                file => (file, false),
            };
            if is_last {
                let name =
                    [name, if needs_folder || name.is_empty() { b"/" } else { b"" }].concat();
                let is_file = file.as_ref().is_some_and(|file| !file.metadata.is_dir());
                if has_jumped && needs_folder && is_file {
                    return Err(Errno::ENOTDIR);
                }
                let entry = (!has_jumped).then_some(Entry { folder, name });
                return Ok(Target { entry, file, links: self.links, flags: None, is_copy: false });
            }
            let next = file.filter(|file| file.metadata.is_dir()).ok_or(Errno::ENOTDIR)?;
            if self.is_scoped() && name != b"." && name != b".." {
                self.above.push(identity(&folder)?);
            }
            folder = Arc::new(next.into());
            rest.drain(..end);
        }
    }

    /// Crosses all but the last name of `path` in one call, where that meets no link and no `..`.
    /// Returns what is left to walk.
    fn skip_ahead<'p>(&self, folder: &mut Arc<OwnedFd>, path: &'p [u8]) -> &'p [u8] {
        let is_name = |byte: &u8| *byte != b'/';
        let (Some(start), Some(end)) =
            (path.iter().position(is_name), path.iter().rposition(is_name))
        else {
            return path;
        };
        let Some(split) =
            path[start..end].iter().rposition(|byte| *byte == b'/').map(|at| start + at)
        else {
            return path;
        };
        let stretch = &path[start..split];
        if self.is_scoped() || stretch.split(|byte| *byte == b'/').any(|name| name == b"..") {
            return path;
        }
        // After a failure, the walk name by name finds the link or the exact error.
        self.pin(folder, stretch, OFlag::O_DIRECTORY).map_or(path, |reached| {
            *folder = Arc::new(reached);
            &path[split..]
        })
    }

    fn look_up(&mut self, folder: &OwnedFd, name: &[u8]) -> Result<Pinned, Errno> {
        if name.is_empty() {
            return Pinned::new(folder.try_clone().for_guest()?);
        }
        if name != b".." {
            return Pinned::new(self.pin(folder, name, OFlag::O_NOFOLLOW)?);
        }
        let own = Pinned::new(self.pin(folder, b".", OFlag::empty())?)?;
        if !self.is_scoped() {
            let is_root = own.id() == identity(guest_root(self.call)?)?;
            return if is_root {
                Ok(own)
            } else {
                Pinned::new(self.pin(folder, name, OFlag::empty())?)
            };
        }
        match self.above.pop() {
            None if self.flags.contains(ResolveFlag::RESOLVE_BENEATH) => Err(Errno::EXDEV),
            None => Ok(own),
            // If a folder was moved meanwhile, `..` could lead out of the scope.
            Some(came_from) => {
                let parent = Pinned::new(self.pin(folder, name, OFlag::empty())?)?;
                if parent.id() == came_from { Ok(parent) } else { Err(Errno::EAGAIN) }
            }
        }
    }

    fn follow(
        &mut self,
        folder: &OwnedFd,
        name: &[u8],
        link: &Pinned,
        is_last: bool,
    ) -> Result<Lead, Errno> {
        if self.links.len() == MAX_LINKS {
            return Err(Errno::ELOOP);
        }
        // The kernel guards only a link that ends the path.
        if is_last && is_protected(folder.as_fd(), &link.metadata)? {
            return Err(Errno::EACCES);
        }
        let (file_system, mount_flags) = sys::mount_of(link.as_fd())?;
        if mount_flags & ST_NOSYMFOLLOW != 0
            || self.flags.contains(ResolveFlag::RESOLVE_NO_SYMLINKS)
        {
            return Err(Errno::ELOOP);
        }
        let place = path_of(folder.as_fd())?;
        self.links.push(place.join(OsStr::from_bytes(name)));
        let text = || readlinkat(link, "").for_guest().map(|text| Lead::Text(text.into_vec()));
        if file_system != libc::PROC_SUPER_MAGIC {
            return text();
        }
        let (sandbox, pid) = (self.call.sandbox(), self.call.process().id());
        let shown = |id| sandbox.guest_id(id).ok_or(Errno::ENOENT);
        if identity(folder)?.1 == PROC_ROOT_INODE {
            return match name {
                b"self" => Ok(Lead::Text(shown(pid)?.to_string().into())),
                b"thread-self" => Ok(Lead::Text(
                    format!("{}/task/{}", shown(pid)?, shown(self.call.thread().id())?).into(),
                )),
                _ => text(),
            };
        }
        // The kernel would let us follow our own links, which the guest must not.
        let owner = place
            .strip_prefix("/proc")
            .ok()
            .and_then(|rest| sandbox.host_id(rest.iter().next()?.to_str()?.parse().ok()?));
        if !owner.is_some_and(|owner| owner == pid || sandbox.contains(owner)) {
            return Err(Errno::EACCES);
        }
        if self.flags.contains(ResolveFlag::RESOLVE_NO_MAGICLINKS) {
            return Err(Errno::ELOOP);
        }
        if self.is_scoped() {
            return Err(Errno::EXDEV);
        }
        Ok(Lead::Jump(Pinned::new(pin(
            folder,
            name,
            OFlag::empty(),
            self.flags & ResolveFlag::RESOLVE_NO_XDEV,
        )?)?))
    }
}
