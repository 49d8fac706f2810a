//! Receiving a datagram for the guest, in order to show its sender under another address.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;

use sbx_core::args::GuestPtr;
use sbx_core::{Answer, Call, Errno, Result, Syscall};

use super::send::{Header, parts};
use super::{Address, Kind, Socket};
use crate::sys;

const MAX_DATAGRAM: u64 = 1 << 16;
const MAX_CONTROL: u64 = 1 << 12;

/// Offsets in `struct mmsghdr`, which begins with a `struct msghdr`.
const NAME_LENGTH: u64 = 8;
const CONTROL_LENGTH: u64 = 40;
const FLAGS: u64 = 48;
const LENGTH: u64 = 56;

/// Answers a `recvfrom`, `recvmsg` or `recvmmsg` on a UDP socket with one datagram, whose sender `rename`
/// may change. It passes on any other socket.
pub async fn receive(
    call: &Call,
    socket: &Arc<Socket>,
    rename: impl Fn(SocketAddr) -> Option<SocketAddr>,
) -> Result<Answer> {
    let pointer: u64 = call.arg(1);
    let is_batch = call.syscall() == Syscall::recvmmsg;
    if socket.kind != Kind::Udp || is_batch && call.arg::<u32>(2) == 0 {
        return Ok(Answer::PassDespiteRace);
    }
    let is_simple = call.syscall() == Syscall::recvfrom;
    let flags = call.arg::<i32>(if call.syscall() == Syscall::recvmsg { 2 } else { 3 })
        & !libc::MSG_WAITFORONE;
    let header = match is_simple {
        true => Header {
            name: call.arg(4),
            name_length: 0,
            buffers: vec![(pointer, call.arg(2))],
            control: 0,
            control_length: 0,
        },
        false => Header::read(call, pointer)?,
    };
    let room = header
        .buffers
        .iter()
        .fold(0u64, |room, (_, length)| room.saturating_add(*length))
        .min(MAX_DATAGRAM) as usize;
    let control_room = header.control_length.min(MAX_CONTROL) as usize;
    let incoming =
        match sys::receive(socket.as_fd(), room, control_room, flags | libc::MSG_DONTWAIT) {
            Err(Errno::EAGAIN) if socket.blocks(flags)? => {
                socket
                    .wait(call, false, move |socket| {
                        sys::receive(socket, room, control_room, flags)
                    })
                    .await?
            }
            incoming => incoming?,
        };

    for (address, place) in parts(&header.buffers, 0..incoming.data.len() as u64) {
        call.write_bytes(address, &incoming.data[place])?;
    }
    let real = Address(incoming.name);
    let sender = real
        .inet()
        .ok()
        .and_then(rename)
        .and_then(|shown| real.with_inet(shown).ok())
        .unwrap_or(real);
    if header.name != 0 {
        sender.write(
            call,
            header.name,
            if is_simple { call.arg(5) } else { GuestPtr::new(pointer + NAME_LENGTH) },
        )?;
    }
    if !is_simple {
        call.write_bytes(header.control, &incoming.control)?;
        call.write(GuestPtr::new(pointer + CONTROL_LENGTH), &incoming.control.len())?;
        call.write(GuestPtr::new(pointer + FLAGS), &incoming.flags)?;
    }
    if is_batch {
        call.write(GuestPtr::new(pointer.wrapping_add(LENGTH)), &(incoming.length as u32))?;
    }
    Ok(Answer::Value(if is_batch { 1 } else { incoming.length as i64 }))
}
