//! The supervisor's end of a name.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::SigSet;
use nix::sys::socket::{Shutdown, getsockopt, shutdown, sockopt};

use crate::remote::lock::{is_at, take_lock};
use crate::remote::{
    Greeting, Reply, Request, SECRET_LENGTH, VERSION, check_name, folder, receive, refusal, send,
    thread_name,
};
use crate::{Error, Handle, Policy, Status};

/// How long a client has to prove itself, and how many may be at it.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_STRANGERS: usize = 64;
/// How long the last replies may take once the sandbox has ended.
const FAREWELL: Duration = Duration::from_secs(1);

/// A name that this process holds, by a lock that the kernel drops however the process ends.
#[derive(Debug)]
pub(crate) struct Endpoint {
    name: String,
    path: PathBuf,
    listener: UnixListener,
    lock: File,
}

impl Endpoint {
    pub(crate) fn claim(name: &str) -> Result<Self, Error> {
        check_name(name)?;
        let path = folder()?.join(format!("{name}.sock"));
        let claim = || {
            let lock = take_lock(&path.with_extension("lock"))?;
            // What is there was left by a supervisor that was killed.
            let _ = std::fs::remove_file(&path);
            // Through the folder's descriptor, a long path fits a socket address too.
            let parent = File::open(path.parent().unwrap_or(&path))?;
            let listener = UnixListener::bind(format!(
                "/proc/thread-self/fd/{}/{name}.sock",
                parent.as_raw_fd()
            ))?;
            std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600))?;
            io::Result::Ok((listener, lock))
        };
        let (listener, lock) = claim().map_err(|error| refusal(name, error))?;
        Ok(Self { name: name.into(), path, listener, lock })
    }

    pub(crate) fn serve(self, sandbox: Handle) -> io::Result<Server> {
        let mut random = [0; SECRET_LENGTH / 2];
        File::open("/dev/urandom")?.read_exact(&mut random)?;
        let secret = format!("{:032x}", u128::from_ne_bytes(random));
        let keeper = memfd_create(secret.as_str(), MFdFlags::MFD_CLOEXEC)?;
        let name = thread_name(self.path.symlink_metadata()?.ino());
        let shared = Arc::new(ServerState {
            endpoint: self,
            sandbox,
            secret,
            keeper,
            strangers: 0.into(),
            clients: 0.into(),
            commands: 0.into(),
            is_over: false.into(),
        });
        let theirs = shared.clone();
        let acceptor = Builder::new().name(name).spawn(move || theirs.accept())?;
        Ok(Server { shared, acceptor: Some(acceptor) })
    }

    fn withdraw(&self) {
        let lock_path = self.path.with_extension("lock");
        // If the files are another's by now, they are not ours to remove.
        if is_at(&self.lock, &lock_path) {
            let _ = std::fs::remove_file(&self.path).and(std::fs::remove_file(lock_path));
        }
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.withdraw();
    }
}

/// Serves until it is dropped.
pub(crate) struct Server {
    shared: Arc<ServerState>,
    acceptor: Option<JoinHandle<()>>,
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.endpoint.withdraw();
        let _ = shutdown(self.shared.endpoint.listener.as_raw_fd(), Shutdown::Both);
        let _ = self.acceptor.take().map(JoinHandle::join);
        self.shared.is_over.store(true, SeqCst);
        // A command's output passes through this process, which may exit next. After a kill or the timeout,
        // each relay gives up by itself.
        while self.shared.commands.load(SeqCst) > 0 {
            std::thread::sleep(Duration::from_millis(1));
        }
        let began = Instant::now();
        while self.shared.clients.load(SeqCst) > 0 && began.elapsed() < FAREWELL {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

/// What the threads that serve a named sandbox's clients have in common.
struct ServerState {
    endpoint: Endpoint,
    sandbox: Handle,
    secret: String,
    keeper: OwnedFd,
    strangers: AtomicUsize,
    clients: AtomicUsize,
    /// The clients whose command is running, or whose output is still being delivered.
    commands: AtomicUsize,
    is_over: std::sync::atomic::AtomicBool,
}

impl ServerState {
    fn accept(self: Arc<Self>) {
        let _ = SigSet::all().thread_block();
        loop {
            let stream = match self.endpoint.listener.accept() {
                Ok((stream, _)) if self.strangers.load(SeqCst) < MAX_STRANGERS => stream,
                Ok(_) => continue,
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
                Err(_) => {
                    std::thread::sleep(Duration::from_millis(20));
                    continue;
                }
            };
            self.strangers.fetch_add(1, SeqCst);
            let this = self.clone();
            let serve = move || {
                let admitted = this.admit(&stream);
                this.strangers.fetch_sub(1, SeqCst);
                if let Ok(fds) = admitted {
                    this.clients.fetch_add(1, SeqCst);
                    let _ = this.attend(&stream, fds);
                    this.clients.fetch_sub(1, SeqCst);
                }
            };
            if Builder::new().name("sbx-client".into()).spawn(serve).is_err() {
                self.strangers.fetch_sub(1, SeqCst);
            }
        }
    }

    /// Returns the descriptors that came with the secret.
    fn admit(&self, stream: &UnixStream) -> io::Result<Vec<OwnedFd>> {
        stream.set_read_timeout(Some(PATIENCE))?;
        send(stream, &Greeting { version: VERSION, secret_fd: self.keeper.as_raw_fd() })?;
        let mut offered = [0; SECRET_LENGTH];
        let (_, fds) = sbx_core::receive_descriptors(stream.as_fd(), &mut offered)?;
        let difference = offered
            .iter()
            .zip(self.secret.as_bytes())
            .fold(0, |difference, (a, b)| difference | (a ^ b));
        let is_owner =
            getsockopt(stream, sockopt::PeerCredentials)?.uid() == nix::unistd::geteuid().as_raw();
        if difference == 0 && is_owner {
            stream.set_read_timeout(None).map(|()| fds)
        } else {
            Err(io::ErrorKind::PermissionDenied.into())
        }
    }

    fn attend(&self, stream: &UnixStream, fds: Vec<OwnedFd>) -> io::Result<()> {
        let (sandbox, mut input) = (&self.sandbox, BufReader::new(stream));
        let reply = match receive(&mut input)? {
            Request::Status => Ok(Reply::Status(Box::new(Status {
                name: Some(self.endpoint.name.clone()),
                ..sandbox.status()
            }))),
            Request::Pause => {
                sandbox.pause();
                Ok(Reply::Done)
            }
            Request::Resume => {
                sandbox.resume();
                Ok(Reply::Done)
            }
            Request::Kill => {
                sandbox.kill();
                // The client may use the name again as soon as it has the reply.
                let began = Instant::now();
                while !self.is_over.load(SeqCst) && began.elapsed() < 10 * FAREWELL {
                    std::thread::sleep(Duration::from_millis(1));
                }
                match self.is_over.load(SeqCst) {
                    true => Ok(Reply::Done),
                    false => Ok(Reply::Failed {
                        message: "it has been killed, but has not ended yet".into(),
                        exit_status: 125,
                    }),
                }
            }
            Request::Update { resets_network, changes } => {
                let change = |mut policy: Policy| {
                    if resets_network {
                        (
                            policy.net_connect,
                            policy.net_allow_hosts,
                            policy.net_deny,
                            policy.net_allow_private,
                        ) = Default::default();
                    }
                    changes
                        .iter()
                        .try_for_each(|(key, value)| policy.set(key, value))
                        .map(|()| policy)
                };
                sandbox.update(change).map(|()| Reply::Done)
            }
            Request::Checkpoint { path, data } => {
                sandbox.checkpoint(path, &data).map(|()| Reply::Done)
            }
            Request::Exec { command, env } => {
                let [stdin, stdout, stderr] =
                    <[OwnedFd; 3]>::try_from(fds).map_err(|_| io::ErrorKind::InvalidData)?;
                let exec = env
                    .into_iter()
                    .fold(sandbox.exec(command), |exec, (name, value)| exec.env(name, value));
                self.commands.fetch_add(1, SeqCst);
                let started = exec.stdio(stdin, stdout, stderr).spawn();
                let reply = started.map(|running| follow(&running, stream, input));
                self.commands.fetch_sub(1, SeqCst);
                reply
            }
        };
        send(
            stream,
            &reply.unwrap_or_else(|error| Reply::Failed {
                message: error.to_string(),
                exit_status: error.exit_status(),
            }),
        )
    }
}

/// Passes the client's signals on until the command ends. If the client goes away, so does the command.
fn follow(
    running: &crate::Running,
    stream: &UnixStream,
    mut input: BufReader<&UnixStream>,
) -> Reply {
    let _ = send(stream, &Reply::Started);
    std::thread::scope(|scope| {
        let pass_on = move || {
            while let Ok(signal) = receive(&mut input) {
                let _ = running.signal(signal);
            }
            running.signal(libc::SIGKILL)
        };
        if Builder::new().spawn_scoped(scope, pass_on).is_err() {
            let _ = running.signal(libc::SIGKILL);
        }
        let status = running.wait();
        let _ = stream.shutdown(std::net::Shutdown::Read);
        match running.failure() {
            Some(message) => {
                let code = status.code().or(status.signal().map(|signal| 128 + signal));
                Reply::Failed { message: message.into(), exit_status: code.unwrap_or(125) as u8 }
            }
            None => Reply::Ended(status.into_raw()),
        }
    })
}
