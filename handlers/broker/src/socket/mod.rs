//! Acting for a guest on its sockets.
//!
//! A [`Socket`] is pinned, and an [`Address`] is copied, so a decision on them cannot be raced.

mod address;
mod receive;
mod send;

use std::ffi::CString;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub use address::{Address, Destination, DestinationGuard};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::socket::{Shutdown, getsockopt, shutdown, sockopt};
use nix::sys::stat::{fstat, stat};
pub use receive::receive;
use sbx_core::{Arg, Call, Errno, Interests, Result, Syscall};
pub use send::Message;

pub use crate::sys::wait_for_full_reads;

use crate::context::guest_file;
use crate::umask::has_own_context;
use crate::{ForGuest, LockSafeFd, Target, sys, with_umask};

/// The kinds of socket that policies tell apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// TCP, over IPv4 or IPv6.
    Tcp,
    /// UDP, over IPv4 or IPv6.
    Udp,
    /// A Unix stream socket.
    UnixStream,
    /// A Unix datagram or sequenced-packet socket.
    UnixPackets,
    /// Netlink.
    Netlink,
    /// Any other, which the guest can only have been given.
    Other,
}

/// A port that the guest has bound.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct PortMapping {
    /// `tcp` or `udp`.
    pub protocol: String,
    /// The port as the guest sees it.
    pub port: u16,
    /// The port on the host.
    pub host_port: u16,
}

impl PortMapping {
    /// `port` of `protocol`, which is `host_port` on the host.
    pub fn new(protocol: &str, port: u16, host_port: u16) -> Self {
        Self { protocol: protocol.into(), port, host_port }
    }
}

/// Offers a handler of outbound calls the private port space that another handler keeps.
pub trait PortSpace: Send + Sync {
    /// Where `socket` must really send to reach `to`. `None` if that is no port of the sandbox's.
    fn route(&self, socket: &Socket, to: SocketAddr) -> Option<Result<SocketAddr, Errno>>;

    /// Whether the sandbox has bound this port, now or lately.
    fn has_had(&self, kind: Kind, port: u16) -> bool;

    /// Whether any port of this kind has a number other than its real one.
    fn has_moved(&self, kind: Kind) -> bool;

    /// The address under which the guest knows the peer at `real`, if that is another.
    fn peer_name(&self, kind: Kind, real: SocketAddr) -> Option<SocketAddr>;
}

/// Decides whether the guest may use, or make, a socket file.
pub type FileCheck = Arc<dyn Fn(&Call, &Target) -> Result<()> + Send + Sync>;

/// The former name of [`FdTableSharing`].
#[deprecated(note = "renamed to `FdTableSharing`")]
pub type Solitude = FdTableSharing;

/// Tracks whether any guests share a descriptor table. If none do and the caller has one thread, nobody can swap a
/// descriptor during its call. A call that was judged by the kind of its socket may then be left to the kernel.
#[derive(Debug, Default)]
pub struct FdTableSharing {
    tables_are_shared: AtomicBool,
}

impl FdTableSharing {
    /// Adds the call that [`observe`](Self::observe) must see.
    pub fn interests(interests: Interests) -> Interests {
        interests.when(
            Syscall::clone,
            [Arg::int(0).has_any(libc::CLONE_FILES), Arg::int(0).has_none(libc::CLONE_THREAD)],
        )
    }

    /// Returns true if `call` is a `clone` that shares a descriptor table. The handler should then pass it.
    pub fn observe(&self, call: &Call) -> bool {
        let is_clone = call.syscall() == Syscall::clone;
        self.tables_are_shared.fetch_or(is_clone, SeqCst);
        is_clone
    }

    /// The kind of the socket in the first argument, or `None` if another task could swap that descriptor.
    pub fn fixed_kind(&self, call: &Call) -> Option<Kind> {
        if !call.process().is_single_threaded() || self.tables_are_shared.load(SeqCst) {
            return None;
        }
        if let Ok(socket) = Socket::of(call) {
            return Some(socket.kind);
        }
        // This way is slower, but works where descriptors cannot be copied.
        let link = CString::new(call.proc_path(&format!("fd/{}", call.arg::<i32>(0)))).ok()?;
        match sys::socket_protocol(&link).filter(|_| call.verify().is_ok())?.as_slice() {
            b"TCP" | b"TCPv6" => Some(Kind::Tcp),
            b"UNIX-STREAM" => Some(Kind::UnixStream),
            b"UNIX" => Some(Kind::UnixPackets),
            b"NETLINK" => Some(Kind::Netlink),
            _ => None,
        }
    }
}

/// A guest's socket.
#[derive(Debug)]
pub struct Socket {
    fd: OwnedFd,
    kind: Kind,
    domain: i32,
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Socket {
    /// The socket in `call`'s first argument. Every handler that asks gets the same one.
    pub fn of(call: &Call) -> Result<Arc<Self>> {
        call.pinned(|| {
            let fd = LockSafeFd::copy(call, call.arg(0))?;
            let option = |name| sys::socket_option(fd.as_fd(), name);
            let domain = option(libc::SO_DOMAIN)?;
            let kind = match domain {
                libc::AF_UNIX if option(libc::SO_TYPE)? == libc::SOCK_STREAM => Kind::UnixStream,
                libc::AF_UNIX => Kind::UnixPackets,
                libc::AF_NETLINK => Kind::Netlink,
                libc::AF_INET | libc::AF_INET6 => {
                    match (option(libc::SO_TYPE)?, option(libc::SO_PROTOCOL)?) {
                        (libc::SOCK_STREAM, libc::IPPROTO_TCP) => Kind::Tcp,
                        (libc::SOCK_DGRAM, libc::IPPROTO_UDP) => Kind::Udp,
                        _ => Kind::Other,
                    }
                }
                _ => Kind::Other,
            };
            Ok(Self { fd: fd.into_inner(), kind, domain })
        })
    }

    /// What kind it is.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Whether it is of the IPv6 family.
    pub fn is_ipv6(&self) -> bool {
        self.domain == libc::AF_INET6
    }

    /// Its own address.
    pub fn name(&self) -> Result<Address, Errno> {
        sys::socket_name(self.as_fd(), false).map(Address)
    }

    /// Its peer's address.
    pub fn peer(&self) -> Result<Address, Errno> {
        sys::socket_name(self.as_fd(), true).map(Address)
    }

    /// Binds it to `address`, which must not be a path.
    pub fn bind(&self, address: &Address) -> Result<(), Errno> {
        sys::bind(self.as_fd(), &address.0)
    }

    /// Binds it to the path `spelled`, which leads the guest to `target`.
    pub fn bind_file(&self, call: &Call, spelled: &Path, target: &Target) -> Result<()> {
        let (folder, name) = target.named()?;
        // The socket keeps its name as it was given, so the guest's spelling is used if it leads here too.
        let has_moved = spelled.is_relative()
            && has_own_context()
            && nix::unistd::fchdir(guest_file(call, libc::AT_FDCWD)?).is_ok();
        let id = |status: nix::Result<libc::stat>| {
            status.ok().map(|status| (status.st_dev, status.st_ino))
        };
        let leads_here =
            spelled.parent().is_some_and(|parent| id(stat(&parent.join("."))) == id(fstat(folder)));
        let by_folder =
            Path::new(&format!("/proc/thread-self/fd/{}", folder.as_raw_fd())).join(name);
        let address =
            Address::file(if leads_here { spelled } else { &by_folder }.as_os_str().as_bytes());
        let bound = with_umask(call, |_| self.bind(&address));
        if has_moved {
            let _ = nix::unistd::chdir("/");
        }
        bound
    }

    /// Makes it listen.
    pub fn listen(&self, backlog: i32) -> Result<(), Errno> {
        sys::listen(self.as_fd(), backlog)
    }

    /// Ties it to the loopback interface. Undoing that takes a capability, and so this fails if the guest has
    /// tied it to another.
    pub fn keep_local(&self) -> Result<(), Errno> {
        const SO_BINDTOIFINDEX: i32 = 62;
        const LOOPBACK: i32 = 1;
        if sys::socket_option(self.as_fd(), SO_BINDTOIFINDEX)? == LOOPBACK {
            return Ok(());
        }
        sys::set_socket_option(self.as_fd(), SO_BINDTOIFINDEX, LOOPBACK)
    }

    /// Makes every later send on a UDP socket fail with `EPIPE`, whatever it is connected to.
    pub fn mute(&self) -> Result<(), Errno> {
        // The kernel says ENOTCONN only after it has done so.
        match shutdown(self.fd.as_raw_fd(), Shutdown::Write) {
            Err(nix::Error::ENOTCONN) if self.kind == Kind::Udp => Ok(()),
            result => result.for_guest(),
        }
    }

    /// Connects it, and waits as the guest's own call would. The sandbox's network rules apply to `to`.
    pub async fn connect(self: &Arc<Self>, call: &Call, to: Destination) -> Result<()> {
        let to = to.checked(call, self).await?;
        let flags = self.flags()?;
        if flags.contains(OFlag::O_NONBLOCK) || matches!(self.kind, Kind::Udp | Kind::Netlink) {
            return Ok(sys::connect(self.as_fd(), &to.address.0)?);
        }
        // Most connections on one machine are made at once, and need no thread to wait on.
        fcntl(self, FcntlArg::F_SETFL(flags | OFlag::O_NONBLOCK)).for_guest()?;
        let first = sys::connect(self.as_fd(), &to.address.0);
        let has_begun = first == Err(Errno::EINPROGRESS);
        let result = if has_begun { sys::connect(self.as_fd(), &to.address.0) } else { first };
        fcntl(self, FcntlArg::F_SETFL(flags)).for_guest()?;
        if !matches!(result, Err(Errno::EALREADY | Errno::EAGAIN)) {
            return Ok(result?);
        }
        let wait = move |socket: BorrowedFd<'_>| match sys::connect(socket, &{ to }.address.0) {
            Err(Errno::EALREADY) if has_begun => Err(Errno::EINPROGRESS),
            result => result,
        };
        self.wait(call, true, wait).await
    }

    fn flags(&self) -> Result<OFlag, Errno> {
        fcntl(self, FcntlArg::F_GETFL).for_guest().map(OFlag::from_bits_retain)
    }

    /// Whether a call with these `MSG_*` flags waits.
    fn blocks(&self, flags: i32) -> Result<bool, Errno> {
        Ok(flags & libc::MSG_DONTWAIT == 0 && !self.flags()?.contains(OFlag::O_NONBLOCK))
    }

    /// Runs a call that may block. With a timeout set, the kernel never restarts it after a signal.
    async fn wait<T: Send + 'static>(
        self: &Arc<Self>,
        call: &Call,
        is_sending: bool,
        work: impl FnOnce(BorrowedFd<'_>) -> Result<T, Errno> + Send + 'static,
    ) -> Result<T> {
        let socket = self.clone();
        let result = call.blocking(move || work(socket.as_fd())).await;
        let timeout = || {
            if is_sending {
                getsockopt(self, sockopt::SendTimeout)
            } else {
                getsockopt(self, sockopt::ReceiveTimeout)
            }
        };
        match result {
            Err(error)
                if error.is_interrupted()
                    && timeout().is_ok_and(|t| t.tv_sec() != 0 || t.tv_usec() != 0) =>
            {
                Err(Errno::EINTR.into())
            }
            result => result,
        }
    }
}
