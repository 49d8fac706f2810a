//! Rules by address and port, on every way out.

use crate::lab::Lab;

const ALLOW: &str = "--net-allow-host 127.0.0.1:PORT";

/// Checks TCP and then UDP to each of four destinations.
#[track_caller]
fn reaches(lab: &Lab, flags: &str, tcp: &str, udp: &str) {
    let code = "
    for kind in TCP, UDP:
        for to in ('127.0.0.1', PORT), ('127.0.0.1', OTHER), ('127.0.0.2', PORT), ('::1', PORT): reach(*to, kind)";
    lab.py(flags, code).prints(&format!("{tcp} {udp}").replace("no", "EACCES"));
    lab.host(code).prints(&"ok ".repeat(8));
}

#[test]
fn a_rule_opens_its_addresses_and_ports_only() {
    let lab = Lab::new();
    let (low, high) = (lab.port.min(lab.other), lab.port.max(lab.other));
    for (flags, wanted) in [
        ("", "no no no no"),
        (ALLOW, "ok no no no"),
        ("--net-allow-host 127.0.0.1", "ok ok no no"),
        ("--net-allow-host 127.0.0.0/8:PORT", "ok no ok no"),
        ("--net-allow-host [::1]:PORT,OTHER", "no no no ok"),
        ("--net-allow-host localhost:PORT", "ok no no ok"),
        ("--net-allow-host *:OTHER", "no ok no no"),
        (&format!("--net-allow-host 127.0.0.1:{low}-{high}"), "ok ok no no"),
    ] {
        reaches(&lab, flags, wanted, wanted);
    }
}

#[test]
fn a_port_grant_is_for_tcp() {
    reaches(&Lab::new(), "--net-connect PORT", "ok no ok ok", "no no no no");
}

#[test]
fn a_denial_wins() {
    let lab = Lab::new();
    let flags = "--net-deny 127.0.0.2 --net-allow-host * --net-deny *:OTHER";
    reaches(&lab, flags, "ok no no ok", "ok no no ok");
    reaches(&lab, "--net-connect PORT --net-deny 127.0.0.0/8", "no no no ok", "no no no no");
}

#[test]
fn mapped_and_unspecified_addresses_are_judged_as_what_they_reach() {
    let lab = Lab::new();
    let code = "
    for kind in TCP, UDP:
        for host in '::ffff:127.0.0.1', '0.0.0.0', '::ffff:0.0.0.0', '::': reach(host, PORT, kind)";
    let all = "ok ".repeat(8);
    lab.contrast(ALLOW, code, &"ok ok ok EACCES ".repeat(2), &all);
    let flags = "--net-allow-host * --net-deny 127.0.0.1";
    lab.contrast(flags, code, &"EACCES EACCES EACCES ok ".repeat(2), &all);
}

#[test]
fn every_kind_of_send_is_judged() {
    let code = "
    def no_family(s, to): syscall(44, s.fileno(), b'hi', 2, 0, bytes(2) + sockaddr(*to)[2:], 16)
    def connected(s, to): s.connect(('127.0.0.1', PORT)); s.sendto(b'hi', to)
    for port in PORT, OTHER:
        for kind, send in [
            (UDP, lambda s, to: s.sendto(b'hi', to)),
            (UDP, lambda s, to: s.sendmsg([b'h', b'', b'i'], [], 0, to)),
            (UDP, no_family),
            (TCP, lambda s, to: s.sendto(b'hi', socket.MSG_FASTOPEN, to)),
            (TCP, lambda s, to: s.sendmsg([b'hi'], [], socket.MSG_FASTOPEN, to)),
        ]:
            s = new('', kind); attempt(lambda: (send(s, ('127.0.0.1', port)), echoed(s)))
        attempt(lambda: connected(new('', UDP), ('127.0.0.1', port)))";
    let (lab, allowed) = (Lab::new(), "ok ".repeat(6));
    lab.contrast(ALLOW, code, &(allowed.clone() + &"EACCES ".repeat(6)), &allowed.repeat(2));
    lab.contrast("", code, &"EACCES ".repeat(12), &allowed.repeat(2));
}

#[test]
fn a_batch_ends_at_its_first_refused_message() {
    let code = "
    kept = []
    def at(data): kept.append(ctypes.create_string_buffer(data)); return ctypes.addressof(kept[-1])
    def batch(*ports):
        header = lambda port: struct.pack('8Q', at(sockaddr('127.0.0.1', port)), 16, at(struct.pack('2Q', at(b'hi'), 2)), 1, 0, 0, 0, 0)
        s, headers = new('', UDP), ctypes.create_string_buffer(b''.join(map(header, ports)))
        sent = syscall(307, s.fileno(), headers, len(ports), 0)
        for _ in range(sent): echoed(s)
        print(sent, *headers.raw[56::64])
    batch(PORT, PORT, OTHER, PORT); attempt(lambda: batch(OTHER, PORT))";
    Lab::new().contrast(ALLOW, code, "2 2 2 0 0 EACCES", "4 2 2 2 2 2 2 2 ok");
}

#[test]
fn other_protocols_are_missing() {
    // Not every kernel has MPTCP or UDP-Lite, so the control is only that the same call makes TCP.
    let code = "
    for kind, protocol in (TCP, 6), (TCP, 262), (TCP, 132), (UDP, 136), (UDP, 1):
        attempt(lambda: socket.socket(socket.AF_INET, kind, protocol))";
    let wanted = format!("ok {}", "EPROTONOSUPPORT ".repeat(4));
    Lab::new().py("--net-allow-host *", code).prints(&wanted);
}

#[test]
fn a_routing_header_is_refused() {
    let code =
        "attempt(lambda: new('::1', UDP).setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RTHDR, b''))
    attempt(lambda: new('127.0.0.1', UDP).setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, b'\\1' * 4))
    attempt(lambda: new('127.0.0.1', UDP).sendmsg([b'x'], [(socket.IPPROTO_IP, socket.IP_RETOPTS, b'\\1' * 4)], 0, ('127.0.0.1', PORT)))";
    Lab::new().contrast("--net-allow-host *", code, "EACCES EACCES EPERM", "ok ok ok");
}

#[test]
fn listening_needs_a_grant_even_without_a_bind() {
    let lab = Lab::new();
    let code = "
    attempt(lambda: new().listen())
    attempt(lambda: new().bind(('127.0.0.1', 0)))
    attempt(lambda: bound('127.0.0.1', 0))";
    lab.contrast("", code, "EACCES EACCES EACCES", "ok ok ok");
    lab.contrast(ALLOW, code, "EACCES ok EACCES", "ok ok ok");
    lab.same("--net-bind 0", code, "ok ok ok");
}

/// Sends and connects while another thread swaps the address, or the socket, for a forbidden one.
/// Prints whether anything reached the allowed port, which is the first.
const RACER: &str = r#"
#include <arpa/inet.h>
static struct sockaddr_in to = {AF_INET};
static int ports[2], pair[2], udp, swaps_socket;
static void *swap(void *unused) {
    for (unsigned turn = 0;; turn++) {
        if (swaps_socket) dup2(turn % 2 ? udp : pair[0], 100);
        else *(volatile in_port_t *)&to.sin_port = ports[turn % 2];
        if (turn % 63 == 0) sched_yield();
    }
}
int main(int count, char **words) {
    for (int i = 0; i < 2; i++) ports[i] = htons(atoi(words[1 + i]));
    swaps_socket = words[3][0] == 's';
    to.sin_addr.s_addr = htonl(INADDR_LOOPBACK), to.sin_port = ports[1];
    udp = socket(AF_INET, SOCK_DGRAM, 0);
    socketpair(AF_UNIX, SOCK_STREAM, 0, pair);
    dup2(udp, 100);
    pthread_t thread;
    pthread_create(&thread, 0, swap, 0);
    struct msghdr message = {&to, sizeof to, &(struct iovec){"hi", 2}, 1};
    int sent = 0, failed = 0;
    for (int i = 0; i < 200000 && (i < 300 || sent < 10 || (swaps_socket && !failed)); i++) {
        int result = sendmsg(100, &message, MSG_DONTWAIT);
        sent += result == 2 || errno == EACCES, failed += result < 0 && errno == EISCONN;
        int other = socket(AF_INET, SOCK_DGRAM, 0);
        if (!swaps_socket && !connect(other, (void *)&to, sizeof to)) send(other, "hi", 2, 0);
        close(other);
        if (i % 16 == 0) usleep(100);
    }
    puts(sent ? "raced" : "idle");
}"#;

#[test]
fn racing_the_address_or_the_socket_gains_nothing() {
    let lab = Lab::new();
    let racer = lab.world.compile("racer", RACER);
    for swapped in ["address", "socket"] {
        let forbidden = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        forbidden.set_nonblocking(true).unwrap();
        let ports = [lab.port, forbidden.local_addr().unwrap().port()].map(|port| port.to_string());
        let argv = [&racer, &ports[0], &ports[1], swapped];
        lab.world.host(&lab.confined(&format!("-r . {ALLOW}"), &argv)).prints("raced");
        assert!(forbidden.recv(&mut [0; 9]).is_err(), "{swapped}");
        lab.world.host(&argv).prints("raced");
        assert!(forbidden.recv(&mut [0; 9]).is_ok(), "{swapped}");
    }
}

#[test]
fn a_refusal_is_reported() {
    let lab = Lab::new();
    let (ran, report) = lab.reported(ALLOW, "reach('127.0.0.2', PORT)");
    ran.prints("EACCES");
    let wanted = format!("tcp 127.0.0.2:{}", lab.port);
    assert!(report["denials"].to_string().contains(&wanted), "{report}");
}

#[test]
fn a_malformed_rule_stops_the_launch() {
    let lab = Lab::new();
    for (flag, value) in [
        ("--net-allow-host", "https://a.test"),
        ("--net-allow-host", "a.test:70000"),
        ("--net-allow-host", "a*.test"),
        ("--net-deny", "127.0.0.0/33"),
        ("--net-deny", "127.0.1"),
        ("--net-connect", "90-80"),
        ("--net-bind", "http"),
        ("--dns-server", "a.test"),
        ("--publish", "80:x"),
    ] {
        lab.py(&format!("{flag} {value}"), "print('ran')").refused(value);
    }
}
