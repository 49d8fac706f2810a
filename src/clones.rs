//! Copy-on-write clones: a guest starts up once, and then forks on request.
//!
//! The guest finds a `SOCK_SEQPACKET` socket at the descriptor in `SBX_CLONE_FD`:
//!
//! 1. When it has started up, it sends `ready`.
//! 2. Each request is a clone's id in decimal, with three descriptors for its standard streams.
//! 3. It forks, and answers `ok PID`, or `error TEXT`. It need not wait for the child: the supervisor sees
//!    how that ends.
//! 4. The child closes the socket, takes the streams, sets `CLONE_ID` and does its work.
//! 5. At end of file, the guest exits.
//!
//! A Rust guest calls [`serve`]. Clones share one sandbox, and so are not protected from each other.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::{self, IoSlice, PipeReader, PipeWriter};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::process::{ExitStatus, Output};
use std::sync::{Arc, Mutex, mpsc};

use nix::sys::socket::{
    AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, recv, send, sendmsg, socketpair,
};
use sbx_core::text::escape;
use sbx_core::{Event, Handler, Interests, lock};

use crate::io::stdio::{Streams, read_both};
use crate::{Child, Error, Report, Sandbox, Stdio};

const VARIABLE: &str = "SBX_CLONE_FD";
const MAX_MESSAGE: usize = 256;

/// A guest that has started up and is waiting to be cloned. Dropping it kills it and all of its clones.
#[derive(Debug)]
pub struct Template {
    child: Child,
    /// One request is under way at a time.
    socket: Mutex<OwnedFd>,
    endings: Arc<Endings>,
}

/// Hands each clone's status to whoever waits for it.
#[derive(Debug, Default)]
struct Endings(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    /// During a request, the latest few processes to be made, as the guest has yet to say which is the clone.
    /// Each has our id for it, and the guest's.
    candidates: Option<Vec<(u32, u32, mpsc::Receiver<ExitStatus>)>>,
    waiters: HashMap<u32, mpsc::Sender<ExitStatus>>,
    template: u32,
}

impl Handler for Endings {
    fn interests(&self) -> Interests {
        Interests::new().processes()
    }

    fn event(&self, event: &Event<'_>) {
        const MAX_CANDIDATES: usize = 64;
        let State { candidates, waiters, template } = &mut *lock(&self.0);
        match (event, candidates) {
            (Event::Forked { parent, child, .. }, Some(candidates))
                if parent.id() == *template && candidates.len() < MAX_CANDIDATES =>
            {
                let (sender, receiver) = mpsc::channel();
                waiters.insert(child.id(), sender);
                candidates.push((child.id(), own_id(child.id()), receiver));
            }
            (Event::Exited { process, status, .. }, _) => {
                _ = waiters.remove(&process.id()).map(|waiter| waiter.send(*status))
            }
            _ => {}
        }
    }
}

fn hear(socket: &OwnedFd) -> io::Result<String> {
    let mut message = [0; MAX_MESSAGE];
    let length = loop {
        match recv(socket.as_raw_fd(), &mut message, MsgFlags::empty()) {
            Err(nix::Error::EINTR) => {}
            Ok(0) | Err(nix::Error::ECONNRESET) => {
                return Err(io::Error::other("the guest has ended, or has closed the socket"));
            }
            received => break received?,
        }
    };
    Ok(escape(message[..length].trim_ascii()))
}

impl Template {
    /// Starts `command`, and waits until it is ready. The policy's `timeout` bounds that wait too.
    pub fn start(
        sandbox: impl Into<Sandbox>,
        command: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Self, Error> {
        let pair =
            socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC);
        let (ours, theirs) = pair.map_err(Error::system("make a socket pair"))?;
        let endings = Arc::<Endings>::default();
        let sandbox = sandbox.into().handler("clones", endings.clone());
        let child = sandbox
            .map_policy(|policy| {
                policy.keep_fds(theirs.as_raw_fd()).env(VARIABLE, theirs.as_raw_fd().to_string())
            })
            .spawn(command)?;
        drop(theirs);
        lock(&endings.0).template = child.id();
        let is_ready = |word: String| {
            if word == "ready" {
                Ok(())
            } else {
                Err(io::Error::other(format!("it said `{word}`")))
            }
        };
        hear(&ours).and_then(is_ready).map_err(Error::system("wait for the guest to be ready"))?;
        Ok(Self { child, socket: Mutex::new(ours), endings })
    }

    /// The sandbox that the guest and its clones run in.
    pub fn child(&self) -> &Child {
        &self.child
    }

    /// Makes a clone with `CLONE_ID` set to `id`, and with piped streams.
    pub fn fork(&self, id: u64) -> Result<Clone, Error> {
        let (streams, ends) =
            Streams::connect([Stdio::piped(), Stdio::piped(), Stdio::piped()], None, false)?;
        let fds: Vec<_> = ends.iter().flatten().map(AsRawFd::as_raw_fd).collect();
        let socket = lock(&self.socket);
        lock(&self.endings.0).candidates = Some(Vec::new());
        let request = id.to_string();
        let sent = sendmsg::<()>(
            socket.as_raw_fd(),
            &[IoSlice::new(request.as_bytes())],
            &[ControlMessage::ScmRights(&fds)],
            MsgFlags::MSG_NOSIGNAL,
            None,
        );
        let answer = sent.map_err(io::Error::from).and_then(|_| hear(&socket));
        let candidates = lock(&self.endings.0).candidates.take().unwrap_or_default();
        let identify = |answer: String| {
            let claimed = answer.strip_prefix("ok ").and_then(|pid| pid.parse().ok());
            candidates
                .into_iter()
                .find(|(_, own, _)| Some(*own) == claimed)
                .ok_or_else(|| io::Error::other(format!("the guest said `{answer}`")))
        };
        let (pid, _, ended) = answer.and_then(identify).map_err(Error::system("make a clone"))?;
        let [stdout, stderr] = streams.outputs;
        Ok(Clone { stdin: streams.stdin, stdout, stderr, pid, ended })
    }

    /// Tells the guest to exit, and waits for the sandbox's end. Clones that still run are killed.
    pub fn finish(self) -> Report {
        let Self { mut child, socket, .. } = self;
        drop(socket);
        child.wait()
    }
}

/// One clone.
#[derive(Debug)]
#[non_exhaustive]
pub struct Clone {
    /// The other end of its standard input.
    pub stdin: Option<PipeWriter>,
    /// The other end of its standard output.
    pub stdout: Option<PipeReader>,
    /// The other end of its standard error.
    pub stderr: Option<PipeReader>,
    pid: u32,
    ended: mpsc::Receiver<ExitStatus>,
}

impl Clone {
    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// Closes its input, collects up to 256 MiB from the streams that have not been taken, and waits for its end.
    pub fn wait(self) -> io::Result<Output> {
        drop(self.stdin);
        let [stdout, stderr] = read_both([self.stdout, self.stderr])?;
        Ok(Output { status: self.ended.recv().map_err(io::Error::other)?, stdout, stderr })
    }
}

/// The guest's side. It returns in each clone, with that one's id, and with `None` in the original when no
/// more are wanted. The program must have one thread.
pub fn serve() -> io::Result<Option<u64>> {
    let number = std::env::var(VARIABLE).ok().and_then(|number| number.parse().ok());
    let number = number.ok_or_else(|| {
        io::Error::other(format!("{VARIABLE} is not set: start this program as a template"))
    })?;
    let say = |text: &str| send(number, text.as_bytes(), MsgFlags::MSG_NOSIGNAL).map(drop);
    say("ready")?;
    loop {
        let mut request = [0; MAX_MESSAGE];
        let (length, fds) = sbx_core::receive_descriptors(number, &mut request)?;
        if length == 0 {
            return Ok(None);
        }
        let id = str::from_utf8(&request[..length]).ok().and_then(|id| id.parse::<u64>().ok());
        let (id, [stdin, stdout, stderr]) =
            id.zip(<[OwnedFd; 3]>::try_from(fds).ok()).ok_or(io::ErrorKind::InvalidData)?;
        // What is buffered now would be written again by every clone.
        io::Write::flush(&mut io::stdout())?;
        match sbx_core::fork_alone(("CLONE_ID", &id.to_string())) {
            Ok(Some(pid)) => say(&format!("ok {pid}"))?,
            Err(error) => say(&format!("error {error}"))?,
            Ok(None) => {
                nix::unistd::close(number)?;
                nix::unistd::dup2_stdin(stdin.as_fd())
                    .and(nix::unistd::dup2_stdout(stdout))
                    .and(nix::unistd::dup2_stderr(stderr))?;
                return Ok(Some(id));
            }
        }
    }
}

/// What the process `pid` is called in its own PID namespace.
fn own_id(pid: u32) -> u32 {
    let status = sbx_core::procfs::read(pid, "status").unwrap_or_default();
    let ids = sbx_core::procfs::field(&status, "NSpid").unwrap_or_default();
    ids.split_whitespace().last().and_then(|id| id.parse().ok()).unwrap_or(pid)
}
