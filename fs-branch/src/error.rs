//! What can go wrong, in words that are safe for a terminal.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

const MAX_LISTED: usize = 100;

/// Why an operation on a store failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file or folder cannot be used.
    #[error("cannot {action} {}: {}", show(path), describe(cause))]
    #[non_exhaustive]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },
    /// Stored state is not as it was written.
    #[error("the branch store is damaged, and was left as it is: {}: {problem}", show(path))]
    #[non_exhaustive]
    Damaged {
        /// Where the damage is.
        path: PathBuf,
        /// What is wrong there.
        problem: String,
    },
    /// The store was written by a later version.
    #[error(
        "the branch store {} has format version {version}, which needs a later release",
        show(path)
    )]
    #[non_exhaustive]
    LaterFormat {
        /// The store.
        path: PathBuf,
        /// Its format.
        version: u32,
    },
    /// There is no branch of this name.
    #[error("there is no branch `{}`", show(.0))]
    NoSuchBranch(String),
    /// Someone else holds this branch.
    #[error("branch `{0}` is in use: it is mounted, or a command is at work in it")]
    InUse(String),
    /// These paths changed both in the branch and in what it is committed to, or another program has them open
    /// for writing, mapped for writing or locked. Nothing was committed.
    #[error("these paths also changed outside the branch, or are open for writing or locked there, so nothing was committed:{}", list(.0))]
    Conflict(Vec<PathBuf>),
    /// Writes to these files were lost. Nothing was committed.
    #[error("writes to these files were lost, for lack of space or in a crash, so nothing was committed:{}", list(.0))]
    Incomplete(Vec<PathBuf>),
    /// The host does not offer this way to mount. Another may work.
    #[error("{0}")]
    Unavailable(String),
    /// The request cannot be met as it stands.
    #[error("{0}")]
    Invalid(String),
}

impl Error {
    /// For `map_err`. A cause made by [`damage`] becomes [`Error::Damaged`].
    pub(crate) fn at<E: Into<io::Error>>(
        action: &'static str,
        path: impl AsRef<Path>,
    ) -> impl FnOnce(E) -> Self {
        move |cause| match (path.as_ref().to_owned(), cause.into()) {
            (path, cause) if cause.kind() == io::ErrorKind::InvalidData => {
                Self::Damaged { path, problem: cause.to_string() }
            }
            (path, cause) => Self::Io { action, path, cause },
        }
    }
}

pub(crate) fn damage(problem: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem.into())
}

/// For `map_err`: adds the path within a branch that an error is about.
pub(crate) fn about<E: Into<io::Error>>(path: impl AsRef<OsStr>) -> impl FnOnce(E) -> io::Error {
    move |cause| {
        let cause = cause.into();
        io::Error::new(cause.kind(), format!("{:.300}: {}", show(path), describe(&cause)))
    }
}

pub(crate) fn describe(error: &io::Error) -> String {
    let text = error.to_string();
    text.split_once(" (os error").map_or_else(|| text.clone(), |(words, _)| words.to_lowercase())
}

/// Makes a name that a guest chose safe for a terminal.
pub(crate) fn show(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_encoded_bytes().utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '"' | '\'' => text.push(c),
                _ => text.extend(c.escape_debug()),
            }
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}

fn list(paths: &[PathBuf]) -> String {
    let lines = paths.iter().take(MAX_LISTED).map(|path| format!("\n  {}", show(path)));
    let more = paths.len().saturating_sub(MAX_LISTED);
    lines.chain((more > 0).then(|| format!("\n  and {more} more"))).collect()
}
