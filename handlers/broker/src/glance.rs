//! Telling cheaply that an open cannot lead into `/proc`.
//!
//! A [walk](crate::walk) takes several calls for each name. Here the kernel looks the whole path up once, and stops
//! at anything that could lead there. Nothing is pinned, so Landlock must back whatever rests on the answer.

use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::fcntl::{OFlag, ResolveFlag};
use nix::sys::statfs::{PROC_SUPER_MAGIC, Statfs, fstatfs, statfs};
use sbx_core::args::OpenHow;
use sbx_core::{Call, Errno};

use crate::context::{guest_file, guest_root};
use crate::pinned::pin;

fn follows_link(how: &OpenHow) -> bool {
    let exclusive = libc::O_CREAT | libc::O_EXCL;
    how.flags & libc::O_NOFOLLOW == 0 && how.flags & exclusive != exclusive
}

/// Whether an open of `path` ends in the folder that it starts from, and does not enter `/proc` there. This is how
/// programs go through a tree.
#[doc(hidden)]
pub fn stays_in_folder(path: &Path, how: &OpenHow) -> bool {
    let name = path.as_os_str().as_bytes();
    !follows_link(how) && !name.contains(&b'/') && name != b".." && name != b"proc"
}

/// Whether an open of `path` from `dirfd` plainly ends outside `/proc`. With `keeps_name`, it must also end at the
/// name that is spelled, and not where a link of that name leads. False means that it takes a walk to know.
#[doc(hidden)]
pub fn is_plainly_outside_proc(
    call: &Call,
    dirfd: RawFd,
    path: &Path,
    how: &OpenHow,
    keeps_name: bool,
) -> bool {
    let (is_entry, path) = (stays_in_folder(path, how), path.as_os_str().as_bytes());
    let names = || path.split(|byte| *byte == b'/');
    let Some(start) = path.iter().position(|byte| *byte != b'/') else { return false };
    if how.resolve != 0 || names().any(|name| name == b"proc") {
        return false;
    }
    let (is_absolute, climbs) = (start > 0, names().any(|name| name == b".."));
    let is_other =
        |fs: nix::Result<Statfs>| fs.is_ok_and(|fs| fs.filesystem_type() != PROC_SUPER_MAGIC);
    if is_entry && dirfd != libc::AT_FDCWD {
        return is_other(statfs(call.proc_path(&format!("fd/{dirfd}")).as_str()));
    }
    let folder = if is_absolute { guest_root(call) } else { guest_file(call, dirfd) };
    let Some(folder) = folder.ok().filter(|folder| is_absolute || is_other(fstatfs(folder))) else {
        return false;
    };
    let last = if follows_link(how) { OFlag::empty() } else { OFlag::O_NOFOLLOW };
    let gets_through =
        |resolve| matches!(pin(&folder, &path[start..], last, resolve), Ok(_) | Err(Errno::ENOENT));
    // `/proc` is a mount, so a path that crosses none stays outside it, whatever links it has. And without links,
    // a path leads where it is spelled.
    is_entry
        || !keeps_name && gets_through(ResolveFlag::RESOLVE_NO_XDEV)
        || !climbs && gets_through(ResolveFlag::RESOLVE_NO_SYMLINKS)
}
