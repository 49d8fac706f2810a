//! This handler as a plug-in.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use sbx_core::{Call, Result, Syscall, procfs};
use sbx_handler_broker::Target;
use sbx_plugin::{
    Access, DeniedPaths, Duty, Error, Grant, KERNEL_INTERNALS, MemoryBudget, Nesting, Plugin,
    PolicyError, Setup,
};

use crate::{Config, Denied, OpenPath, VirtualFile, view};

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
    handler = handler.deny(denied).own_root(files.root.is_some() || files.is_private);
    handler.view.inherits_nothing = setup.policy().close_fds && setup.policy().keep_fds.is_empty();
    if let Some(folder) = &files.shared_memory {
        handler = handler.shared_memory(folder, files.readable.clone());
    }
    let has_hosts_terminals = setup.policy().base && !files.is_private;
    if let Some(terminals) = has_hosts_terminals.then(|| Access::open("/dev/pts").ok()).flatten() {
        setup.access().grant_to_handlers(terminals, &[Grant::Read, Grant::Write]);
        handler = handler.terminals();
    }
    setup.later(|setup| finish(setup, handler));
    Ok(())
}

fn denied(setup: &Setup<'_>) -> Result<Denied, Error> {
    let (files, listed) = (setup.files(), &setup.policy().fs_denied);
    let is_covered = |internal: &PathBuf| {
        // A private guest has them masked.
        !files.is_private
            && files.readable.iter().any(|root| internal.starts_with(root) && internal != root)
    };
    let mut patterns = listed.clone();
    patterns.extend(KERNEL_INTERNALS.into_iter().map(PathBuf::from).filter(is_covered));
    let mut hidden = files.hidden.clone();
    if let Some(root) = &files.root {
        let inner = |path: &PathBuf| {
            let real = path.canonicalize().or_else(|_| std::path::absolute(path)).ok()?;
            Some(Path::new("/").join(real.strip_prefix(root).ok()?))
        };
        patterns.extend(listed.iter().filter_map(inner));
        hidden.patterns.extend(files.hidden.patterns.iter().filter_map(inner));
        hidden.revealed.extend(files.hidden.revealed.iter().filter_map(inner));
        // The rule on the root covers /proc, so the view holds only if all opens are made for the guest.
        patterns.extend((!files.proc.is_empty()).then(|| "/proc/kcore".into()));
    }
    let mut denied =
        Denied::new(&patterns, files.readable.clone()).and_then(|denied| denied.hiding(&hidden));
    if let Some(mirror) = &files.mirror {
        let (root, paths) = (mirror.root.try_clone()?, [mirror.shown.clone(), mirror.real.clone()]);
        denied = denied.and_then(|denied| denied.mirrored(root, paths, &mirror.exposed));
    }
    Ok(denied.map_err(|error| PolicyError::new(None, error.to_string()))?)
}

/// Adds what depends on the other plug-ins.
fn finish(setup: &mut Setup<'_>, mut handler: OpenPath) -> Result<(), Error> {
    let (files, budget) = (setup.files(), setup.policy().max_memory);
    // Whoever makes an open for the guest needs this handler's leave for /proc, and may hand over a file of the host.
    let is_brokered = handler.denied.is_some() || setup.is_intercepted(Syscall::openat);
    handler.has_read_only_mounts = files.is_private && !is_brokered && !files.exposes_metadata;
    let (has_view, parts) = (!files.is_private || is_brokered, files.proc.clone());
    let proc_files = setup.take_proc_files();
    if has_view || !proc_files.is_empty() {
        handler = parts
            .into_iter()
            .fold(handler, |handler, (part, writable)| handler.proc(part, writable));
    } else if let Some(text) = budget.and_then(fixed_meminfo) {
        setup.mount_file("/proc/meminfo".as_ref(), &VirtualFile::fixed(text));
    }
    for (part, text) in proc_files {
        handler = handler.proc_file(part, text);
    }
    if let Some(memory) = setup.find::<dyn MemoryBudget>() {
        handler = handler.meminfo(move |call| memory.budget(call));
    }
    let handler = add_virtual_files(setup, handler)?;
    setup.handler(handler);
    Ok(())
}

/// `/proc/meminfo` for a guest whose opens are not seen, if the `budget` is less than the host has.
fn fixed_meminfo(budget: u64) -> Option<String> {
    let host = std::fs::read_to_string("/proc/meminfo").ok()?;
    let [total, free] = ["MemTotal", "MemAvailable"].map(|key| procfs::size(&host, key));
    (budget < total?).then(|| view::meminfo((budget, free?)).ok())?
}

/// The files of the plug-in's own table come last, to win over all others.
fn add_virtual_files(setup: &mut Setup<'_>, mut handler: OpenPath) -> Result<OpenPath, Error> {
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
        // A file that the handler serves would win over a later one that is mounted.
        if !handler.files.is_empty()
            || handler.resolves_every_open()
            || !setup.mount_file(&path, &file)
        {
            handler = handler.file(path, file);
        }
    }
    Ok(handler)
}

impl DeniedPaths for Denied {
    fn matches(&self, path: &Path) -> bool {
        self.matches(path)
    }

    fn judge(&self, call: &Call, target: &Target) -> Result<PathBuf> {
        self.judge_target(call, target)
    }
}
