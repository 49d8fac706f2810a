//! Socket addresses, as bytes that are forwarded unchanged unless a handler changes them.

use std::ffi::OsStr;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::pin::Pin;

use sbx_core::args::{AddressArg, GuestPtr};
use sbx_core::{Call, Errno, Result};

use super::Socket;
use crate::Target;
use crate::sys::MAX_ADDRESS;

/// The size of `struct sockaddr_un`.
const MAX_UNIX: usize = 110;

/// A copy of a `struct sockaddr`. It is empty where the guest gave none.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Address(pub(super) Vec<u8>);

impl Address {
    /// Copies the `length` bytes at `pointer`.
    pub fn read(call: &Call, pointer: u64, length: i32) -> Result<Self> {
        let length = usize::try_from(length)
            .ok()
            .filter(|length| *length <= MAX_ADDRESS)
            .ok_or(Errno::EINVAL)?;
        call.read_bytes(pointer, length).map(Self)
    }

    /// Copies the address that `arg` stands for.
    pub fn of(call: &Call, arg: AddressArg) -> Result<Self> {
        arg.read(call).map(Self)
    }

    /// Gives `call` this address in the place of `arg`, at [`Stage::Rewrite`](sbx_core::Stage::Rewrite).
    pub fn set(&self, call: &Call, arg: AddressArg) -> Result<()> {
        arg.set(call, &self.0)
    }

    /// The address of the socket file at `path`. It is `ENAMETOOLONG` if that has over 108 bytes.
    pub fn unix(path: impl AsRef<Path>) -> Result<Self, Errno> {
        let address = Self::file(path.as_ref().as_os_str().as_bytes());
        if address.0.len() > MAX_UNIX { Err(Errno::ENAMETOOLONG) } else { Ok(address) }
    }

    /// Stores it as `getsockname` does: as much as the length at `length` has room for, then its own length.
    pub fn write(&self, call: &Call, pointer: u64, length: GuestPtr<i32>) -> Result<()> {
        let room = usize::try_from(call.read(length)?).map_err(|_| Errno::EINVAL)?;
        call.write_bytes(pointer, &self.0[..room.min(self.0.len())])?;
        call.write(length, &(self.0.len() as i32))
    }

    /// A Unix address without a name. No socket can connect to it.
    #[doc(hidden)]
    pub fn unnamed() -> Self {
        Self::file(b"")
    }

    /// An address of the same length, to which no IP socket can connect.
    #[doc(hidden)]
    pub fn leading_nowhere(&self) -> Self {
        let mut bytes = Self::unnamed().0;
        bytes.resize(self.0.len(), 0);
        Self(bytes)
    }

    pub(super) fn file(path: &[u8]) -> Self {
        Self([&(libc::AF_UNIX as u16).to_ne_bytes(), path].concat())
    }

    /// Its `AF_*` number, unless it is too short to have one.
    pub fn family(&self) -> Option<i32> {
        Some(u16::from_ne_bytes(*self.0.first_chunk()?).into())
    }

    /// The path, if it names a socket file.
    pub fn path(&self) -> Option<&Path> {
        let name = self
            .0
            .get(2..)
            .filter(|_| self.family() == Some(libc::AF_UNIX) && self.0.len() <= MAX_UNIX)?;
        name.split(|byte| *byte == 0)
            .next()
            .filter(|path| !path.is_empty())
            .map(|path| OsStr::from_bytes(path).as_ref())
    }

    /// The IP address and port, with an IPv4-mapped address as plain IPv4. `AF_UNSPEC` reads as IPv4,
    /// as it does to some of the kernel's calls. The error is the kernel's for any other address.
    pub fn inet(&self) -> Result<SocketAddr, Errno> {
        let ip = match self.family().ok_or(Errno::EINVAL)? {
            libc::AF_INET | libc::AF_UNSPEC => {
                self.0.get(4..16).and_then(<[u8]>::first_chunk::<4>).map(|ip| IpAddr::from(*ip))
            }
            libc::AF_INET6 => {
                self.0.get(8..).and_then(<[u8]>::first_chunk::<16>).map(|ip| IpAddr::from(*ip))
            }
            _ => return Err(Errno::EAFNOSUPPORT),
        };
        Ok(SocketAddr::new(
            ip.ok_or(Errno::EINVAL)?.to_canonical(),
            u16::from_be_bytes([self.0[2], self.0[3]]),
        ))
    }

    /// Like [`inet`](Self::inet), but as a destination, where the unspecified address means loopback.
    pub fn inet_destination(&self) -> Result<SocketAddr, Errno> {
        self.inet().map(|to| match to.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, to.port()).into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, to.port()).into(),
            _ => to,
        })
    }

    /// The same kind of address for `other`. It fails if this is no IP address, or has no room for IPv6.
    pub fn with_inet(&self, other: SocketAddr) -> Result<Self, Errno> {
        self.inet()?;
        let mut bytes = self.0.clone();
        bytes[2..4].copy_from_slice(&other.port().to_be_bytes());
        match (other.ip(), self.family() == Some(libc::AF_INET6)) {
            (IpAddr::V4(ip), false) => bytes[4..8].copy_from_slice(&ip.octets()),
            (IpAddr::V4(ip), true) => bytes[8..24].copy_from_slice(&ip.to_ipv6_mapped().octets()),
            (IpAddr::V6(ip), true) => bytes[8..24].copy_from_slice(&ip.octets()),
            (IpAddr::V6(_), false) => return Err(Errno::EAFNOSUPPORT),
        }
        Ok(Self(bytes))
    }
}

/// Where the supervisor connects or sends to, for the guest.
#[derive(Debug)]
pub struct Destination {
    pub(super) address: Address,
    /// Keeps the address good.
    pinned: Option<Target>,
    is_judged: bool,
}

/// Judges where sockets may go. A guard [offers](sbx_core::Interests::offering) this as a `Box<dyn DestinationGuard>`,
/// and [`Socket::connect`] and [`Message::send`](super::Message::send) then ask it, whichever handler calls them.
pub trait DestinationGuard: Send + Sync {
    /// Refuses `to`, or returns where `socket` must really go for it.
    fn route<'a>(
        &'a self,
        call: &'a Call,
        socket: &'a Socket,
        to: Destination,
    ) -> Pin<Box<dyn Future<Output = Result<Destination>> + Send + 'a>>;
}

impl Destination {
    /// Exactly `address`. For a socket file use [`file`](Self::file), as its path could change its meaning.
    pub fn new(address: Address) -> Self {
        Self { address, pinned: None, is_judged: false }
    }

    /// The pinned socket file.
    pub fn file(target: Target) -> Result<Self, Errno> {
        Ok(Self {
            address: Address::file(target.existing()?.link_path()?.as_bytes()),
            pinned: Some(target),
            is_judged: false,
        })
    }

    /// Says that a [`DestinationGuard`] has chosen this, so that none is asked again.
    pub fn judged(self) -> Self {
        Self { is_judged: true, ..self }
    }

    /// The address that the kernel is given.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// The socket file, if this is a pinned one.
    pub fn target(&self) -> Option<&Target> {
        self.pinned.as_ref()
    }

    /// Puts it through the sandbox's guards, unless it comes from one.
    pub(super) async fn checked(mut self, call: &Call, socket: &Socket) -> Result<Self> {
        if !self.is_judged {
            for (guard, call) in call.offered::<Box<dyn DestinationGuard>>() {
                self = guard.route(&call, socket, self).await?;
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_that_leads_nowhere_keeps_only_its_length() {
        let loopback = [&(libc::AF_INET as u16).to_ne_bytes()[..], &[0, 80, 127, 0, 0, 1], &[0; 8]];
        let address = Address(loopback.concat());
        assert_eq!(address.inet(), Ok(([127, 0, 0, 1], 80).into()));
        let nowhere = address.leading_nowhere();
        assert_eq!((nowhere.0.len(), nowhere.inet()), (16, Err(Errno::EAFNOSUPPORT)));
    }
}
