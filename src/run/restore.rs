//! Starting a sandbox from a checkpoint.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;

use sbx_core::text::escape;

use super::launch::Assembly;
use super::{Child, Sandbox};
use crate::checkpoint::Surroundings;
use crate::fs::files::Files;
use crate::{Checkpoint, Error};

impl Sandbox {
    /// Starts the program in `checkpoint` from where it was saved, with this sandbox's standard streams.
    ///
    /// It runs under this sandbox's policy, which is normally [`Checkpoint::policy`], and opens its files
    /// again under that. The handlers that were [added](Self::handler) to the original must be added again.
    /// If the policy names a branch, it runs in a copy of that.
    pub fn restore(mut self, checkpoint: &Checkpoint) -> Result<Child, Error> {
        let saved = &checkpoint.saved;
        let refuse = |problem: String| Err(checkpoint.failure()(io::Error::other(problem)));
        saved.image.check().map_err(checkpoint.failure())?;
        let threads = saved.image.thread_count();
        if threads > self.policy.max_threads
            || self.parent.as_ref().is_some_and(|parent| !parent.has_room_for_threads(threads))
        {
            return refuse(format!("its {threads} threads do not fit max_threads"));
        }
        self.policy.cwd.get_or_insert_with(|| saved.image.folder().into());
        self.resumed = Some(saved.surroundings.clone());
        let command =
            [saved.image.program().into()].into_iter().chain(saved.arguments.iter().cloned());
        let assembly = self.assemble(command.collect(), false)?;
        let has = |name: &str| {
            assembly.launch.handler_list().iter().any(|handler| handler.name() == name)
        };
        if let Some(name) = saved.handlers.iter().find(|name| !has(name)) {
            return refuse(format!(
                "it ran under the handler `{}`, which this sandbox lacks",
                escape(name)
            ));
        }
        let mut child = Child::start(Assembly { launch: assembly.launch.withheld(), ..assembly })?;
        let Err(cause) = rebuild(&child, checkpoint) else { return Ok(child) };
        child.kill();
        let _report = child.wait();
        #[cfg(feature = "branchfs")]
        crate::checkpoint::snapshot::discard_copy(_report);
        Err(checkpoint.failure()(cause))
    }
}

fn rebuild(child: &Child, checkpoint: &Checkpoint) -> io::Result<()> {
    let entry = |folder: &OsStr| OsString::from_iter(["TMPDIR=".as_ref(), folder]);
    let old = checkpoint.saved.surroundings.temporary.as_deref().map(entry);
    let origin = child.handle().hooks().origin.as_ref();
    let new = origin.and_then(|origin| origin.private.first()).map(|folder| entry(folder.as_ref()));
    let frozen = child.control().freeze()?;
    let edit = old.as_deref().zip(new.as_deref());
    sbx_checkpoint::restore(&frozen, &checkpoint.saved.image, &checkpoint.pages, edit)?;
    frozen.start();
    Ok(())
}

impl Files {
    /// Gives `TMPDIR` the path that the program remembers, unless another sandbox has that.
    pub(super) fn take_over(&mut self, resumed: &Surroundings) {
        let Some((own, wanted)) = self.scratch.first_mut().zip(resumed.temporary.as_ref()) else {
            return;
        };
        let (Ok(before), wanted) = (own.path().canonicalize(), Path::new(wanted)) else { return };
        if let Some(name) = wanted.file_name()
            && own.move_to(wanted)
        {
            self.temporary = Some(wanted.into());
            let granted = self.grants.writable.iter_mut().filter(|path| **path == before);
            granted.for_each(|path| path.set_file_name(name));
        }
    }
}
