//! Judging where a socket may go, and where it must really go for that.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;

use sbx_core::{Call, Errno, Result, Syscall as S};
use sbx_handler_broker::socket::{
    Address, Destination, DestinationGuard, FileCheck, Kind, PortSpace, Socket,
};
use sbx_handler_broker::{Last, Target};
use sbx_plugin::shell_word;
use sbx_policy::hosts::Protocol;

use crate::dns::Stubs;
use crate::resolver::Resolver;

pub(crate) const DNS_PORT: u16 = 53;
/// By glibc and by musl.
const PROBED_PORTS: [u16; 2] = [0, 65535];

#[derive(Clone)]
pub(crate) struct Destinations {
    pub(crate) resolver: Arc<Resolver>,
    pub(crate) stubs: Arc<Stubs>,
    pub(crate) ports: Option<Arc<dyn PortSpace>>,
    pub(crate) files: Option<FileCheck>,
}

impl Destinations {
    /// Judges `address`, and returns where to go for it.
    pub(crate) async fn judge(
        &self,
        call: &Call,
        socket: &Socket,
        address: &Address,
    ) -> Result<Destination> {
        self.choose(call, socket, address).await.map(Destination::judged)
    }

    async fn choose(&self, call: &Call, socket: &Socket, address: &Address) -> Result<Destination> {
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
                self.judge_file(call, &target)?;
                Ok(Destination::file(target)?)
            }
            Kind::Netlink => unchanged(),
            _ => Err(call.deny(Errno::EACCES, "a socket of another protocol")),
        }
    }

    async fn route_inet(&self, call: &Call, socket: &Socket, to: SocketAddr) -> Result<SocketAddr> {
        let kind = socket.kind();
        let protocol = if kind == Kind::Tcp { Protocol::Tcp } else { Protocol::Udp };
        if let Some(own) = self.ports.as_ref().and_then(|ports| ports.route(socket, to)) {
            return Ok(own?);
        }
        if to.port() == DNS_PORT && self.resolver.rules().allows_anything() {
            return self.stubs.standing_in_for(call, &self.resolver, kind, to);
        }
        if self.resolver.permits(call.sandbox(), protocol, to).await {
            return Ok(to);
        }
        // libc puts a name's reachable addresses first, and finds them by connections that carry nothing.
        if (kind, call.syscall()) == (Kind::Udp, S::connect)
            && PROBED_PORTS.contains(&to.port())
            && self.resolver.rules().allows_anything()
        {
            return Ok(socket.mute().map(|()| to)?);
        }
        // In a private port space, the host's loopback services are simply not there.
        let errno = if self.ports.is_some() && to.ip().is_loopback() {
            Errno::ECONNREFUSED
        } else {
            Errno::EACCES
        };
        let remedy = match to.port() {
            DNS_PORT => "--net-allow-host NAME, for the name that it looks up".into(),
            _ => self.resolver.remedy(&format!("--net-allow-host {}", shell_word(to.to_string()))),
        };
        Err(call.deny_with(
            errno,
            format!("{} {to}", if kind == Kind::Tcp { "tcp" } else { "udp" }),
            remedy,
        ))
    }

    fn judge_file(&self, call: &Call, target: &Target) -> Result<()> {
        self.files.as_ref().ok_or(Errno::EACCES)?(call, target)
    }
}

impl DestinationGuard for Destinations {
    fn route<'a>(
        &'a self,
        call: &'a Call,
        socket: &'a Socket,
        to: Destination,
    ) -> Pin<Box<dyn Future<Output = Result<Destination>> + Send + 'a>> {
        Box::pin(async move {
            match to.target() {
                Some(target) => self.judge_file(call, target).map(|()| to),
                None => self.judge(call, socket, to.address()).await,
            }
        })
    }
}
