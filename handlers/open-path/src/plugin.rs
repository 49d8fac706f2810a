//! This handler as a plug-in.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use sbx_core::{Call, Result};
use sbx_handler_broker::Target;
use sbx_plugin::{
    Access, DeniedPaths, Duty, Error, Grant, MemoryBudget, Nesting, Plugin, PolicyError, Setup,
};

use crate::{Config, Denied, OpenPath};

/// Kept out of a grant on a folder above them.
const KERNEL_INTERNALS: [&str; 2] = ["/sys/kernel", "/sys/firmware"];

/// The `open-path` plug-in.
pub fn plugin() -> Plugin {
    Plugin::new("open-path", build)
        .keys(["fs_denied"])
        .duty(Duty::Paths)
        .configurable()
        .nesting(Nesting::Rebuilt)
        .replaceable()
        .remedy("nothing: it is always refused")
}

fn build(setup: &mut Setup<'_>) -> Result<(), Error> {
    let denied = Arc::new(denied(setup)?);
    if !denied.is_empty() {
        setup.offer::<dyn DeniedPaths>(denied.clone());
    }
    let files = setup.files();
    let mut handler = files.writable.iter().fold(OpenPath::new(), OpenPath::writable);
    handler = handler.deny(denied).own_root(files.root.is_some());
    handler =
        files.proc.iter().fold(handler, |handler, (part, writable)| handler.proc(part, *writable));
    handler.view.inherits_nothing = setup.policy().close_fds && setup.policy().keep_fds.is_empty();
    if let Some(folder) = &files.shared_memory {
        handler = handler.shared_memory(folder, files.readable.clone());
    }
    if let Some(terminals) = Access::open("/dev/pts").ok().filter(|_| setup.policy().base) {
        setup.access().grant_to_handlers(terminals, &[Grant::Read, Grant::Write]);
        handler = handler.terminals();
    }
    setup.later(|setup| add_files_of_others(setup, handler));
    Ok(())
}

fn denied(setup: &Setup<'_>) -> Result<Denied, Error> {
    let (files, listed) = (setup.files(), &setup.policy().fs_denied);
    let is_covered = |internal: &PathBuf| {
        files.readable.iter().any(|root| internal.starts_with(root) && internal != root)
    };
    let mut patterns = listed.clone();
    patterns.extend(KERNEL_INTERNALS.into_iter().map(PathBuf::from).filter(is_covered));
    if let Some(root) = &files.root {
        let inner = |path: &PathBuf| {
            let real = path.canonicalize().or_else(|_| std::path::absolute(path)).ok()?;
            Some(Path::new("/").join(real.strip_prefix(root).ok()?))
        };
        patterns.extend(listed.iter().filter_map(inner));
        // The rule on the root covers /proc, so the view holds only if all opens are made for the guest.
        patterns.extend((!files.proc.is_empty()).then(|| "/proc/kcore".into()));
    }
    let mut denied = Denied::new(&patterns, files.readable.clone());
    if let Some(mirror) = &files.mirror {
        let (root, paths) = (mirror.root.try_clone()?, [mirror.shown.clone(), mirror.real.clone()]);
        denied = denied.and_then(|denied| denied.mirrored(root, paths, &mirror.exposed));
    }
    Ok(denied.map_err(|error| PolicyError::new(None, error.to_string()))?)
}

/// The files of the plug-in's own table come last, to win over all others.
fn add_files_of_others(setup: &mut Setup<'_>, mut handler: OpenPath) -> Result<(), Error> {
    let mut files = setup.take_virtual_files();
    files.extend(setup.settings::<Config>()?.files()?);
    for (path, file) in files {
        if path.is_relative() {
            let problem = format!(
                "cannot put a virtual file at {}: the path must be absolute",
                sbx_core::text::show(path)
            );
            return Err(PolicyError::new(None, problem).into());
        }
        handler = handler.file(path, file);
    }
    for (part, text) in setup.take_proc_files() {
        handler = handler.proc_file(part, text);
    }
    if let Some(memory) = setup.find::<dyn MemoryBudget>() {
        handler = handler.meminfo(move |call| memory.budget(call));
    }
    setup.handler(handler);
    Ok(())
}

impl DeniedPaths for Denied {
    fn matches(&self, path: &Path) -> bool {
        self.matches(path)
    }

    fn judge(&self, call: &Call, target: &Target) -> Result<PathBuf> {
        self.judge_target(call, target)
    }
}
