//! Listing `/proc` without the processes of others.

use std::os::fd::AsFd;

use nix::sys::stat::fstat;
use nix::sys::statfs::{PROC_SUPER_MAGIC, fstatfs};
use sbx_core::args::{DirEntry, ReadDir};
use sbx_core::{Answer, Call, Errno, Result};
use sbx_handler_broker::{LockSafeFd, read_folder};

const PROC_ROOT_INODE: u64 = 1;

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
    let request: ReadDir = call.args()?;
    let is_shown = |entry: &DirEntry| {
        let pid = entry.name.to_str().and_then(|name| name.parse().ok());
        pid.is_none_or(|pid| {
            call.sandbox().host_id(pid).is_some_and(|pid| call.sandbox().contains(pid))
        })
    };
    let mut buffer = vec![0; request.length.min(1 << 16) as usize];
    loop {
        let length = read_folder(call.syscall(), folder.as_fd(), &mut buffer)?;
        let mut entries = request.parse(&buffer[..length])?;
        entries.retain(is_shown);
        // An empty answer would mean the end of the folder.
        if length == 0 || !entries.is_empty() {
            return request.write(call, &entries).map(Answer::Value);
        }
    }
}

fn is_unreadable(call: &Call) -> bool {
    let link = std::fs::read_link(format!("/proc/{}/exe", call.thread().id()));
    link.is_err_and(|error| matches!(error.raw_os_error(), Some(libc::EACCES | libc::ENOENT)))
}
