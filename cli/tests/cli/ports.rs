//! Granted ports, and the private port space.

use serde_json::json;

use crate::lab::Lab;
use crate::world::{PYTHON, World, python};

const REMAP: &str = "--port-remap";

#[test]
fn only_granted_ports_can_be_bound() {
    // The servers hold these ports at other addresses, so nobody else has them.
    let code = "
    for kind in TCP, UDP:
        for port in PORT, OTHER, 0: attempt(lambda: bound('127.0.0.3', port, kind))";
    let wanted = "ok EACCES EACCES ".repeat(2);
    Lab::new().contrast("--net-bind PORT", code, &wanted, &"ok ".repeat(6));
}

#[test]
fn a_taken_port_leads_to_the_guests_own_server() {
    let code = "
    for host, to in ('127.0.0.1', '127.0.0.1'), ('0.0.0.0', '127.0.0.2'), ('::1', '::1'), ('::', '127.0.0.1'):
        with bound(host, PORT) as server, socket.create_connection((to, PORT)) as client:
            server.settimeout(10); accepted = server.accept()[0]
            print({server.getsockname()[1], accepted.getsockname()[1], client.getpeername()[1]} == {PORT})
        with bound(host, PORT, UDP) as server, new(to, UDP) as client:
            server.settimeout(10); client.settimeout(10); client.sendto(b'hi', (to, PORT))
            server.sendto(b'own', server.recvfrom(9)[1]); data, _, _, sender = client.recvmsg(9)
            print((data, sender[1]) == (b'own', PORT))";
    let lab = Lab::new();
    lab.py(REMAP, code).prints(&"True ".repeat(8));
    lab.py("--port-remap --net-allow-host *", code).prints(&"True ".repeat(8));
    lab.host("attempt(lambda: bound('127.0.0.1', PORT))").prints("EADDRINUSE");
}

#[test]
fn the_hosts_ports_are_not_there_unless_a_rule_says_so() {
    let lab = Lab::new();
    let code = "
    reach('127.0.0.1', PORT); reach('127.0.0.1', OTHER, UDP)
    own = bound('127.0.0.3', PORT); reach('127.0.0.1', PORT)";
    lab.contrast(REMAP, code, &"ECONNREFUSED ".repeat(3), "ok ok ok");
    lab.py("--port-remap --net-allow-host 127.0.0.1", code).prints("ok ok ECONNREFUSED");
}

#[test]
fn ports_that_the_kernel_picks_are_reachable() {
    let code = "
    unbound = new(); unbound.listen()
    for server in bound('127.0.0.1', 0), unbound:
        attempt(lambda: (socket.create_connection(('127.0.0.1', server.getsockname()[1])), server.accept()))";
    Lab::isolated().same(REMAP, code, "ok ok");
}

#[test]
fn a_port_is_taken_until_its_last_descriptor_is_closed() {
    let code = "
    for kind in TCP, UDP:
        for port in PORT, 80:
            first = bound('127.0.0.1', port, kind); copy = first.dup(); first.close()
            attempt(lambda: bound('127.0.0.1', port, kind))
            copy.close(); reach('127.0.0.1', port, kind)
            print(bound('127.0.0.1', port, kind).getsockname()[1] == port)";
    Lab::isolated().py(REMAP, code).prints(&"EADDRINUSE ECONNREFUSED True ".repeat(4));
}

#[test]
fn reuseport_shares_within_the_sandbox_only() {
    let lab = Lab::new();
    let serve = "
    server = bound('127.0.0.1', 0, TCP, socket.SO_REUSEPORT)
    print(server.getsockname()[1], flush=True); input(); print(select.select([server], [], [], 0)[0])";
    let mut stranger = lab.world.start(&lab.python(serve));
    let code = format!(
        "
    to = ('127.0.0.1', {})
    servers = [bound(*to, TCP, socket.SO_REUSEPORT) for _ in range(2)]
    clients = [socket.create_connection(to) for _ in range(40)]
    print(len(select.select(servers, [], [], 10)[0]), servers[0].getsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT))
    attempt(lambda: bound(*to))",
        stranger.line()
    );
    lab.py(REMAP, &code).prints("2 1 EADDRINUSE");
    stranger.say("");
    assert_eq!(stranger.line(), "[]");
}

/// Runs `code`, which tries to send to a host's UDP socket at `SHARED` that lets others share its port.
#[track_caller]
fn cannot_reach_a_sharing_socket(code: &str) {
    let lab = Lab::new();
    let serve = "
    server = bound('127.0.0.1', 0, UDP); server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    print(server.getsockname()[1], flush=True)
    for _ in sys.stdin: print(len(select.select([server], [], [], 0)[0]), flush=True)";
    let mut stranger = lab.world.start(&lab.python(serve));
    let code = format!("SHARED = {}{code}\n    print('ran')", stranger.line());
    lab.py(REMAP, &code).prints("ran");
    stranger.say("");
    assert_eq!(stranger.line(), "0");
    lab.host(&code).prints("ran");
    stranger.say("");
    assert_eq!(stranger.line(), "1");
}

#[test]
fn widening_a_shared_port_does_not_take_in_the_hosts() {
    for (narrow, wide) in [("127.0.0.3", "0.0.0.0"), ("::1", "::")] {
        cannot_reach_a_sharing_socket(&format!(
            "
    own = [bound(host, SHARED, UDP, socket.SO_REUSEADDR) for host in ('{narrow}', '{wide}')]
    new('', UDP).sendto(b'hi', ('127.0.0.1', SHARED))
    new('{narrow}', UDP).sendto(b'hi', ('{narrow}', SHARED)); echoed(own[0])"
        ));
    }
}

#[test]
fn racing_an_option_does_not_take_in_the_hosts_port() {
    for (host, option) in [
        ("0.0.0.0", "socket.SOL_SOCKET, socket.SO_REUSEADDR"),
        ("::", "socket.IPPROTO_IPV6, socket.IPV6_V6ONLY"),
    ] {
        cannot_reach_a_sharing_socket(&format!(
            "
    own, sender, values = new('{host}', UDP), new('', UDP), [ctypes.byref(ctypes.c_int(on)) for on in (0, 1)]
    os.dup2(own.fileno(), 100)
    def flip():
        for turn in range(1 << 24): libc.setsockopt(100, {option}, values[turn % 2], 4)
    spawn(flip)
    for _ in range(300):
        own = new('{host}', UDP, socket.SO_REUSEADDR); os.dup2(own.fileno(), 100)
        for action in lambda: own.bind(('{host}', SHARED)), lambda: sender.sendto(b'hi', ('127.0.0.1', SHARED)):
            try: action()
            except OSError: pass"
        ));
    }
}

#[test]
fn a_port_that_the_kernel_picks_does_not_take_in_the_hosts() {
    // Option 51 narrows the kernel's choice, and even a failed send makes it choose.
    cannot_reach_a_sharing_socket(
        "
    target, own = bound('127.0.0.1', 0, UDP), new('', UDP, socket.SO_REUSEADDR)
    own.setsockopt(socket.IPPROTO_IP, 51, struct.pack('2H', SHARED, SHARED))
    libc.send(own.fileno(), b'', 0, 0); own.sendto(b'hi', target.getsockname()); echoed(target)
    try: new('', UDP).sendto(b'hi', ('127.0.0.1', SHARED))
    except ConnectionRefusedError: pass",
    );
}

#[test]
fn a_datagram_socket_that_the_kernel_bound_gets_its_replies() {
    let code = "
    server, client = bound('127.0.0.1', 0, UDP), new('', UDP)
    client.sendto(b'hi', ('127.0.0.1', PORT)); echoed(client)
    client.sendto(b'hi', server.getsockname()); server.sendto(*server.recvfrom(9)); attempt(lambda: echoed(client))";
    Lab::new().same("--port-remap --net-allow-host 127.0.0.1:PORT", code, "ok");
}

#[test]
fn binding_a_foreign_address_does_not_open_it() {
    // This network has no route to either, and that error shows that the kernel was asked.
    let code = "
    for host, kind in ('192.0.2.1', TCP), ('2001:db8::1', UDP), ('239.1.1.1', UDP):
        own = new(host, kind); own.setsockopt(socket.IPPROTO_IP, 15, 1); own.bind((host, PORT))
        attempt(lambda: new(host, kind).connect((host, PORT)))";
    Lab::isolated().contrast(REMAP, code, &"EACCES ".repeat(3), &"ENETUNREACH ".repeat(3));
}

#[test]
fn sandboxes_bind_the_same_port_and_each_reaches_its_own() {
    let lab = Lab::new();
    let code = "
    server = new('', TCP, socket.SO_REUSEADDR); server.bind(('127.0.0.3', PORT)); print('bound', flush=True)
    name = input(); server.listen(); server.settimeout(10)
    socket.create_connection(('127.0.0.3', PORT)).send(name.encode())
    print(server.accept()[0].recv(9).decode(), server.getsockname()[1] == PORT, flush=True); sys.stdin.read()";
    let mut guests = ["a", "b", "c"].map(|name| (name, lab.start(REMAP, code)));
    guests.iter_mut().for_each(|(_, guest)| assert_eq!(guest.line(), "bound"));
    for (name, guest) in &mut guests {
        guest.say(name);
        assert_eq!(guest.line(), format!("{name} True"));
    }
}

#[test]
fn the_report_has_the_real_ports() {
    let lab = Lab::isolated();
    let code = "own = bound('127.0.0.1', PORT), bound('127.0.0.3', OTHER, UDP)";
    let (ran, report) = lab.reported(REMAP, code);
    ran.ok();
    let moved = &report["ports"][0]["host_port"];
    assert_ne!(moved, lab.port);
    let wanted = json!([
        {"protocol": "tcp", "port": lab.port, "host_port": moved},
        {"protocol": "udp", "port": lab.other, "host_port": lab.other},
    ]);
    assert_eq!(report["ports"], wanted);
}

#[test]
fn udp_peers_can_come_and_go() {
    let code = "
    server, client = bound('127.0.0.1', 80, UDP), new('', UDP); client.connect(('127.0.0.1', 80))
    server.close(); server = bound('127.0.0.1', 80, UDP); server.settimeout(10)
    client.send(b'hi'); sender = server.recvfrom(9)[1]; client.close()
    print(server.sendto(b'late', sender))";
    Lab::isolated().py(REMAP, code).prints("4");
}

#[test]
fn a_receiver_that_is_killed_takes_neither_its_port_nor_a_datagram_along() {
    let code = "
    def killed_in_receive(server):
        child = os.fork()
        if child == 0: server.recvfrom(9); os._exit(0)
        time.sleep(0.2); os.kill(child, signal.SIGKILL); os.waitpid(child, 0)
    for _ in range(3):
        with bound('127.0.0.1', 80, UDP) as server:
            killed_in_receive(server); new('', UDP).sendto(b'hi', ('127.0.0.1', 80)); echoed(server)
            server.settimeout(None); killed_in_receive(server)
    print('done')";
    Lab::isolated().py(REMAP, code).prints("done");
}

#[test]
fn other_machines_reach_only_granted_ports() {
    let world = World::new();
    let serve = python(
        "
    server = socket.create_server(('', 8000))
    attempt(lambda: server.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b'')); server.listen(9)
    attempt(lambda: socket.create_server(('192.0.2.1', 8001)))
    attempt(lambda: socket.create_connection(('192.0.2.1', 8000), 10))
    print('ready', flush=True); sys.stdin.read()",
    );
    let visit = |command: &[String]| {
        world.host(
            &[&[PYTHON, "-c", include_str!("neighbour.py")].map(String::from), command].concat(),
        )
    };
    visit(&serve).prints("ok ok ok ready reached");
    for flags in [&[REMAP][..], &[REMAP, "--net-bind", "0"]] {
        visit(&world.confined(flags, &serve)).prints("EPERM EACCES ok ready refused");
    }
    visit(&world.confined(&[REMAP, "--net-bind", "8000,8001"], &serve))
        .prints("ok ok ok ready reached");
}

#[test]
fn the_state_of_a_socket_comes_before_the_address() {
    let code = "
    server = bound('127.0.0.1', 0); address = server.getsockname()
    client = socket.create_connection(address); accepted = server.accept()[0]
    hasty = new(); hasty.setblocking(False); hasty.connect_ex(address); select.select([], [hasty], [], 10)
    for s in client, accepted, server: attempt(lambda: s.connect(('127.0.0.1', PORT)))
    for _ in range(2): attempt(lambda: hasty.connect(('127.0.0.1', PORT)))
    attempt(client.listen); print(client.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16))
    attempt(lambda: client.bind(('127.0.0.1', PORT)))";
    let lab = Lab::new();
    lab.same(REMAP, code, "EISCONN EISCONN EISCONN ok EISCONN EINVAL b'' EINVAL");
    // The error depends on whether the host has turned Fast Open on.
    let code = "
    server = bound('127.0.0.1', 0); client = socket.create_connection(server.getsockname())
    attempt(lambda: client.sendto(b'hi', socket.MSG_FASTOPEN, ('127.0.0.1', PORT)))";
    lab.same(REMAP, code, &lab.host(code).ok().out);
}

#[test]
fn a_malformed_address_gets_the_kernels_error() {
    let code = "
    four = sockaddr('127.0.0.1', PORT) + bytes(12)
    six = struct.pack('=H', 10) + struct.pack('>HI16sI', PORT, 0, socket.inet_pton(10, '::1'), 0)
    def call(function, host, kind, address):
        with new(host, kind) as s: print(function(s.fileno(), address, len(address)) and ctypes.get_errno())
    for kind in TCP, UDP:
        for address in b'', four[:3], b'\x2f' + four[1:8], b'\x2f' + four[1:], six[:20]:
            for host in '', '::':
                for function in libc.connect, libc.bind: call(function, host, kind, address)
        call(libc.connect, '', kind, six)
    for address in four, four[:16]: call(libc.connect, '::', TCP, address)";
    let lab = Lab::new();
    lab.same(REMAP, code, &lab.host(code).ok().out);
}
