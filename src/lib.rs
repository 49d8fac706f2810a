//! Runs a program in an unprivileged Linux sandbox.
//!
//! ```
//! use sbx::{Outcome, Policy, Sandbox, Stdio};
//! use std::time::Duration;
//!
//! let policy = Policy::new().max_memory(256 << 20).timeout(Duration::from_secs(10));
//! let report = Sandbox::new(policy).stdout(Stdio::piped()).run(["/bin/echo", "hi"])?;
//! assert_eq!((report.outcome, report.stdout.as_slice()), (Outcome::Exited, &b"hi\n"[..]));
//! # Ok::<(), sbx::Error>(())
//! ```
//!
//! A [`Policy`] says what the program may do, a [`Sandbox`] runs it, and a [`Report`] tells how it
//! ended. To decide on system calls yourself, implement [`handler::Handler`].
#![forbid(unsafe_code)]

mod builtin;
mod catalogue;
mod checkpoint;
pub mod clones;
mod error;
mod executor;
mod fs;
mod io;
mod observe;
mod plugins;
mod remote;
mod report;
mod run;
mod status;

pub use catalogue::{HandlerInfo, Service, handlers};
pub use checkpoint::Checkpoint;
pub use error::Error;
pub use executor::{Event, Executor, Finished, Job, JobHandle};
pub use fs::private::PrivateRoute;
pub use io::stdio::Stdio;
pub use remote::{Remote, RemoteCommand};
pub use report::{Hint, Learned, Outcome, Report, Settlement};
pub use run::{Child, Exec, Handle, Running, Sandbox};
pub use sbx_core::{Denial, Feature, Gap, Host, LaunchError, Registry, Syscall, SyscallSet, text};
pub use sbx_policy::{
    Disposal, FsIsolation, MemoryMode, Namespace, OnViolation, Policy, PolicyError, profiles,
};
pub use status::Status;

#[cfg(feature = "branchfs")]
pub use sbx_fs_branch as branch;
pub use sbx_handler_broker as broker;
pub use sbx_handler_broker::socket::PortMapping;
pub use sbx_plugin as plugin;
pub use sbx_plugin::VirtualFile;

/// All that a handler is written with. A crate that only defines handlers can use `sbx-core` and
/// `sbx-handler-broker` instead.
pub mod handler {
    /// The kernel's constants, such as `O_CREAT`.
    pub use libc;
    pub use sbx_core::{
        Answer, AnyHandler, Arg, Call, Control, Denial, Emulation, Ending, Entry, Errno, Error,
        Event, Family, Feature, Handler, Interests, Limit, Outcome, Pause, Process, Reason, Result,
        Settings, Stage, Stopped, Summary, Syscall, Test, Thread, Ticket, UnknownSyscall, Verdict,
        args, lock, procfs, receive_descriptors, testkit, text,
    };
    pub use sbx_handler_broker as broker;
    pub use sbx_handler_broker::map_paths;
}

/// The manual's Rust examples are run as tests.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/library.md")]
#[doc = include_str!("../docs/live.md")]
#[doc = include_str!("../docs/handlers.md")]
#[doc = include_str!("../docs/checkpoints.md")]
struct Manual;
