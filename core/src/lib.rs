//! The sbx engine.
//!
//! A [`Launch`] confines a program with Landlock and one seccomp filter. Calls that a [`Handler`]
//! asked for are routed to it; all others never leave the kernel. A ptrace-based tracker keeps the
//! exact process table behind [`Control`].
//!
//! To write a handler, start at [`Handler`] and test it with [`testkit::Kit`]. To run programs under
//! a complete policy, use the `sbx` crate, which drives this one.

// The modules form layers, and each imports only from those before it:
//
//   errno, syscall, arch, text -> filter -> sys, procfs, host -> command, reactor -> control
//     -> handler, args -> supervisor -> tracker -> launch, testkit
//
// `arch::decode` is the part of `args` that depends on the processor, so it belongs to that layer.

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
compile_error!("sbx runs on Linux on x86_64 only");

mod arch;
pub mod args;
mod command;
mod control;
mod errno;
mod filter;
mod handler;
mod host;
mod launch;
pub mod procfs;
mod reactor;
mod supervisor;
mod sys;
mod syscall;
pub mod testkit;
pub mod text;
mod tracker;

pub use command::{Gap, LaunchError};
#[doc(hidden)]
pub use control::Unfinished;
pub use control::{
    Control, Denial, Ending, Give, Joined, Limit, Pause, Process, Reason, Summary, Thread, Ticket,
};
pub use errno::Errno;
pub use filter::{Arg, SyscallPolicy, SyscallSet, Test};
pub use handler::{
    Answer, AnyHandler, Call, Emulation, Entry, Error, Event, Handler, Interests, Outcome,
    Registrable, Registry, RegistryError, Result, Settings, Stage, Stopped, Verdict,
};
pub use host::{Feature, Host};
pub use launch::{Access, Grant, Launch};
pub use supervisor::serve;
pub use sys::listener::receive_descriptors;
pub use sys::process::fork_alone;
pub use syscall::{Family, Syscall, UnknownSyscall};
pub use tracker::{Frozen, Registered};

/// Locks `mutex` even if a holder panicked: a handler's panic must cost one call, not the sandbox.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
