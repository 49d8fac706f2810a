//! Taking rights away from the calling thread. Threads and processes that it starts inherit the loss.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use super::check;

pub(super) const CAPABILITY_VERSION_3: u32 = 0x2008_0522;
const CAP_SETPCAP: u32 = 8;
/// NOROOT, NO_SETUID_FIXUP and NO_CAP_AMBIENT_RAISE set, KEEP_CAPS clear, and all four locked.
pub(super) const SECUREBITS: libc::c_ulong = 0b1110_1111;

fn prctl(option: i32, value: libc::c_ulong) -> io::Result<i64> {
    // SAFETY: the options used in this file take integers only.
    check(unsafe { libc::prctl(option, value, 0usize, 0usize, 0usize) })
}

/// Sets no_new_privs and drops every capability for good.
pub(crate) fn drop_all() -> io::Result<()> {
    prctl(libc::PR_SET_NO_NEW_PRIVS, 1)?;
    let mut header = [CAPABILITY_VERSION_3, 0];
    // The effective, permitted and inheritable sets, for each half of the capabilities.
    let mut sets = [[0u32; 3]; 2];
    // SAFETY: `header` and `sets` have the layout that version 3 prescribes.
    check(unsafe { libc::syscall(libc::SYS_capget, header.as_mut_ptr(), sets.as_mut_ptr()) })?;
    if sets == [[0; 3]; 2] {
        return Ok(());
    }
    // Without this capability the bits cannot be set, and no_new_privs alone keeps exec from
    // handing anything back.
    if sets[0][0] & (1 << CAP_SETPCAP) != 0 {
        let current = prctl(libc::PR_GET_SECUREBITS, 0)? as libc::c_ulong;
        // A lock is the bit above the one that it guards, and what is locked cannot change.
        let frozen = (current & 0xaaaa) >> 1;
        prctl(libc::PR_SET_SECUREBITS, (current & !(0x10 & !frozen)) | (SECUREBITS & !frozen))?;
        for capability in 0..64 {
            match prctl(libc::PR_CAPBSET_DROP, capability) {
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => break,
                result => result?,
            };
        }
    }
    // SAFETY: as above. Emptying the permitted set empties the ambient one too.
    check(unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), [[0u32; 3]; 2].as_ptr()) })
        .map(drop)
}

/// Enters a Landlock domain nested in the current one.
pub(crate) fn enter_domain(ruleset: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the call takes integers only.
    check(unsafe { libc::syscall(libc::SYS_landlock_restrict_self, ruleset.as_raw_fd(), 0) })
        .map(drop)
}

/// The kernel's Landlock ABI, or 0 if Landlock is off.
pub(crate) fn landlock_abi() -> u32 {
    const VERSION: u32 = 1;
    // SAFETY: with this flag the call reads no memory.
    check(unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0usize, 0usize, VERSION) })
        .unwrap_or(0) as u32
}

/// Whether this thread is under a seccomp filter already.
pub(crate) fn is_filtered() -> bool {
    !matches!(prctl(libc::PR_GET_SECCOMP, 0), Ok(0))
}
