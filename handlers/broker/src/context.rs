//! A guest's current folder, root and umask, which every brokered call starts from.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use libc::{CLONE_FS, CLONE_THREAD};
use nix::fcntl::{AT_FDCWD, OFlag, ResolveFlag};
use nix::sys::resource::{Resource, getrlimit};
use sbx_core::{Arg, Call, Errno, Interests, Syscall as S, Ticket, procfs};

use crate::pinned::pin;

/// Calls after which a process's context may change with no call of its own, or differ by thread.
const ENTANGLING: [S; 5] = [S::clone, S::unshare, S::setns, S::chroot, S::pivot_root];
const CHANGING: [S; 3] = [S::chdir, S::fchdir, S::umask];

/// Adds the calls that [`watch_context`] must see. They let the broker keep each process's current
/// folder, root and umask between calls, and not fetch them from `/proc` for each.
pub fn context_interests(interests: Interests) -> Interests {
    let flags = Arg::int(0);
    interests
        .calls(CHANGING)
        .calls(ENTANGLING.into_iter().filter(|call| *call != S::clone))
        .when(S::clone, [flags.masked((CLONE_FS | CLONE_THREAD) as u64).is(CLONE_FS)])
        .when(S::clone, [flags.masked((CLONE_FS | CLONE_THREAD) as u64).is(CLONE_THREAD)])
        .processes()
}

/// A handler with the [`context_interests`] calls this first for each call. Returns whether the call was
/// one of those, and should be passed.
pub fn watch_context(call: &Call) -> bool {
    let entangles = ENTANGLING.contains(&call.syscall());
    let changes = entangles || CHANGING.contains(&call.syscall());
    call.process().state(|kept: &mut Kept| {
        kept.is_watched = true;
        kept.is_entangled |= entangles;
        if changes {
            kept.values = Values::default();
            kept.changes.retain(|change| !change.is_over());
            // A ticket holds its process, and so would never be dropped from the state of one that has ended.
            if call.sandbox().contains(call.thread().id()) {
                kept.changes.push(call.ticket());
            }
        }
    });
    changes
}

/// No decision rests on this being fresh: what is judged is what is then opened.
#[derive(Default)]
struct Kept {
    is_watched: bool,
    is_entangled: bool,
    /// The kernel may still be at work on these.
    changes: Vec<Ticket>,
    values: Values,
}

#[derive(Default)]
struct Values {
    place: Option<Place>,
    current: Option<Arc<OwnedFd>>,
    root: Option<Arc<OwnedFd>>,
    umask: Option<u32>,
}

/// One of the few processes, over all sandboxes, for which descriptors are kept.
struct Place;

static PLACES_TAKEN: AtomicU64 = AtomicU64::new(0);

impl Place {
    /// At two each, they take an eighth of the supervisor's descriptors at most.
    fn take() -> Option<Self> {
        let most = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft / 16);
        PLACES_TAKEN
            .fetch_update(SeqCst, SeqCst, |taken| (taken < most).then_some(taken + 1))
            .ok()
            .map(|_| Self)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        PLACES_TAKEN.fetch_sub(1, SeqCst);
    }
}

/// Another thread may change the parent's context between a fork and its report, so a child starts afresh.
impl Clone for Kept {
    fn clone(&self) -> Self {
        Self { is_entangled: self.is_entangled, ..Self::default() }
    }
}

fn kept_or<T: Clone>(
    call: &Call,
    slot: fn(&mut Values) -> &mut Option<T>,
    fetch: impl FnOnce() -> Result<T, Errno>,
) -> Result<T, Errno> {
    call.process().state(|kept: &mut Kept| {
        if let Some(value) = slot(&mut kept.values) {
            return Ok(value.clone());
        }
        kept.changes.retain(|change| !change.is_over());
        let value = fetch()?;
        if kept.is_watched && !kept.is_entangled && kept.changes.is_empty() && call.verify().is_ok()
        {
            kept.values.place = kept.values.place.take().or_else(Place::take);
            *slot(&mut kept.values) = kept.values.place.as_ref().map(|_| value.clone());
        }
        Ok(value)
    })
}

fn in_guest(call: &Call, name: &str) -> Result<OwnedFd, Errno> {
    pin(AT_FDCWD, call.proc_path(name).as_bytes(), OFlag::empty(), ResolveFlag::empty())
}

/// What the guest's descriptor `fd` is open on, or its current folder.
pub(crate) fn guest_file(call: &Call, fd: i32) -> Result<Arc<OwnedFd>, Errno> {
    if fd == libc::AT_FDCWD {
        return kept_or(call, |values| &mut values.current, || in_guest(call, "cwd").map(Arc::new));
    }
    in_guest(call, &format!("fd/{fd}"))
        .map(Arc::new)
        .map_err(|errno| if errno == Errno::ENOENT { Errno::EBADF } else { errno })
}

pub(crate) fn guest_root(call: &Call) -> Result<Arc<OwnedFd>, Errno> {
    kept_or(call, |values| &mut values.root, || in_guest(call, "root").map(Arc::new))
}

pub(crate) fn guest_umask(call: &Call) -> Result<u32, Errno> {
    let fetch = || {
        let status = std::fs::read(call.proc_path("status")).map_err(Errno::of)?;
        let status = String::from_utf8_lossy(&status);
        let mask = procfs::field(&status, "Umask").ok_or(Errno::ESRCH)?;
        u32::from_str_radix(mask, 8).map_err(|_| Errno::EIO)
    };
    kept_or(call, |values| &mut values.umask, fetch)
}
