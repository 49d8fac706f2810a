//! The optional namespace layer: what `unshare`, `hostname`, `privileged`, `chroot` and `private` ask for.

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use sbx_core::{Access, Grant, LaunchError};
use sbx_namespaces::{Init, Namespaces};

use super::files::Files;
use super::private::{self, Spaces, Streams};
use super::root;
use super::view::{self, View};
use crate::{Error, Namespace, Policy};

/// The guest's namespaces, ready to be joined.
#[derive(Default)]
pub(crate) struct Layer {
    pub(crate) view: View,
    /// It must last until no process is left.
    pub(crate) init: Option<Init>,
    root_identity: Option<OwnedFd>,
    /// Under `private`, the supervisor's own `/proc` of the guest's processes.
    pub(crate) proc: Option<OwnedFd>,
    /// The value of `RLIMIT_NPROC`, if the kernel keeps the policy's limits on processes and threads.
    pub(crate) task_limit: Option<u64>,
}

impl Layer {
    /// For the kernel's route to `private`.
    pub(crate) fn build_private(
        policy: &Policy,
        spaces: Spaces,
        files: &mut Files,
        access: &mut Access,
        streams: &mut Streams,
    ) -> Result<Self, Error> {
        let Spaces { namespaces, init, procs: [shown, own], task_limit } = spaces;
        let root_identity = set_up(&namespaces, policy)?;
        files.private = private::furnish(&namespaces, shown, policy, files, access, streams)?;
        let view = View(Some(namespaces));
        Ok(Self { view, init: Some(init), root_identity, proc: Some(own.into()), task_limit })
    }

    /// Builds on `view`, which has the policy's namespaces already if a working folder has made any.
    pub(crate) fn build(
        policy: &mut Policy,
        view: View,
        files: &mut Files,
        access: &mut Access,
    ) -> Result<Self, Error> {
        if !policy.unshares(Namespace::User) {
            return Ok(Self { view, ..Self::default() });
        }
        let namespaces = match view.0 {
            Some(namespaces) => namespaces,
            None => view::unshare(policy, &[]).map_err(LaunchError::Invalid)?.into(),
        };
        let root_identity = set_up(&namespaces, policy)?;
        let init = policy.unshares(Namespace::Pid).then(|| namespaces.start_init());
        let init = init.transpose().map_err(Error::system("make a PID namespace"))?;
        let no_proc = || {
            Error::system(
                "mount a fresh /proc, which a container that masks parts of its own forbids",
            )
        };
        let proc =
            init.as_ref().map(|init| namespaces.new_proc(init)).transpose().map_err(no_proc())?;
        if proc.is_some() {
            files.grants.proc.push((Default::default(), false));
        }
        let proc = match policy.chroot.clone() {
            Some(folder) => root::change(&namespaces, &folder, policy, files, access, proc)?,
            None => proc,
        };
        if let Some(proc) = proc {
            let is_writable = files.grants.proc.iter().any(|(_, writable)| *writable);
            let grant = if is_writable { Grant::Full } else { Grant::Read };
            let top = namespaces.attach(proc, Path::new("/proc")).map_err(no_proc())?;
            // A writable root would allow a chmod here, which changes every /proc on the host.
            if files.root.is_some() && !is_writable {
                namespaces.seal(&top, true).map_err(no_proc())?;
            }
            access.grant_to_handlers(top, &[grant]);
        }
        Ok(Self { view: View(Some(namespaces)), init, root_identity, ..Self::default() })
    }

    /// In the order in which to join them.
    pub(crate) fn namespaces(&self) -> Result<Vec<OwnedFd>, Error> {
        let own = self.view.0.iter().flat_map(|namespaces| namespaces.descriptors());
        own.chain(self.init.as_ref().map(AsFd::as_fd))
            .chain(self.root_identity.as_ref().map(AsFd::as_fd))
            .map(|fd| fd.try_clone_to_owned().map_err(Error::system("duplicate a descriptor")))
            .collect()
    }
}

/// Sets the host name and brings up the network. Returns the user namespace for `privileged`, if that needs one.
fn set_up(namespaces: &Namespaces, policy: &Policy) -> Result<Option<OwnedFd>, Error> {
    if let Some(name) = &policy.hostname {
        namespaces.set_hostname(name).map_err(Error::system("set the host name"))?;
    }
    if policy.unshares(Namespace::Net) {
        namespaces.raise_loopback().map_err(Error::system("bring up the loopback interface"))?;
    }
    (policy.privileged && !nix::unistd::geteuid().is_root())
        .then(|| namespaces.new_root_identity().map_err(Error::system("map the user to root")))
        .transpose()
}
