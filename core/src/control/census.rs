//! Finding the processes of a sandbox that is tracked on demand.
//!
//! The table then has only the tasks that are traced, so the rest are found in a procfs of the sandbox's PID
//! namespace. Every id here is the supervisor's, not the guest's.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use nix::dir::Dir;
use nix::fcntl::{OFlag, readlinkat};
use nix::sys::stat::Mode;
use nix::unistd::{SysconfVar, sysconf};

use super::Process;
use crate::procfs;
use crate::sys::process::{self, Direction, translate_id};

pub(crate) struct Census {
    /// The top folder of the procfs. It stays open, so that any thread can list it whatever its Landlock rules.
    folder: Dir,
    namespace: OwnedFd,
    pub(crate) init: u32,
    /// Processes whose state must last although they are not traced, each with its [`process::identity`].
    kept: HashMap<u32, (u64, Process)>,
    /// The most CPU time that has been measured, so that the figure never goes down.
    pub(super) cpu_seen: Duration,
}

impl Census {
    pub(crate) fn new(proc: BorrowedFd<'_>, namespace: BorrowedFd<'_>) -> io::Result<Self> {
        if readlinkat(proc, "self").is_ok() {
            return Err(io::Error::other("the procfs is not that of the guest's PID namespace"));
        }
        let flags = OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        Ok(Self {
            folder: Dir::openat(proc, ".", flags, Mode::empty())?,
            init: translate_id(namespace, Direction::ToHost, 1)?,
            namespace: namespace.try_clone_to_owned()?,
            kept: HashMap::new(),
            cpu_seen: Duration::ZERO,
        })
    }

    /// Every process but init, zombies included. Unless the ids have wrapped around, the oldest comes first.
    pub(super) fn pids(&mut self) -> io::Result<Vec<u32>> {
        Ok(self.list()?.into_iter().flatten().collect())
    }

    /// Like [`pids`](Self::pids), with `None` for each process that was reaped before its id could be translated.
    pub(super) fn list(&mut self) -> io::Result<Vec<Option<u32>>> {
        let mut pids = Vec::new();
        for entry in self.folder.iter() {
            let id = entry?.file_name().to_str().ok().and_then(|name| name.parse().ok());
            let Some(id) = id.filter(|id| *id != 1) else { continue };
            match translate_id(self.namespace.as_fd(), Direction::ToHost, id) {
                Err(error) if procfs::is_absent(&error) => pids.push(None),
                pid => pids.push(Some(pid?)),
            }
        }
        Ok(pids)
    }

    /// Whether `id` is a task of the namespace other than init.
    pub(super) fn contains(&self, id: u32) -> bool {
        translate_id(self.namespace.as_fd(), Direction::ToGuest, id).is_ok_and(|id| id != 1)
    }

    /// Sends `signal` to the process `pid`. It is `ESRCH` unless that is in the namespace.
    pub(super) fn signal(&self, pid: u32, signal: i32) -> io::Result<()> {
        // The pidfd comes before the check, so the signal cannot reach a process that has reused the id.
        match process::pidfd(pid, false) {
            Ok(pidfd) if self.contains(pid) => process::signal_by_pidfd(pidfd.as_fd(), signal),
            // A lack of descriptors must not keep a guest alive.
            Err(error) if error.raw_os_error() == Some(libc::EMFILE) && self.contains(pid) => {
                process::signal(pid, signal)
            }
            _ => Err(io::Error::from_raw_os_error(libc::ESRCH)),
        }
    }

    /// The CPU time of the processes in the namespace, and of all those that they and init have waited for.
    pub(super) fn cpu_time(&mut self) -> io::Result<Duration> {
        // Parents come first, so a child that is reaped meanwhile is missed once and not counted twice.
        let mut total = cpu_time_of_children(self.init)?;
        for pid in self.pids()? {
            total += cpu_time_of_children(pid)? + process::cpu_time(pid).unwrap_or_default();
        }
        Ok(total)
    }

    /// Keeps the state of `process` for as long as it lives.
    pub(super) fn keep(&mut self, process: &Process) {
        self.kept.retain(|pid, (identity, _)| process::identity(*pid) == Some(*identity));
        let identity = process::identity(process.id());
        self.kept.extend(identity.map(|identity| (process.id(), (identity, process.clone()))));
    }

    /// The process `pid`, with its state if that has been [kept](Self::keep).
    pub(super) fn process(&self, pid: u32) -> Process {
        let is_same = |(identity, _): &&(u64, Process)| process::identity(pid) == Some(*identity);
        let kept = self.kept.get(&pid).filter(is_same);
        kept.map_or_else(|| Process::on_demand(pid), |(_, process)| process.clone())
    }
}

/// The CPU time of the children that `pid` has waited for, or zero if it is gone.
fn cpu_time_of_children(pid: u32) -> io::Result<Duration> {
    /// Fields of proc_pid_stat(5).
    const USER_AND_SYSTEM: [usize; 2] = [16, 17];
    let stat = match procfs::try_read(pid, "stat") {
        Err(error) if procfs::is_absent(&error) => return Ok(Duration::ZERO),
        stat => stat?,
    };
    let field = |number| procfs::stat_field(&stat, number)?.parse::<u64>().ok();
    let ticks: Option<u64> = USER_AND_SYSTEM.into_iter().map(field).sum();
    let (ticks, per_second) =
        ticks.zip(sysconf(SysconfVar::CLK_TCK)?).ok_or(io::ErrorKind::InvalidData)?;
    Ok(Duration::from_secs(ticks) / per_second as u32)
}
