//! Listing `/proc` without the processes of others.

use std::os::fd::AsFd;

use nix::sys::stat::fstat;
use nix::sys::statfs::{PROC_SUPER_MAGIC, fstatfs};
use sbx_core::{Answer, Call, Errno, Result, Syscall};
use sbx_handler_broker::{LockSafeFd, read_folder};

const PROC_ROOT_INODE: u64 = 1;
/// In both kinds of entry, an inode number and an offset come before the length.
const LENGTH_AT: usize = 16;

pub(crate) fn list(call: &Call) -> Result<Answer> {
    let folder = match LockSafeFd::copy(call, call.arg(0)) {
        // The descriptors of a program that may be executed but not read cannot be copied.
        Err(error) if error.errno().is_none() && is_unreadable(call) => {
            return Ok(Answer::PassDespiteRace);
        }
        folder => folder?,
    };
    let is_proc = fstat(&folder).map_err(Errno::of)?.st_ino == PROC_ROOT_INODE
        && fstatfs(&folder).map_err(Errno::of)?.filesystem_type() == PROC_SUPER_MAGIC;
    if !is_proc {
        // By swapping the descriptor a guest could learn which pids exist, which `stat` tells it anyway.
        return Ok(Answer::PassDespiteRace);
    }
    let name_at = LENGTH_AT + if call.syscall() == Syscall::getdents { 2 } else { 3 };
    let (mut buffer, mut kept) = (vec![0; call.arg::<u32>(2).min(1 << 16) as usize], Vec::new());
    // An empty answer would mean the end of the folder.
    while kept.is_empty() {
        let length = read_folder(call.syscall(), folder.as_fd(), &mut buffer)?;
        let mut rest = &buffer[..length];
        while rest.len() > name_at {
            let (entry, after) =
                rest.split_at(u16::from_ne_bytes([rest[LENGTH_AT], rest[LENGTH_AT + 1]]).into());
            let name = entry[name_at..].split(|byte| *byte == 0).next().unwrap_or_default();
            let pid = str::from_utf8(name).ok().and_then(|name| name.parse().ok());
            if pid.is_none_or(|pid| {
                call.sandbox().host_id(pid).is_some_and(|pid| call.sandbox().contains(pid))
            }) {
                kept.extend_from_slice(entry);
            }
            rest = after;
        }
        if length == 0 {
            break;
        }
    }
    call.write_bytes(call.arg(1), &kept)?;
    Ok(Answer::Value(kept.len() as i64))
}

/// Whether the kernel has closed the caller to the supervisor. Under `hidepid`, it then seems not to exist.
fn is_unreadable(call: &Call) -> bool {
    let link = std::fs::read_link(format!("/proc/{}/exe", call.thread().id()));
    link.is_err_and(|error| matches!(error.raw_os_error(), Some(libc::EACCES | libc::ENOENT)))
}
