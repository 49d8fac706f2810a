//! The handlers that are too small for crates of their own.

mod dumpable;
mod host_sockets;
mod job_control;
mod locality;
pub(crate) mod plugins;
mod siblings;
mod time;
mod top_folder;

pub(crate) use dumpable::{Dumpable, NO_CORE};
pub(crate) use host_sockets::HostSockets;
pub(crate) use job_control::JobControl;
pub(crate) use locality::Locality;
pub(crate) use siblings::Siblings;
pub(crate) use time::{CpuTime, Idle, Throttle, Timeout};
pub(crate) use top_folder::TopFolder;
