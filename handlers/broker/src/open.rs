//! Opening a resolved target.

use std::fs::Metadata;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use nix::fcntl::{FcntlArg, OFlag, fcntl, openat};
use nix::sys::stat::Mode;
use nix::sys::statfs::PROC_SUPER_MAGIC;
use sbx_core::args::OpenHow;
use sbx_core::{Answer, Call, Errno, Error, Give, Limit, Result, Syscall, procfs};

use crate::pinned::Pinned;
use crate::walk::is_protected;
use crate::{ForGuest, Last, LockSafeFd, Target, locks, terminal, with_umask};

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
    if has_effect(target, flags) {
        require_free_descriptor(call)?;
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
                || terminal::is_slave(&file.metadata) && !terminal::is_own(call, file, how.flags);
            if !permitted && (file.is_on(PROC_SUPER_MAGIC)? || is_foreign_terminal()) {
                return Err(if flags.contains(OFlag::O_PATH) {
                    Errno::ENOSYS
                } else {
                    Errno::EACCES
                }
                .into());
            }
            if creating
                && let Some((folder, _)) = target.entry()
                && is_protected(folder, &file.metadata)?
            {
                return Err(Errno::EACCES.into());
            }
            require_rights_for_mode_3(file, how.flags)?;
            let substitute = terminal::instead_of(call, file)?;
            let flags = flags - OFlag::O_CREAT - OFlag::O_NOFOLLOW;
            return open_existing(call, substitute.as_ref().unwrap_or(file), flags).await;
        }
    };
    Ok(Answer::Descriptor { fd, close_on_exec: flags.contains(OFlag::O_CLOEXEC) })
}

fn is_memory_device(file: &Metadata) -> bool {
    file.file_type().is_char_device() && libc::major(file.rdev()) == MEMORY_DEVICES
}

/// Whether the open changes anything by itself: makes or empties a file, or tells a FIFO or a device.
fn has_effect(target: &Target, flags: OFlag) -> bool {
    match target.metadata() {
        None => flags.contains(OFlag::O_CREAT),
        Some(file) if file.is_file() => flags.contains(OFlag::O_TRUNC),
        Some(file) => !file.is_dir() && !is_memory_device(file),
    }
}

/// The access mode 3 gives a descriptor for ioctls alone. File permissions treat it as reading and writing,
/// but Landlock lets it through, so Landlock is asked about reading and writing first.
fn require_rights_for_mode_3(file: &Pinned, flags: i32) -> Result<(), Errno> {
    let is_mode_3 = flags & (libc::O_ACCMODE | libc::O_PATH) == libc::O_ACCMODE;
    // A FIFO has no such mode, and its other end would notice the trial.
    if !is_mode_3 || file.metadata.file_type().is_fifo() {
        return Ok(());
    }
    let trial = OFlag::O_RDWR | OFlag::O_NONBLOCK;
    match locks::with_own_table(|| file.reopen(trial).map(drop)) {
        // Only a lease stood in the way, and Landlock comes before that.
        Err(Errno::EAGAIN) => Ok(()),
        result => result,
    }
}

/// The kernel finds a descriptor number before it opens anything, and the broker only afterwards.
fn require_free_descriptor(call: &Call) -> Result<()> {
    let limit = call.process().limit(Limit::OpenFiles)?;
    // The highest number is nearly always free.
    let is_free =
        |number: u64| match std::fs::symlink_metadata(call.proc_path(&format!("fd/{number}"))) {
            Ok(_) => Ok(false),
            Err(error) if procfs::is_absent(&error) => Ok(true),
            Err(error) => Err(error),
        };
    for number in (0..limit).rev() {
        if is_free(number)? {
            return Ok(());
        }
    }
    Err(Errno::EMFILE.into())
}

/// Opens `file` for the guest, in a way that leaves the supervisor's own [locks] on it in place.
async fn open_existing(call: &Call, file: &Pinned, flags: OFlag) -> Result<Answer> {
    let close_on_exec = flags.contains(OFlag::O_CLOEXEC);
    let is_plain = file.metadata.is_file() || file.metadata.is_dir();
    let was_locked = locks::was_locked(file.id());
    if was_locked && !is_plain {
        locks::require_room(call)?;
    }
    if !was_locked || !is_plain {
        let fd = reopen(call, file, flags).await?;
        if !locks::is_locked(fd.as_fd()) {
            return Ok(Answer::Descriptor { fd, close_on_exec });
        }
        // Opening a FIFO or a device may wait, and doing so twice would show. For any other file the guest
        // gets another descriptor, so that the locks that it takes through that end when it closes it.
        if !is_plain {
            let fd = LockSafeFd::from(fd);
            return call
                .install(move |give| give(fd.as_fd(), close_on_exec))
                .await
                .map(Answer::Value);
        }
        locks::leave_open(fd);
    }
    let flags = if flags.contains(OFlag::O_PATH) { OFlag::O_RDONLY } else { flags };
    let file = Pinned::new(file.as_fd().try_clone_to_owned()?)?;
    let install = move |give: Give<'_>| {
        locks::with_own_table(|| give(open_without_waiting(&file, flags)?.as_fd(), close_on_exec))
    };
    call.install(install).await.map(Answer::Value)
}

/// Opens a plain file, or fails with `EAGAIN` if someone's lease on it would make its opener wait.
fn open_without_waiting(file: &Pinned, flags: OFlag) -> Result<OwnedFd, Errno> {
    let fd = file.reopen(flags | OFlag::O_NONBLOCK)?;
    fcntl(&fd, FcntlArg::F_SETFL(flags - OFlag::O_ASYNC)).for_guest()?;
    Ok(fd)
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
    if flags.contains(OFlag::O_NONBLOCK)
        || kind.is_dir()
        || is_memory_device(&file.metadata)
        || terminal::opens_at_once(&file.metadata)
    {
        return Ok(file.reopen(flags)?);
    }
    if kind.is_file() {
        match open_without_waiting(file, flags) {
            Err(Errno::EAGAIN) => {}
            opened => return Ok(opened?),
        }
    }
    let file = Pinned::new(file.as_fd().try_clone_to_owned()?)?;
    call.blocking(move || file.reopen(flags)).await
}
