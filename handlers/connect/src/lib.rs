//! Where a guest may connect and send to: rules by name, address and port, and socket files.
//!
//! The supervisor makes each `connect`, and each send that could name a destination, on a copied address
//! and a pinned socket. It also answers the guest's DNS queries, which is how it knows the addresses of
//! allowed names.
#![forbid(unsafe_code)]

mod batch;
mod destinations;
mod dns;
mod exchange;
mod hosts;
mod leases;
mod plugin;
mod resolv_conf;
mod resolver;
mod upstream;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use batch::Batch;
use destinations::{DNS_PORT, Destinations};
pub use plugin::plugin;
use resolver::Resolver;
use sbx_core::{
    Answer, Arg, Call, Emulation, Errno, Feature, Handler, Interests, Result, Syscall as S, args,
};
use sbx_handler_broker::socket::{
    Address, Destination, DestinationGuard, FdTableSharing, FileCheck, Kind, Message, PortSpace,
    Socket, receive,
};
pub use sbx_policy::hosts::{Rule, RuleError, Rules};

/// The handler. Where any rule allows something, the handlers must be free of Landlock's port rules.
pub struct Connect {
    destinations: Destinations,
    fd_tables: FdTableSharing,
}

impl Connect {
    /// Enforces `rules`. Names are looked up at `name_servers`, or without any at the host's.
    pub fn new(rules: Rules, name_servers: Vec<SocketAddr>) -> Self {
        let resolver = Arc::new(Resolver::new(rules, name_servers));
        let destinations =
            Destinations { resolver, stubs: Arc::default(), ports: None, files: None };
        Self { destinations, fd_tables: FdTableSharing::default() }
    }

    /// Lets the guest reach its own ports in `ports`, whatever the rules say.
    pub fn port_space(mut self, ports: Arc<dyn PortSpace>) -> Self {
        self.destinations.ports = Some(ports);
        self
    }

    /// Allows the socket files that `check` does. Without it, none is allowed.
    pub fn socket_files(mut self, check: FileCheck) -> Self {
        self.destinations.files = Some(check);
        self
    }

    /// The paths and contents that the guest should see in place of the host's, for lookups to agree with
    /// the rules. `sees_etc` says whether it can read the host's.
    pub fn resolver_files(&self, sees_etc: bool) -> Vec<(&'static str, String)> {
        self.destinations.resolver.files(sees_etc)
    }

    /// A name under which the guest has found `address`, and whether a rule for that name must allow private addresses.
    #[doc(hidden)]
    pub fn name_of(&self, address: std::net::IpAddr) -> Option<(String, bool)> {
        self.destinations.resolver.name_of(address)
    }

    /// Replaces the rules, which must have been [adjustable](Rules::adjustable). Connections that exist stay.
    pub fn set_rules(&self, rules: Rules) {
        self.destinations.resolver.set_rules(rules.adjustable(true));
    }

    fn rules(&self) -> Arc<Rules> {
        self.destinations.resolver.rules()
    }

    async fn connect(&self, call: &Call) -> Result<Answer> {
        let (socket, address) = (Socket::of(call), Address::read(call, call.arg(1), call.arg(2)));
        // The kernel finds the descriptor, copies the address, and only then asks for a socket.
        let (socket, address) = match (socket, address) {
            (Err(first), Err(second)) if first.errno() == Some(Errno::new(libc::ENOTSOCK)) => {
                return Err(second);
            }
            (socket, address) => (socket?, address?),
        };
        if is_malformed_for(&socket, &address) {
            // The kernel connects to no such address, and it knows best which error is due.
            // But where there is `IPV6_ADDRFORM`, another thread can make the socket suit an IPv4 address.
            let could_suit = address.family() == Some(libc::AF_INET) && address.inet().is_ok();
            let to = if could_suit { address.leading_nowhere() } else { address };
            let to = Destination::new(to).judged();
            return socket.connect(call, to).await.map(|()| Answer::Value(0));
        }
        let to = match self.destinations.judge(call, &socket, &address).await {
            Err(refusal) if socket.kind() == Kind::Tcp => {
                return answer_by_state(call, &socket).await.unwrap_or(Err(refusal));
            }
            to => to?,
        };
        let is_plain = || {
            address.inet().is_ok_and(|to| to.port() != DNS_PORT)
                && self.destinations.ports.is_none()
        };
        // Landlock refuses every other port, so the kernel can make this one.
        if self.rules().are_tcp_ports_only()
            && is_plain()
            && self.fd_tables.fixed_kind(call) == Some(Kind::Tcp)
        {
            return Ok(Answer::PassDespiteRace);
        }
        if is_diverted(&address, &to) {
            return socket.connect(call, to).await.map(|()| Answer::Value(0));
        }
        let connect =
            |call| async move { socket.connect(&call, to).await.map(|()| Answer::Value(0)) };
        Ok(Answer::Emulate(Emulation::new(connect).fallback()))
    }

    async fn send(&self, call: &Call) -> Result<Answer> {
        let send: args::Send = call.args()?;
        let opens = send.flags & libc::MSG_FASTOPEN != 0;
        // These take no destination, or none outside the kernel.
        match self.fd_tables.fixed_kind(call) {
            Some(Kind::Tcp) if !opens => return Ok(Answer::PassDespiteRace),
            Some(Kind::UnixStream | Kind::Netlink) => return Ok(Answer::PassDespiteRace),
            _ => {}
        }
        let mut batch =
            Batch { socket: Socket::of(call)?, flags: send.flags, messages: Vec::new() };
        let mut is_as_asked = true;
        for number in 0..send.count {
            match self.judge_message(call, &batch.socket, number, opens).await {
                Ok((message, to)) => {
                    is_as_asked &=
                        to.as_ref().is_some_and(|to| !is_diverted(message.address(), to));
                    batch.messages.push((message, to));
                }
                Err(error) if number == 0 => return Err(error),
                // The kernel too sends what comes before the first failure.
                Err(_) => return batch.send(call).await,
            }
        }
        if !is_as_asked {
            return batch.send(call).await;
        }
        Ok(Answer::Emulate(
            Emulation::new(|call| async move { batch.send(&call).await }).fallback(),
        ))
    }

    /// Message `number` of `call`, and where it goes. `None` if it is lost on the way.
    async fn judge_message(
        &self,
        call: &Call,
        socket: &Socket,
        number: usize,
        opens: bool,
    ) -> Result<(Message, Option<Destination>)> {
        let message = match call.syscall() {
            S::sendto => Message::of_sendto(call)?,
            _ => Message::of_header(call, batch::header(call, number))?,
        };
        let to = match socket.kind() {
            Kind::Tcp if !opens => Destination::new(Address::default()),
            Kind::UnixStream => Destination::new(message.address().clone()),
            kind => match self.destinations.judge(call, socket, message.address()).await {
                // A reply to a peer that has closed is lost without an error.
                Err(error)
                    if kind == Kind::Udp
                        && error.errno() == Some(Errno::ECONNREFUSED)
                        && self.was_own(message.address()) =>
                {
                    return Ok((message, None));
                }
                // As for `connect`, the kernel then answers without a look at the address.
                Err(_) if kind == Kind::Tcp && socket.peer().is_ok() => {
                    Destination::new(Address::unnamed())
                }
                to => to?,
            },
        };
        Ok((message, Some(to.judged())))
    }

    fn was_own(&self, address: &Address) -> bool {
        let ports = self.destinations.ports.as_ref().zip(address.inet().ok());
        ports.is_some_and(|(ports, to)| ports.has_had(Kind::Udp, to.port()))
    }

    fn renames(&self, kind: Kind) -> bool {
        self.destinations.stubs.has_any(kind)
            || self.destinations.ports.as_ref().is_some_and(|ports| ports.has_moved(kind))
    }

    fn peer_name(&self, kind: Kind, real: SocketAddr) -> Option<SocketAddr> {
        self.destinations
            .stubs
            .meant_by(kind, real)
            .or_else(|| self.destinations.ports.as_ref()?.peer_name(kind, real))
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

/// Whether the guest may use `asked` only because the call really goes elsewhere. No other handler may then make it.
fn is_diverted(asked: &Address, to: &Destination) -> bool {
    to.target().is_none() && to.address() != asked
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
    match socket.connect(call, Destination::new(Address::unnamed()).judged()).await {
        Err(error) if matches!(error.errno(), Some(Errno::EINVAL | Errno::EAFNOSUPPORT)) => None,
        result => Some(result.map(|()| Answer::Value(0))),
    }
}

impl Handler for Connect {
    fn interests(&self) -> Interests {
        const IPV6_2292RTHDR: i32 = 5;
        const IPV6_2292PKTOPTIONS: i32 = 6;
        let guard: Box<dyn DestinationGuard> = Box::new(self.destinations.clone());
        let has_address = [Arg::long(4).is_not(0)];
        let mut interests =
            FdTableSharing::interests(Interests::new().allowed_only().offering(Arc::new(guard)))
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
        if self.rules().may_allow_anything() || self.destinations.ports.is_some() {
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
            _ if self.fd_tables.observe(call) => Ok(Answer::Pass),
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
