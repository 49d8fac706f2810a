//! Allowed socket calls behave as the kernel's do, and socket files follow the grants.

use std::os::unix::net::{UnixDatagram, UnixListener};

use crate::lab::Lab;

const LOCAL: &str = "--net-allow-host 127.0.0.1 --net-bind 0";

/// `hang(s)` connects to a listener whose queue is full, with no retry by Python.
const FULL: &str = "
    full = bound('127.0.0.1', 0); full.listen(0)
    first = socket.create_connection(full.getsockname()); select.select([full], [], [])
    def hang(s): attempt(lambda: syscall(42, s.fileno(), sockaddr(*full.getsockname()), 16))
    def limit(s, option, seconds): s.setsockopt(socket.SOL_SOCKET, option, struct.pack('2q', *divmod(int(seconds * 1e6), 10**6)))
    def tick(restarts):
        signal.signal(signal.SIGALRM, lambda *_: 0); signal.siginterrupt(signal.SIGALRM, not restarts)
        signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)";

#[test]
fn connect_keeps_its_errnos() {
    let code = "
    closed = new(); closed.bind(('127.0.0.1', 0))
    s = new()
    for to in closed.getsockname(), ('127.0.0.1', PORT), ('127.0.0.1', PORT): attempt(lambda: s.connect(to))
    print(os.get_blocking(s.fileno()))
    for to in closed.getsockname(), ('127.0.0.1', PORT):
        s = new(); s.setblocking(False); attempt(lambda: s.connect(to)); select.select([], [s], [])
        print(errno.errorcode.get(s.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)))
    good, s = sockaddr('127.0.0.1', PORT), new()
    for fd, address, length in (999, good, 16), (os.pipe()[0], good, 16), (s.fileno(), 8, 16), (s.fileno(), good, 7), (s.fileno(), good, 999):
        attempt(lambda: syscall(42, fd, address, length))";
    let wanted = "ECONNREFUSED ok EISCONN True EINPROGRESS ECONNREFUSED EINPROGRESS None
        EBADF ENOTSOCK EFAULT EINVAL EINVAL";
    Lab::new().same(LOCAL, code, wanted);
}

#[test]
fn a_blocked_connect_times_out_or_is_interrupted() {
    let code = "
    s = new(); limit(s, socket.SO_SNDTIMEO, 0.05); hang(s); hang(s)
    s = new(); s.setblocking(False); hang(s); hang(s)
    tick(False); hang(new())
    tick(True); s = new(); limit(s, socket.SO_SNDTIMEO, 20); hang(s)
    signal.alarm(0)";
    let wanted = "EINPROGRESS EALREADY EINPROGRESS EALREADY EINTR EINTR";
    Lab::new().same(LOCAL, &format!("{FULL}{code}"), wanted);
}

#[test]
fn a_blocked_connect_restarts_and_delays_no_other() {
    let code = "
    def relieve(): time.sleep(0.2); reach('127.0.0.1', PORT); full.accept()
    spawn(relieve); tick(True); hang(new()); signal.alarm(0)";
    let (lab, code) = (Lab::new(), format!("{FULL}{code}"));
    lab.py(LOCAL, &code).prints("ok ok");
    lab.host(&code).prints("ok ok");
}

#[test]
fn a_large_message_arrives_whole_and_a_broken_stream_signals() {
    let code = "
    data, (near, far) = os.urandom(3 << 20), socket.socketpair()
    if os.fork() == 0:
        near.close(); os._exit(far.makefile('rb').read(len(data)) != data)
    far.close(); print(near.sendmsg([data[:5], data[5:]]) == len(data), os.wait()[1])
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE]); signal.signal(signal.SIGPIPE, lambda *_: 0)
    for flags in socket.MSG_NOSIGNAL, 0:
        attempt(lambda: near.sendmsg([b'x'], [], flags)); print(signal.SIGPIPE in signal.sigpending())";
    Lab::new().same("", code, "True 0 EPIPE False EPIPE True");
}

#[test]
fn descriptors_pass_and_interfaces_are_listed_with_no_network() {
    let code = "
    for kind in TCP, UDP, socket.SOCK_SEQPACKET:
        (near, far), (outlet, inlet) = socket.socketpair(type=kind), os.pipe()
        socket.send_fds(near, [b'x'], [inlet]); os.close(inlet)
        copy, = socket.recv_fds(far, 1, 1)[1]
        os.write(copy, b'through'); os.close(copy); print(open(outlet).read())
        attempt(lambda: socket.send_fds(near, [b'x'], [999]))
    print((1, 'lo') in socket.if_nameindex())";
    Lab::new().same("", code, &("through EBADF ".repeat(3) + "True"));
}

#[test]
fn a_socket_file_needs_a_writable_grant() {
    let lab = Lab::new();
    let outside = &lab.world.outside;
    let _stream = UnixListener::bind(format!("{outside}/stream")).unwrap();
    let _packets = UnixDatagram::bind(format!("{outside}/packets")).unwrap();
    std::os::unix::fs::symlink(format!("{outside}/stream"), lab.world.path("link")).unwrap();
    let code = "
    unix = lambda kind=TCP: socket.socket(socket.AF_UNIX, kind)
    for path in '../outside/stream', 'link', 'missing': attempt(lambda: unix().connect(path))
    attempt(lambda: unix(UDP).sendto(b'x', '../outside/packets'))
    attempt(lambda: unix(UDP).sendmsg([b'x'], [], 0, '../outside/packets'))";
    let (refused, allowed) = ("EACCES EACCES ENOENT EACCES EACCES", "ok ok ENOENT ok ok");
    lab.contrast("-w . -r ../outside --net-allow-host *", code, refused, allowed);
    lab.py("-w . -w ../outside", code).prints(allowed);
    lab.py("-w . -w ../outside --deny ../outside/stream", code)
        .prints("EACCES EACCES ENOENT ok ok");
}

#[test]
fn a_guest_serves_on_its_own_socket_file() {
    let code = "
    server, client = socket.socket(socket.AF_UNIX), socket.socket(socket.AF_UNIX)
    server.bind('own'); server.listen(); client.connect('own')
    server.accept()[0].send(b'hi'); echoed(client); print(client.getpeername()); os.unlink('own')";
    Lab::new().same("-w .", code, "own");
}
