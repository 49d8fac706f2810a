//! Reading what `/proc` says about a task.

mod maps;

use std::fs::File;
use std::io::{self, Read};

#[doc(hidden)]
pub use maps::MapsLine;

use crate::sys::process::{Resource, share};

/// The text of `/proc/TID/NAME`, or `None` if the task is gone or hidden. It is cut at 64 MiB.
pub fn read(tid: u32, name: &str) -> Option<String> {
    try_read(tid, name).ok()
}

/// Like [`read`], for a caller that must tell a task that is gone from its own lack of descriptors.
pub fn try_read(tid: u32, name: &str) -> io::Result<String> {
    let mut bytes = Vec::with_capacity(4096);
    // Through `take`, the read skips the size probe, which says nothing in /proc.
    File::open(format!("/proc/{tid}/{name}"))?.take(1 << 26).read_to_end(&mut bytes)?;
    Ok(String::from_utf8(bytes)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()))
}

/// The value after `key:` in a status file.
pub fn field<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')).map(str::trim)
}

/// The size after `key:`, in bytes.
///
/// ```
/// assert_eq!(sbx_core::procfs::size("Name:\tsh\nVmRSS:\t   12 kB\n", "VmRSS"), Some(12 << 10));
/// ```
pub fn size(text: &str, key: &str) -> Option<u64> {
    field(text, key)?.strip_suffix(" kB")?.parse::<u64>().ok()?.checked_mul(1024)
}

/// Field `number` of a stat file, counted as in proc_pid_stat(5). The first two are not available.
pub fn stat_field(text: &str, number: usize) -> Option<&str> {
    // The guest chooses its name, which may itself hold spaces and brackets.
    text.rsplit_once(')')?.1.split_whitespace().nth(number.checked_sub(3)?)
}

/// Whether `error`, from a file in `/proc/TID`, says that there is no such task or descriptor. Under the
/// mount option `hidepid`, a task that may not be inspected gives the same error.
#[doc(hidden)]
pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESRCH))
}

/// Whether two threads have one address space, or both have none. False if the kernel will not say.
#[doc(hidden)]
pub fn share_memory(a: u32, b: u32) -> bool {
    share(a, b, Resource::Memory).unwrap_or(false)
}

/// Whether two threads have one descriptor table, or both have none. False if the kernel will not say.
#[doc(hidden)]
pub fn share_descriptors(a: u32, b: u32) -> bool {
    share(a, b, Resource::Descriptors).unwrap_or(false)
}

/// The process that `tid` belongs to, and that process's parent.
pub(crate) fn lineage(tid: u32) -> Option<(u32, u32)> {
    let status = read(tid, "status")?;
    Some((field(&status, "Tgid")?.parse().ok()?, field(&status, "PPid")?.parse().ok()?))
}

/// The state letter and the kernel's `PF_*` flags.
pub(crate) fn state(tid: u32) -> Option<(char, u32)> {
    let stat = read(tid, &format!("task/{tid}/stat"))?;
    Some((stat_field(&stat, 3)?.chars().next()?, stat_field(&stat, 9)?.parse().ok()?))
}

/// `pid` and its descendants. Orphans are missed: only the tracker knows them.
pub(crate) fn descendants(pid: u32) -> Vec<u32> {
    let mut found = vec![pid];
    let mut next = 0;
    while let Some(&parent) = found.get(next) {
        next += 1;
        for task in
            std::fs::read_dir(format!("/proc/{parent}/task")).into_iter().flatten().flatten()
        {
            let children =
                std::fs::read_to_string(task.path().join("children")).unwrap_or_default();
            found.extend(children.split_whitespace().filter_map(|child| child.parse::<u32>().ok()));
        }
    }
    found
}
