//! Named sandboxes, reached through sockets with no daemon in between.
//!
//! A socket's permissions keep other users out, but not a guest that was granted its folder. So each side
//! proves something that a guest cannot:
//!
//! - The client reads a secret out of the supervisor's `/proc/PID/fd`, which Landlock refuses to anything
//!   in a sandbox.
//! - The supervisor has a thread named after the socket's inode, and no more seccomp filters than the client.

mod client;
pub(crate) mod lock;

use std::ffi::OsString;
use std::io::{self, BufRead, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

pub use client::{Remote, RemoteCommand};
use sbx_core::text::escape;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Error, Status};

/// The version of the messages below.
pub(crate) const VERSION: u32 = 1;
const MAX_MESSAGE: u64 = 16 << 20;
const MAX_NAME: usize = 64;

#[derive(Serialize, Deserialize)]
pub(crate) struct Greeting {
    pub(crate) version: u32,
    /// The descriptor whose name is the secret.
    pub(crate) secret_fd: i32,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Status,
    Pause,
    Resume,
    Kill,
    /// Keys and values to set, after the network rules are emptied if `resets_network`.
    Update {
        resets_network: bool,
        changes: Vec<(String, OsString)>,
    },
    Checkpoint {
        path: OsString,
        data: Vec<u8>,
    },
    /// The three streams have come with the secret. Signal numbers follow, one on a line.
    Exec {
        command: Vec<OsString>,
        env: Vec<(OsString, OsString)>,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Status(Box<Status>),
    Started,
    /// A `wait` status.
    Ended(i32),
    Failed {
        message: String,
        exit_status: u8,
    },
}

pub(crate) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

pub(crate) fn receive<T: DeserializeOwned>(stream: &mut impl BufRead) -> io::Result<T> {
    let mut line = Vec::new();
    match stream.by_ref().take(MAX_MESSAGE).read_until(b'\n', &mut line)? {
        0 => Err(io::Error::new(
            io::ErrorKind::UnexpectedEof,
            "the other side has closed the connection",
        )),
        _ => Ok(serde_json::from_slice(&line)?),
    }
}

/// It fits the kernel's 15 bytes.
pub(crate) fn thread_name(inode: u64) -> String {
    format!("sbx@{:011x}", inode & 0xfff_ffff_ffff)
}

/// `$XDG_RUNTIME_DIR/sbx`, or without that a folder in /tmp. It must be the user's alone.
pub(crate) fn folder() -> Result<PathBuf, Error> {
    let user = nix::unistd::geteuid().as_raw();
    let runtime =
        std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|path| path.is_absolute());
    let path = runtime
        .map_or_else(|| format!("/tmp/sbx-run-{user}").into(), |runtime| runtime.join("sbx"));
    let check = || {
        let _ = std::fs::DirBuilder::new().mode(0o700).create(&path);
        let status = path.symlink_metadata()?;
        let is_private = status.is_dir() && status.uid() == user && status.mode() & 0o077 == 0;
        if is_private {
            Ok(())
        } else {
            Err(io::Error::other("it must be a folder of yours with mode 700"))
        }
    };
    check().map_err(Error::path("keep named sandboxes in", &path)).map(|()| path)
}

pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    if is_plain && (1..=MAX_NAME).contains(&name.len()) && !name.starts_with(['.', '-']) {
        return Ok(());
    }
    Err(refusal(
        name,
        format!("a name has up to {MAX_NAME} letters, digits, dots, dashes and underscores"),
    ))
}

pub(crate) fn refusal(name: &str, problem: impl ToString) -> Error {
    Error::Named { name: escape(name), problem: problem.to_string(), exit_status: 125 }
}

pub(crate) const SECRET_LENGTH: usize = 32;
