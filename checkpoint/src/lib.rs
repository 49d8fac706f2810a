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
mod layout;
mod maps;
mod memory;
mod process;
mod puppet;
mod threads;
mod witness;
mod x86_64;

use std::io;

pub use descriptors::Streams;
pub use file::{Reader, Writer};
pub use process::{Image, is_in_vdso, restore, save};
pub use witness::Witness;

fn refuse<T>(problem: impl Into<String>) -> io::Result<T> {
    Err(io::Error::other(problem.into()))
}

/// For `map_err`: says what was being done.
fn during(action: impl std::fmt::Display) -> impl FnOnce(io::Error) -> io::Error {
    move |cause| io::Error::new(cause.kind(), format!("cannot {action}: {cause}"))
}
