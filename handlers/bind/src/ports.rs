//! A private port space on top of the host's.
//!
//! A binding counts only while its socket lives, and holding the socket would keep it alive. So each is
//! put in an epoll set, which takes no reference and forgets a socket at its last close.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::UnixDatagram;
use std::sync::Mutex;

use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use nix::sys::stat::fstat;
use sbx_core::{Errno, lock};
use sbx_handler_broker::socket::{Address, Kind, PortMapping, PortSpace, Socket};

const MAX_BINDINGS: usize = 16_384;
const MAX_HISTORY: usize = 1024;

pub(crate) fn protocol(kind: Kind) -> &'static str {
    if kind == Kind::Tcp { "tcp" } else { "udp" }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Binding {
    kind: Kind,
    ip: IpAddr,
    /// Whether a wildcard IPv6 socket takes IPv4 as well.
    is_dual: bool,
    /// Whether the address is this machine's own. Anyone can bind a multicast address, and with `IP_FREEBIND`
    /// another machine's.
    is_local: bool,
    /// Whether the kernel chose its number.
    is_picked: bool,
    /// Whether it listens on loopback alone.
    is_tied: bool,
    port: u16,
    real: u16,
}

impl Binding {
    fn new(socket: &Socket, address: SocketAddr) -> Self {
        let is_dual = address.is_ipv6() && getsockopt(socket, sockopt::Ipv6V6Only) == Ok(false);
        Self {
            kind: socket.kind(),
            ip: address.ip(),
            is_dual,
            is_local: is_local(address.ip()),
            is_picked: true,
            is_tied: false,
            port: address.port(),
            real: address.port(),
        }
    }

    fn covers(&self, ip: IpAddr) -> bool {
        self.ip == ip
            || self.ip.is_unspecified() && (self.is_dual || self.ip.is_ipv4() == ip.is_ipv4())
    }

    /// Whether it covers every address that `other` does.
    fn contains(&self, other: &Self) -> bool {
        self.covers(other.ip) && (self.is_dual || !(other.is_dual && other.ip.is_unspecified()))
    }
}

/// Whether what is sent to `ip` stays on this machine.
fn is_local(ip: IpAddr) -> bool {
    is_on_interface(ip, InterfaceFlags::empty())
}

pub(crate) fn is_on_loopback(ip: IpAddr) -> bool {
    is_on_interface(ip, InterfaceFlags::IFF_LOOPBACK)
}

fn loopback_for(ip: IpAddr) -> IpAddr {
    if ip.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() }
}

/// Whether `ip` is a loopback or wildcard address, or that of an interface with `flags`.
fn is_on_interface(ip: IpAddr, flags: InterfaceFlags) -> bool {
    let has_it = |interface: InterfaceAddress| {
        interface.flags.contains(flags)
            && interface.address.is_some_and(|own| {
                own.as_sockaddr_in().is_some_and(|own| own.ip() == ip)
                    || own.as_sockaddr_in6().is_some_and(|own| own.ip() == ip)
            })
    };
    ip.is_loopback() || ip.is_unspecified() || getifaddrs().is_ok_and(|mut all| all.any(has_it))
}

/// Whether a socket other than `socket` has the UDP `port`. With `SO_REUSEADDR` the kernel picks such ports too.
fn is_shared(socket: &Socket, port: u16) -> bool {
    let table = |name| std::fs::read_to_string(format!("/proc/thread-self/net/{name}"));
    let (Ok(own), Ok(v4)) = (fstat(socket), table("udp")) else { return true };
    let v6 = match table("udp6") {
        Ok(v6) => v6,
        // A kernel without IPv6 has no such table.
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        Err(_) => return true,
    };
    let (port, inode) = (format!(":{port:04X}"), own.st_ino.to_string());
    (v4 + &v6).lines().any(|line| {
        let mut fields = line.split_whitespace();
        fields.nth(1).is_some_and(|local| local.ends_with(&port)) && fields.nth(7) != Some(&inode)
    })
}

/// The ports of one sandbox.
#[derive(Debug)]
pub struct Ports {
    epoll: Epoll,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// The bindings whose sockets are open, by their key in the epoll set.
    bindings: HashMap<u64, Binding>,
    next_id: u64,
    /// The latest bindings, including closed ones, because accepted connections outlive their listener.
    history: VecDeque<Binding>,
    claims: HashMap<u16, UnixDatagram>,
}

impl Ports {
    /// An empty port space.
    pub fn new() -> io::Result<Self> {
        Ok(Self { epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, state: Mutex::default() })
    }

    /// The ports that are bound, and the last 1,024 that were, each with its latest port on the host.
    pub fn map(&self) -> Vec<PortMapping> {
        let state = lock(&self.state);
        let latest: std::collections::BTreeMap<_, _> = state
            .bindings
            .values()
            .chain(&state.history)
            .map(|binding| ((binding.kind, binding.port), binding.real))
            .collect();
        latest
            .into_iter()
            .map(|((kind, port), host_port)| PortMapping::new(protocol(kind), port, host_port))
            .collect()
    }

    /// Drops the bindings whose sockets have been closed. If that cannot be told, the caller must fail:
    /// a guess either way could lead the guest to a stranger's port.
    fn prune(&self, state: &mut State) -> Result<(), Errno> {
        let info = std::fs::read_to_string(format!(
            "/proc/thread-self/fdinfo/{}",
            self.epoll.0.as_raw_fd()
        ))
        .map_err(Errno::of)?;
        let id = |line: &str| {
            u64::from_str_radix(line.split_once("data:")?.1.split_whitespace().next()?, 16).ok()
        };
        let live: HashSet<_> = info.lines().filter_map(id).collect();
        let State { bindings, claims, .. } = state;
        bindings.retain(|id, _| live.contains(id));
        claims.retain(|port, _| bindings.values().any(|binding| binding.real == *port));
        Ok(())
    }

    fn living(&self, state: &mut State, kind: Kind, port: u16) -> Result<Vec<Binding>, Errno> {
        let is_it = |binding: &&Binding| (binding.kind, binding.port) == (kind, port);
        if state.bindings.values().any(|binding| is_it(&binding)) {
            self.prune(state)?;
        }
        Ok(state.bindings.values().filter(is_it).copied().collect())
    }

    fn record(&self, state: &mut State, socket: &Socket, binding: Binding) -> Result<(), Errno> {
        state.next_id += 1;
        if state.next_id.is_multiple_of(256) {
            self.prune(state)?;
        }
        if state.bindings.len() >= MAX_BINDINGS {
            return Err(Errno::ENOBUFS);
        }
        let mut event = EpollEvent::new(EpollFlags::empty(), state.next_id);
        match self.epoll.add(socket, event) {
            Err(nix::Error::EEXIST) => self.epoll.modify(socket, &mut event),
            added => added,
        }
        .map_err(Errno::of)?;
        state.bindings.insert(state.next_id, binding);
        state.history.retain(|old| (old.kind, old.real) != (binding.kind, binding.real));
        if state.history.len() == MAX_HISTORY {
            state.history.pop_front();
        }
        state.history.push_back(binding);
        Ok(())
    }

    /// Binds `socket` to what the guest will know as `address`.
    pub(crate) fn bind(&self, socket: &Socket, address: &Address) -> Result<(), Errno> {
        let mut state = lock(&self.state);
        let mut binding = Binding::new(socket, address.inet()?);
        let bind = |real: u16| {
            socket.bind(&address.with_inet(SocketAddr::new(binding.ip, real))?)?;
            Ok(socket.name()?.inet()?.port())
        };
        let siblings = self.living(&mut state, binding.kind, binding.port)?;
        // A wider binding that may share its port could share it with a stranger at another address.
        let may_share = getsockopt(socket, sockopt::ReusePort) == Ok(true)
            || binding.kind == Kind::Udp && getsockopt(socket, sockopt::ReuseAddr) == Ok(true);
        let overlaps = |own: &&Binding| !may_share && binding.covers(own.ip);
        let wider = siblings.iter().find(|own| own.contains(&binding));
        binding.real = match wider.or_else(|| siblings.iter().find(overlaps)) {
            // Within the sandbox, the kernel's own rules say whether the two may share.
            Some(own) => bind(own.real)?,
            None => {
                let wanted = siblings.first().map_or(binding.port, |own| own.real);
                let is_claimed = |state: &mut State| {
                    binding.kind == Kind::Tcp && wanted != 0 && state.claim(wanted)
                };
                match alone(socket, || is_claimed(&mut state), || bind(wanted)) {
                    Err(Errno::EADDRINUSE | Errno::EACCES) if wanted != 0 => {
                        // Connected peers still send to the port that it had last time.
                        let former = state.former(&binding).filter(|real| *real != wanted);
                        let again = former.map(|real| alone(socket, || false, || bind(real)));
                        again
                            .and_then(Result::ok)
                            .map_or_else(|| alone(socket, || false, || bind(0)), Ok)?
                    }
                    bound => bound?,
                }
            }
        };
        binding.is_picked = binding.port == 0;
        binding.port = if binding.port == 0 { binding.real } else { binding.port };
        // With IP_BIND_ADDRESS_NO_PORT there is no port yet.
        if binding.real == 0 { Ok(()) } else { self.record(&mut state, socket, binding) }
    }

    /// Runs `change`, which sets an option that [`bind`](Self::bind) relies on, while no bind is under way.
    pub(crate) fn between_binds<T>(&self, change: impl FnOnce() -> T) -> T {
        let _state = lock(&self.state);
        change()
    }

    /// Records a socket that the kernel has bound implicitly, as it does in `listen` or a first send.
    pub(crate) fn adopt(&self, socket: &Socket) -> Result<(), Errno> {
        let mut state = lock(&self.state);
        let binding = Binding::new(socket, socket.name()?.inet()?);
        let is_known = |state: &State| {
            state.bindings.values().any(|own| (own.kind, own.real) == (binding.kind, binding.real))
        };
        if is_known(&state) {
            self.prune(&mut state)?;
        }
        if is_known(&state) || binding.kind == Kind::Udp && is_shared(socket, binding.real) {
            return Ok(());
        }
        self.record(&mut state, socket, binding)
    }

    /// The port that the guest asked for when it got the TCP port `real`: 0 if the kernel chose.
    pub(crate) fn asked_for(&self, real: u16) -> u16 {
        let binding = lock(&self.state).latest(Kind::Tcp, real);
        binding.filter(|binding| !binding.is_picked).map_or(0, |binding| binding.port)
    }

    /// Notes that the listeners on the TCP port `real` hear loopback alone.
    pub(crate) fn note_tied(&self, real: u16) {
        let mut state = lock(&self.state);
        state
            .bindings
            .values_mut()
            .filter(|binding| (binding.kind, binding.real) == (Kind::Tcp, real))
            .for_each(|binding| binding.is_tied = true);
    }

    /// Returns the address by which the guest knows its own socket at `real`, if the two differ.
    pub(crate) fn own_name(&self, kind: Kind, real: SocketAddr) -> Option<SocketAddr> {
        let binding = lock(&self.state).latest(kind, real.port())?;
        (binding.port != binding.real).then(|| SocketAddr::new(real.ip(), binding.port))
    }

    /// Where the host can reach the guest's TCP `port`.
    pub(crate) fn listeners(&self, port: u16) -> Result<Vec<SocketAddr>, Errno> {
        let reachable = |binding: Binding| match binding.ip {
            ip if ip.is_unspecified() => SocketAddr::new(loopback_for(ip), binding.real),
            ip => SocketAddr::new(ip, binding.real),
        };
        let own = self.living(&mut lock(&self.state), Kind::Tcp, port)?;
        Ok(own.into_iter().filter(|binding| binding.is_local).map(reachable).collect())
    }
}

impl State {
    /// Returns the latest binding, open or closed, that had the host's port `real`.
    fn latest(&self, kind: Kind, real: u16) -> Option<Binding> {
        let mut all = self.history.iter().rev().chain(self.bindings.values());
        all.find(|binding| (binding.kind, binding.real) == (kind, real)).copied()
    }

    /// The real port that the UDP port of `binding` had last.
    fn former(&self, binding: &Binding) -> Option<u16> {
        let is_it = |old: &&Binding| (old.kind, old.port) == (Kind::Udp, binding.port);
        self.history.iter().rfind(is_it).filter(|_| binding.kind == Kind::Udp).map(|old| old.real)
    }

    /// With `SO_REUSEADDR`, two sandboxes could both bind a TCP port, and the second would fail only at
    /// `listen`. So supervisors agree among themselves, through a name that only one can hold.
    fn claim(&mut self, port: u16) -> bool {
        let name = std::os::unix::net::SocketAddr::from_abstract_name(format!("sbx/tcp/{port}"));
        self.claims.contains_key(&port)
            || name
                .and_then(|name| UnixDatagram::bind_addr(&name))
                .map(|claim| self.claims.insert(port, claim))
                .is_ok()
    }
}

/// Binds with the options off that would let `socket` share a port with a stranger's. `SO_REUSEADDR`
/// stays on if `may_reuse`, so that old connections do not make a port look taken.
fn alone(
    socket: &Socket,
    may_reuse: impl FnOnce() -> bool,
    bind: impl FnOnce() -> Result<u16, Errno>,
) -> Result<u16, Errno> {
    let clears_address = getsockopt(socket, sockopt::ReuseAddr) == Ok(true) && !may_reuse();
    let clears_port = getsockopt(socket, sockopt::ReusePort) == Ok(true);
    let set = |on: bool| {
        clears_address
            .then(|| setsockopt(socket, sockopt::ReuseAddr, &on))
            .transpose()
            .map_err(Errno::of)?;
        clears_port
            .then(|| setsockopt(socket, sockopt::ReusePort, &on))
            .transpose()
            .map_err(Errno::of)
            .map(drop)
    };
    let bound = set(false).and_then(|()| bind());
    set(true).and(bound)
}

impl PortSpace for Ports {
    fn route(&self, socket: &Socket, to: SocketAddr) -> Option<Result<SocketAddr, Errno>> {
        let own = match self.living(&mut lock(&self.state), socket.kind(), to.port()) {
            Ok(own) => own,
            Err(errno) => return Some(Err(errno)),
        };
        let exact = own.iter().find(|binding| binding.ip == to.ip() && binding.is_local);
        let is_here = |binding: &&Binding| binding.covers(to.ip()) && is_local(to.ip());
        let Some(binding) = exact.or_else(|| own.iter().find(is_here)) else {
            // The port is the sandbox's on every loopback address, whoever else listens there.
            return (!own.is_empty() && to.ip().is_loopback()).then_some(Err(Errno::ECONNREFUSED));
        };
        // The answer to a datagram goes to the sender's port, which must be the sandbox's by then.
        let prepare = || match socket.name()? {
            _ if socket.kind() != Kind::Udp => Ok(()),
            name if name.inet()?.port() == 0 => self.bind(socket, &name),
            _ => self.adopt(socket),
        };
        let is_diverted = binding.is_tied && !is_on_loopback(to.ip());
        // In IPv6, its answer would never get to another interface's address.
        let is_elsewhere = || {
            socket.name().and_then(|name| name.inet()).is_ok_and(|name| !is_on_loopback(name.ip()))
        };
        if is_diverted && to.is_ipv6() && is_elsewhere() {
            return Some(Err(Errno::ECONNREFUSED));
        }
        let ip = if is_diverted { loopback_for(to.ip()) } else { to.ip() };
        Some(prepare().map(|()| SocketAddr::new(ip, binding.real)))
    }

    fn has_had(&self, kind: Kind, port: u16) -> bool {
        lock(&self.state).history.iter().any(|binding| (binding.kind, binding.port) == (kind, port))
    }

    fn has_moved(&self, kind: Kind) -> bool {
        let state = lock(&self.state);
        state
            .history
            .iter()
            .chain(state.bindings.values())
            .any(|binding| binding.kind == kind && binding.port != binding.real)
    }

    fn peer_name(&self, kind: Kind, real: SocketAddr) -> Option<SocketAddr> {
        self.own_name(kind, real).filter(|_| is_local(real.ip()))
    }
}
