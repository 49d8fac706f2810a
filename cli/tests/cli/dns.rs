//! Rules by name, and the resolver behind them.

use crate::lab::Lab;
use crate::world::Ran;

/// `ask` prints the addresses in the answer, or else its code.
const CLIENT: &str = r#"
    SERVER = ('127.0.0.9', 53)
    def question(name, kind=1):
        labels = b''.join(bytes([len(label)]) + label.encode() for label in name.split('.'))
        return struct.pack('>6H', 7, 0x100, 1, 0, 0, 0) + labels + struct.pack('>BHH', 0, kind, 1)
    def exchange(query, over=UDP, server=SERVER):
        s = new(server[0], over); s.settimeout(10)
        if over == UDP:
            s.sendto(query, server); reply, sender = s.recvfrom(4096)
        else:
            s.connect(server); s.sendall(struct.pack('>H', len(query)) + query)
            stream, sender = s.makefile('rb'), s.getpeername()
            reply = stream.read(int.from_bytes(stream.read(2), 'big'))
        assert sender[:2] == server and reply[:2] == query[:2]
        return reply
    def records(reply):
        def skip(at):
            while 0 < reply[at] < 192: at += 1 + reply[at]
            return at + (2 if reply[at] else 1)
        at = skip(12) + 4
        for _ in range(reply[7]):
            at = skip(at) + 10; kind, _, ttl, size = struct.unpack('>HHIH', reply[at - 10:at]); at += size
            if kind in (1, 28): yield socket.inet_ntop(socket.AF_INET if kind == 1 else socket.AF_INET6, reply[at - size:at]), ttl
    def ask(name, kind=1, **how):
        reply = exchange(question(name, kind), **how)
        code = {0: 'empty', 2: 'failed', 3: 'unknown', 4: 'unsupported'}[reply[3] & 15]
        print(*[address for address, _ in records(reply)] or [code])
"#;

const ZONE: &str = "a.test 60 127.0.0.2\n a.test 60 ::1\n b.test 60 127.0.0.1";

fn guest(lab: &Lab, flags: &str, code: &str) -> Ran {
    lab.py(flags, &format!("{CLIENT}    {code}"))
}

/// The test's servers are on loopback, which a name may not lead to by default.
fn private(lab: &Lab, flags: &str, code: &str) -> Ran {
    guest(lab, &format!("--net-allow-private {flags}"), code)
}

#[test]
fn a_lookup_opens_the_addresses_for_the_ports_of_its_rule() {
    let lab = Lab::new().zone(ZONE);
    for over in ["UDP", "TCP"] {
        let code = format!(
            "
    reach('127.0.0.2', PORT); ask('a.test', over={over})
    reach('127.0.0.2', PORT); reach('127.0.0.2', PORT, UDP); reach('127.0.0.2', OTHER); reach('::1', PORT)
    ask('a.test', 28, over={over}); reach('::1', PORT)"
        );
        private(&lab, "--net-allow-host a.test:PORT --net-allow-host b.test:OTHER", &code)
            .prints("EACCES 127.0.0.2 ok ok EACCES EACCES ::1 ok");
    }
    assert_eq!(lab.asked(), "a.test");
}

#[test]
fn libc_and_any_server_address_get_the_same_answers() {
    let lab = Lab::isolated().zone(ZONE);
    let code = "
    for host in '192.0.2.53', '2001:db8::53', '::ffff:192.0.2.53':
        for over in UDP, TCP: ask('a.test', over=over, server=(host, 53))
    for name in 'a.test', 'localhost':
        s = socket.create_connection((name, PORT)); s.send(b'hi'); echoed(s)
    try: socket.getaddrinfo('b.test', PORT)
    except socket.gaierror as error: print(error.errno == socket.EAI_NONAME)";
    private(&lab, "--net-allow-host a.test --net-allow-host localhost", code)
        .prints(&("127.0.0.2 ".repeat(6) + "True"));
    assert_eq!(lab.asked(), "a.test");
}

#[test]
fn other_names_never_leave() {
    let names = ["x.a.test", "y.x.a.test", "a.test", "xa.test", "x.a.test.b.test", "no.a.test"];
    let lab = Lab::new().zone(&names.map(|name| format!("{name} 60 127.0.0.2\n")).concat());
    let code = format!(
        "
    for name in {names:?}: ask(name.upper())
    ask('xa.test', 16, over=TCP); ask('2.0.0.127.in-addr.arpa', 12); ask('x.a.test', 252)
    attempt(lambda: ask('xa.test', server=('127.0.0.1', DNS)))"
    );
    private(&lab, "--net-allow-host *.A.test. --net-deny no.a.test", &code)
        .prints(&format!("127.0.0.2 127.0.0.2 {} unsupported EACCES", "unknown ".repeat(6)));
    assert_eq!(lab.asked(), "x.a.test y.x.a.test");
    lab.host(&format!("{CLIENT}    ask('xa.test', server=('127.0.0.1', DNS))")).prints("127.0.0.2");
}

#[test]
fn there_is_no_name_server_without_a_network() {
    let lab = Lab::new().zone(ZONE);
    let code = "attempt(lambda: ask('localhost'))";
    guest(&lab, "", code).prints("EACCES");
    guest(&lab, "--net-allow-host localhost", code).prints("127.0.0.1 ok");
    assert_eq!(lab.asked(), "");
}

#[test]
fn aliases_are_followed_unless_they_are_denied() {
    let lab = Lab::new().zone(&format!("www.test 60 cdn.test\n cdn.test 60 a.test\n {ZONE}"));
    let code = "ask('www.test'); reach('127.0.0.2', PORT); ask('a.test')";
    for (denial, wanted) in [
        ("", "127.0.0.2 ok unknown"),
        ("--net-deny cdn.test", "unknown EACCES unknown"),
        ("--net-deny a.test:PORT", "127.0.0.2 EACCES unknown"),
        ("--net-deny 127.0.0.2", "empty EACCES unknown"),
    ] {
        private(&lab, &format!("--net-allow-host www.test {denial}"), code).prints(wanted);
    }
}

#[test]
fn an_answer_is_kept_for_its_ttl() {
    let lab = Lab::new().zone("short.test 1 127.0.0.1\n long.test 600 127.0.0.1");
    let code = "
    ask('short.test'); ask('long.test')
    with open('zone', 'w') as zone: zone.write('short.test 1 127.0.0.2\\n long.test 600 127.0.0.2')
    time.sleep(1.2); ask('short.test'); reach('127.0.0.2', PORT)
    (address, ttl), = records(exchange(question('long.test'))); print(address, 500 < ttl < 600)";
    private(&lab, "-w . --net-allow-host *.test", code)
        .prints("127.0.0.1 127.0.0.1 127.0.0.2 ok 127.0.0.1 True");
}

#[test]
fn private_addresses_are_left_out() {
    let addresses =
        ["127.0.0.2", "10.0.0.1", "169.254.7.7", "192.0.2.1", "::ffff:127.0.0.2", "fd00::1"];
    let lab = Lab::isolated().zone(&addresses.map(|ip| format!("a.test 60 {ip}\n")).concat());
    // This network has no route to the public address, and that error shows that it was allowed.
    let code = "
    ask('a.test'); ask('a.test', 28)
    for host in '127.0.0.2', '192.0.2.1', '192.0.2.2': reach(host, PORT)";
    guest(&lab, "--net-allow-host a.test", code)
        .prints("192.0.2.1 empty EACCES ENETUNREACH EACCES");
    private(&lab, "--net-allow-host a.test", code)
        .prints(&(addresses.join(" ") + " ok ENETUNREACH EACCES"));
}

#[test]
fn a_long_answer_is_truncated_for_udp_and_whole_over_tcp() {
    let zone: Vec<_> = (1..=50).map(|host| format!("a.test 60 127.0.1.{host}\n")).collect();
    let code = "
    short, whole = [exchange(question('a.test'), over) for over in (UDP, TCP)]
    print(len(short) <= 512, short[2] & 2, len(list(records(whole))))";
    private(&Lab::new().zone(&zone.concat()), "--net-allow-host a.test", code).prints("True 2 50");
}

#[test]
fn a_malformed_packet_costs_one_lookup() {
    let lab = Lab::new().zone(ZONE);
    let code = r"
    good = question('b.test')
    loop, two = good[:12] + b'\xc0\x0c\0\1\0\1', question('a.test')[:5] + b'\2' + question('a.test')[6:] + good[12:]
    print(*[exchange(query, over)[3] & 15 for query in (good[:15], loop, two) for over in (UDP, TCP)])
    for junk in [good[:length] for length in range(len(good))] + [b'\xff' * 5000]:
        new('', UDP).sendto(junk, SERVER)
        with socket.create_connection(SERVER) as s: s.send(junk)
    ask('a.test'); ask('a.test', over=TCP)";
    private(&lab, "--net-allow-host a.test", code).prints("1 1 1 1 1 1 127.0.0.2 127.0.0.2");
    assert_eq!(lab.asked(), "a.test");
}

#[test]
fn a_dead_upstream_costs_one_lookup_and_delays_no_other() {
    let lab = Lab::new().zone(&format!("dead.test 60 silence\n {ZONE}"));
    let code = "
    slow = new('', UDP); slow.sendto(question('dead.test'), SERVER)
    ask('a.test'); ask('elsewhere'); print(select.select([slow], [], [], 0)[0])
    slow.settimeout(10); print(slow.recv(512)[3] & 15); ask('b.test')";
    private(&lab, "--net-allow-host *.test", code).prints("127.0.0.2 unknown [] 2 127.0.0.1");
}

#[test]
fn idle_connections_delay_no_datagram() {
    let code = "
    idle = [socket.create_connection(SERVER) for _ in range(70)]
    time.sleep(0.2); began = time.time(); ask('a.test'); print(time.time() - began < 5)";
    private(&Lab::new().zone(ZONE), "--net-allow-host a.test", code).prints("127.0.0.2 True");
}

#[test]
fn the_number_of_name_servers_is_bounded() {
    let code = "for host in range(33): attempt(lambda: exchange(question('b.test'), UDP, (f'127.0.9.{host}', 53)))";
    guest(&Lab::isolated(), "--net-allow-host a.test", code)
        .prints(&("ok ".repeat(32) + "ENETUNREACH"));
}

#[test]
fn libc_can_tell_which_address_has_a_route_but_sends_nothing() {
    let lab = Lab::isolated().zone("a.test 60 2001:db8::1\n a.test 60 127.0.0.2");
    let code = "print(socket.getaddrinfo('a.test', None, type=TCP)[0][4][0])
    probe = new('', UDP); probe.connect(('127.0.0.2', 65535)); attempt(lambda: probe.send(b'hi'))";
    private(&lab, "--net-allow-host a.test:PORT", code).prints("127.0.0.2 EPIPE");
    lab.host("probe = new('', UDP); probe.connect(('127.0.0.2', 65535)); print(probe.send(b'hi'))")
        .prints("2");
}

#[test]
fn a_name_with_all_its_ports_denied_does_not_close_its_neighbours() {
    let lab = Lab::new().zone("www.a.test 60 127.0.0.2\n ads.a.test 60 127.0.0.2");
    let code = "ask('www.a.test'); ask('ads.a.test'); reach('127.0.0.2', PORT)";
    private(&lab, "--net-allow-host *.a.test:PORT --net-deny ads.a.test:PORT", code)
        .prints("127.0.0.2 unknown ok");
}
