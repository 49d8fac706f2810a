//! The kernel interfaces that have no safe wrapper. All of the crate's `unsafe` is under here.
#![allow(unsafe_code)]

pub(crate) mod child;
pub(crate) mod interrupt;
pub(crate) mod listener;
pub(crate) mod privileges;
pub(crate) mod process;
pub(crate) mod ptrace;

use std::io;

/// Turns C's "-1 and errno" into a `Result`.
fn check(result: impl Into<i64>) -> io::Result<i64> {
    match result.into() {
        -1 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}

/// Repeats `call` until no signal cuts it short.
fn retry<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}
