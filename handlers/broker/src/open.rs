//! Opening a resolved target.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use nix::fcntl::{FcntlArg, OFlag, fcntl, openat};
use nix::sys::stat::Mode;
use nix::sys::statfs::PROC_SUPER_MAGIC;
use sbx_core::args::OpenHow;
use sbx_core::{Answer, Call, Errno, Error, Result, Syscall};

use crate::pinned::Pinned;
use crate::walk::is_protected;
use crate::{ForGuest, Last, Target, terminal, with_umask};

const UNNAMED: i32 = libc::O_TMPFILE & !libc::O_DIRECTORY;
/// The major number of /dev/null, /dev/zero and /dev/urandom.
const MEMORY_DEVICES: u32 = 1;

/// Checks the flags as the kernel does before it looks at the path, and says how the path ends.
pub(crate) fn last_name(how: &OpenHow) -> Result<Last, Errno> {
    let has = |flags| how.flags & flags == flags;
    let bad_unnamed =
        has(UNNAMED) && (!has(libc::O_DIRECTORY) || how.flags & libc::O_ACCMODE == libc::O_RDONLY);
    if has(libc::O_CREAT | libc::O_DIRECTORY) || bad_unnamed {
        return Err(Errno::EINVAL);
    }
    if how.resolve & libc::RESOLVE_CACHED != 0
        && how.flags & (libc::O_TRUNC | libc::O_CREAT | UNNAMED) != 0
    {
        return Err(Errno::EAGAIN);
    }
    Ok(match (has(libc::O_CREAT), has(libc::O_NOFOLLOW) || has(libc::O_CREAT | libc::O_EXCL)) {
        (false, false) => Last::Follow,
        (false, true) => Last::NoFollow,
        (true, false) => Last::Create,
        (true, true) => Last::Entry,
    })
}

/// `permitted` lets the guest have what only the handlers are granted.
pub(crate) async fn open(
    call: &Call,
    target: &Target,
    how: &OpenHow,
    permitted: bool,
) -> Result<Answer> {
    let flags = OFlag::from_bits_retain(how.flags);
    if flags.contains(OFlag::O_PATH) && call.syscall() != Syscall::openat2 {
        // Such a descriptor cannot be handed over. It gives no access either, and the flag is in a register.
        return Ok(Answer::PassDespiteRace);
    }
    let creating = flags.contains(OFlag::O_CREAT);
    let has_slash = target
        .entry
        .as_ref()
        .is_some_and(|entry| entry.has_slash() && entry.plain_name().is_some());
    let fd = match &target.file {
        _ if creating && has_slash => return Err(Errno::EISDIR.into()),
        None if creating => {
            let (folder, name) = target.named()?;
            match create(call, folder, name, flags | OFlag::O_EXCL, how.mode) {
                // Someone has taken the name since. What is there now must be judged afresh.
                Err(error)
                    if error.errno() == Some(Errno::EEXIST) && !flags.contains(OFlag::O_EXCL) =>
                {
                    return Err(Error::interrupted());
                }
                created => created?,
            }
        }
        None => return Err(Errno::ENOENT.into()),
        Some(_) if flags.contains(OFlag::O_CREAT | OFlag::O_EXCL) => {
            return Err(Errno::EEXIST.into());
        }
        Some(file) if creating && file.metadata.is_dir() => return Err(Errno::EISDIR.into()),
        Some(file)
            if (has_slash || flags.contains(OFlag::O_DIRECTORY)) && !file.metadata.is_dir() =>
        {
            return Err(Errno::ENOTDIR.into());
        }
        Some(folder) if how.flags & UNNAMED != 0 => {
            create(call, folder, ".".as_ref(), flags, how.mode)?
        }
        Some(file) => {
            let is_foreign_terminal =
                || terminal::is_slave(&file.metadata) && !terminal::is_own(call, file);
            if !permitted && (file.is_on(PROC_SUPER_MAGIC)? || is_foreign_terminal()) {
                return Err(if flags.contains(OFlag::O_PATH) {
                    Errno::ENOSYS
                } else {
                    Errno::EACCES
                }
                .into());
            }
            let kind = if file.metadata.is_file() { "regular" } else { "fifos" };
            if creating
                && (file.metadata.is_file() || file.metadata.file_type().is_fifo())
                && target
                    .entry()
                    .is_some_and(|(folder, _)| is_protected(kind, folder, file.metadata.uid()))
            {
                return Err(Errno::EACCES.into());
            }
            let substitute = terminal::instead_of(call, file)?;
            reopen(
                call,
                substitute.as_ref().unwrap_or(file),
                flags - OFlag::O_CREAT - OFlag::O_NOFOLLOW,
            )
            .await?
        }
    };
    Ok(Answer::Descriptor { fd, close_on_exec: flags.contains(OFlag::O_CLOEXEC) })
}

fn create(
    call: &Call,
    folder: impl AsFd,
    name: &std::ffi::OsStr,
    flags: OFlag,
    mode: u32,
) -> Result<OwnedFd> {
    with_umask(call, |mask| {
        openat(folder, name, flags | OFlag::O_CLOEXEC, Mode::from_bits_retain(mode & !mask))
            .for_guest()
    })
}

async fn reopen(call: &Call, file: &Pinned, flags: OFlag) -> Result<OwnedFd> {
    let kind = file.metadata.file_type();
    if flags.contains(OFlag::O_PATH) {
        // `openat2` keeps its flags in memory, so the kernel cannot be left to it. A read-only descriptor
        // does the same jobs. Where there is none, `ENOSYS` makes the caller fall back to `openat`.
        let stand_in =
            (kind.is_dir() || kind.is_file()).then(|| file.reopen(OFlag::O_NONBLOCK).ok());
        return Ok(stand_in.flatten().ok_or(Errno::ENOSYS)?);
    }
    if kind.is_symlink() {
        return Err(Errno::ELOOP.into());
    }
    let is_memory_device =
        kind.is_char_device() && libc::major(file.metadata.rdev()) == MEMORY_DEVICES;
    if flags.contains(OFlag::O_NONBLOCK)
        || kind.is_dir()
        || is_memory_device
        || terminal::opens_at_once(&file.metadata)
    {
        return Ok(file.reopen(flags)?);
    }
    // A plain file makes its opener wait only if someone holds a lease on it.
    if kind.is_file() {
        match file.reopen(flags | OFlag::O_NONBLOCK) {
            Err(Errno::EAGAIN) => {}
            opened => {
                let fd = opened?;
                fcntl(&fd, FcntlArg::F_SETFL(flags - OFlag::O_ASYNC)).for_guest()?;
                return Ok(fd);
            }
        }
    }
    let file = Pinned::new(file.as_fd().try_clone_to_owned()?)?;
    call.blocking(move || file.reopen(flags)).await
}
