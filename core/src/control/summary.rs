//! What is known of a sandbox after its end.

use std::process::ExitStatus;
use std::time::Duration;

use super::{Denial, Ending, Unfinished};
use crate::command::Gap;

/// How a sandbox ended.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Summary {
    /// The status of the first process.
    pub status: ExitStatus,
    /// Why the sandbox was ended, unless the first process ended by itself.
    pub ending: Option<Ending>,
    /// The time from the launch until no process was left.
    pub wall_time: Duration,
    /// The CPU time of all processes.
    pub cpu_time: Duration,
    /// The highest figure given to [`Control::record_memory`](crate::Control::record_memory).
    pub peak_memory: u64,
    /// The largest resident size that any one process reached, in bytes.
    pub largest_process: u64,
    /// What the supervisor refused, up to 256 kinds.
    pub denials: Vec<Denial>,
    /// How many more refusals there were.
    pub denials_omitted: u64,
    /// The protections that a best-effort launch went without.
    pub gaps: Vec<Gap>,
    /// Whether calls had [`Feature::FastWakeups`](crate::Feature::FastWakeups).
    pub fast_wakeups: bool,
    /// The files that background processes were writing when they were killed.
    #[doc(hidden)]
    pub unfinished: Unfinished,
}
