//! Creating files under the guest's umask.

use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::{Mode, umask};
use sbx_core::{Call, Errno, Result};

use crate::context::guest_umask;

/// Gives this thread a umask and a current folder of its own, if it may have them.
pub(crate) fn has_own_context() -> bool {
    thread_local!(static HAS: bool = unshare(CloneFlags::CLONE_FS).is_ok());
    HAS.with(|has| *has)
}

/// Runs `create` under the guest's umask. It is given the bits that it must clear from a mode itself.
///
/// There are none as a rule: the kernel applies the mask, or a folder's default ACL in its place. But a
/// container may refuse a thread a mask of its own, and then the supervisor's applies as well.
pub(crate) fn with_umask<T>(
    call: &Call,
    create: impl FnOnce(u32) -> Result<T, Errno>,
) -> Result<T> {
    let mask = guest_umask(call);
    call.verify()?;
    let mask = mask?;
    if !has_own_context() {
        return Ok(create(mask)?);
    }
    let before = umask(Mode::from_bits_retain(mask));
    let created = create(0);
    umask(before);
    Ok(created?)
}
