//! Network grants for a guest that has a network namespace of its own.
//!
//! A socket belongs for good to the network in which it was made. So the supervisor makes the guest's TCP
//! and UDP sockets, and what they may reach is judged as in any sandbox.

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use sbx_core::{Answer, Arg, Call, Errno, Handler, Interests, Result, Syscall};

pub(crate) struct HostSockets {
    /// Whether netlink sockets are the host's too, so that the guest sees the host's interfaces.
    pub(crate) shows_interfaces: bool,
}

impl Handler for HostSockets {
    fn interests(&self) -> Interests {
        let netlink = self.shows_interfaces.then_some(libc::AF_NETLINK);
        [libc::AF_INET, libc::AF_INET6]
            .into_iter()
            .chain(netlink)
            .fold(Interests::new().allowed_only(), |interests, family| {
                interests.when(Syscall::socket, [Arg::int(0).is(family)])
            })
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        use AddressFamily::{Inet, Inet6, Netlink};
        let Some(family) = AddressFamily::from_i32(call.arg(0)) else { return Ok(Answer::Pass) };
        let flags = SockFlag::from_bits_truncate(call.arg(1));
        let kind = match (family, call.arg::<i32>(1) & !flags.bits(), call.arg(2)) {
            (Inet | Inet6, libc::SOCK_STREAM, 0 | libc::IPPROTO_TCP) => SockType::Stream,
            (Inet | Inet6, libc::SOCK_DGRAM, 0 | libc::IPPROTO_UDP) => SockType::Datagram,
            (Netlink, libc::SOCK_RAW, libc::NETLINK_ROUTE) => SockType::Raw,
            (Netlink, libc::SOCK_DGRAM, libc::NETLINK_ROUTE) => SockType::Datagram,
            _ => return Ok(Answer::Pass),
        };
        let fd = socket(family, kind, flags | SockFlag::SOCK_CLOEXEC, None).map_err(Errno::of)?;
        Ok(Answer::Descriptor { fd, close_on_exec: flags.contains(SockFlag::SOCK_CLOEXEC) })
    }
}
