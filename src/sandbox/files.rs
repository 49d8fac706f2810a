//! The part of a policy that is about files: Landlock's rules, and the handler that completes them.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use sbx_core::{Access, Grant};
use sbx_handler_open_path::{Denied, OpenPath};

use super::base::link_to;
use super::scratch::Scratch;
use crate::{Error, Policy, PolicyError};

const SHARED_MEMORY: &str = "/dev/shm";
/// Kept out of a grant on a folder above them.
const KERNEL_INTERNALS: [&str; 2] = ["/sys/kernel", "/sys/firmware"];

pub(super) struct Files {
    pub(super) handler: OpenPath,
    pub(super) denied: Arc<Denied>,
    /// The private folders. `TMPDIR` is the first.
    pub(super) scratch: Vec<Scratch>,
    /// What may be written, without links.
    pub(super) writable: Vec<PathBuf>,
}

fn real_path(file: &File) -> std::io::Result<PathBuf> {
    link_to(file.as_raw_fd()).read_link()
}

/// The part of the view of /proc that a grant on `real` stands for.
fn proc_part(real: &Path) -> Option<PathBuf> {
    let part = real.strip_prefix("/proc").ok()?;
    let Ok(own) = part.strip_prefix(std::process::id().to_string()) else {
        return Some(part.into());
    };
    Some(if own.starts_with("task") { "self/task".into() } else { Path::new("self").join(own) })
}

/// Adds the policy's own grants and the private folders to `access`.
pub(super) fn arrange(policy: &Policy, access: &mut Access) -> Result<Files, Error> {
    let (mut handler, mut granted, mut writable) = (OpenPath::new(), Vec::new(), Vec::new());
    let readable =
        policy.fs_readable.iter().map(|path| (path, Grant::Read, "grant read access to"));
    for (path, grant, action) in readable
        .chain(policy.fs_writable.iter().map(|path| (path, Grant::Full, "grant write access to")))
    {
        let opened = Access::open(path).and_then(|file| Ok((real_path(&file)?, file)));
        let (real, file) = opened.map_err(Error::path(action, path))?;
        if let Some(part) = proc_part(&real) {
            // The guest's own rules leave /proc out, so that only the view leads there.
            handler = handler.proc(part, grant == Grant::Full);
            Access::open("/proc")
                .and_then(|proc| access.grant_to_handlers(proc, &[grant]))
                .map_err(Error::path(action, path))?;
            continue;
        }
        // A pipe, as behind /dev/stdin, needs no rule and can have none.
        if real.is_absolute() {
            access.grant(file, &[grant]).map_err(Error::path(action, path))?;
        }
        if real == Path::new("/") {
            handler = handler.proc("", grant == Grant::Full);
        }
        writable.extend((grant == Grant::Full).then(|| real.clone()));
        granted.push(real);
    }

    let mut scratch = Vec::new();
    if policy.base {
        scratch.push(Scratch::create(&std::env::temp_dir())?);
        // A host without the folder has no POSIX shared memory outside the sandbox either.
        if !writable.iter().any(|root| Path::new(SHARED_MEMORY).starts_with(root))
            && let Ok(folder) = Scratch::create(SHARED_MEMORY.as_ref())
        {
            handler = handler.shared_memory(folder.path(), granted.clone());
            scratch.push(folder);
        }
        if let Ok(terminals) = Access::open("/dev/pts") {
            access
                .grant_to_handlers(terminals, &[Grant::Read, Grant::Write])
                .map_err(Error::path("grant", "/dev/pts"))?;
            handler = handler.terminals();
        }
    }
    for folder in &scratch {
        let file = folder.handle()?;
        writable.push(real_path(&file).map_err(Error::path("grant", folder.path()))?);
        access.grant(file, &[Grant::Full]).map_err(Error::path("grant", folder.path()))?;
    }

    let is_covered = |internal: &PathBuf| {
        granted.iter().any(|root| internal.starts_with(root) && internal != root)
    };
    let internals = KERNEL_INTERNALS.into_iter().map(PathBuf::from).filter(is_covered);
    let patterns: Vec<_> = policy.fs_denied.iter().cloned().chain(internals).collect();
    let denied = Arc::new(
        Denied::new(&patterns, granted)
            .map_err(|error| PolicyError::new(None, error.to_string()))?,
    );
    let handler = writable.iter().fold(handler, OpenPath::writable).deny(denied.clone());
    Ok(Files { handler, denied, scratch, writable })
}
