//! The guest's own `/proc`, with the parts masked that tell of the host.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use sbx_namespaces::{Mount, Plan, Planned, Use};
use sbx_plugin::HIDDEN_IN_PROC;

use super::spaces::is_host_root;
use crate::fs::files::Grants;

/// Init shares the supervisor's memory, so its folder would show the supervisor's command line.
pub(super) const INIT: &str = "/proc/1";

/// Whether the guest may write in the folders of its processes, as debuggers like to.
///
/// One of the files there, `autogroup`, sets the priority of the caller's whole session, and no mount can mask it in
/// every folder. So where the kernel heeds it, writing takes a grant.
pub(super) fn is_writable(grants: &Grants) -> bool {
    let has_no_autogroups = || match std::fs::read("/proc/sys/kernel/sched_autogroup_enabled") {
        Ok(setting) => setting.starts_with(b"0"),
        Err(error) => error.kind() == io::ErrorKind::NotFound,
    };
    grants.proc.iter().any(|(_, is_writable)| *is_writable) || has_no_autogroups()
}

/// Mounts `proc`, and returns it. What belongs to no process is read-only in any case.
pub(super) fn mount(plan: &mut Plan, proc: Mount, is_writable: bool) -> io::Result<Planned> {
    let (proc, top) = (plan.given(proc), Path::new("/proc"));
    plan.attach(proc, top);
    if !is_writable {
        plan.seal(top, false);
    }
    plan.mask(INIT.as_ref(), true);
    // A fresh /proc has the same entries as the host's. Root needs no capability to use the ones that it owns.
    let is_root = is_host_root();
    let names = if is_root {
        shared_entries()?
    } else {
        HIDDEN_IN_PROC.iter().chain(&["sys", "pressure"]).map(PathBuf::from).collect()
    };
    for name in names.into_iter().chain(is_root.then(|| "tty/driver".into())) {
        let path = top.join(&name);
        let Some(entry) = path.symlink_metadata().ok().filter(|entry| !entry.is_symlink()) else {
            continue;
        };
        // The IPC objects that `sysvipc` lists are the guest's own.
        let is_hidden = HIDDEN_IN_PROC.iter().any(|hidden| name == Path::new(hidden))
            && name != Path::new("sysvipc");
        let is_public = entry.mode() & 0o004 != 0;
        if is_hidden && is_public || is_root && !is_public {
            plan.mask(&path, entry.is_dir());
        } else if is_writable && (is_root || entry.is_dir()) {
            let read_only = plan.copy(&path, Use::Read);
            plan.attach(read_only, &path);
        }
    }
    Ok(proc)
}

/// The names in `/proc` that belong to no process. The kernel lists them first.
fn shared_entries() -> io::Result<Vec<PathBuf>> {
    let is_process =
        |name: &PathBuf| name.as_os_str().as_encoded_bytes().iter().all(u8::is_ascii_digit);
    let names = Path::new("/proc").read_dir()?.map(|entry| Ok(entry?.file_name().into()));
    names.take_while(|name| !name.as_ref().is_ok_and(is_process)).collect()
}
