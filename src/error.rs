//! Why a sandbox did not start.

use std::io;
use std::path::{Path, PathBuf};

use sbx_core::text::show;
use sbx_core::{LaunchError, RegistryError};

use sbx_policy::PolicyError;
pub(crate) use sbx_policy::describe;

/// Why a sandbox did not start. Nothing of the program has run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The policy is not valid.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// A `[handlers.NAME]` table is not valid.
    #[error(transparent)]
    Handler(#[from] RegistryError),
    /// A file or folder cannot be used.
    #[error("cannot {action} {}: {}", show(path), describe(cause))]
    #[non_exhaustive]
    Path {
        /// What it was wanted for.
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },
    /// The supervisor could not get something that it needs, such as a pipe or a thread.
    #[error("cannot {action}: {cause}")]
    #[non_exhaustive]
    System {
        /// What it tried.
        action: &'static str,
        /// What went wrong.
        cause: io::Error,
    },
    /// A named sandbox cannot be started or reached, or has refused a request.
    #[error("sandbox `{name}`: {problem}")]
    #[non_exhaustive]
    Named {
        /// Its name.
        name: String,
        /// What went wrong.
        problem: String,
        /// What [`exit_status`](Self::exit_status) gives.
        exit_status: u8,
    },
    /// The working folder cannot be made copy-on-write.
    #[error(transparent)]
    #[cfg(feature = "branchfs")]
    Branch(#[from] sbx_fs_branch::Error),
    /// The launch itself failed.
    #[error(transparent)]
    Launch(#[from] LaunchError),
}

impl Error {
    /// The status that a command-line tool should exit with: 127 if the program was not found, 126 if
    /// it is not executable, and otherwise 125.
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Launch(LaunchError::NotFound(_)) => 127,
            Self::Launch(LaunchError::NotExecutable { .. }) => 126,
            Self::Named { exit_status, .. } => *exit_status,
            _ => 125,
        }
    }

    /// For `map_err`.
    pub(crate) fn path<E: Into<io::Error>>(
        action: &'static str,
        path: impl AsRef<Path>,
    ) -> impl FnOnce(E) -> Self {
        move |cause| Self::Path { action, path: path.as_ref().to_owned(), cause: cause.into() }
    }

    /// For `map_err`.
    pub(crate) fn system<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |cause| Self::System { action, cause: cause.into() }
    }
}
