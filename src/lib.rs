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
mod live;
mod observe;
mod policy;
mod remote;
mod report;
mod sandbox;

pub use catalogue::{HandlerInfo, Service, handlers};
pub use checkpoint::Checkpoint;
pub use error::Error;
pub use executor::{Event, Executor, Finished, Job, JobHandle};
pub use live::{Exec, Handle, Running, Status};
pub use observe::{Hint, Learned};
pub use policy::{Disposal, FsIsolation, Namespace, OnViolation, Policy, PolicyError, profiles};
pub use remote::{Remote, RemoteCommand};
pub use report::{Outcome, Report, Settlement};
pub use sandbox::{Child, Sandbox, Stdio};
pub use sbx_core::{Denial, Feature, Gap, Host, LaunchError, Registry, Syscall, SyscallSet, text};

#[cfg(feature = "branchfs")]
pub use sbx_fs_branch as branch;
pub use sbx_handler_broker as broker;
pub use sbx_handler_broker::socket::PortMapping;
#[cfg(feature = "open-path")]
pub use sbx_handler_open_path::VirtualFile;

/// All that a handler is written with. A crate that only defines handlers can use `sbx-core` instead.
pub mod handler {
    pub use sbx_core::{
        Answer, AnyHandler, Arg, Call, Control, Emulation, Ending, Entry, Errno, Error, Event,
        Family, Handler, Interests, Outcome, Pause, Process, Reason, Result, Settings, Stopped,
        Syscall, Test, Thread, Ticket, Verdict, args, receive_descriptors, testkit,
    };
}

/// The manual's Rust examples are run as tests.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/library.md")]
#[doc = include_str!("../docs/live.md")]
#[doc = include_str!("../docs/handlers.md")]
#[doc = include_str!("../docs/checkpoints.md")]
struct Manual;
