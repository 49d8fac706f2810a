//! Terminals: a guest may open those that it has made or was given, and no others.

use std::fs::{DirEntry, Metadata};
use std::io::IsTerminal;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use nix::fcntl::{AT_FDCWD, FcntlArg, OFlag, ResolveFlag, fcntl};
use nix::sys::stat::fstat;
use sbx_core::{Answer, Call, Errno, Result, procfs};

use crate::pinned::{Pinned, flags_in, gives_access, path_of, pin};
use crate::{ForGuest, LockSafeFd, sys};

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

/// The device number of the task's controlling terminal, or 0 if it has none.
fn controlling(tid: u32) -> Result<u64, Errno> {
    const TTY_NR: usize = 7;
    let stat = procfs::try_read(tid, "stat").for_guest()?;
    let number = procfs::stat_field(&stat, TTY_NR).and_then(|number| number.parse::<i32>().ok());
    Ok(u64::from(number.ok_or(Errno::EIO)? as u32))
}

/// `/dev/tty` means the opener's terminal. Returns the guest's, where that is not ours too.
pub(crate) fn instead_of(call: &Call, file: &Pinned) -> Result<Option<Pinned>, Errno> {
    if !is_device(&file.metadata, CURRENT) {
        return Ok(None);
    }
    match controlling(call.thread().id())? {
        0 => Err(Errno::ENXIO),
        own if own == controlling(std::process::id())? => Ok(None),
        other if libc::major(other) == SLAVE_MAJOR => {
            let path = format!("/proc/{}/root/dev/pts/{}", call.thread().id(), libc::minor(other));
            Ok(Some(Pinned::new(pin_path(path.as_ref())?)?))
        }
        _ => Err(Errno::ENXIO),
    }
}

/// Whether the sandbox holds an end of this pseudo-terminal that entitles it to an open with `flags`: the
/// master, or the slave with at least that access. It is pinned, so if its number has been reused meanwhile,
/// opening it fails.
pub(crate) fn is_own(call: &Call, slave: &Pinned, flags: i32) -> bool {
    let entitles = |tid: u32, entry: &DirEntry| {
        let number = entry.file_name().to_str()?.parse().ok()?;
        let file = Pinned::new(pin_path(&entry.path()).ok()?).ok()?;
        let is_master = is_device(&file.metadata, MULTIPLEXER);
        if !is_master && file.id() != slave.id() {
            return None;
        }
        let info = file.info_in_guest(tid, number).ok()??;
        let held = flags_in(&info).filter(|held| gives_access(*held))? & libc::O_ACCMODE;
        if is_master {
            return Some(is_master_of(tid, &file, &info, slave));
        }
        // A grant to read gives no right to ioctls, and the handlers' grant does.
        let has_ioctls = || {
            LockSafeFd::copy(call, number).is_ok_and(|copy| {
                fstat(&copy).is_ok_and(|file| (file.st_dev, file.st_ino) == slave.id())
                    && copy.as_fd().is_terminal()
            })
        };
        let is_enough = held == libc::O_RDWR || held == flags & libc::O_ACCMODE;
        Some(is_enough && (held != libc::O_RDONLY || has_ioctls()))
    };
    let holds = |tid: u32| {
        std::fs::read_dir(format!("/proc/{tid}/fd")).into_iter().flatten().flatten().any(|fd| {
            std::fs::read_link(fd.path()).is_ok_and(|path| path.starts_with("/dev"))
                && entitles(tid, &fd) == Some(true)
        })
    };
    holds(call.thread().id())
        || call.sandbox().processes().iter().any(|process| holds(process.id()))
}

fn pin_path(path: &Path) -> Result<OwnedFd, Errno> {
    pin(AT_FDCWD, path.as_os_str().as_bytes(), OFlag::empty(), ResolveFlag::empty())
}

/// Each mount of devpts numbers its terminals from 0, so the number alone does not pair two ends. A master
/// belongs to the devpts that it was opened on, or else to the one at `pts` beside it.
fn is_master_of(tid: u32, master: &Pinned, info: &str, slave: &Pinned) -> bool {
    let device_beside = || {
        let beside = path_of(master.as_fd()).ok()?.with_file_name("pts");
        let in_guest = Path::new(&format!("/proc/{tid}/root")).join(beside.strip_prefix("/").ok()?);
        Some(in_guest.metadata().ok()?.dev())
    };
    let device = slave.metadata.dev();
    procfs::field(info, "tty-index") == Some(&libc::minor(slave.metadata.rdev()).to_string())
        && (master.metadata.dev() == device || device_beside() == Some(device))
}

/// Answers the `TIOCGPTPEER` ioctl, with which a master's holder opens its slave. The handlers must have
/// been granted `/dev/pts`.
pub fn open_peer(call: &Call) -> Result<Answer> {
    let master = match LockSafeFd::copy(call, call.arg(0)) {
        Ok(master) => master,
        Err(error) if error.errno().is_some() => return Err(error),
        // Without descriptor copies, this makes libc open the slave by name.
        Err(_) => return Err(Errno::EINVAL.into()),
    };
    let file = fstat(&master).for_guest()?;
    let is_master = file.st_mode & libc::S_IFMT == libc::S_IFCHR && file.st_rdev == MULTIPLEXER;
    if !is_master || !gives_access(fcntl(&master, FcntlArg::F_GETFL).for_guest()?) {
        return Ok(Answer::PassDespiteRace);
    }
    let flags: i32 = call.arg(2);
    let fd = sys::terminal_peer(master.as_fd(), flags | libc::O_NOCTTY | libc::O_CLOEXEC)?;
    Ok(Answer::Descriptor { fd, close_on_exec: flags & libc::O_CLOEXEC != 0 })
}
