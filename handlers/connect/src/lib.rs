//! Where a guest may connect and send to: rules by name, address and port, and socket files.
//!
//! The supervisor makes each `connect`, and each send that could name a destination, on a copied address
//! and a pinned socket. It also answers the guest's DNS queries, which is how it knows the addresses of
//! allowed names.
#![forbid(unsafe_code)]

mod dns;
mod exchange;
mod hosts;
mod leases;
mod resolv_conf;
mod resolver;
mod rules;
mod upstream;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use dns::Stubs;
use resolver::Resolver;
pub use rules::{Rule, RuleError, Rules};
use sbx_core::args::GuestPtr;
use sbx_core::{Answer, Arg, Call, Errno, Feature, Handler, Interests, Result, Syscall as S};
use sbx_handler_broker::socket::{
    Address, Destination, FileCheck, Kind, Message, PortSpace, Socket, Solitude, receive,
};
use sbx_handler_broker::{Last, Target};

const DNS_PORT: u16 = 53;
/// By glibc and by musl.
const PROBED_PORTS: [u16; 2] = [0, 65535];

/// The handler. Where any rule allows something, the handlers must be free of Landlock's port rules.
pub struct Connect {
    resolver: Arc<Resolver>,
    stubs: Stubs,
    ports: Option<Arc<dyn PortSpace>>,
    files: Option<FileCheck>,
    solitude: Solitude,
}

impl Connect {
    /// Enforces `rules`. Names are looked up at `name_servers`, or without any at the host's.
    pub fn new(rules: Rules, name_servers: Vec<SocketAddr>) -> Self {
        let resolver = Arc::new(Resolver::new(rules, name_servers));
        Self {
            resolver,
            stubs: Stubs::default(),
            ports: None,
            files: None,
            solitude: Solitude::default(),
        }
    }

    /// Lets the guest reach its own ports in `ports`, whatever the rules say.
    pub fn port_space(self, ports: Arc<dyn PortSpace>) -> Self {
        Self { ports: Some(ports), ..self }
    }

    /// Allows the socket files that `check` does. Without it, none is allowed.
    pub fn socket_files(self, check: FileCheck) -> Self {
        Self { files: Some(check), ..self }
    }

    /// The paths and contents that the guest should see in place of the host's, for lookups to agree with
    /// the rules. `sees_etc` says whether it can read the host's.
    pub fn resolver_files(&self, sees_etc: bool) -> Vec<(&'static str, String)> {
        self.resolver.files(sees_etc)
    }

    /// A name under which the guest has found `address`, and whether a rule for that name must allow private addresses.
    #[doc(hidden)]
    pub fn name_of(&self, address: std::net::IpAddr) -> Option<(String, bool)> {
        self.resolver.name_of(address)
    }

    /// Replaces the rules, which must have been [adjustable](Rules::adjustable). Connections that exist stay.
    pub fn set_rules(&self, rules: Rules) {
        self.resolver.set_rules(rules.adjustable(true));
    }

    fn rules(&self) -> Arc<Rules> {
        self.resolver.rules()
    }

    /// Judges `address`, and returns where to go for it.
    async fn route(&self, call: &Call, socket: &Socket, address: &Address) -> Result<Destination> {
        let is_connect = call.syscall() == S::connect;
        let unchanged = || Ok(Destination::new(address.clone()));
        match socket.kind() {
            _ if *address == Address::default() => unchanged(),
            // This dissolves a connection.
            _ if is_connect && address.family() == Some(libc::AF_UNSPEC) => unchanged(),
            Kind::Udp if socket.is_ipv6() && address.family() == Some(libc::AF_UNSPEC) => {
                Ok(Destination::new(Address::default()))
            }
            Kind::Tcp | Kind::Udp => {
                let real = self.route_inet(call, socket, address.inet_destination()?).await?;
                Ok(Destination::new(address.with_inet(real)?))
            }
            Kind::UnixStream | Kind::UnixPackets => {
                // Landlock judges abstract names.
                let Some(path) = address.path() else { return unchanged() };
                let target = Target::resolve(call, libc::AT_FDCWD, path, Last::Follow)?;
                target.file().ok_or(Errno::ENOENT)?;
                self.files.as_ref().ok_or(Errno::EACCES)?(call, &target)?;
                Ok(Destination::file(target)?)
            }
            Kind::Netlink => unchanged(),
            _ => Err(call.deny(Errno::EACCES, "a socket of another protocol")),
        }
    }

    async fn route_inet(&self, call: &Call, socket: &Socket, to: SocketAddr) -> Result<SocketAddr> {
        let kind = socket.kind();
        if let Some(own) = self.ports.as_ref().and_then(|ports| ports.route(socket, to)) {
            return Ok(own?);
        }
        if to.port() == DNS_PORT && self.rules().allows_anything() {
            return self.stubs.standing_in_for(call, &self.resolver, kind, to);
        }
        if self.resolver.permits(call.sandbox(), kind, to).await {
            return Ok(to);
        }
        // libc puts a name's reachable addresses first, and finds them by connections that carry nothing.
        if (kind, call.syscall()) == (Kind::Udp, S::connect)
            && PROBED_PORTS.contains(&to.port())
            && self.rules().allows_anything()
        {
            return Ok(socket.mute().map(|()| to)?);
        }
        // In a private port space, the host's loopback services are simply not there.
        let errno = if self.ports.is_some() && to.ip().is_loopback() {
            Errno::ECONNREFUSED
        } else {
            Errno::EACCES
        };
        Err(call.deny(errno, format!("{} {to}", if kind == Kind::Tcp { "tcp" } else { "udp" })))
    }

    async fn connect(&self, call: &Call) -> Result<Answer> {
        let socket = Socket::of(call)?;
        let address = Address::read(call, call.arg(1), call.arg(2))?;
        if is_malformed_for(&socket, &address) {
            // The kernel connects to no such address, and it knows best which error is due.
            let to = Destination::new(address);
            return socket.connect(call, to).await.map(|()| Answer::Value(0));
        }
        let to = match self.route(call, &socket, &address).await {
            Err(refusal) if socket.kind() == Kind::Tcp => {
                return answer_by_state(call, &socket).await.unwrap_or(Err(refusal));
            }
            to => to?,
        };
        let is_plain =
            || address.inet().is_ok_and(|to| to.port() != DNS_PORT) && self.ports.is_none();
        // Landlock refuses every other port, so the kernel can make this one.
        if self.rules().are_tcp_ports_only()
            && is_plain()
            && self.solitude.fixed_kind(call) == Some(Kind::Tcp)
        {
            return Ok(Answer::PassDespiteRace);
        }
        socket.connect(call, to).await.map(|()| Answer::Value(0))
    }

    async fn send(&self, call: &Call) -> Result<Answer> {
        const MAX_BATCH: u32 = 1024;
        let flags: i32 = call.arg(if call.syscall() == S::sendmsg { 2 } else { 3 });
        let opens = flags & libc::MSG_FASTOPEN != 0;
        // These take no destination, or none outside the kernel.
        match self.solitude.fixed_kind(call) {
            Some(Kind::Tcp) if !opens => return Ok(Answer::PassDespiteRace),
            Some(Kind::UnixStream | Kind::Netlink) => return Ok(Answer::PassDespiteRace),
            _ => {}
        }
        let socket = Socket::of(call)?;
        let send = async |message: Message| {
            let to = match socket.kind() {
                Kind::Tcp if !opens => Destination::new(Address::default()),
                Kind::UnixStream => Destination::new(message.address().clone()),
                kind => match self.route(call, &socket, message.address()).await {
                    // A reply to a peer that has closed is lost without an error.
                    Err(error)
                        if kind == Kind::Udp
                            && error.errno() == Some(Errno::ECONNREFUSED)
                            && self.was_own(message.address()) =>
                    {
                        return Ok(message.size());
                    }
                    // As for `connect`, the kernel then answers without a look at the address.
                    Err(_) if kind == Kind::Tcp && socket.peer().is_ok() => {
                        Destination::new(Address::unnamed())
                    }
                    to => to?,
                },
            };
            message.send(call, &socket, to, flags).await
        };
        match call.syscall() {
            S::sendto => return Ok(Answer::Value(send(Message::of_sendto(call)?).await? as i64)),
            S::sendmsg => {
                return Ok(Answer::Value(
                    send(Message::of_header(call, call.arg(1))?).await? as i64,
                ));
            }
            _ => {}
        }
        let count = call.arg::<u32>(2).min(MAX_BATCH);
        for index in 0..count {
            // A `struct mmsghdr` is 64 bytes, with the length sent after the header's 56.
            let header = call.arg::<u64>(1).wrapping_add(u64::from(index) * 64);
            let one = async {
                let message = Message::of_header(call, header)?;
                let whole = message.size();
                let sent = send(message).await?;
                call.write(GuestPtr::new(header.wrapping_add(56)), &(sent as u32))
                    .map(|()| sent == whole)
            };
            match one.await {
                Ok(true) => {}
                Ok(false) => return Ok(Answer::Value((index + 1).into())),
                Err(error) => {
                    return if index == 0 { Err(error) } else { Ok(Answer::Value(index.into())) };
                }
            }
        }
        Ok(Answer::Value(count.into()))
    }

    fn was_own(&self, address: &Address) -> bool {
        let ports = self.ports.as_ref().zip(address.inet().ok());
        ports.is_some_and(|(ports, to)| ports.has_had(Kind::Udp, to.port()))
    }

    fn renames(&self, kind: Kind) -> bool {
        self.stubs.has_any(kind) || self.ports.as_ref().is_some_and(|ports| ports.has_moved(kind))
    }

    fn peer_name(&self, kind: Kind, real: SocketAddr) -> Option<SocketAddr> {
        self.stubs.meant_by(kind, real).or_else(|| self.ports.as_ref()?.peer_name(kind, real))
    }

    /// Shows a redirected peer under the address that the guest asked for. No policy rests on this.
    async fn show_peer(&self, call: &Call) -> Result<Answer> {
        let asks_name = call.syscall() == S::getpeername;
        if !(self.renames(Kind::Udp) || asks_name && self.renames(Kind::Tcp)) {
            return Ok(Answer::Pass);
        }
        let socket = Socket::of(call)?;
        if !asks_name {
            return receive(call, &socket, |real| self.peer_name(Kind::Udp, real)).await;
        }
        let real = socket.peer()?;
        let Some(shown) = real.inet().ok().and_then(|real| self.peer_name(socket.kind(), real))
        else {
            return Ok(Answer::PassDespiteRace);
        };
        real.with_inet(shown)?.write(call, call.arg(1), call.arg(2)).map(|()| Answer::Value(0))
    }
}

/// Whether `address` is too short for an IP `socket`, or of a family that it cannot connect to.
fn is_malformed_for(socket: &Socket, address: &Address) -> bool {
    let is_wrong_family = match address.family() {
        Some(libc::AF_INET6) => !socket.is_ipv6(),
        Some(libc::AF_INET) => socket.is_ipv6() && socket.kind() == Kind::Tcp,
        // This dissolves a connection, at any length.
        Some(libc::AF_UNSPEC) => return false,
        _ => true,
    };
    matches!(socket.kind(), Kind::Tcp | Kind::Udp) && (is_wrong_family || address.inet().is_err())
}

/// The result of `connect` on a TCP socket that is connected, connecting or listening, such as `EISCONN`.
/// `None` for any other socket.
///
/// The kernel gives that result without a look at the address. It is asked with one that leads nowhere,
/// because another thread may dissolve the connection meanwhile.
async fn answer_by_state(call: &Call, socket: &Arc<Socket>) -> Option<Result<Answer>> {
    match socket.connect(call, Destination::new(Address::unnamed())).await {
        Err(error) if matches!(error.errno(), Some(Errno::EINVAL | Errno::EAFNOSUPPORT)) => None,
        result => Some(result.map(|()| Answer::Value(0))),
    }
}

impl Handler for Connect {
    fn interests(&self) -> Interests {
        const IPV6_2292RTHDR: i32 = 5;
        const IPV6_2292PKTOPTIONS: i32 = 6;
        let has_address = [Arg::long(4).is_not(0)];
        let mut interests = Solitude::interests(Interests::new().allowed_only())
            .calls([S::connect, S::sendmsg, S::sendmmsg])
            .when(S::sendto, has_address);
        let option = |interests: Interests, (level, name): (i32, i32)| {
            interests.when(S::setsockopt, [Arg::int(1).is(level), Arg::int(2).is(name)])
        };
        // A routing header or a source route sends packets to an address that nobody has judged.
        let routing = [libc::IPV6_RTHDR, IPV6_2292RTHDR, IPV6_2292PKTOPTIONS]
            .map(|name| (libc::IPPROTO_IPV6, name));
        interests = routing
            .into_iter()
            .chain([(libc::IPPROTO_IP, libc::IP_OPTIONS)])
            .fold(interests, option);
        if self.rules().may_allow_anything() || self.ports.is_some() {
            let renaming = interests
                .calls([S::getpeername, S::recvmsg, S::recvmmsg])
                .when(S::recvfrom, has_address);
            return renaming.needs(Feature::DescriptorCopies);
        }
        // Joining a group sends a packet, too.
        let (v4, v6) = (libc::IPPROTO_IP, libc::IPPROTO_IPV6);
        let any = [libc::MCAST_JOIN_GROUP, libc::MCAST_JOIN_SOURCE_GROUP]
            .into_iter()
            .flat_map(|name| [(v4, name), (v6, name)]);
        let joins = [
            (v4, libc::IP_ADD_MEMBERSHIP),
            (v4, libc::IP_ADD_SOURCE_MEMBERSHIP),
            (v6, libc::IPV6_ADD_MEMBERSHIP),
        ];
        any.chain(joins).fold(interests, option)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        match call.syscall() {
            _ if self.solitude.observe(call) => Ok(Answer::Pass),
            S::connect => self.connect(call).await,
            S::sendto | S::sendmsg | S::sendmmsg => self.send(call).await,
            S::setsockopt => Err(call.deny(Errno::EACCES, "multicast or a routing header")),
            _ => self.show_peer(call).await,
        }
    }
}

impl fmt::Debug for Connect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Connect").field(&self.rules()).finish()
    }
}
