//! The open-path handler, to which other handlers add their files.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use sbx_core::{Access, AnyHandler, Grant};
use sbx_handler_open_path::{Config, Denied, OpenPath};

use super::{Inputs, Parts};
use crate::{Error, PolicyError};

const NAME: &str = "open-path";
/// Kept out of a grant on a folder above them.
const KERNEL_INTERNALS: [&str; 2] = ["/sys/kernel", "/sys/firmware"];

#[derive(Default)]
pub(super) struct Paths {
    handler: OpenPath,
    pub(super) denied: Arc<Denied>,
}

impl Paths {
    pub(super) fn change(&mut self, change: impl FnOnce(OpenPath) -> OpenPath) {
        self.handler = change(std::mem::take(&mut self.handler));
    }
}

pub(super) fn begin(inputs: &mut Inputs<'_>, parts: &mut Parts) -> Result<(), Error> {
    let grants = &inputs.files.grants;
    let is_covered = |internal: &PathBuf| {
        grants.readable.iter().any(|root| internal.starts_with(root) && internal != root)
    };
    let mut patterns = inputs.policy.fs_denied.clone();
    patterns.extend(KERNEL_INTERNALS.into_iter().map(PathBuf::from).filter(is_covered));
    if let Some(root) = &inputs.files.root {
        let inner = |path: &PathBuf| {
            root.inner(&path.canonicalize().or_else(|_| std::path::absolute(path)).ok()?)
        };
        patterns.extend(inputs.policy.fs_denied.iter().filter_map(inner));
        // The rule on the root covers /proc, so the view holds only if all opens are made for the guest.
        patterns.extend((!grants.proc.is_empty()).then(|| "/proc/kcore".into()));
    }
    let mut denied = Denied::new(&patterns, grants.readable.clone());
    if let Some(mirror) = &inputs.files.mirror {
        let root = mirror.root.try_clone().map_err(Error::system("duplicate a descriptor"))?;
        denied =
            denied.and_then(|denied| denied.mirrored(root, mirror.paths.clone(), &mirror.hidden));
    }
    let denied = Arc::new(denied.map_err(|error| PolicyError::new(None, error.to_string()))?);

    let mut handler = grants
        .writable
        .iter()
        .fold(OpenPath::new(), OpenPath::writable)
        .deny(denied.clone())
        .own_root(inputs.files.root.is_some());
    handler =
        grants.proc.iter().fold(handler, |handler, (part, writable)| handler.proc(part, *writable));
    if let Some(folder) = inputs.files.scratch.get(1) {
        handler = handler.shared_memory(folder.path(), grants.readable.clone());
    }
    if let Some(terminals) = Access::open("/dev/pts").ok().filter(|_| inputs.policy.base) {
        inputs.access.grant_to_handlers(terminals, &[Grant::Read, Grant::Write]);
        handler = handler.terminals();
    }
    if !denied.is_empty() {
        let denied = denied.clone();
        parts.is_denied = Some(Arc::new(move |path| denied.matches(path)));
    }
    parts.paths = Paths { handler, denied };
    Ok(())
}

/// The user's virtual files come last, to win over those of handlers.
pub(super) fn finish(inputs: &mut Inputs<'_>, parts: &mut Parts) -> Result<AnyHandler, Error> {
    let mut files = std::mem::take(&mut inputs.virtual_files);
    for (_, settings) in
        inputs.policy.handlers.iter().filter(|(name, _)| name == NAME && inputs.reads_path_settings)
    {
        let configured = settings.parse::<Config>().and_then(|config| Ok(config.files()?));
        files.extend(
            configured
                .map_err(|cause| PolicyError::new(None, format!("[handlers.{NAME}]: {cause}")))?,
        );
    }
    if let Some((path, _)) = files.iter().find(|(path, _)| path.is_relative()) {
        return Err(Error::path("put a virtual file at", path)(io::Error::other(
            "the path must be absolute",
        )));
    }
    let handler = std::mem::take(&mut parts.paths.handler);
    Ok(AnyHandler::new(
        NAME,
        files.into_iter().fold(handler, |handler, (path, file)| handler.file(path, file)),
    ))
}
