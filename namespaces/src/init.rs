//! A PID namespace, and its first process.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{CWD, Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{self, FsPickFlags, MountAttrFlags};
use rustix::thread::move_into_link_name_space;

use crate::{Mount, Namespaces, mounts, sys};

/// A PID namespace whose init reaps orphans. All its members die when this is dropped or the program ends.
///
/// Dropping waits for them, so first reap those that are children of the program.
#[derive(Debug)]
#[doc(hidden)]
pub struct Init {
    namespace: OwnedFd,
    _process: sys::Reaper,
}

impl AsFd for Init {
    /// The namespace. Joining it takes effect for the children of the process that joins.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.namespace.as_fd()
    }
}

impl Namespaces {
    /// Adds a PID namespace. Call it before `/proc` is replaced.
    #[doc(hidden)]
    pub fn start_init(&self) -> io::Result<Init> {
        self.start_init_and(|| Ok(())).map(|(init, ())| init)
    }

    /// Like [`start_init`](Self::start_init), with two file systems as [`new_proc`](Self::new_proc) makes them. With
    /// `id_limit`, every process and thread in the namespace gets a lower id than that.
    ///
    /// Give a limit only from Linux 6.14 on. Until then, the kernel has one limit for the whole host.
    #[doc(hidden)]
    pub fn start_init_with_procs(&self, id_limit: Option<usize>) -> io::Result<(Init, [Mount; 2])> {
        let (flags, id_limit) = (proc_flags()?, id_limit.map(|limit| limit.to_string()));
        let mount = || {
            let procs =
                [mounts::create(c"proc", &[], flags)?, mounts::create(c"proc", &[], flags)?];
            if let Some(limit) = &id_limit {
                let flags = OFlags::WRONLY | OFlags::CLOEXEC;
                let setting =
                    rustix::fs::openat(&procs[0].0, c"sys/kernel/pid_max", flags, Mode::empty())?;
                rustix::io::write(setting, limit.as_bytes())?;
            }
            Ok(procs)
        };
        self.start_init_and(|| sys::in_inner_helper(mount))
    }

    /// `work` runs in a helper whose children are in the new namespace.
    fn start_init_and<T>(&self, work: impl Fn() -> Result<T, Errno>) -> io::Result<(Init, T)> {
        let process = sys::Reaper::new()?;
        let (namespace, value) = self.inside(|| {
            process.start()?;
            let link = c"/proc/self/ns/pid_for_children";
            Ok((rustix::fs::open(link, OFlags::CLOEXEC, Mode::empty())?, work()?))
        })?;
        Ok((Init { namespace, _process: process }, value))
    }

    /// Sets whether the `/proc` that is mounted hides from each reader the processes that it may not trace.
    #[doc(hidden)]
    pub fn hide_untraceable(&self, is_hidden: bool) -> io::Result<()> {
        self.inside(|| {
            let proc = mount::fspick(CWD, c"/proc", FsPickFlags::FSPICK_CLOEXEC)?;
            mount::fsconfig_set_string(
                &proc,
                c"hidepid",
                if is_hidden { c"ptraceable" } else { c"off" },
            )?;
            mount::fsconfig_reconfigure(&proc)
        })
    }

    /// A `proc` file system that shows the members of `init`'s namespace.
    #[doc(hidden)]
    pub fn new_proc(&self, init: &Init) -> io::Result<Mount> {
        let flags = proc_flags()?;
        // The kernel takes the namespace of the process that mounts.
        self.inside(|| {
            move_into_link_name_space(init.as_fd(), None)?;
            sys::in_inner_helper(|| mounts::create(c"proc", &[], flags))
        })
    }
}

fn proc_flags() -> io::Result<MountAttrFlags> {
    use MountAttrFlags as Flags;
    let flags = Flags::MOUNT_ATTR_NOSUID | Flags::MOUNT_ATTR_NODEV | Flags::MOUNT_ATTR_NOEXEC;
    // The kernel wants access times to be treated as on the host's.
    let host = rustix::fs::statvfs("/proc")?.f_flag.bits();
    let times = match host & (libc::ST_NOATIME | libc::ST_RELATIME) {
        0 => Flags::MOUNT_ATTR_STRICTATIME,
        libc::ST_RELATIME => Flags::MOUNT_ATTR_RELATIME,
        _ => Flags::MOUNT_ATTR_NOATIME,
    };
    let mut flags = flags | times;
    flags.set(Flags::MOUNT_ATTR_NODIRATIME, host & libc::ST_NODIRATIME != 0);
    Ok(flags)
}
