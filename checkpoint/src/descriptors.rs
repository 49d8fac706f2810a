//! Open files.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io;
use std::os::fd::RawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use libc::{O_ACCMODE, O_CLOEXEC, O_PATH};
use sbx_core::text::show;
use sbx_core::{Syscall as S, procfs};
use serde::{Deserialize, Serialize};

use crate::tracee::Tracee;
use crate::{during, refuse};

const MAX_DESCRIPTORS: usize = 1 << 16;
/// The open flags that are restored. None of them creates or truncates a file.
const KEPT_FLAGS: i32 = O_ACCMODE
    | O_PATH
    | libc::O_APPEND
    | libc::O_NONBLOCK
    | libc::O_SYNC
    | libc::O_DIRECT
    | libc::O_DIRECTORY
    | libc::O_NOFOLLOW
    | libc::O_NOATIME;

type Identity = (u64, u64);

fn identity(file: &Metadata) -> Identity {
    (file.dev(), file.ino())
}

/// What a guest was given at its launch, and could not open by itself.
#[derive(Debug, Clone)]
pub struct Streams {
    standard: [Option<Identity>; 3],
    kept: Vec<(RawFd, Option<Identity>)>,
}

impl Streams {
    /// Records which of our descriptors become the guest's `standard` streams, and which are `kept` open for it.
    pub fn new(standard: [RawFd; 3], kept: &[RawFd]) -> Self {
        let of = |fd| {
            std::fs::metadata(format!("/proc/thread-self/fd/{fd}")).ok().as_ref().map(identity)
        };
        Self { standard: standard.map(of), kept: kept.iter().map(|fd| (*fd, of(*fd))).collect() }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Descriptor {
    number: u32,
    closes_on_exec: bool,
    source: Source,
}

#[derive(Debug, Serialize, Deserialize)]
enum Source {
    /// A standard stream of the sandbox.
    Stream(u32),
    /// A duplicate of a descriptor that is earlier in the list.
    Copy(u32),
    File {
        path: OsString,
        flags: i32,
        offset: u64,
    },
}

/// Fails with a description of the file if `path`, as `/proc` shows it, cannot be opened again.
pub(crate) fn check_path(path: &OsStr) -> Result<(), String> {
    let bytes = path.as_encoded_bytes();
    let what = match bytes {
        _ if bytes.starts_with(b"socket:") => "a socket",
        _ if bytes.starts_with(b"pipe:") => "a pipe",
        _ if !bytes.starts_with(b"/") => "a kernel object",
        _ if bytes.starts_with(b"/memfd:") => "a file in memory",
        _ if bytes.starts_with(b"/SYSV") => "System V shared memory",
        _ if bytes.ends_with(b" (deleted)") => "a deleted file",
        _ if Path::new(path).starts_with("/proc") => "a file in /proc",
        _ => return Ok(()),
    };
    Err(format!("{what}, {}", show(path)))
}

fn check_kind(path: &OsStr, file: &Metadata) -> Result<(), String> {
    let (kind, device) = (file.file_type(), (libc::major(file.rdev()), libc::minor(file.rdev())));
    // Devices such as /dev/null and /dev/tty have no state to save.
    let is_stateless = kind.is_char_device() && matches!(device, (1, 3 | 5 | 7..=9) | (5, 0));
    if kind.is_file() || kind.is_dir() || kind.is_symlink() || is_stateless {
        Ok(())
    } else {
        Err(format!(
            "{}, {}",
            if kind.is_fifo() { "a FIFO" } else { "a device or socket" },
            show(path)
        ))
    }
}

pub(crate) fn save(tracee: &Tracee<'_>, streams: &Streams) -> io::Result<Vec<Descriptor>> {
    let mut open = Vec::new();
    for entry in tracee.proc("fd").read_dir()? {
        let path = entry?.path();
        let number = path.file_name().and_then(|name| name.to_str()?.parse::<u32>().ok());
        open.push((
            number.ok_or(io::ErrorKind::InvalidData)?,
            path.read_link()?.into_os_string(),
            path.metadata()?,
        ));
        if open.len() > MAX_DESCRIPTORS {
            return refuse(format!("it has more than {MAX_DESCRIPTORS} open files"));
        }
    }
    let is_stream = |number: u32, file: &Metadata| {
        streams.standard.get(number as usize) == Some(&Some(identity(file)))
    };
    // Where the streams are all one terminal, a copy is taken to be of standard output.
    open.sort_by_key(|(number, _, file)| (!is_stream(*number, file), *number == 0, *number));

    let (mut all, mut originals) = (Vec::new(), HashMap::<_, Vec<u32>>::new());
    for (number, path, file) in open {
        let info = tracee.text(&format!("fdinfo/{number}"))?;
        let field = |key, radix| {
            procfs::field(&info, key).and_then(|text| u64::from_str_radix(text, radix).ok())
        };
        let (flags, offset) =
            field("flags", 8).zip(field("pos", 10)).ok_or(io::ErrorKind::InvalidData)?;
        let (flags, own, earlier) =
            (flags as i32, Some(identity(&file)), originals.entry(identity(&file)).or_default());
        let mut original = None;
        for &other in earlier.iter().filter(|_| !is_stream(number, &file)) {
            if tracee
                .frozen
                .is_same_file(&tracee.thread, number as RawFd, other as RawFd)
                .map_err(during("compare descriptors"))?
            {
                original = Some(other);
                break;
            }
        }
        earlier.extend(original.is_none().then_some(number));
        let candidates = if flags & O_ACCMODE == libc::O_RDONLY { &[0][..] } else { &[1, 2, 0] };
        let stream = candidates.iter().find(|stream| is_stream(**stream, &file));
        let source =
            match (original, check_path(&path).and_then(|()| check_kind(&path, &file)), stream) {
                _ if is_stream(number, &file) => Source::Stream(number),
                (Some(original), ..) => Source::Copy(original),
                (_, Err(_), Some(stream)) => Source::Stream(*stream),
                (_, Err(what), None) => return refuse(format!("descriptor {number} is {what}")),
                _ if streams.kept.contains(&(number as RawFd, own)) => {
                    return refuse(format!("descriptor {number} was inherited, {}", show(&path)));
                }
                _ if procfs::field(&info, "lock").is_some() => {
                    return refuse(format!("descriptor {number} holds a lock on {}", show(&path)));
                }
                _ => Source::File { path, flags: flags & KEPT_FLAGS, offset },
            };
        all.push(Descriptor { number, closes_on_exec: flags & O_CLOEXEC != 0, source });
    }
    Ok(all)
}

/// Gives a process that has only its standard streams the descriptors `all`.
pub(crate) fn restore(tracee: &Tracee<'_>, all: &[Descriptor]) -> io::Result<()> {
    if all.len() > MAX_DESCRIPTORS {
        return refuse("it describes too many open files");
    }
    // The wanted number is always free, so this has the effect of `dup2`.
    let copy = |from: u64, to: u32| match tracee
        .call(S::fcntl, &[from, libc::F_DUPFD as u64, to.into()])?
    {
        made if made == u64::from(to) => Ok(made),
        _ => refuse(format!("it describes descriptor {to} twice")),
    };
    let wanted: HashSet<_> = all.iter().map(|descriptor| descriptor.number).collect();
    let mut aside = Vec::new();
    for (stream, spare) in (0..3).zip((3..).filter(|number| !wanted.contains(number))) {
        let is_used = all
            .iter()
            .any(|own| matches!(own.source, Source::Stream(used) if u64::from(used) == stream));
        aside.push(is_used.then(|| copy(stream, spare)).transpose()?);
        // It fails only for a stream that the caller has closed.
        let _ = tracee.call(S::close, &[stream]);
    }
    for &Descriptor { number, closes_on_exec, ref source } in all {
        match source {
            Source::Stream(stream) => {
                let from = aside.get(*stream as usize).copied().flatten();
                copy(from.ok_or(io::ErrorKind::InvalidData)?, number)?;
            }
            Source::Copy(original) => drop(copy((*original).into(), number)?),
            Source::File { path, flags, offset } => {
                let fd = reopen(tracee, path, flags & KEPT_FLAGS, *offset)?;
                if fd != u64::from(number) {
                    copy(fd, number)?;
                    tracee.call(S::close, &[fd])?;
                }
            }
        }
        if closes_on_exec {
            tracee
                .call(S::fcntl, &[number.into(), libc::F_SETFD as u64, libc::FD_CLOEXEC as u64])?;
        }
    }
    aside.into_iter().flatten().try_for_each(|fd| tracee.call(S::close, &[fd]).map(drop))
}

fn reopen(tracee: &Tracee<'_>, path: &OsStr, flags: i32, offset: u64) -> io::Result<u64> {
    let fd = tracee.open(path, flags)?;
    if flags & O_PATH == 0 {
        tracee.call(S::fcntl, &[fd, libc::F_SETFL as u64, flags as u64])?;
    }
    if offset != 0 {
        let sought = tracee.call(S::lseek, &[fd, offset, libc::SEEK_SET as u64]);
        sought.map_err(during(format_args!("find its place in {}", show(path))))?;
    }
    Ok(fd)
}
