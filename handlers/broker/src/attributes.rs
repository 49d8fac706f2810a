//! Changes to a file's metadata, which Landlock does not guard.

use std::ffi::CString;
use std::os::fd::AsFd;

use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use nix::sys::stat::{FchmodatFlags, Mode, UtimensatFlags, fchmod, fchmodat, futimens, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{Gid, Uid, fchownat};
use sbx_core::args::{Chmod, Chown, FileArg, GuestPtr, GuestStr, PathArg};
use sbx_core::{Arg, Call, Errno, Family, Interests, Result, Syscall as S};

use crate::pinned::Pinned;
use crate::{ForGuest, locks, sys};

const XATTR_NAME_MAX: usize = 255;
const XATTR_SIZE_MAX: usize = 1 << 16;

/// The ioctls that set attributes, each with the size of its argument: `FS_IOC_SETFLAGS`,
/// `FS_IOC_FSSETXATTR`, `FS_IOC_SETVERSION`, ext4's own form of that, and `FAT_IOCTL_SET_ATTRIBUTES`.
const IOCTLS: [(u32, usize); 5] =
    [(0x4008_6602, 4), (0x401c_5820, 28), (0x4008_7602, 4), (0x4008_6604, 4), (0x4004_7211, 4)];

/// Adds the calls that change a file's mode, owner, times, extended attributes or flags.
pub fn attribute_interests(interests: Interests) -> Interests {
    let interests = interests
        .family(Family::Chmod)
        .family(Family::Chown)
        .calls([S::utime, S::utimes, S::futimesat, S::utimensat])
        .calls([
            S::setxattr,
            S::lsetxattr,
            S::fsetxattr,
            S::removexattr,
            S::lremovexattr,
            S::fremovexattr,
        ]);
    IOCTLS.iter().fold(interests, |interests, (request, _)| {
        interests.when(S::ioctl, [Arg::int(1).is(*request)])
    })
}

#[derive(Debug)]
pub(crate) enum Change {
    Mode(u32),
    Owner(u32, u32),
    Times([TimeSpec; 2]),
    SetXattr { name: CString, value: Vec<u8>, flags: i32 },
    RemoveXattr(CString),
    Ioctl(u32, sys::AttributeBytes),
}

impl Change {
    /// The change, its file, and the `AT_*` flags for finding that. `None` for any other call.
    pub(crate) fn decode(call: &Call) -> Result<Option<(Self, FileArg, i32)>> {
        let by_path = || FileArg::Path(PathArg::new(libc::AT_FDCWD, call.arg(0)));
        let by_descriptor = || FileArg::Descriptor(call.arg(0));
        let by_either = || match (call.arg(0), call.arg::<GuestStr>(1)) {
            (fd, name) if name.is_null() && fd != libc::AT_FDCWD => FileArg::Descriptor(fd),
            (fd, name) => FileArg::Path(PathArg::new(fd, name)),
        };
        let no_follow = libc::AT_SYMLINK_NOFOLLOW;
        Ok(Some(match call.syscall() {
            S::chmod | S::fchmod | S::fchmodat | S::fchmodat2 => {
                let chmod: Chmod = call.args()?;
                (Self::Mode(chmod.mode), chmod.file, chmod.flags)
            }
            S::chown | S::fchown | S::lchown | S::fchownat => {
                let chown: Chown = call.args()?;
                let (owner, group) = call.thread().host_owner(chown.owner, chown.group);
                (Self::Owner(owner, group), chown.file, chown.flags)
            }
            S::utime => (
                times(call, 1, |[access, modify]: [i64; 2]| Ok([access, 0, modify, 0]))?,
                by_path(),
                0,
            ),
            S::utimes => (times(call, 1, from_microseconds)?, by_path(), 0),
            S::futimesat => (times(call, 2, from_microseconds)?, by_either(), 0),
            S::utimensat => match (times(call, 2, Ok)?, by_either(), call.arg(3)) {
                (_, FileArg::Descriptor(_), flags) if flags != 0 => {
                    return Err(Errno::EINVAL.into());
                }
                decoded => decoded,
            },
            S::setxattr => (set_xattr(call)?, by_path(), 0),
            S::lsetxattr => (set_xattr(call)?, by_path(), no_follow),
            S::fsetxattr => (set_xattr(call)?, by_descriptor(), 0),
            S::removexattr => (Self::RemoveXattr(xattr_name(call)?), by_path(), 0),
            S::lremovexattr => (Self::RemoveXattr(xattr_name(call)?), by_path(), no_follow),
            S::fremovexattr => (Self::RemoveXattr(xattr_name(call)?), by_descriptor(), 0),
            S::ioctl => {
                let Some(&(request, size)) =
                    IOCTLS.iter().find(|(request, _)| *request == call.arg::<u32>(1))
                else {
                    return Ok(None);
                };
                let mut argument = sys::AttributeBytes::default();
                argument[..size].copy_from_slice(&call.read_bytes(call.arg(2), size)?);
                (Self::Ioctl(request, argument), by_descriptor(), 0)
            }
            _ => return Ok(None),
        }))
    }

    /// Whether this only sets both times to now, which writing to the file would do too.
    pub(crate) fn is_touch(&self) -> bool {
        matches!(self, Self::Times(times) if times.iter().all(|time| time.tv_nsec() == libc::UTIME_NOW))
    }

    /// Whether this could take the owner's right to list or search a folder.
    pub(crate) fn may_lock_out(&self) -> bool {
        match self {
            Self::Mode(mode) => mode & 0o500 != 0o500,
            // Access control lists are kept there.
            Self::SetXattr { name, .. } => name.to_bytes().starts_with(b"system."),
            _ => false,
        }
    }

    /// `is_open` says that `file` is more than an `O_PATH` descriptor, which saves a way round through `/proc`.
    pub(crate) fn apply(&self, file: &Pinned, is_open: bool) -> Result<(), Errno> {
        let path = || file.link_path();
        match self {
            Self::Mode(mode) if is_open => fchmod(file, Mode::from_bits_retain(*mode)).for_guest(),
            Self::Times([access, modify]) if is_open => futimens(file, access, modify).for_guest(),
            Self::Mode(_) if file.metadata.is_symlink() => Err(Errno::EOPNOTSUPP),
            Self::Mode(mode) => fchmodat(
                AT_FDCWD,
                &*path()?,
                Mode::from_bits_retain(*mode),
                FchmodatFlags::FollowSymlink,
            )
            .for_guest(),
            Self::Owner(owner, group) => {
                let (owner, group) = (Some(Uid::from_raw(*owner)), Some(Gid::from_raw(*group)));
                fchownat(file, "", owner, group, AtFlags::AT_EMPTY_PATH).for_guest()
            }
            Self::Times([access, modify]) => {
                utimensat(AT_FDCWD, &*path()?, access, modify, UtimensatFlags::FollowSymlink)
                    .for_guest()
            }
            Self::SetXattr { name, value, flags } => sys::set_xattr(&path()?, name, value, *flags),
            Self::RemoveXattr(name) => sys::remove_xattr(&path()?, name),
            // A device could read these numbers in any way.
            Self::Ioctl(..) if !file.metadata.is_file() && !file.metadata.is_dir() => {
                Err(Errno::ENOTTY)
            }
            Self::Ioctl(request, argument) if is_open => {
                sys::set_attributes(file.as_fd(), *request, *argument)
            }
            Self::Ioctl(request, argument) => locks::with_own_table(|| {
                sys::set_attributes(file.reopen(OFlag::O_NONBLOCK)?.as_fd(), *request, *argument)
            }),
        }
    }
}

fn times<const N: usize>(
    call: &Call,
    arg: usize,
    widen: impl Fn([i64; N]) -> Result<[i64; 4], Errno>,
) -> Result<Change> {
    let pointer: GuestPtr<[i64; N]> = call.arg(arg);
    let [a, b, c, d] = if pointer.is_null() {
        [0, libc::UTIME_NOW, 0, libc::UTIME_NOW]
    } else {
        widen(call.read(pointer)?)?
    };
    Ok(Change::Times([TimeSpec::new(a, b), TimeSpec::new(c, d)]))
}

fn from_microseconds([a, b, c, d]: [i64; 4]) -> Result<[i64; 4], Errno> {
    if [b, d].iter().all(|micros| (0..1_000_000).contains(micros)) {
        Ok([a, b * 1000, c, d * 1000])
    } else {
        Err(Errno::EINVAL)
    }
}

fn xattr_name(call: &Call) -> Result<CString> {
    match call.read_string(call.arg(1), XATTR_NAME_MAX + 1) {
        Err(error) if error.errno() == Some(Errno::ENAMETOOLONG) => Err(Errno::ERANGE.into()),
        Ok(name) if name.is_empty() => Err(Errno::ERANGE.into()),
        name => Ok(CString::new(name?).for_guest()?),
    }
}

fn set_xattr(call: &Call) -> Result<Change> {
    let (size, flags): (usize, i32) = (call.arg(3), call.arg(4));
    if flags & !(libc::XATTR_CREATE | libc::XATTR_REPLACE) != 0 {
        return Err(Errno::EINVAL.into());
    }
    let name = xattr_name(call)?;
    if size > XATTR_SIZE_MAX {
        return Err(Errno::E2BIG.into());
    }
    Ok(Change::SetXattr { name, value: call.read_bytes(call.arg(2), size)?, flags })
}
