//! Saves a process of a sandbox to a file, and builds it again, without any privilege.
//!
//! [`save`] reads a [frozen](sbx_core::Frozen) process from `/proc`, and has it make a few calls about
//! itself. [`restore`] empties a program that was loaded but [never ran](sbx_core::Launch::withheld), and has
//! it make the calls that turn it into the saved one. It is confined all along, so whatever a file says, it
//! gets nothing that the guest could not have got.
//!
//! The `sbx` crate adds the policy and the branch. This crate is a part of that one, and its API may change in
//! any release.
#![forbid(unsafe_code)]

mod descriptors;
mod file;
mod handler;
mod layout;
mod maps;
mod memory;
mod process;
mod threads;
mod tracee;
mod x86_64;

use std::io;

pub use descriptors::Streams;
pub use file::{Reader, Writer};
pub use handler::CheckpointHandler;
pub use process::{Image, is_in_vdso, restore, save};

fn refuse<T>(problem: impl Into<String>) -> io::Result<T> {
    Err(io::Error::other(problem.into()))
}

/// The former name of [`CheckpointHandler`].
#[deprecated(note = "renamed to `CheckpointHandler`")]
pub type Witness = CheckpointHandler;

/// Returns a function for `map_err` that adds what was being done to an error.
fn during(action: impl std::fmt::Display) -> impl FnOnce(io::Error) -> io::Error {
    move |cause| io::Error::new(cause.kind(), format!("cannot {action}: {cause}"))
}
