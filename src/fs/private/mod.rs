//! What `private` gives the guest: its own `/tmp`, `/proc`, `/dev/shm`, terminals, IPC, runtime folder and caches.
//!
//! There are two routes to that. Where namespaces can be had, the kernel gives it all through [`mounts`]. Elsewhere
//! the supervisor [redirects](redirect) paths, and the `open-path` handler does the rest.

mod descriptors;
mod folders;
mod mounts;
mod proc;
mod redirect;
mod spaces;

use std::ffi::OsString;
use std::fs::File;
use std::path::PathBuf;

pub(crate) use descriptors::{Streams, inherited};
pub(crate) use folders::has_own_tmp;
pub(crate) use mounts::{furnish, lay_files};
pub(crate) use redirect::{Redirects, redirect};
use serde::Serialize;
pub(crate) use spaces::Spaces;

/// Who gives a sandbox what [`private`](field@crate::Policy::private) asks for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "route", rename_all = "snake_case")]
#[non_exhaustive]
pub enum PrivateRoute {
    /// The kernel does, with namespaces and mounts. Files are used at their usual speed.
    Kernel,
    /// The supervisor does, by intercepting the calls that name a file.
    #[non_exhaustive]
    Supervisor {
        /// Why the kernel cannot.
        reason: String,
    },
}

impl PrivateRoute {
    /// The route that this host offers. It makes the namespaces to find out. A policy can still need the supervisor.
    pub fn probe() -> Self {
        match Spaces::new(&crate::Policy::new().private(true), &[], false) {
            Ok(_) => Self::Kernel,
            Err(reason) => Self::Supervisor { reason },
        }
    }
}

/// The private places of one sandbox, on either route.
#[derive(Default)]
pub(crate) struct Private {
    /// The root of the guest's file tree, on the kernel's route.
    pub(crate) root: Option<File>,
    /// The folders that are mounted, by the guest's paths, each with its top.
    pub(crate) mounted: Vec<(PathBuf, File)>,
    /// What the launch has put into those: grants, the links that name them, and other private folders.
    pub(crate) planted: Vec<PathBuf>,
    /// The folders whose contents a program would miss after a restore, starting with `TMPDIR`.
    pub(crate) unsaved: Vec<PathBuf>,
    pub(crate) variables: Vec<(OsString, PathBuf)>,
    pub(crate) redirects: Option<Redirects>,
    pub(crate) ipc_tables: Vec<File>,
    /// Whether the guest inherits a descriptor through which it could change a file that it may not write.
    pub(crate) exposes_metadata: bool,
}
