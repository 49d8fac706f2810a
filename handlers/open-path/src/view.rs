//! The sandbox's view of `/proc`.

use std::fmt::Write;
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use sbx_core::args::{Open, OpenHow};
use sbx_core::{Answer, Call, Errno, Error, Result, Syscall};
use sbx_handler_broker::{Request, is_plainly_outside_proc, stays_in_folder};
use sbx_plugin::HIDDEN_IN_PROC;

use crate::holders::Holders;
use crate::virtual_files::{check_flags, serve};

/// What `net` may show: the interfaces and routes, which netlink gives anyway, and no one's connections.
const NET: &[&str] = &["dev", "if_inet6", "ipv6_route", "protocols", "route"];

type Text = dyn Fn(&Call) -> Result<String> + Send + Sync;
type Budget = dyn Fn(&Call) -> Option<(u64, u64)> + Send + Sync;

#[derive(Default)]
pub(crate) struct View {
    /// Relative to /proc, each with whether it is writable.
    grants: Vec<(PathBuf, bool)>,
    /// Files whose text is made up, relative to /proc.
    pub(crate) files: Vec<(PathBuf, Box<Text>)>,
    pub(crate) budget: Option<Box<Budget>>,
    /// Whether it is known that the guest inherits no descriptors but its streams.
    pub(crate) inherits_nothing: bool,
    /// Whether `/proc` itself has been opened for a guest, which cannot do that by itself.
    has_opened_top: AtomicBool,
    holders: Holders,
}

impl std::fmt::Debug for View {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("View").field(&self.grants).finish()
    }
}

impl View {
    pub(crate) fn grant(&mut self, part: PathBuf, writable: bool) {
        self.grants.push((part, writable));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.grants.is_empty()
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.grants.iter().any(|(part, _)| part.as_os_str().is_empty())
    }

    /// Whether a guest's `getdents` could be of `/proc` itself.
    pub(crate) fn may_be_listed(&self) -> bool {
        !self.inherits_nothing || self.has_opened_top.load(SeqCst)
    }

    /// Whether an open plainly ends outside the view, and with `keeps_name` at the name that is spelled.
    pub(crate) fn is_missed_by(
        &self,
        call: &Call,
        dirfd: RawFd,
        path: &Path,
        how: &OpenHow,
        keeps_name: bool,
    ) -> bool {
        let starts_outside =
            dirfd != libc::AT_FDCWD && self.inherits_nothing && self.holders.is_empty();
        starts_outside && stays_in_folder(path, how)
            || is_plainly_outside_proc(call, dirfd, path, how, keeps_name)
    }

    /// Returns whether `call` is an `open` or `openat` with `O_PATH`. The kernel runs those, and they may give the
    /// guest a folder in `/proc`.
    pub(crate) fn note_path_descriptor(&self, call: &Call) -> bool {
        let flags: i32 = match call.syscall() {
            Syscall::open => call.arg(1),
            Syscall::openat => call.arg(2),
            _ => return false,
        };
        let is_outside = || -> Result<bool> {
            let open: Open = call.args()?;
            let (path, how) = (open.path.read(call)?, open.how(call)?);
            Ok(self.is_missed_by(call, open.path.dirfd, &path, &how, false))
        };
        let is_for_path = flags & libc::O_PATH != 0;
        if is_for_path && !is_outside().unwrap_or(false) {
            self.holders.add(call);
        }
        is_for_path
    }

    /// Answers an open of `part`, which is relative to /proc.
    pub(crate) fn open(
        &self,
        call: &Call,
        request: Arc<Request>,
        part: &Path,
        how: &OpenHow,
    ) -> Result<Answer> {
        let Some(file) = request.target().metadata() else { return Ok(request.proceed()) };
        let names: Vec<_> = part.iter().map(|name| name.to_str().unwrap_or("?")).collect();
        // No task has the id 0.
        let owner = names
            .first()
            .and_then(|name| name.parse().ok())
            .map(|id| call.sandbox().host_id(id).unwrap_or(0));
        let writes = how.flags & (libc::O_ACCMODE | libc::O_TRUNC) != 0;
        let whole = Path::new("/proc").join(part);

        let as_own = (owner == Some(call.process().id()))
            .then(|| ["self"].iter().chain(&names[1..]).collect::<PathBuf>());
        let covers = |granted: &Path| {
            part.starts_with(granted) || as_own.as_ref().is_some_and(|own| own.starts_with(granted))
        };
        if !self.grants.iter().any(|(granted, writable)| covers(granted) && (*writable || !writes))
        {
            return Err(refusal(call, &whole));
        }
        // The file is pinned, so it belongs to whichever process had this id no later than now.
        if owner
            .is_some_and(|owner| !call.sandbox().contains(owner) && !is_unreaped_child(call, owner))
        {
            return Err(call.deny(Errno::ENOENT, whole.as_os_str().as_bytes()));
        }
        let made_up = match (owner, &names[..]) {
            (Some(_), [_, "task", _, rest @ ..] | [_, rest @ ..]) => match rest {
                ["net", name, ..] if !NET.contains(name) => return Err(refusal(call, &whole)),
                ["mounts"] => Some("sbx / sbx rw 0 0\nproc /proc proc rw 0 0\n".into()),
                ["mountinfo"] => {
                    Some("1 1 0:1 / / rw - sbx sbx rw\n2 1 0:2 / /proc rw - proc proc rw\n".into())
                }
                ["mountstats"] => Some("device sbx mounted on / with fstype sbx\n".into()),
                ["cgroup"] => Some("0::/\n".into()),
                ["cpuset"] => Some("/\n".into()),
                _ => None,
            },
            (_, [name, ..])
                if HIDDEN_IN_PROC.contains(name)
                    || writes
                    || !file.is_symlink() && file.mode() & 0o004 == 0 =>
            {
                return Err(refusal(call, &whole));
            }
            (_, ["meminfo"]) => {
                self.budget.as_ref().and_then(|budget| budget(call)).map(meminfo).transpose()?
            }
            _ => self
                .files
                .iter()
                .find(|(own, _)| own == part)
                .map(|(_, text)| text(call))
                .transpose()?,
        };
        let Some(text) = made_up else {
            if file.is_dir() {
                self.holders.add(call);
                self.has_opened_top.fetch_or(names.is_empty(), SeqCst);
            }
            request.permit();
            return Ok(request.proceed());
        };
        check_flags(call, &whole, how)?;
        serve(text.as_bytes(), how)
    }
}

fn refusal(call: &Call, path: &Path) -> Error {
    crate::refusal(call, path, "-r /proc or -w /proc, unless the view hides it")
}

/// A zombie has left the process table, but its parent can still ask about it.
fn is_unreaped_child(call: &Call, pid: u32) -> bool {
    let status = sbx_core::procfs::read(pid, "status").unwrap_or_default();
    sbx_core::procfs::field(&status, "PPid")
        .and_then(|parent| parent.parse().ok())
        .is_some_and(|parent| call.sandbox().contains(parent))
}

/// The host's lines, so that parsers find all that they expect, with the budget's figures.
pub(crate) fn meminfo((total, free): (u64, u64)) -> Result<String> {
    let host = std::fs::read_to_string("/proc/meminfo")?;
    let used = total - free.min(total);
    let total = total.min(sbx_core::procfs::size(&host, "MemTotal").unwrap_or(total));
    let mut text = String::new();
    for (line, key) in host.lines().filter_map(|line| Some((line, line.split_once(':')?.0))) {
        let bytes = match key {
            "MemTotal" | "CommitLimit" => total,
            "MemFree" | "MemAvailable" => total.saturating_sub(used),
            "Active" | "Active(anon)" | "AnonPages" | "Committed_AS" => used,
            _ if key == "Hugepagesize" || !line.ends_with("kB") => {
                let _ = writeln!(text, "{line}");
                continue;
            }
            _ => 0,
        };
        let _ = writeln!(text, "{:16}{:8} kB", format!("{key}:"), bytes / 1024);
    }
    Ok(text)
}
