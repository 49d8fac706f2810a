//! Sending for the guest.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use libc::{MSG_DONTWAIT, MSG_FASTOPEN, MSG_NOSIGNAL, MSG_OOB};
use sbx_core::args::{GuestPtr, Plain};
use sbx_core::{Call, Errno, Result};

use super::{Address, Destination, Kind, Socket};
use crate::LockSafeFd;
use crate::sys::{self, MAX_ADDRESS};

const MAX_BUFFERS: u64 = 1024;
const MAX_CONTROL: u64 = 128 << 10;
const MAX_DESCRIPTORS: usize = 253;
const MAX_DATAGRAM: u64 = 8 << 20;
const MAX_TRANSFER: u64 = 0x7fff_f000;
/// How much of a stream is copied at a time.
const PIECE: u64 = 256 << 10;
/// The size of `struct cmsghdr`.
const CONTROL_HEADER: usize = 16;

/// The guest's `struct msghdr`.
pub(super) struct Header {
    pub(super) name: u64,
    pub(super) name_length: i32,
    /// Addresses and lengths.
    pub(super) buffers: Vec<(u64, u64)>,
    pub(super) control: u64,
    pub(super) control_length: u64,
}

impl Header {
    pub(super) fn read(call: &Call, pointer: u64) -> Result<Self> {
        let [name, name_length, vector, count, control, control_length, _] =
            call.read(GuestPtr::<[u64; 7]>::new(pointer))?;
        if count > MAX_BUFFERS {
            return Err(Errno::EMSGSIZE.into());
        }
        let vector = call.read_bytes(vector, count as usize * 16)?;
        let buffers: Vec<_> = vector
            .chunks(16)
            .map(<[u64; 2]>::from_bytes)
            .map(|[at, length]| (at, length))
            .collect();
        let name_length = if name == 0 { 0 } else { name_length as i32 };
        if name_length < 0 || buffers.iter().any(|(_, length)| *length > i64::MAX as u64) {
            return Err(Errno::EINVAL.into());
        }
        Ok(Self { name, name_length, buffers, control, control_length })
    }
}

/// The parts of `buffers` that hold `range` of their bytes, taken end to end.
pub(super) fn parts(
    buffers: &[(u64, u64)],
    range: Range<u64>,
) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut passed = 0u64;
    buffers.iter().filter_map(move |(address, length)| {
        let begins = passed;
        passed = passed.saturating_add(*length);
        let (from, to) = (range.start.max(begins), range.end.min(passed));
        (from < to).then(|| {
            (
                address.wrapping_add(from - begins),
                (from - range.start) as usize..(to - range.start) as usize,
            )
        })
    })
}

/// One message that the guest wants to send. Its data stays in the guest until it is sent.
#[derive(Debug)]
pub struct Message {
    address: Address,
    buffers: Vec<(u64, u64)>,
    control: Vec<u8>,
}

impl Message {
    /// The message of a `sendto`.
    pub fn of_sendto(call: &Call) -> Result<Self> {
        let address = if call.arg::<u64>(4) == 0 {
            Address::default()
        } else {
            Address::read(call, call.arg(4), call.arg(5))?
        };
        Ok(Self { address, buffers: vec![(call.arg(1), call.arg(2))], control: Vec::new() })
    }

    /// The message whose `struct msghdr` is at `pointer`.
    pub fn of_header(call: &Call, pointer: u64) -> Result<Self> {
        let header = Header::read(call, pointer)?;
        if header.control_length > MAX_CONTROL {
            return Err(Errno::ENOBUFS.into());
        }
        let address = Address::read(call, header.name, header.name_length.min(MAX_ADDRESS as i32))?;
        Ok(Self {
            address,
            buffers: header.buffers,
            control: call.read_bytes(header.control, header.control_length as usize)?,
        })
    }

    /// Where the guest wants it to go. This is empty for the socket's peer.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// The number of bytes in it.
    pub fn size(&self) -> usize {
        self.buffers
            .iter()
            .fold(0u64, |total, (_, length)| total.saturating_add(*length))
            .min(MAX_TRANSFER) as usize
    }

    /// Sends it to `to`, waits as the guest's own call would, and returns the number of bytes sent.
    pub async fn send(
        mut self,
        call: &Call,
        socket: &Arc<Socket>,
        to: Destination,
        flags: i32,
    ) -> Result<usize> {
        if flags & libc::MSG_ZEROCOPY != 0 && matches!(socket.kind, Kind::Tcp | Kind::Udp) {
            // The kernel would keep our copy of the data. This is the error on which senders fall back.
            return Err(Errno::ENOBUFS.into());
        }
        let to = to.checked(call, socket).await?;
        let _descriptors = self.translate_control(call, socket)?;
        let total = self.size() as u64;
        let is_stream = matches!(socket.kind, Kind::Tcp | Kind::UnixStream);
        if !is_stream && total > MAX_DATAGRAM {
            return Err(Errno::EMSGSIZE.into());
        }
        let (blocks, mut first, mut sent) =
            (socket.blocks(flags)?, Some((to, std::mem::take(&mut self.control))), 0);
        loop {
            let end = if is_stream { total.min(sent + PIECE) } else { total };
            let unwanted = if first.is_none() { MSG_FASTOPEN } else { 0 }
                | if end < total { MSG_OOB } else { 0 };
            let (to, control) =
                first.take().unwrap_or_else(|| (Destination::new(Address::default()), Vec::new()));
            let piece = Piece {
                to,
                control,
                data: Vec::new(),
                flags: flags & !unwanted & !libc::MSG_ZEROCOPY | MSG_NOSIGNAL,
            };
            match piece.send(call, socket, &self.buffers, sent..end, blocks).await {
                Ok((length, goes_on)) => {
                    sent += length as u64;
                    if sent >= total || !goes_on {
                        return Ok(sent as usize);
                    }
                }
                Err(_) if sent > 0 => return Ok(sent as usize),
                Err(error) => {
                    if error.errno() == Some(Errno::EPIPE) && is_stream && flags & MSG_NOSIGNAL == 0
                    {
                        call.thread().signal(libc::SIGPIPE)?;
                    }
                    return Err(error);
                }
            }
        }
    }

    /// Replaces the guest's descriptor numbers by ours, which stay open as long as the result.
    fn translate_control(&mut self, call: &Call, socket: &Socket) -> Result<Vec<LockSafeFd>> {
        const IPV6_2292RTHDR: i32 = 5;
        let (mut descriptors, mut at) = (Vec::new(), 0);
        while let Some(header) = self.control.get(at..at + CONTROL_HEADER) {
            let (length, [level, kind]) =
                (usize::from_bytes(&header[..8]), <[i32; 2]>::from_bytes(&header[8..]));
            let data = self
                .control
                .get_mut(at..at.saturating_add(length))
                .and_then(|whole| whole.get_mut(CONTROL_HEADER..));
            let data = data.ok_or(Errno::EINVAL)?;
            match (level, kind) {
                (libc::SOL_SOCKET, libc::SCM_RIGHTS)
                    if !matches!(socket.kind, Kind::Tcp | Kind::Udp) =>
                {
                    for number in data.chunks_exact_mut(4) {
                        if descriptors.len() == MAX_DESCRIPTORS {
                            return Err(Errno::EINVAL.into());
                        }
                        let copy = LockSafeFd::copy(call, i32::from_bytes(number))?;
                        copy.as_fd().as_raw_fd().to_bytes(number);
                        descriptors.push(copy);
                    }
                }
                // The kernel lets a sender claim its own pid only.
                (libc::SOL_SOCKET, libc::SCM_CREDENTIALS) if data.len() >= 12 => {
                    if call.sandbox().host_id(u32::from_bytes(&data[..4]))
                        != Some(call.process().id())
                    {
                        return Err(Errno::EPERM.into());
                    }
                    let (user, group) = call
                        .thread()
                        .host_owner(u32::from_bytes(&data[4..8]), u32::from_bytes(&data[8..12]));
                    for (id, field) in
                        [std::process::id(), user, group].iter().zip(data.chunks_exact_mut(4))
                    {
                        id.to_bytes(field);
                    }
                }
                // A routing header or a source route would send the packet to an address that nobody has judged.
                (libc::IPPROTO_IPV6, libc::IPV6_RTHDR | IPV6_2292RTHDR)
                | (libc::IPPROTO_IP, libc::IP_RETOPTS) => {
                    return Err(Errno::EPERM.into());
                }
                _ => {}
            }
            at += length.next_multiple_of(8);
        }
        Ok(descriptors)
    }
}

struct Piece {
    to: Destination,
    control: Vec<u8>,
    data: Vec<u8>,
    flags: i32,
}

impl Piece {
    /// Returns how much was sent, and whether the guest's call would go on to send more.
    async fn send(
        mut self,
        call: &Call,
        socket: &Arc<Socket>,
        buffers: &[(u64, u64)],
        range: Range<u64>,
        blocks: bool,
    ) -> Result<(usize, bool)> {
        self.data = vec![0; (range.end - range.start) as usize];
        for (address, place) in parts(buffers, range) {
            call.read_payload(address, &mut self.data[place])?;
        }
        let whole = self.data.len();
        // Fast Open connects as it sends, and cannot be begun in one way and finished in another.
        if !blocks || self.flags & MSG_FASTOPEN == 0 {
            match sys::send(
                socket.as_fd(),
                &self.to.address.0,
                &self.data,
                &self.control,
                self.flags | MSG_DONTWAIT,
            ) {
                Err(Errno::EAGAIN) if blocks => {}
                sent => return Ok(sent.map(|sent| (sent, blocks || sent == whole))?),
            }
        }
        let send = move |socket: std::os::fd::BorrowedFd<'_>| {
            let piece = self;
            sys::send(socket, &piece.to.address.0, &piece.data, &piece.control, piece.flags)
        };
        // A blocking send is cut short only by a signal or a timeout.
        socket.wait(call, true, send).await.map(|sent| (sent, sent == whole))
    }
}
