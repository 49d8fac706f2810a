//! Forwarding a loopback port of the host to a port of the guest's.
//!
//! Each direction of a connection has a thread that splices through a pipe. Blocking gives back-pressure.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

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
/// The descriptors that one connection takes: two sockets and two pipes.
const DESCRIPTORS_EACH: u64 = 6;
/// Once the guest has ended, its replies are given up when no client has taken a byte for this long.
const STALL_TIME: Duration = Duration::from_secs(10);
/// How long the last replies may take when the caller is in a hurry.
const HURRIED_TIME: Duration = Duration::from_secs(1);
/// How often a blocked write is tried again. The kernel itself wakes a writer only when much of the buffer
/// is free, which would make a slow client look stalled.
const RETRY_TIME: Duration = Duration::from_millis(200);
const CONNECT_TIME: Duration = Duration::from_secs(10);
const STACK_SIZE: usize = 128 << 10;

/// Forwards one port until it is [finished](Self::finish) or dropped.
#[derive(Debug)]
pub struct Publisher {
    shared: Arc<Forwarding>,
    acceptor: Mutex<Option<JoinHandle<()>>>,
}

/// The state of one published port, which its threads share.
#[derive(Debug)]
struct Forwarding {
    ports: Arc<Ports>,
    port: u16,
    stop: EventFd,
    clients: Mutex<HashMap<u64, Arc<Connection>>>,
    client_left: Condvar,
    /// The bytes that have been forwarded, over all connections.
    forwarded: AtomicU64,
}

#[derive(Debug)]
struct Connection {
    client: TcpStream,
    /// The connection to the guest, once it is made.
    server: OnceLock<TcpStream>,
    /// Whether data has been lost. Both sides then get a reset in place of an end of file.
    is_broken: AtomicBool,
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
        let shared = Arc::new(Forwarding {
            ports,
            port,
            stop,
            clients: Mutex::default(),
            client_left: Condvar::new(),
            forwarded: 0.into(),
        });
        let theirs = shared.clone();
        let acceptor =
            Builder::new().name("sbx-publish".into()).spawn(move || theirs.accept(&listeners))?;
        Ok(Self { shared, acceptor: Some(acceptor).into() })
    }

    /// Stops accepting, and waits until the clients have what the guest has sent. Call it once the guest
    /// has ended. Returns the number of connections that had to be reset before that.
    ///
    /// It gives up when no client has read anything for ten seconds, or one second after `is_urgent` says so.
    pub fn finish(&self, is_urgent: impl Fn() -> bool) -> usize {
        let Some(acceptor) = lock(&self.acceptor).take() else { return 0 };
        let shared = &self.shared;
        if shared.stop.write(1).is_ok() {
            let _ = acceptor.join();
        }
        let mut clients = lock(&shared.clients);
        // Nobody is left to read what the clients send.
        clients.values().for_each(|connection| _ = connection.client.shutdown(Shutdown::Read));
        let (mut forwarded, mut last_progress, mut urgent_since) = (0, Instant::now(), None);
        while !clients.is_empty() && last_progress.elapsed() < STALL_TIME {
            if is_urgent()
                && urgent_since.get_or_insert_with(Instant::now).elapsed() >= HURRIED_TIME
            {
                break;
            }
            let woken = shared.client_left.wait_timeout(clients, RETRY_TIME);
            clients = woken.unwrap_or_else(PoisonError::into_inner).0;
            let now = shared.forwarded.load(SeqCst);
            if std::mem::replace(&mut forwarded, now) != now {
                last_progress = Instant::now();
            }
        }
        for connection in clients.values() {
            connection.is_broken.store(true, SeqCst);
            // This wakes the thread that waits for the guest's data. It sends nothing.
            connection.server.get().inspect(|server| _ = server.shutdown(Shutdown::Read));
        }
        clients.len()
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.finish(|| false);
    }
}

impl Forwarding {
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
                let served = accepted.and_then(|(client, _)| self.clone().serve(id, client));
                must_wait |= served.is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock);
            }
        }
    }

    fn serve(self: Arc<Self>, id: u64, client: TcpStream) -> io::Result<()> {
        reset_on_close(&client, true)?;
        let connection =
            Arc::new(Connection { client, server: OnceLock::new(), is_broken: false.into() });
        lock(&self.clients).insert(id, connection.clone());
        let this = self.clone();
        let leave = move |shared: &Self| {
            lock(&shared.clients).remove(&id);
            shared.client_left.notify_all();
        };
        let work = move || {
            // After an error, the client learns of it by the reset.
            let _ = this.forward(&connection);
            leave(&this);
        };
        Builder::new().stack_size(STACK_SIZE).spawn(work).map(drop).inspect_err(|_| leave(&self))
    }

    fn forward(&self, Connection { client, server, is_broken }: &Connection) -> io::Result<()> {
        let addresses = self.ports.listeners(self.port)?;
        if addresses.is_empty() {
            return reset_on_close(client, false);
        }
        let connect = |address| TcpStream::connect_timeout(&address, CONNECT_TIME).ok();
        let stream =
            addresses.into_iter().find_map(connect).ok_or(io::ErrorKind::ConnectionRefused)?;
        let server = server.get_or_init(|| stream);
        reset_on_close(server, true)?;
        for stream in [client, server] {
            stream.set_nodelay(true)?;
            stream.set_write_timeout(Some(RETRY_TIME))?;
            // Loopback has no congestion, and the pacing of a default such as BBR costs a third of the rate.
            let _ = setsockopt(stream, sockopt::TcpCongestion, &"reno".into());
        }
        std::thread::scope(|scope| {
            Builder::new()
                .stack_size(STACK_SIZE)
                .spawn_scoped(scope, || self.pump(client, server, is_broken))?;
            self.pump(server, client, is_broken);
            Ok(())
        })
    }

    /// Carries one direction to its end, and passes that end on. Only one call on a socket learns of its
    /// reset, and that may be the other direction's, so the two share `is_broken`.
    fn pump(&self, from: &TcpStream, to: &TcpStream, is_broken: &AtomicBool) {
        if self.carry(from, to, is_broken).is_ok()
            && !is_broken.load(SeqCst)
            && reset_on_close(to, false).is_ok()
        {
            return drop(to.shutdown(Shutdown::Write));
        }
        is_broken.store(true, SeqCst);
        // This ends the other direction, so that the sockets are closed and the reset is sent.
        let _ = to.shutdown(Shutdown::Read);
    }

    fn carry(&self, from: &TcpStream, to: &TcpStream, is_broken: &AtomicBool) -> io::Result<()> {
        let (outlet, inlet) = io::pipe()?;
        let _ = fcntl(&inlet, FcntlArg::F_SETPIPE_SZ(PIPE_SIZE as i32));
        loop {
            let mut held = splice(from, None, &inlet, None, PIPE_SIZE, SpliceFFlags::empty())?;
            if held == 0 {
                return Ok(());
            }
            while held > 0 {
                match splice(&outlet, None, to, None, held, SpliceFFlags::empty()) {
                    Ok(moved) => {
                        held -= moved;
                        self.forwarded.fetch_add(moved as u64, SeqCst);
                    }
                    Err(nix::Error::EAGAIN | nix::Error::EINTR) if !is_broken.load(SeqCst) => {}
                    // The reader is gone. What it sent may still be on its way back, so only this half ends.
                    Err(error @ (nix::Error::EPIPE | nix::Error::ECONNRESET)) => {
                        is_broken.fetch_or(error == nix::Error::ECONNRESET, SeqCst);
                        return from.shutdown(Shutdown::Read);
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        }
    }
}

/// Chooses whether closing `stream` sends a reset or an end of file. A stream is set to reset until all of
/// its data has been handed over, so that a cut transfer never looks whole, even if this process is killed.
fn reset_on_close(stream: &TcpStream, resets: bool) -> io::Result<()> {
    Ok(setsockopt(stream, sockopt::Linger, &libc::linger { l_onoff: resets.into(), l_linger: 0 })?)
}
