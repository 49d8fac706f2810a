//! Where a guest may listen: granted ports, a private port space, and ports published to the host.
#![forbid(unsafe_code)]

mod plugin;
mod ports;
mod publish;

use std::fmt;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use nix::sys::socket::{Shutdown, getsockopt, setsockopt, shutdown, sockopt};
pub use plugin::plugin;
pub use ports::Ports;
pub use publish::Publisher;
use sbx_core::{
    Answer, Arg, Call, Emulation, Errno, Error, Feature, Handler, Interests, Result, Syscall as S,
};
use sbx_handler_broker::socket::{Address, FdTableSharing, FileCheck, Kind, PortSpace, Socket};
use sbx_handler_broker::{Last, Target};

/// The options that say whom a socket shares its port with, by level and name.
const SHARING: [(i32, i32); 3] = [
    (libc::SOL_SOCKET, libc::SO_REUSEADDR),
    (libc::SOL_SOCKET, libc::SO_REUSEPORT),
    (libc::IPPROTO_IPV6, libc::IPV6_V6ONLY),
];

/// The handler. Where it allows any TCP port, the handlers must be free of Landlock's port rules.
#[derive(Default)]
pub struct Bind {
    granted: Vec<RangeInclusive<u16>>,
    is_client: bool,
    ports: Option<Arc<Ports>>,
    files: Option<FileCheck>,
    fd_tables: FdTableSharing,
}

impl Bind {
    /// Allows binding and listening on the `granted` ports, for TCP and UDP. Port 0 stands for one that
    /// the kernel picks.
    pub fn new(granted: Vec<RangeInclusive<u16>>) -> Self {
        Self { granted, ..Self::default() }
    }

    /// Also allows binding to port 0 without listening there, as clients do to choose their address.
    pub fn for_client(self, is_client: bool) -> Self {
        Self { is_client, ..self }
    }

    /// Allows every port, in the private space `ports`. Other machines reach only listeners on granted ones.
    pub fn port_space(self, ports: Arc<Ports>) -> Self {
        Self { ports: Some(ports), ..self }
    }

    /// Makes a socket file only if `check` agrees, as well as Landlock.
    pub fn socket_files(self, check: FileCheck) -> Self {
        Self { files: Some(check), ..self }
    }

    fn grants(&self, port: u16) -> bool {
        self.granted.iter().any(|range| range.contains(&port))
    }

    fn bind(&self, call: &Call) -> Result<Answer> {
        let is_local = matches!(
            self.fd_tables.fixed_kind(call),
            Some(Kind::UnixStream | Kind::UnixPackets | Kind::Netlink)
        );
        if is_local && self.files.is_none() {
            return Ok(Answer::PassDespiteRace);
        }
        let socket = Socket::of(call)?;
        let address = Address::read(call, call.arg(1), call.arg(2))?;
        let mut file = None;
        match (socket.kind(), address.path()) {
            (Kind::UnixStream | Kind::UnixPackets, Some(path)) => {
                let target = Target::resolve(call, libc::AT_FDCWD, path, Last::Entry)?;
                self.files.as_ref().map_or(Ok(()), |check| check(call, &target))?;
                file = Some(target);
            }
            (Kind::UnixStream | Kind::UnixPackets | Kind::Netlink, _) => {}
            (Kind::Tcp | Kind::Udp, _) => match (&self.ports, address.inet().map(|own| own.port()))
            {
                // The kernel binds to no such address, and it knows best which error is due.
                (_, Err(_)) => {}
                // The port may really be another one, so no other handler may make this call.
                (Some(ports), _) => {
                    return Ok(ports.bind(&socket, &address).map(|()| Answer::Value(0))?);
                }
                (None, Ok(port)) if self.grants(port) || port == 0 && self.is_client => {}
                (None, Ok(port)) => return Err(refusal(call, socket.kind(), port)),
            },
            _ => return Err(call.deny(Errno::EACCES, "a socket of another protocol")),
        }
        let bind = |call| async move {
            match address.path().zip(file.as_ref()) {
                Some((path, target)) => socket.bind_file(&call, path, target)?,
                None => socket.bind(&address)?,
            }
            Ok(Answer::Value(0))
        };
        Ok(Answer::Emulate(Emulation::new(bind).fallback()))
    }

    /// Listening binds a socket that is not bound yet, and Landlock does not see that.
    fn listen(&self, call: &Call) -> Result<Answer> {
        if matches!(self.fd_tables.fixed_kind(call), Some(Kind::UnixStream | Kind::UnixPackets)) {
            return Ok(Answer::PassDespiteRace);
        }
        let socket = Socket::of(call)?;
        // The kernel would refuse too, but by then the connection would have been tied to loopback.
        if socket.kind() == Kind::Tcp && socket.peer().is_ok() {
            return Err(Errno::EINVAL.into());
        }
        let is_free = self.ports.is_some()
            || self.grants(0)
            || getsockopt(&socket, sockopt::AcceptConn) == Ok(true);
        let check = || match socket.kind() {
            Kind::Tcp if !is_free => match socket.name()?.inet()?.port() {
                port if self.grants(port) => Ok(()),
                port => Err(refusal(call, Kind::Tcp, port)),
            },
            Kind::Other if !is_free => {
                Err(call.deny(Errno::EACCES, "a socket of another protocol"))
            }
            _ => Ok(()),
        };
        check()?;
        let ports = self.ports.as_ref().filter(|_| socket.kind() == Kind::Tcp);
        let is_tied = ports.map_or(Ok(false), |ports| self.tie(call, ports, &socket))?;
        socket.listen(call.arg(1))?;
        // A socket that was connected once still shows its old port, and gets a new one now.
        check().inspect_err(|_| _ = shutdown(socket.as_fd().as_raw_fd(), Shutdown::Both))?;
        if let Some(ports) = ports {
            ports.adopt(&socket)?;
            if is_tied {
                ports.note_tied(socket.name()?.inet()?.port());
            }
        }
        Ok(Answer::Value(0))
    }

    /// Ties a listener to loopback unless its port is granted, and returns whether it did. A connection from
    /// another machine would be a way out that no rule has allowed.
    fn tie(&self, call: &Call, ports: &Ports, socket: &Socket) -> Result<bool> {
        let real = socket.name()?.inet()?;
        let port = ports.asked_for(real.port());
        if self.grants(port) {
            return Ok(false);
        }
        // A listener that is bound to another interface's address could then accept no connection.
        if !ports::is_on_loopback(real.ip()) || socket.keep_local().is_err() {
            return Err(refusal(call, Kind::Tcp, port));
        }
        Ok(true)
    }

    /// Left to the kernel, this could land in the middle of a bind, and join the socket to a stranger's port.
    fn set_sharing(&self, call: &Call) -> Result<Answer> {
        let Some(ports) = &self.ports else { return Ok(Answer::Pass) };
        let socket = Socket::of(call)?;
        if call.arg::<i32>(4) < 4 {
            return Err(Errno::EINVAL.into());
        }
        let on = call.read::<i32>(call.arg(3))? != 0;
        let set = || match call.arg(2) {
            libc::SO_REUSEADDR => setsockopt(&socket, sockopt::ReuseAddr, &on),
            libc::SO_REUSEPORT => setsockopt(&socket, sockopt::ReusePort, &on),
            _ => setsockopt(&socket, sockopt::Ipv6V6Only, &on),
        };
        ports.between_binds(set).map_err(Errno::of)?;
        Ok(Answer::Value(0))
    }

    fn show_name(&self, call: &Call) -> Result<Answer> {
        let Some(ports) = self
            .ports
            .as_ref()
            .filter(|ports| ports.has_moved(Kind::Tcp) || ports.has_moved(Kind::Udp))
        else {
            return Ok(Answer::Pass);
        };
        let socket = Socket::of(call)?;
        let real = socket.name()?;
        let Some(shown) = real.inet().ok().and_then(|real| ports.own_name(socket.kind(), real))
        else {
            return Ok(Answer::PassDespiteRace);
        };
        real.with_inet(shown)?.write(call, call.arg(1), call.arg(2)).map(|()| Answer::Value(0))
    }
}

fn refusal(call: &Call, kind: Kind, port: u16) -> Error {
    call.deny_with(
        Errno::EACCES,
        format!("{} port {port}", ports::protocol(kind)),
        format!("--net-bind {port}"),
    )
}

impl Handler for Bind {
    fn interests(&self) -> Interests {
        let interests =
            FdTableSharing::interests(Interests::new().allowed_only()).calls([S::bind, S::listen]);
        let option = |interests: Interests, (level, name): (i32, i32)| {
            interests.when(S::setsockopt, [Arg::int(1).is(level), Arg::int(2).is(name)])
        };
        match self.ports {
            Some(_) => SHARING
                .into_iter()
                .fold(interests, option)
                .call(S::getsockname)
                .needs(Feature::DescriptorCopies),
            None if self.granted.is_empty() => interests,
            None => interests.needs(Feature::DescriptorCopies),
        }
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        match call.syscall() {
            _ if self.fd_tables.observe(call) => Ok(Answer::Pass),
            S::bind => self.bind(call),
            S::listen => self.listen(call),
            S::setsockopt => self.set_sharing(call),
            _ => self.show_name(call),
        }
    }
}

impl fmt::Debug for Bind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bind")
            .field("granted", &self.granted)
            .field("ports", &self.ports)
            .finish_non_exhaustive()
    }
}
