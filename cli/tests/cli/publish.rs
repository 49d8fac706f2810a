//! Ports of the host that are forwarded to the guest.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::lab::Lab;
use crate::world::{Background, eventually, has_ended};

/// Starts a guest that runs `code` on its first connection, `peer`, and connects to it.
fn connected(lab: &Lab, code: &str) -> (Background, TcpStream) {
    let code = format!(
        "server = bound('127.0.0.1', PORT); print('ready', flush=True); peer = server.accept()[0]{code}"
    );
    // Someone else may take a free port before the supervisor does.
    for _ in 0..10 {
        let free = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let mut guest =
            lab.start(&format!("--report report --publish {}:PORT", free.port()), &code);
        if guest.line() == "ready" {
            let client = TcpStream::connect(free).unwrap();
            client.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
            return (guest, client);
        }
    }
    panic!("the guest did not start");
}

fn rest(mut client: &TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    client.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn the_client_can_half_close_and_gets_the_last_bytes() {
    let lab = Lab::new();
    let (mut guest, mut client) = connected(&lab, "; peer.sendall(peer.makefile('rb').read())");
    let data: Vec<_> = (0..1u32 << 19).flat_map(u32::to_le_bytes).collect();
    client.write_all(&data).unwrap();
    client.shutdown(Shutdown::Write).unwrap();
    assert!(rest(&client) == data);
    assert_eq!(guest.code(), Some(0));
}

#[test]
fn the_guest_can_half_close() {
    let lab = Lab::new();
    let code = "; peer.send(b'first'); peer.shutdown(socket.SHUT_WR); print(peer.recv(9).decode())";
    let (mut guest, mut client) = connected(&lab, code);
    assert_eq!(rest(&client), b"first");
    client.write_all(b"second").unwrap();
    assert_eq!(guest.line(), "second");
}

#[test]
fn a_guest_that_does_not_read_holds_the_client_back() {
    let lab = Lab::new();
    let (mut guest, mut client) =
        connected(&lab, "; input(); print(len(peer.makefile('rb').read()))");
    client.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
    let mut sent = 0;
    while let Ok(more) = client.write(&[0; 1 << 16]) {
        sent += more;
        assert!(sent < 128 << 20, "nothing pushes back");
    }
    client.shutdown(Shutdown::Write).unwrap();
    guest.say("");
    assert_eq!(guest.line(), sent.to_string());
}

#[test]
fn a_client_is_turned_away_while_the_guest_has_no_listener() {
    let lab = Lab::new();
    let (mut guest, first) =
        connected(&lab, "; server.close(); print('closed', flush=True); sys.stdin.read()");
    assert_eq!(guest.line(), "closed");
    // The host's echo server has the guest's port number, and would keep this open.
    let second = TcpStream::connect(first.peer_addr().unwrap()).unwrap();
    second.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    assert_eq!(rest(&second), b"");
}

#[test]
fn a_taken_port_stops_the_launch() {
    let lab = Lab::new();
    lab.py("--publish PORT:80", "print('ran')").refused(&format!("publish port {}", lab.port));
}

#[test]
fn a_reset_is_not_taken_for_the_end() {
    let lab = Lab::new();
    let code = "; peer.recv(9); peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack('ii', 1, 0)); peer.close(); input()";
    let (_guest, mut client) = connected(&lab, code);
    client.write_all(b"hi").unwrap();
    let error = client.read_to_end(&mut Vec::new()).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
}

/// Sends until nothing on the way has room for more, prints how much that was, and waits for a line.
const FILL: &str = "; peer.settimeout(0.5); sent = 0
    try:
        while sent < 1 << 30: sent += peer.send(bytes(1 << 16))
    except TimeoutError: pass
    print(sent, flush=True); print(os.getpid(), flush=True); input()";

#[test]
fn a_slow_client_gets_the_whole_reply_of_a_guest_that_has_ended() {
    let lab = Lab::new();
    let (mut guest, client) = connected(&lab, FILL);
    let (sent, pid) = (guest.line(), guest.line());
    guest.say("");
    assert!(eventually(|| has_ended(&pid)));
    std::thread::sleep(Duration::from_millis(1500));
    assert_eq!(rest(&client).len().to_string(), sent);
    assert_eq!(guest.code(), Some(0));
}

#[test]
fn a_reply_that_is_cut_ends_in_a_reset() {
    let lab = Lab::new();
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let (mut guest, mut client) = connected(&lab, FILL);
        assert!(guest.line().parse::<u64>().unwrap() > 0);
        guest.signal(signal);
        assert_ne!(guest.code(), Some(0));
        let error = client.read_to_end(&mut Vec::new()).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        if signal == Signal::SIGTERM {
            assert!(lab.world.read("report").contains("1 of its connections had to be reset"));
        }
    }
}
