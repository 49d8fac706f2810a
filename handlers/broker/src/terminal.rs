//! Terminals: a guest may open those that it has made or was given, and no others.

use std::fs::{DirEntry, Metadata};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use nix::fcntl::{AT_FDCWD, OFlag, ResolveFlag};
use sbx_core::{Answer, Call, Errno, Result, procfs};

use crate::pinned::{Pinned, pin};
use crate::sys;

const CURRENT: u64 = libc::makedev(5, 0);
const MULTIPLEXER: u64 = libc::makedev(5, 2);
const SLAVE_MAJOR: u32 = 136;

fn is_device(file: &Metadata, number: u64) -> bool {
    file.file_type().is_char_device() && file.rdev() == number
}

pub(crate) fn is_slave(file: &Metadata) -> bool {
    file.file_type().is_char_device() && libc::major(file.rdev()) == SLAVE_MAJOR
}

/// Whether opening this never waits, as a serial line would.
pub(crate) fn opens_at_once(file: &Metadata) -> bool {
    is_slave(file) || is_device(file, MULTIPLEXER) || is_device(file, CURRENT)
}

fn controlling(tid: u32) -> u64 {
    const TTY_NR: usize = 7;
    let stat = procfs::read(tid, "stat").unwrap_or_default();
    procfs::stat_field(&stat, TTY_NR)
        .and_then(|number| number.parse::<i32>().ok())
        .map_or(0, |n| u64::from(n as u32))
}

/// `/dev/tty` means the opener's terminal. Returns the guest's, where that is not ours too.
pub(crate) fn instead_of(call: &Call, file: &Pinned) -> Result<Option<Pinned>, Errno> {
    if !is_device(&file.metadata, CURRENT) {
        return Ok(None);
    }
    match controlling(call.thread().id()) {
        0 => Err(Errno::ENXIO),
        own if own == controlling(std::process::id()) => Ok(None),
        other if libc::major(other) == SLAVE_MAJOR => {
            let path = format!("/proc/{}/root/dev/pts/{}", call.thread().id(), libc::minor(other));
            Ok(Some(Pinned::new(pin(
                AT_FDCWD,
                path.as_bytes(),
                OFlag::empty(),
                ResolveFlag::empty(),
            )?)?))
        }
        _ => Err(Errno::ENXIO),
    }
}

/// Whether the sandbox holds either end of this pseudo-terminal. It is pinned, so if its number has been
/// reused meanwhile, opening it fails.
pub(crate) fn is_own(call: &Call, slave: &Pinned) -> bool {
    let index = libc::minor(slave.metadata.rdev()).to_string();
    let is_end = |tid: u32, fd: &DirEntry| {
        let file =
            pin(AT_FDCWD, fd.path().as_os_str().as_bytes(), OFlag::empty(), ResolveFlag::empty());
        let file = file.and_then(Pinned::new).ok()?;
        let is_master = is_device(&file.metadata, MULTIPLEXER);
        if !is_master && file.id() != slave.id() {
            return None;
        }
        // The guest can swap the descriptor meanwhile, so the flags count only if they are this file's.
        let theirs = procfs::read(tid, &format!("fdinfo/{}", fd.file_name().display()))?;
        let ours =
            procfs::read(std::process::id(), &format!("fdinfo/{}", file.as_fd().as_raw_fd()))?;
        let is_same = |key: &str| procfs::field(&theirs, key) == procfs::field(&ours, key);
        // Anyone can have an `O_PATH` descriptor of any terminal.
        let is_open =
            i32::from_str_radix(procfs::field(&theirs, "flags")?, 8).ok()? & libc::O_PATH == 0;
        let is_paired = !is_master || procfs::field(&theirs, "tty-index") == Some(&index);
        Some(is_same("mnt_id") && is_same("ino") && is_open && is_paired)
    };
    let holds = |tid: u32| {
        std::fs::read_dir(format!("/proc/{tid}/fd")).into_iter().flatten().flatten().any(|fd| {
            std::fs::read_link(fd.path()).is_ok_and(|path| path.starts_with("/dev"))
                && is_end(tid, &fd) == Some(true)
        })
    };
    holds(call.thread().id())
        || call.sandbox().processes().iter().any(|process| holds(process.id()))
}

/// Answers the `TIOCGPTPEER` ioctl, with which a master's holder opens its slave. The handlers must have
/// been granted `/dev/pts`.
pub fn open_peer(call: &Call) -> Result<Answer> {
    let master = match call.descriptor(call.arg(0)) {
        Ok(master) => Pinned::new(master)?,
        Err(error) if error.errno().is_some() => return Err(error),
        // Without descriptor copies, this makes libc open the slave by name.
        Err(_) => return Err(Errno::EINVAL.into()),
    };
    if !is_device(&master.metadata, MULTIPLEXER) {
        return Ok(Answer::PassDespiteRace);
    }
    let flags: i32 = call.arg(2);
    let fd = sys::terminal_peer(master.as_fd(), flags | libc::O_NOCTTY | libc::O_CLOEXEC)?;
    Ok(Answer::Descriptor { fd, close_on_exec: flags & libc::O_CLOEXEC != 0 })
}
