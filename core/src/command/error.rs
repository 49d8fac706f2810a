//! Why a launch failed.

use std::ffi::OsString;
use std::{fmt, io};

use crate::text::show;

/// A protection that the host cannot give.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// What goes unenforced: a part of the policy, or the name of a handler.
    pub protection: String,
    /// Why, and how to get it.
    pub cause: String,
}

impl Gap {
    /// A gap in `protection`, for `cause`.
    pub fn new(protection: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { protection: protection.into(), cause: cause.into() }
    }
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.protection, self.cause)
    }
}

/// Why a program did not start. Nothing of it has run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LaunchError {
    /// There is no such program.
    #[error("cannot run {}: not found", show(.0))]
    NotFound(OsString),
    /// The program exists, but cannot be executed.
    #[error("cannot run {}: {cause}", show(program))]
    #[non_exhaustive]
    NotExecutable {
        /// The program.
        program: OsString,
        /// What `execve` said.
        cause: io::Error,
    },
    /// The host lacks protections, and the launch is not best effort.
    #[error("this host cannot enforce:{}", .0.iter().map(|gap| format!("\n  {gap}")).collect::<String>())]
    Unsupported(Vec<Gap>),
    /// The launch was described wrongly.
    #[error("{0}")]
    Invalid(String),
    /// A step of the launch failed.
    #[error("cannot {step}: {cause}")]
    #[non_exhaustive]
    Step {
        /// What was being done.
        step: &'static str,
        /// What went wrong.
        cause: io::Error,
    },
}

impl LaunchError {
    /// For `map_err`.
    pub(crate) fn at<E: Into<io::Error>>(step: &'static str) -> impl FnOnce(E) -> Self {
        move |cause| Self::Step { step, cause: cause.into() }
    }
}
