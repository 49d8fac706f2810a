//! The calls on sockets.

use std::os::fd::RawFd;

use super::{Buffers, GuestPtr};
use crate::errno::Errno;
use crate::handler::{Call, Result};

/// The size of `struct sockaddr_storage`.
const MAX_ADDRESS: usize = 128;

/// A `struct msghdr`: the address, the vector and the control data, each with its length, and then flags.
type Header = [u64; 7];

shapes! {
    /// `socket` and `socketpair`.
    Socket {
        /// The `AF_*` family.
        pub domain: i32,
        /// The `SOCK_*` type, without flags.
        pub kind: i32,
        /// `SOCK_NONBLOCK` and `SOCK_CLOEXEC`.
        pub flags: i32,
        /// The protocol, or 0 for the usual one.
        pub protocol: i32,
    }
    /// `connect`.
    Connect {
        /// The socket.
        pub fd: RawFd,
        /// Where to connect it.
        pub address: AddressArg,
    }
    /// `bind`.
    Bind {
        /// The socket.
        pub fd: RawFd,
        /// The address to give it.
        pub address: AddressArg,
    }
    /// `accept` and `accept4`.
    Accept {
        /// The listening socket.
        pub fd: RawFd,
        /// Where the peer's address goes, or 0.
        pub address: u64,
        /// The room there, and afterwards the length of the address.
        pub address_length: GuestPtr<i32>,
        /// `SOCK_NONBLOCK` and `SOCK_CLOEXEC`.
        pub flags: i32,
    }
    /// `sendto`, `sendmsg` and `sendmmsg`.
    Send {
        /// The socket.
        pub fd: RawFd,
        /// `MSG_*` flags.
        pub flags: i32,
        /// The number of messages, which only `sendmmsg` has more than one of.
        pub count: usize,
        /// Whether the messages are in memory, each in a `struct msghdr`.
        pub(crate) has_headers: bool,
    }
    /// `recvfrom`, `recvmsg` and `recvmmsg`.
    Receive {
        /// The socket.
        pub fd: RawFd,
        /// `MSG_*` flags.
        pub flags: i32,
        /// The number of messages, which only `recvmmsg` has more than one of.
        pub count: usize,
        /// Whether the messages are in memory, each in a `struct msghdr`.
        pub(crate) has_headers: bool,
    }
}

/// A `struct sockaddr` that a call reads. The broker's `Address` interprets its bytes.
#[derive(Debug, Clone, Copy)]
pub struct AddressArg(Place);

#[derive(Debug, Clone, Copy)]
enum Place {
    /// This argument points to it, and the next one is its length.
    Argument(usize),
    /// It is named by the header of the message with this number.
    Message(usize),
}

impl AddressArg {
    pub(crate) fn in_argument(index: usize) -> Self {
        Self(Place::Argument(index))
    }

    /// Its bytes as the call has them now. A message without an address has none.
    pub fn read(self, call: &Call) -> Result<Vec<u8>> {
        let (address, length) = match self.0 {
            Place::Argument(index) => (call.arg(index), call.arg::<i32>(index + 1)),
            Place::Message(number) => {
                let [address, length, ..] = header(call, number)?;
                // The kernel cuts a message's address short, where it refuses an argument.
                (address, (length as i32).min(MAX_ADDRESS as i32))
            }
        };
        match usize::try_from(length) {
            _ if address == 0 && !matches!(self.0, Place::Argument(1)) => Ok(Vec::new()),
            Ok(length @ ..=MAX_ADDRESS) => call.read_bytes(address, length),
            _ => Err(Errno::EINVAL.into()),
        }
    }

    /// Gives the call `bytes` in its place, at [`Stage::Rewrite`](crate::Stage::Rewrite).
    ///
    /// In `sendmmsg`, the kernel then reports the size of each message to a copy of the headers, and the guest's
    /// own stay as they were.
    pub fn set(self, call: &Call, bytes: &[u8]) -> Result<()> {
        let address = call.place(bytes)?;
        let number = match self.0 {
            Place::Argument(index) => {
                return call
                    .set_arg(index, address)
                    .and_then(|()| call.set_arg(index + 1, bytes.len()));
            }
            Place::Message(number) => number,
        };
        let mut words = Vec::new();
        for other in 0..call.args::<Send>()?.count {
            let mut header = header(call, other)?;
            if other == number {
                header[..2].copy_from_slice(&[address, bytes.len() as u64]);
            }
            words.extend(header.into_iter().chain([0]));
        }
        call.set_arg(1, call.place_words(&words)?)
    }
}

/// The header of message `number`. In a batch, each is followed by one word for its result.
fn header(call: &Call, number: usize) -> Result<Header> {
    let offset = number as u64 * (size_of::<Header>() + size_of::<u64>()) as u64;
    call.read(GuestPtr::new(call.arg::<u64>(1).wrapping_add(offset)))
}

fn buffers(call: &Call, has_headers: bool, number: usize) -> Result<Buffers> {
    if !has_headers {
        return Ok(Buffers::in_arguments(call, 1, false));
    }
    header(call, number).map(|[_, _, vector, count, ..]| Buffers::in_vector(vector, count))
}

impl Send {
    /// The data of message `number`, counted from 0.
    pub fn buffers(&self, call: &Call, number: usize) -> Result<Buffers> {
        buffers(call, self.has_headers, number)
    }

    /// Where message `number` goes.
    pub fn address(&self, number: usize) -> AddressArg {
        AddressArg(if self.has_headers { Place::Message(number) } else { Place::Argument(4) })
    }
}

impl Receive {
    /// Where the data of message `number` goes, counted from 0.
    pub fn buffers(&self, call: &Call, number: usize) -> Result<Buffers> {
        buffers(call, self.has_headers, number)
    }
}
