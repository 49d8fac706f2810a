//! Network grants for a guest that has a network namespace of its own.
//!
//! A socket belongs for good to the network in which it was made. So the supervisor makes the guest's TCP
//! and UDP sockets, and what they may reach is judged as in any sandbox.

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use sbx_core::{Answer, Arg, Call, Errno, Handler, Interests, Result, Syscall};

pub(crate) struct HostSockets;

impl Handler for HostSockets {
    fn interests(&self) -> Interests {
        [libc::AF_INET, libc::AF_INET6]
            .into_iter()
            .fold(Interests::new().allowed_only(), |interests, family| {
                interests.when(Syscall::socket, [Arg::int(0).is(family)])
            })
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let family = if call.arg::<i32>(0) == libc::AF_INET {
            AddressFamily::Inet
        } else {
            AddressFamily::Inet6
        };
        let flags = SockFlag::from_bits_truncate(call.arg(1));
        let kind = match (call.arg::<i32>(1) & !flags.bits(), call.arg(2)) {
            (libc::SOCK_STREAM, 0 | libc::IPPROTO_TCP) => SockType::Stream,
            (libc::SOCK_DGRAM, 0 | libc::IPPROTO_UDP) => SockType::Datagram,
            _ => return Ok(Answer::Pass),
        };
        let fd = socket(family, kind, flags | SockFlag::SOCK_CLOEXEC, None).map_err(Errno::of)?;
        Ok(Answer::Descriptor { fd, close_on_exec: flags.contains(SockFlag::SOCK_CLOEXEC) })
    }
}
