//! Forwarding a loopback port of the host to a port of the guest's.
//!
//! Each direction of a connection has a thread that splices through a pipe. Blocking gives back-pressure.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use nix::fcntl::{FcntlArg, SpliceFFlags, fcntl, splice};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::SigSet;
use nix::sys::socket::{setsockopt, sockopt};
use sbx_core::lock;

use crate::Ports;

const PIPE_SIZE: usize = 256 << 10;
const MAX_CONNECTIONS: u64 = 1024;
/// Two sockets and two pipes.
const DESCRIPTORS_EACH: u64 = 6;
/// How long the guest's last bytes have to reach their readers.
const DRAIN_TIME: Duration = Duration::from_secs(1);
const CONNECT_TIME: Duration = Duration::from_secs(10);
const STACK_SIZE: usize = 128 << 10;

/// Forwards one port until it is dropped.
#[derive(Debug)]
pub struct Publisher {
    shared: Arc<Shared>,
    acceptor: Option<JoinHandle<()>>,
}

#[derive(Debug)]
struct Shared {
    ports: Arc<Ports>,
    port: u16,
    stop: EventFd,
    clients: Mutex<HashMap<u64, Arc<TcpStream>>>,
    client_left: Condvar,
}

impl Publisher {
    /// Listens on `host_port` at 127.0.0.1, and at ::1 if the host has that. Connections go to the guest's
    /// TCP `port`, and are closed while it has none.
    pub fn start(ports: Arc<Ports>, host_port: u16, port: u16) -> io::Result<Self> {
        let mut listeners = vec![TcpListener::bind((Ipv4Addr::LOCALHOST, host_port))?];
        match TcpListener::bind((Ipv6Addr::LOCALHOST, host_port)) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(error),
            second => listeners.extend(second.ok()),
        }
        listeners.iter().try_for_each(|listener| listener.set_nonblocking(true))?;
        let stop = EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?;
        let shared = Arc::new(Shared {
            ports,
            port,
            stop,
            clients: Mutex::default(),
            client_left: Condvar::new(),
        });
        let theirs = shared.clone();
        let acceptor =
            Builder::new().name("sbx-publish".into()).spawn(move || theirs.accept(&listeners))?;
        Ok(Self { shared, acceptor: Some(acceptor) })
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        let _ = self.shared.stop.write(1);
        let _ = self.acceptor.take().map(JoinHandle::join);
        let clients = lock(&self.shared.clients);
        // Nobody is left to read what the clients send.
        clients.values().for_each(|client| _ = client.shutdown(Shutdown::Read));
        let drained = self
            .shared
            .client_left
            .wait_timeout_while(clients, DRAIN_TIME, |clients| !clients.is_empty());
        drained
            .unwrap_or_else(PoisonError::into_inner)
            .0
            .values()
            .for_each(|client| _ = client.shutdown(Shutdown::Both));
    }
}

impl Shared {
    fn accept(self: Arc<Self>, listeners: &[TcpListener]) {
        // This also keeps SIGPIPE from the forwarding threads.
        let _ = SigSet::all().thread_block();
        // Half of the descriptors are left for the rest of the supervisor.
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
        let most = (limit / 2 / DESCRIPTORS_EACH).clamp(1, MAX_CONNECTIONS) as usize;
        let (mut id, mut must_wait) = (0, false);
        loop {
            must_wait |= lock(&self.clients).len() >= most;
            let watched = [self.stop.as_fd()]
                .into_iter()
                .chain(listeners.iter().map(AsFd::as_fd).filter(|_| !must_wait));
            let mut fds: Vec<_> = watched.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            let _ = poll(&mut fds, if must_wait { 5u8.into() } else { PollTimeout::NONE });
            if fds[0].any() == Some(true) {
                return;
            }
            if std::mem::take(&mut must_wait) {
                continue;
            }
            for accepted in listeners.iter().map(TcpListener::accept) {
                id += 1;
                let served =
                    accepted.and_then(|(client, _)| self.clone().serve(id, Arc::new(client)));
                must_wait |= served.is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock);
            }
        }
    }

    fn serve(self: Arc<Self>, id: u64, client: Arc<TcpStream>) -> io::Result<()> {
        lock(&self.clients).insert(id, client.clone());
        let this = self.clone();
        let leave = move |shared: &Self| {
            lock(&shared.clients).remove(&id);
            shared.client_left.notify_all();
        };
        let work = move || {
            let _ = this.forward(&client);
            leave(&this);
        };
        Builder::new().stack_size(STACK_SIZE).spawn(work).map(drop).inspect_err(|_| leave(&self))
    }

    fn forward(&self, client: &TcpStream) -> io::Result<()> {
        let connect = |address| TcpStream::connect_timeout(&address, CONNECT_TIME).ok();
        let server = self
            .ports
            .listeners(self.port)
            .into_iter()
            .find_map(connect)
            .ok_or(io::ErrorKind::ConnectionRefused)?;
        for stream in [client, &server] {
            stream.set_nodelay(true)?;
            // Loopback has no congestion, and the pacing of a default such as BBR costs a third of the rate.
            let _ = setsockopt(stream, sockopt::TcpCongestion, &"reno".into());
        }
        let is_broken = AtomicBool::new(false);
        std::thread::scope(|scope| {
            Builder::new()
                .stack_size(STACK_SIZE)
                .spawn_scoped(scope, || pump(client, &server, &is_broken))?;
            pump(&server, client, &is_broken);
            Ok(())
        })
    }
}

/// Carries one direction to its end, and passes that on. Only one call on a socket learns of its reset, and
/// that may be the other direction's.
fn pump(from: &TcpStream, to: &TcpStream, is_broken: &AtomicBool) {
    let carry = || {
        let (outlet, inlet) = io::pipe()?;
        let _ = fcntl(&inlet, FcntlArg::F_SETPIPE_SZ(PIPE_SIZE as i32));
        loop {
            let mut held = splice(from, None, &inlet, None, PIPE_SIZE, SpliceFFlags::empty())?;
            if held == 0 {
                return io::Result::Ok(());
            }
            while held > 0 {
                match splice(&outlet, None, to, None, held, SpliceFFlags::empty()) {
                    Ok(moved) => held -= moved,
                    // The reader is gone. What it sent may still be on its way back, so only this half ends.
                    Err(error) => {
                        is_broken.fetch_or(error == nix::Error::ECONNRESET, SeqCst);
                        return from.shutdown(Shutdown::Read);
                    }
                }
            }
        }
    };
    if carry().is_ok() && !is_broken.load(SeqCst) {
        return drop(to.shutdown(Shutdown::Write));
    }
    // An end of file would make a broken transfer look whole. With no lingering, the close sends a reset.
    is_broken.store(true, SeqCst);
    let _ = setsockopt(to, sockopt::Linger, &libc::linger { l_onoff: 1, l_linger: 0 });
    let _ = to.shutdown(Shutdown::Read);
}
