//! How a run ended.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;

use sbx_core::{Denial, Reason, Summary, Unfinished};
#[cfg(feature = "branchfs")]
use sbx_fs_branch::Change;
use sbx_handler_broker::socket::PortMapping;
use serde::Serialize;

use crate::{Disposal, FsIsolation, Policy};

/// Cleans up or adds to the report, once no process is left.
pub(crate) type Finisher = Box<dyn FnOnce(&mut Report) + Send>;

/// What ended a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// The program exited.
    Exited,
    /// A signal killed the program.
    Signaled,
    /// `timeout` passed.
    Timeout,
    /// `cpu_time` was used up.
    CpuTime,
    /// `max_memory` was exceeded.
    Memory,
    /// `max_output` was exceeded.
    Output,
    /// The program made a call that the policy or a handler kills for.
    Syscall,
    /// The supervisor could not go on, and killed the program.
    Failure,
}

/// What became of a copy-on-write working folder.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Settlement {
    /// What it was mounted with.
    pub isolation: FsIsolation,
    /// What was done with the changes.
    pub disposal: Disposal,
    /// The branch that has them, if they were kept.
    pub branch: Option<String>,
    /// Why the policy could not be followed. The run then counts as failed.
    pub error: Option<String>,
    /// What else the user should know.
    pub notices: Vec<String>,
}

/// Something that was refused, and what would allow it. Both are safe to print.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Hint {
    /// What the guest tried.
    pub denied: String,
    /// The flag to add, or what else to change.
    pub remedy: String,
}

/// The policy that a watched run needs.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Learned {
    /// The policy.
    pub policy: Policy,
    /// What the run did that the policy does not allow, safe to print.
    pub warnings: Vec<String>,
}

/// The account of one run. It serializes to the JSON that `--report` writes.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The version of this format.
    pub version: u32,
    /// What ended the run.
    pub outcome: Outcome,
    /// The program's exit code, if it exited.
    pub exit_code: Option<i32>,
    /// The signal that ended the program. A limit kills with `SIGKILL`, and a forbidden call counts as `SIGSYS`.
    pub signal: Option<i32>,
    /// Why the supervisor ended the run, if it did.
    pub message: Option<String>,
    /// The time from the launch until no process was left.
    pub wall_seconds: f64,
    /// The CPU time of all processes.
    pub cpu_seconds: f64,
    /// The most memory that the whole tree was seen to use, or the resident size of its largest
    /// process if that is more and within the limit.
    pub peak_memory_bytes: u64,
    /// What the supervisor refused, up to 256 kinds. The kernel's own refusals are not seen.
    pub denials: Vec<Denial>,
    /// How many more refusals there were.
    pub denials_omitted: u64,
    /// The protections that a best-effort run went without, each with its cause.
    pub not_enforced: Vec<String>,
    /// The ports that the guest bound under `port_remap`.
    pub ports: Vec<PortMapping>,
    /// The fields that plug-ins have added, by plug-in and then by name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub plugins: BTreeMap<String, BTreeMap<String, serde_json::Value>>,
    /// What else the user should know, such as that output was dropped.
    pub notices: Vec<String>,
    /// Whether a command that joined the sandbox was killed, and may have left files half-written.
    #[serde(skip)]
    #[cfg_attr(not(feature = "branchfs"), allow(dead_code))]
    pub(crate) was_any_command_killed: bool,
    /// Whether the program ended after a signal that asked it to.
    #[serde(skip)]
    #[cfg_attr(not(feature = "branchfs"), allow(dead_code))]
    pub(crate) was_interrupted: bool,
    /// The files that background processes were writing when they were killed.
    #[serde(skip)]
    #[cfg_attr(not(feature = "branchfs"), allow(dead_code))]
    pub(crate) unfinished: Unfinished,
    /// What was refused and what would allow it, under [`Sandbox::explain`](crate::Sandbox::explain).
    pub hints: Vec<Hint>,
    /// What the run needed, under [`Sandbox::learning`](crate::Sandbox::learning).
    #[serde(skip)]
    pub learned: Option<Learned>,
    /// The changes to a copy-on-write working folder, whatever became of them.
    #[cfg(feature = "branchfs")]
    pub changes: Vec<Change>,
    /// What became of them.
    pub workdir: Option<Settlement>,
    /// What the program wrote to a piped standard output, under [`Sandbox::run`](crate::Sandbox::run).
    #[serde(skip)]
    pub stdout: Vec<u8>,
    /// Likewise for standard error.
    #[serde(skip)]
    pub stderr: Vec<u8>,
}

impl Report {
    pub(crate) fn new(summary: Summary, max_memory: Option<u64>) -> Self {
        let ending = summary.ending.filter(|ending| ending.reason != Reason::Request);
        let outcome = match ending.as_ref().map(|ending| ending.reason) {
            None if summary.status.code().is_some() => Outcome::Exited,
            None => Outcome::Signaled,
            Some(Reason::Timeout) => Outcome::Timeout,
            Some(Reason::CpuTime) => Outcome::CpuTime,
            Some(Reason::Memory) => Outcome::Memory,
            Some(Reason::Output) => Outcome::Output,
            Some(Reason::Syscall) => Outcome::Syscall,
            Some(_) => Outcome::Failure,
        };
        let signal = match outcome {
            Outcome::Exited | Outcome::Signaled => summary.status.signal(),
            Outcome::Syscall => Some(libc::SIGSYS),
            _ => Some(libc::SIGKILL),
        };
        // A resident size includes mapped files, which the budget leaves out.
        let largest_process = summary.largest_process.min(max_memory.unwrap_or(u64::MAX));
        Self {
            version: 1,
            outcome,
            exit_code: summary.status.code().filter(|_| outcome == Outcome::Exited),
            signal,
            message: ending.map(|ending| ending.message),
            wall_seconds: summary.wall_time.as_secs_f64(),
            cpu_seconds: summary.cpu_time.as_secs_f64(),
            peak_memory_bytes: summary.peak_memory.max(largest_process),
            denials: summary.denials,
            denials_omitted: summary.denials_omitted,
            not_enforced: summary.gaps.iter().map(ToString::to_string).collect(),
            ports: Vec::new(),
            plugins: BTreeMap::new(),
            notices: Vec::new(),
            was_any_command_killed: false,
            was_interrupted: false,
            unfinished: summary.unfinished,
            hints: Vec::new(),
            learned: None,
            #[cfg(feature = "branchfs")]
            changes: Vec::new(),
            workdir: None,
            stdout: Vec::new(),
            stderr: Vec::new(),
        }
    }

    /// Whether the program exited with code 0, and its changes were dealt with as the policy says.
    pub fn success(&self) -> bool {
        self.exit_code == Some(0) && !self.is_unsettled()
    }

    fn is_unsettled(&self) -> bool {
        self.workdir.as_ref().is_some_and(|workdir| workdir.error.is_some())
    }

    /// The status that a command-line tool should exit with: the program's, 128 plus the signal, 124
    /// after a timeout, or 125 after a failure of the supervisor or of a commit.
    pub fn exit_status(&self) -> u8 {
        match self.outcome {
            _ if self.is_unsettled() => 125,
            Outcome::Timeout => 124,
            Outcome::Failure => 125,
            _ => self.exit_code.or(self.signal.map(|signal| 128 + signal)).unwrap_or(125) as u8,
        }
    }
}
