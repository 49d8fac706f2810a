//! Linux namespaces that are made and furnished from outside.
//!
//! A thread of a larger program cannot enter a user namespace. So each operation here runs in a helper
//! process that lives for a few system calls. The namespaces are held by descriptor alone: they and
//! their mounts go when the last descriptor and member do, even after a crash.

mod init;
mod masks;
mod mounts;
mod plan;
mod sys;

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub use init::Init;
pub use mounts::{Mount, Use};
pub use plan::{Made, Plan, Planned};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::process::{getegid, geteuid};
use rustix::thread::move_into_link_name_space;

/// A namespace to make beside the user namespace.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A copy of the caller's mounts. Nothing that is mounted in it shows outside.
    Mount,
    /// A network with no interface that is up.
    Net,
    /// The host name.
    Uts,
    /// System V IPC and message queues.
    Ipc,
    /// The view of control groups, in which the caller's own is the top.
    Cgroup,
}

impl Kind {
    fn flag_and_link(self) -> (i32, &'static CStr) {
        match self {
            Self::Mount => (libc::CLONE_NEWNS, c"/proc/self/ns/mnt"),
            Self::Net => (libc::CLONE_NEWNET, c"/proc/self/ns/net"),
            Self::Uts => (libc::CLONE_NEWUTS, c"/proc/self/ns/uts"),
            Self::Ipc => (libc::CLONE_NEWIPC, c"/proc/self/ns/ipc"),
            Self::Cgroup => (libc::CLONE_NEWCGROUP, c"/proc/self/ns/cgroup"),
        }
    }
}

/// A user namespace in which ids mean what they do outside, and other namespaces that it owns.
#[derive(Debug)]
pub struct Namespaces {
    /// The user namespace is the first.
    all: Vec<OwnedFd>,
    maps_every_id: bool,
}

impl Namespaces {
    /// Makes a user namespace and one of each of `kinds`. Call it from a thread that is not confined.
    pub fn new(kinds: &[Kind]) -> io::Result<Self> {
        const ALL: [Kind; 5] = [Kind::Mount, Kind::Net, Kind::Uts, Kind::Ipc, Kind::Cgroup];
        let wanted = ALL.map(|kind| kinds.contains(&kind).then(|| kind.flag_and_link()));
        let flags = wanted.iter().flatten().fold(libc::CLONE_NEWUSER, |all, (flag, _)| all | flag);
        let [own_user, own_group] =
            [geteuid().as_raw(), getegid().as_raw()].map(|id| format!("{id} {id} 1"));
        let map_user = || write(c"/proc/self/uid_map", &own_user);
        let map_group = || {
            write(c"/proc/self/setgroups", "deny")
                .and_then(|()| write(c"/proc/self/gid_map", &own_group))
        };
        let is_root = geteuid().is_root();
        let ((user, others), helper) = sys::in_helper(flags, || {
            if !is_root {
                map_user().and_then(|()| map_group())?;
            }
            let hold = |link| rustix::fs::open(link, OFlags::CLOEXEC, Mode::empty());
            Ok((hold(c"/proc/self/ns/user")?, wanted.map(|kind| kind.map(|(_, link)| hold(link)))))
        })?;
        let all = [Ok(user)].into_iter().chain(others.into_iter().flatten());
        let all = all.collect::<Result<_, _>>()?;
        let maps_every_id = is_root && map_every_id(helper.pid(), "uid_map").is_ok();
        let this = Self { all, maps_every_id };
        if is_root && !maps_every_id {
            this.inside(map_user)?;
        }
        if is_root && (!maps_every_id || map_every_id(helper.pid(), "gid_map").is_err()) {
            this.inside(map_group)?;
        }
        Ok(this)
    }

    /// Whether other users and groups exist in there. For anyone but root, only the caller's own do.
    #[doc(hidden)]
    pub fn maps_every_id(&self) -> bool {
        self.maps_every_id
    }

    /// The namespaces, in the order in which a process must join them.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.all.iter().map(AsFd::as_fd)
    }

    /// Opens the absolute `path` as a member would, with the `flags` of open(2).
    pub fn open(&self, path: &Path, flags: i32) -> io::Result<File> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let flags = OFlags::from_bits_retain(flags as u32) | OFlags::CLOEXEC;
        self.inside(|| rustix::fs::open(path.as_c_str(), flags, Mode::empty())).map(File::from)
    }

    /// Mounts a new file system of type `kind`, with the `flags` and `options` of mount(2). The
    /// options can name a descriptor from [`open`](Self::open), by number or under `/proc/self/fd`.
    pub fn mount(&self, kind: &str, target: &Path, flags: u32, options: &str) -> io::Result<()> {
        let (kind, options) = (CString::new(kind)?, CString::new(options)?);
        let target = CString::new(target.as_os_str().as_bytes())?;
        let flags = MountFlags::from_bits_retain(flags);
        self.inside(|| rustix::mount::mount(&*kind, &*target, &*kind, flags, &*options))
    }

    /// Covers the folder `target` with an empty one that cannot be entered.
    pub fn hide(&self, target: &Path) -> io::Result<()> {
        self.mount("tmpfs", target, MountFlags::RDONLY.bits(), "mode=0")
    }

    /// Sets the host name. It takes a [`Kind::Uts`].
    #[doc(hidden)]
    pub fn set_hostname(&self, name: &str) -> io::Result<()> {
        self.inside(|| rustix::system::sethostname(name.as_bytes()))
    }

    /// Brings the loopback interface up. It takes a [`Kind::Net`].
    #[doc(hidden)]
    pub fn raise_loopback(&self) -> io::Result<()> {
        self.inside(sys::raise_loopback)
    }

    /// A user namespace within this one, in which the caller's user and group are 0. A process joins it
    /// last. Call this before `/proc` is replaced.
    #[doc(hidden)]
    pub fn new_root_identity(&self) -> io::Result<OwnedFd> {
        let [user, group] = [geteuid().as_raw(), getegid().as_raw()].map(|id| format!("0 {id} 1"));
        self.inside(|| {
            sys::unshare(libc::CLONE_NEWUSER)?;
            write(c"/proc/self/setgroups", "deny")?;
            write(c"/proc/self/uid_map", &user)?;
            write(c"/proc/self/gid_map", &group)?;
            rustix::fs::open(c"/proc/self/ns/user", OFlags::CLOEXEC, Mode::empty())
        })
    }

    fn inside<T>(&self, work: impl Fn() -> Result<T, Errno>) -> io::Result<T> {
        let joined = || {
            self.descriptors().try_for_each(|fd| move_into_link_name_space(fd, None))?;
            work()
        };
        sys::in_helper(0, joined).map(|(value, _)| value)
    }
}

fn write(path: &CStr, text: &str) -> Result<(), Errno> {
    let file = rustix::fs::open(path, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?;
    rustix::io::write(file, text.as_bytes()).map(drop)
}

/// Maps each id that exists here to itself. Only a privileged process outside can do that.
fn map_every_id(helper: i32, file: &str) -> io::Result<()> {
    let range = |line: &str| {
        let mut fields = line.split_whitespace();
        let (first, count) = (fields.next()?, fields.nth(1)?);
        Some(format!("{first} {first} {count}\n"))
    };
    let own = std::fs::read_to_string(format!("/proc/self/{file}"))?;
    std::fs::write(
        format!("/proc/{helper}/{file}"),
        own.lines().filter_map(range).collect::<String>(),
    )
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn each_kind_is_new_and_a_mount_shows_inside_only() {
        let made = Namespaces::new(&[Kind::Mount, Kind::Net, Kind::Uts, Kind::Ipc]);
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("file");
        std::fs::write(&file, "").unwrap();
        let namespaces = match made.and_then(|made| made.hide(folder.path()).map(|()| made)) {
            Ok(namespaces) => namespaces,
            Err(error) => {
                assert!(matches!(
                    error.raw_os_error(),
                    Some(libc::EPERM | libc::EACCES | libc::ENOSPC)
                ));
                return eprintln!("only the refusal was tested: no user namespaces here ({error})");
            }
        };
        assert!(namespaces.open(&file, libc::O_PATH).is_err() && file.exists());
        for (fd, name) in namespaces.descriptors().zip(["user", "mnt", "net", "uts", "ipc"]) {
            let own = std::fs::metadata(format!("/proc/self/ns/{name}")).unwrap();
            assert_ne!(rustix::fs::fstat(fd).unwrap().st_ino, own.ino(), "{name}");
        }
    }
}
