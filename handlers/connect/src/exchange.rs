//! Putting one question to the name servers, one server after the other.
//!
//! A later server hears the name only if the earlier ones could not answer. The first is often the only
//! one that knows internal names, and the others should not learn of them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use hickory_proto::op::{Edns, Message, MessageType, Query, ResponseCode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::resolv_conf::ResolvConf;

/// The size of datagram that is offered under `options edns0`. It needs no fragments on usual links.
const EDNS_PAYLOAD: u16 = 1200;
const MAX_DATAGRAM: usize = 4096;
/// The bit in the header's third byte which says that the answer did not fit the datagram.
const TRUNCATED: u8 = 2;

/// The first reply that settles `question`, starting with the server at index `first`. `None` if every
/// attempt has failed.
pub(crate) async fn ask_in_order(
    conf: &ResolvConf,
    first: usize,
    question: Query,
) -> Option<Message> {
    let mut query = Message::query();
    query.metadata.recursion_desired = true;
    query.add_query(question);
    if conf.uses_edns {
        let mut edns = Edns::new();
        edns.set_max_payload(EDNS_PAYLOAD);
        query.set_edns(edns);
    }
    let request = Request { bytes: query.to_vec().ok()?, query };
    let count = conf.servers.len();
    // The sockets last through all attempts, so that a late reply to an earlier one still counts.
    let mut sockets: Vec<Option<UdpSocket>> = conf.servers.iter().map(|_| None).collect();
    for _ in 0..conf.attempts {
        for index in (0..count).map(|step| (first % count + step) % count) {
            let (server, patience) = (conf.servers[index], conf.timeout(index));
            let mut reply = None;
            if !conf.uses_tcp {
                match timeout(patience, request.over_udp(&mut sockets[index], server)).await {
                    Ok(Ok(whole)) => reply = whole,
                    Ok(Err(error)) if is_shortage(&error) => return None,
                    _ => continue,
                }
            }
            if reply.is_none() {
                match timeout(patience, request.over_tcp(server)).await {
                    Ok(Ok(whole)) => reply = Some(whole),
                    Ok(Err(error)) if is_shortage(&error) => return None,
                    _ => continue,
                }
            }
            if reply.as_ref().is_some_and(is_final) {
                return reply;
            }
        }
    }
    None
}

/// Whether this machine is at fault. The server is then not, so the next one must not be asked.
fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS))
}

/// Whether glibc would stop at this reply. It does at "no such name".
fn is_final(reply: &Message) -> bool {
    let header = &reply.metadata;
    match header.response_code {
        ResponseCode::ServFail | ResponseCode::NotImp | ResponseCode::Refused => false,
        // An empty reply from a server that neither has the zone nor recurses only points elsewhere.
        ResponseCode::NoError => {
            !reply.answers.is_empty() || header.authoritative || header.recursion_available
        }
        _ => true,
    }
}

struct Request {
    query: Message,
    bytes: Vec<u8>,
}

impl Request {
    /// Returns `None` if the answer is too long for a datagram.
    async fn over_udp(
        &self,
        socket: &mut Option<UdpSocket>,
        server: SocketAddr,
    ) -> io::Result<Option<Message>> {
        let socket = match socket {
            Some(socket) => socket,
            None => {
                let any: IpAddr = match server {
                    SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                    SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
                };
                // Once it is connected, the kernel drops other senders' datagrams and reports a closed port.
                let fresh = UdpSocket::bind((any, 0)).await?;
                fresh.connect(server).await?;
                socket.insert(fresh)
            }
        };
        socket.send(&self.bytes).await?;
        let mut buffer = vec![0; MAX_DATAGRAM];
        loop {
            let (length, sender) = socket.recv_from(&mut buffer).await?;
            let bytes = &buffer[..length];
            // A stranger's datagram may have been queued before the socket was connected.
            if sender != socket.peer_addr()? || !bytes.starts_with(&self.bytes[..2]) {
                continue;
            }
            // A truncated reply may end in the middle of a record, so only its header is looked at.
            if length == MAX_DATAGRAM || bytes.get(2).is_some_and(|flags| flags & TRUNCATED != 0) {
                return Ok(None);
            }
            if let Some(reply) = self.reply_in(bytes) {
                return Ok(Some(reply));
            }
        }
    }

    async fn over_tcp(&self, server: SocketAddr) -> io::Result<Message> {
        let mut stream = TcpStream::connect(server).await?;
        let length = (self.bytes.len() as u16).to_be_bytes();
        stream.write_all(&[&length, &self.bytes[..]].concat()).await?;
        let mut bytes = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut bytes).await?;
        self.reply_in(&bytes).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// The message in `bytes`, if it is a reply to this request.
    fn reply_in(&self, bytes: &[u8]) -> Option<Message> {
        Message::from_vec(bytes).ok().filter(|reply| {
            // Some servers leave the question out when they refuse it.
            let is_bare_refusal = reply.queries.is_empty()
                && !matches!(
                    reply.metadata.response_code,
                    ResponseCode::NoError | ResponseCode::NXDomain
                );
            reply.metadata.id == self.query.metadata.id
                && reply.metadata.message_type == MessageType::Response
                && (reply.queries == self.query.queries || is_bare_refusal)
        })
    }
}
