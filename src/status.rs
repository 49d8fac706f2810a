//! What a running sandbox says about itself.

use serde::{Deserialize, Serialize};

use crate::PortMapping;

/// What a sandbox is doing.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its name, if it has one and was asked by that.
    pub name: Option<String>,
    /// The process id of its program.
    pub pid: u32,
    /// That program and its arguments, escaped.
    pub command: Vec<String>,
    /// Whether it has been paused.
    pub paused: bool,
    /// The time since its launch.
    pub wall_seconds: f64,
    /// The CPU time of all its processes.
    pub cpu_seconds: f64,
    /// The memory that it has in use.
    pub memory_bytes: u64,
    /// Its live processes.
    pub processes: usize,
    /// Its live threads.
    pub threads: usize,
    /// The ports that it has bound under `port_remap`.
    pub ports: Vec<PortMapping>,
    /// Its policy as it is now, as a profile.
    pub policy: String,
}
