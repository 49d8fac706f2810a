//! The name server that the guest really talks to.
//!
//! Each server that the guest addresses gets a stand-in on a loopback port. So the port alone says whom
//! an answer should appear to come from.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hickory_proto::op::{Edns, Message, MessageType, OpCode, ResponseCode};
use hickory_proto::rr::{DNSClass, RecordType};
use sbx_core::{Call, Control, Errno, Result, lock};
use sbx_handler_broker::socket::Kind;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Semaphore;

use crate::resolver::{Refusals, Resolver};
use sbx_policy::hosts::{Domain, LOOPBACK};

const MAX_STUBS: usize = 32;
/// Datagrams, and also connections, that are being answered. More wait in the kernel's queues.
const MAX_PENDING: usize = 64;
const IDLE: Duration = Duration::from_secs(10);
const HEADER: usize = 12;
const MAX_DATAGRAM: u16 = 4096;

struct Stub {
    kind: Kind,
    meant: SocketAddr,
    real: SocketAddr,
}

pub(crate) struct Stubs {
    all: Mutex<Vec<Stub>>,
    /// For UDP and for TCP, apart so that idle connections hold up no datagram.
    places: [Arc<Semaphore>; 2],
}

impl Default for Stubs {
    fn default() -> Self {
        Self { all: Mutex::default(), places: [MAX_PENDING; 2].map(Semaphore::new).map(Arc::new) }
    }
}

struct Server {
    sandbox: Control,
    resolver: Arc<Resolver>,
    places: Arc<Semaphore>,
    deny: Box<Denier>,
}

type Denier = dyn Fn(Errno, &[u8], &str) + Send + Sync;

impl Stubs {
    /// The address of the stand-in for `meant`, which is started if need be.
    pub(crate) fn standing_in_for(
        &self,
        call: &Call,
        resolver: &Arc<Resolver>,
        kind: Kind,
        meant: SocketAddr,
    ) -> Result<SocketAddr> {
        let mut all = lock(&self.all);
        if let Some(stub) = all.iter().find(|stub| (stub.kind, stub.meant) == (kind, meant)) {
            return Ok(stub.real);
        }
        if all.len() == MAX_STUBS {
            return Err(call.deny(Errno::ENETUNREACH, "more than 32 name servers"));
        }
        let server = Arc::new(Server {
            sandbox: call.sandbox().clone(),
            resolver: resolver.clone(),
            places: self.places[usize::from(kind == Kind::Tcp)].clone(),
            deny: Box::new(call.denier_with()),
        });
        // On a host without IPv6, this fails as the guest's own call would have.
        let real = server
            .start(kind, SocketAddr::new(LOOPBACK[usize::from(meant.is_ipv6())], 0))
            .map_err(Errno::of)?;
        all.push(Stub { kind, meant, real });
        Ok(real)
    }

    pub(crate) fn has_any(&self, kind: Kind) -> bool {
        lock(&self.all).iter().any(|stub| stub.kind == kind)
    }

    pub(crate) fn meant_by(&self, kind: Kind, real: SocketAddr) -> Option<SocketAddr> {
        lock(&self.all)
            .iter()
            .find(|stub| (stub.kind, stub.real) == (kind, real))
            .map(|stub| stub.meant)
    }
}

impl Server {
    fn start(self: Arc<Self>, kind: Kind, address: SocketAddr) -> io::Result<SocketAddr> {
        if kind == Kind::Tcp {
            let listener = std::net::TcpListener::bind(address)?;
            listener.set_nonblocking(true)?;
            let address = listener.local_addr();
            tokio::spawn(self.serve_streams(TcpListener::from_std(listener)?));
            return address;
        }
        let socket = std::net::UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        let address = socket.local_addr();
        tokio::spawn(self.serve_datagrams(Arc::new(UdpSocket::from_std(socket)?)));
        address
    }

    async fn serve_datagrams(self: Arc<Self>, socket: Arc<UdpSocket>) {
        let mut buffer = vec![0; MAX_DATAGRAM.into()];
        loop {
            let Ok((length, from)) = socket.recv_from(&mut buffer).await else { continue };
            let Ok(place) = self.places.clone().acquire_owned().await else { return };
            let (server, socket, query) = (self.clone(), socket.clone(), buffer[..length].to_vec());
            tokio::spawn(async move {
                if let Some(reply) = server.reply(&query, true).await {
                    let _ = socket.send_to(&reply, from).await;
                }
                drop(place);
            });
        }
    }

    async fn serve_streams(self: Arc<Self>, listener: TcpListener) {
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let Ok(place) = self.places.clone().acquire_owned().await else { return };
            let server = self.clone();
            tokio::spawn(async move {
                let mut stream = stream;
                while let Ok(Ok(())) =
                    tokio::time::timeout(IDLE, server.exchange(&mut stream)).await
                {}
                drop(place);
            });
        }
    }

    async fn exchange(&self, stream: &mut TcpStream) -> io::Result<()> {
        let mut query = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut query).await?;
        let reply = self.reply(&query, false).await.ok_or(io::ErrorKind::InvalidData)?;
        stream.write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat()).await
    }

    async fn reply(&self, bytes: &[u8], is_datagram: bool) -> Option<Vec<u8>> {
        let id = u16::from_be_bytes(*bytes.get(..HEADER)?.first_chunk()?);
        let query = match Message::from_vec(bytes) {
            Ok(query) if query.metadata.message_type == MessageType::Response => return None,
            Ok(query) if query.queries.len() == 1 => query,
            _ => return Message::error_msg(id, OpCode::Query, ResponseCode::FormErr).to_vec().ok(),
        };
        let (question, mut refusals) = (&query.queries[0], Refusals::new());
        let kind = question.query_type;
        let is_plain =
            query.metadata.op_code == OpCode::Query && question.query_class == DNSClass::IN;
        let found = match is_plain
            && !matches!(kind, RecordType::ANY | RecordType::AXFR | RecordType::IXFR)
        {
            true => {
                self.resolver
                    .look_up(&self.sandbox, &Domain::from(&question.name), kind, &mut refusals)
                    .await
            }
            false => Err(ResponseCode::NotImp),
        };
        refusals
            .iter()
            .for_each(|(subject, remedy)| (self.deny)(Errno::EACCES, subject.as_bytes(), remedy));

        let mut reply = Message::response(id, query.metadata.op_code);
        reply.metadata.recursion_desired = query.metadata.recursion_desired;
        reply.metadata.recursion_available = true;
        reply.add_query(question.clone());
        match found {
            Ok(records) => reply.answers = records,
            Err(code) => reply.metadata.response_code = code,
        }
        if query.edns.is_some() {
            reply.set_edns(Edns::new());
        }
        let room = if is_datagram { query.max_payload().min(MAX_DATAGRAM) } else { u16::MAX };
        reply
            .to_vec()
            .ok()
            .filter(|bytes| bytes.len() <= room.into())
            .or_else(|| reply.truncate().to_vec().ok())
    }
}
