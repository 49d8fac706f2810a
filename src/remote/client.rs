//! Reaching a named sandbox from another process.

use std::ffi::OsString;
use std::io::{self, BufReader, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use nix::sys::socket::{ControlMessage, MsgFlags, getsockopt, sendmsg, sockopt};
use sbx_core::{Access, lock, procfs};

use super::SECRET_LENGTH;
use super::lock::take_lock;
use super::{
    Greeting, Reply, Request, VERSION, check_name, folder, receive, refusal, send, thread_name,
};
use crate::{Error, Status};

/// A supervisor that is stopped, as by Ctrl-Z, does not answer.
const PATIENCE: Duration = Duration::from_secs(3);

/// A sandbox of the same user's that was started with a [name](crate::Sandbox::name). Its methods do what
/// those of [`Handle`](crate::Handle) do. None works from inside a sandbox.
#[derive(Debug, Clone)]
pub struct Remote(String);

type Connection = BufReader<UnixStream>;

impl Remote {
    /// The sandbox called `name`. Whether there is one shows when it is used.
    pub fn new(name: &str) -> Result<Self, Error> {
        check_name(name).map(|()| Self(name.into()))
    }

    /// The named sandboxes, sorted. What killed supervisors have left behind is removed.
    pub fn list() -> Result<Vec<Self>, Error> {
        let folder = folder()?;
        let mut found = Vec::new();
        for entry in folder.read_dir().map_err(Error::path("list", &folder))? {
            let path = entry.map_err(Error::path("list", &folder))?.path();
            let Some(Ok(remote)) = path
                .file_name()
                .and_then(|name| name.to_str()?.strip_suffix(".sock"))
                .map(Self::new)
            else {
                continue;
            };
            match take_lock(&path.with_extension("lock")) {
                Ok(_held) => {
                    _ = std::fs::remove_file(&path)
                        .and(std::fs::remove_file(path.with_extension("lock")))
                }
                Err(_) => found.push(remote),
            }
        }
        found.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(found)
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.0
    }

    /// Measures it.
    pub fn status(&self) -> Result<Status, Error> {
        match self.ask(&Request::Status, &[])?.0 {
            Reply::Status(status) => Ok(*status),
            _ => Err(refusal(&self.0, "its supervisor's reply makes no sense")),
        }
    }

    /// Holds every process still.
    pub fn pause(&self) -> Result<(), Error> {
        self.ask(&Request::Pause, &[]).map(drop)
    }

    /// Lets it run again.
    pub fn resume(&self) -> Result<(), Error> {
        self.ask(&Request::Resume, &[]).map(drop)
    }

    /// Kills it, and waits until its name is free.
    pub fn kill(&self) -> Result<(), Error> {
        self.ask(&Request::Kill, &[]).map(drop)
    }

    /// Sets keys as [`Policy::set`](crate::Policy::set) does. With `resets_network`, the rules for
    /// connecting are emptied first.
    pub fn update(
        &self,
        changes: Vec<(String, OsString)>,
        resets_network: bool,
    ) -> Result<(), Error> {
        self.ask(&Request::Update { resets_network, changes }, &[]).map(drop)
    }

    /// Saves its program to `path`, with up to [`Checkpoint::MAX_DATA`](crate::Checkpoint::MAX_DATA) bytes of `data`.
    pub fn checkpoint(&self, path: impl AsRef<std::path::Path>, data: &[u8]) -> Result<(), Error> {
        let path = crate::checkpoint::check_request(path.as_ref(), data)?.into();
        self.ask(&Request::Checkpoint { path, data: data.into() }, &[]).map(drop)
    }

    /// Starts `command` in it, with these standard streams and with `env` added.
    pub fn exec(
        &self,
        command: Vec<OsString>,
        env: Vec<(OsString, OsString)>,
        stdio: [BorrowedFd<'_>; 3],
    ) -> Result<RemoteCommand, Error> {
        let (_, connection) =
            self.ask(&Request::Exec { command, env }, &stdio.map(|fd| fd.as_raw_fd()))?;
        let stream = connection.get_ref().try_clone().map_err(|error| refusal(&self.0, error))?;
        Ok(RemoteCommand { stream, replies: connection.into(), outcome: OnceLock::new() })
    }

    fn ask(&self, request: &Request, fds: &[RawFd]) -> Result<(Reply, Connection), Error> {
        let path = folder()?.join(format!("{}.sock", self.0));
        let exchange = || {
            let mut connection = connect(&path, fds)?;
            send(connection.get_ref(), request)?;
            io::Result::Ok((receive(&mut connection)?, connection))
        };
        match exchange() {
            Ok((Reply::Failed { message, exit_status }, _)) => {
                Err(Error::Named { name: self.0.clone(), problem: message, exit_status })
            }
            Ok(answered) => Ok(answered),
            Err(error) => Err(match error.kind() {
                io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
                    refusal(&self.0, "there is none of that name")
                }
                io::ErrorKind::PermissionDenied => refusal(
                    &self.0,
                    "it cannot be controlled from inside a sandbox, or by another user",
                ),
                io::ErrorKind::WouldBlock => {
                    refusal(&self.0, "its supervisor does not answer, and may be stopped")
                }
                _ => refusal(&self.0, error),
            }),
        }
    }
}

fn connect(path: &std::path::Path, fds: &[RawFd]) -> io::Result<Connection> {
    let file = Access::open(path)?;
    let stream = UnixStream::connect(format!("/proc/thread-self/fd/{}", file.as_raw_fd()))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut connection = BufReader::new(stream);
    let greeting: Greeting = receive(&mut connection)?;
    if greeting.version != VERSION {
        return Err(io::Error::other("another release of sbx supervises it"));
    }
    let stream = connection.get_ref();
    let pid = getsockopt(stream, sockopt::PeerCredentials)?.pid() as u32;
    let link = std::fs::read_link(format!("/proc/{pid}/fd/{}", greeting.secret_fd))?;
    let secret = link.to_str().and_then(|link| link.strip_prefix("/memfd:")?.get(..SECRET_LENGTH));
    let secret =
        secret.filter(|_| is_supervisor(pid, file.metadata().map_or(0, |status| status.ino())));
    let secret = secret
        .ok_or_else(|| io::Error::other("what listens on its socket is not its supervisor"))?;
    let rights = [ControlMessage::ScmRights(fds)];
    let rights = if fds.is_empty() { &[][..] } else { &rights };
    sendmsg::<()>(
        stream.as_raw_fd(),
        &[IoSlice::new(secret.as_bytes())],
        rights,
        MsgFlags::MSG_NOSIGNAL,
        None,
    )?;
    stream.set_read_timeout(None)?;
    Ok(connection)
}

fn is_supervisor(pid: u32, inode: u64) -> bool {
    let filters =
        |tid| procfs::field(&procfs::read(tid, "status")?, "Seccomp_filters")?.parse::<u32>().ok();
    let is_named = |task: std::fs::DirEntry| {
        std::fs::read_to_string(task.path().join("comm"))
            .is_ok_and(|name| name.trim_end() == thread_name(inode))
    };
    filters(pid).zip(filters(std::process::id())).is_some_and(|(theirs, ours)| theirs <= ours)
        && std::fs::read_dir(format!("/proc/{pid}/task"))
            .into_iter()
            .flatten()
            .flatten()
            .any(is_named)
}

/// A command in a named sandbox. Dropping it kills the command's process group, if it still runs.
#[derive(Debug)]
pub struct RemoteCommand {
    stream: UnixStream,
    replies: Mutex<Connection>,
    outcome: OnceLock<(ExitStatus, Option<String>)>,
}

impl RemoteCommand {
    /// Sends `signal` to its process group.
    pub fn signal(&self, signal: i32) -> io::Result<()> {
        send(&self.stream, &signal)
    }

    /// Waits for its end. If the supervisor is gone, it has been killed.
    pub fn wait(&self) -> ExitStatus {
        let conclude = || match receive(&mut *lock(&self.replies)) {
            Ok(Reply::Ended(status)) => (ExitStatus::from_raw(status), None),
            Ok(Reply::Failed { message, exit_status }) => {
                (ExitStatus::from_raw(i32::from(exit_status) << 8), Some(message))
            }
            _ => (
                ExitStatus::from_raw(libc::SIGKILL),
                Some("the sandbox's supervisor is gone".into()),
            ),
        };
        self.outcome.get_or_init(conclude).0
    }

    /// Why some of its output or its real status was lost, if [`wait`](Self::wait) has found that it was.
    pub fn failure(&self) -> Option<&str> {
        self.outcome.get()?.1.as_deref()
    }
}
