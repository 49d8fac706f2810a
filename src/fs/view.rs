//! The files as the guest sees them: through its namespaces, if it has any.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use sbx_core::Access;
use sbx_namespaces::{Kind, Namespaces};

use super::base::link_to;
use crate::error::describe;
use crate::{Namespace, Policy};

#[derive(Debug, Clone, Default)]
pub(crate) struct View(pub(crate) Option<Arc<Namespaces>>);

impl View {
    pub(crate) fn open(&self, path: &Path) -> io::Result<File> {
        match &self.0 {
            Some(namespaces) => {
                let start =
                    if path.is_absolute() { PathBuf::new() } else { std::env::current_dir()? };
                namespaces.open(&start.join(path), libc::O_PATH)
            }
            None => Access::open(path),
        }
    }

    pub(crate) fn real_path(&self, path: &Path) -> io::Result<PathBuf> {
        link_to(self.open(path)?.as_raw_fd()).read_link()
    }
}

/// Makes the namespaces that `policy` names, and the `further` ones. The error says why not.
pub(crate) fn unshare(policy: &Policy, further: &[Kind]) -> Result<Namespaces, String> {
    let all = [
        (Namespace::Mount, Kind::Mount),
        (Namespace::Net, Kind::Net),
        (Namespace::Uts, Kind::Uts),
        (Namespace::Ipc, Kind::Ipc),
    ];
    let named = all.into_iter().filter(|(named, _)| policy.unshares(*named)).map(|(_, kind)| kind);
    Namespaces::new(&named.chain(further.iter().copied()).collect::<Vec<_>>()).map_err(|cause| {
        format!(
            "this host refuses user namespaces ({}; they need the sysctl user.max_user_namespaces above 0 and \
             kernel.apparmor_restrict_unprivileged_userns at 0, and a container must allow them)",
            describe(&cause)
        )
    })
}
