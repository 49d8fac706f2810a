//! The reasons why a measurement can be too low.

use std::{fmt, io};

/// Why some of a sandbox's memory could not be measured.
#[derive(Debug)]
pub(crate) enum Blindness {
    /// The process with this id is closed to the supervisor.
    Closed(u32),
    /// The threads of the process with this id ended before they could be read.
    Restless(u32),
    /// Processes ended before they could be read, and may have passed their memory on to new ones.
    Turnover,
    Failed(io::Error),
}

impl fmt::Display for Blindness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closed(pid) => write!(
                f,
                "process {pid} cannot be inspected; if its program may be executed but not read, \
                 make it readable"
            ),
            Self::Restless(pid) => write!(f, "the threads of process {pid} do not last"),
            Self::Turnover => f.write_str("its processes end before they can be inspected"),
            Self::Failed(error)
                if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) =>
            {
                f.write_str("the supervisor is out of descriptors; raise `ulimit -n`")
            }
            Self::Failed(error) => error.fmt(f),
        }
    }
}
