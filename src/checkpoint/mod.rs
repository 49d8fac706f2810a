//! A saved program, with its policy and all else that its sandbox knew of it.

#[cfg(feature = "branchfs")]
pub(crate) mod snapshot;

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sbx_checkpoint::{Image, Reader};
use serde::{Deserialize, Serialize};

use crate::{Error, Policy};

/// A file that [`Handle::checkpoint`](crate::Handle::checkpoint) wrote, found to be whole. It can be
/// [restored](crate::Sandbox::restore) any number of times.
#[derive(Debug)]
pub struct Checkpoint {
    path: PathBuf,
    policy: Policy,
    pub(crate) saved: Saved,
    pub(crate) pages: Reader,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Saved {
    pub(crate) policy: String,
    pub(crate) arguments: Vec<OsString>,
    /// The names of the handlers that are not shipped ones.
    pub(crate) handlers: Vec<String>,
    pub(crate) surroundings: Surroundings,
    pub(crate) data: Vec<u8>,
    pub(crate) image: Image,
}

/// What the program remembers of its sandbox, and should find again.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Surroundings {
    /// That of a virtual clock.
    pub(crate) uptime: Option<Duration>,
    /// `TMPDIR`.
    pub(crate) temporary: Option<OsString>,
}

impl Checkpoint {
    /// The most bytes of the application's own that a checkpoint takes.
    pub const MAX_DATA: usize = 2 << 20;

    /// Reads and checks the file at `path`. Nothing is run.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let (pages, saved) = Reader::open::<Saved>(path).map_err(Error::path("restore", path))?;
        Ok(Self { path: path.into(), policy: Policy::from_toml(&saved.policy)?, saved, pages })
    }

    /// The policy to go on under. Whoever can write the file chooses it, as with a profile.
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// The application's own bytes.
    pub fn data(&self) -> &[u8] {
        &self.saved.data
    }

    pub(crate) fn failure(&self) -> impl FnOnce(io::Error) -> Error {
        Error::path("restore", &self.path)
    }
}

pub(crate) const ACTION: &str = "save a checkpoint to";

/// Returns `path` as an absolute one.
pub(crate) fn check_request(path: &Path, data: &[u8]) -> Result<PathBuf, Error> {
    let checked = match data.len() {
        0..=Checkpoint::MAX_DATA => std::path::absolute(path),
        _ => Err(io::Error::other(format!("the data is over {} MiB", Checkpoint::MAX_DATA >> 20))),
    };
    checked.map_err(Error::path(ACTION, path))
}
