//! Connecting under host rules, Redis in a private port space, and bulk transfer through a published port.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::rig::{Rig, medians, output, show};

/// A server that is killed on drop.
struct Server(Child);

impl Server {
    /// Starts it, and waits for the first line that has `ready` in it.
    fn start(command: &mut Command, ready: &str) -> (Self, String) {
        let mut server = Self(command.stdout(Stdio::piped()).spawn().unwrap());
        let lines = BufReader::new(server.0.stdout.as_mut().unwrap()).lines();
        let line = lines.map(Result::unwrap).find(|line| line.contains(ready)).unwrap();
        (server, line)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = nix::sys::signal::kill(
            nix::unistd::Pid::from_raw(self.0.id() as i32),
            nix::sys::signal::SIGTERM,
        );
        let _ = self.0.wait();
    }
}

fn free_port() -> String {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string()
}

pub(crate) fn connect(rig: &Rig) {
    let program = rig.compile("network", include_str!("network.c"));
    // Nobody accepts, so that waking a server is no part of the time.
    let time = |command: &mut Command| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        nix::sys::socket::listen(&listener, nix::sys::socket::Backlog::MAXCONN).unwrap();
        let port = listener.local_addr().unwrap().port().to_string();
        output(command.args(["connect", &port, "2000"])).trim().parse::<f64>().unwrap() / 1e3
    };
    let confined =
        || time(rig.supervise().args(["-r", &program, "--net-allow-host", "127.0.0.1", &program]));
    let [native, confined] = medians(21, [&|| time(&mut Command::new(&program)), &confined]);
    show("unconfined", format!("{native:.1} µs"));
    show(
        "under host rules",
        format!("{confined:.1} µs, {:.1} µs more (target 25)", confined - native),
    );
}

pub(crate) fn publish(rig: &Rig) {
    let program = rig.compile("network", include_str!("network.c"));
    let (_native, direct) = Server::start(Command::new(&program).arg("sink"), "");
    let published = free_port();
    let flags = ["-r", &program, "--publish", &format!("{published}:80"), &program, "sink", "80"];
    let _confined = Server::start(rig.supervise().args(flags), "");
    let block = vec![0; 1 << 20];
    let rate = |port: &str| {
        let (began, mut stream) =
            (Instant::now(), TcpStream::connect(format!("127.0.0.1:{port}")).unwrap());
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        (0..1024).for_each(|_| stream.write_all(&block).unwrap());
        stream.shutdown(Shutdown::Write).unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
        1.0 / began.elapsed().as_secs_f64()
    };
    let [direct, forwarded] = medians(9, [&|| rate(&direct), &|| rate(&published)]);
    show("direct", format!("{direct:.2} GiB/s"));
    show(
        "through --publish",
        format!("{forwarded:.2} GiB/s, {:.0}% (target 70%)", forwarded / direct * 100.0),
    );
}

pub(crate) fn redis(rig: &Rig) {
    if Command::new("redis-benchmark").arg("--version").output().is_err() {
        return show("Redis", "needs redis-server and redis-benchmark");
    }
    let start = |command: &mut Command| {
        let port = free_port();
        command.current_dir(rig.folder()).args([
            "--bind",
            "127.0.0.1",
            "--port",
            &port,
            "--save",
            "",
        ]);
        (Server::start(command, "Ready to accept").0, port)
    };
    let (_native, native) = start(&mut Command::new("redis-server"));
    let (_confined, confined) =
        start(rig.supervise().args(["--port-remap", "-r", "/proc", "redis-server"]));
    let rate = |port: &str| {
        let csv = output(Command::new("redis-benchmark").args([
            "-h",
            "127.0.0.1",
            "-p",
            port,
            "-n",
            "5000",
            "-t",
            "get",
            "--csv",
        ]));
        csv.lines().last().unwrap().split('"').nth(3).unwrap().parse::<f64>().unwrap()
    };
    let [native, confined] = medians(301, [&|| rate(&native), &|| rate(&confined)]);
    show("unconfined", format!("{native:.0} requests/s"));
    show(
        "under --port-remap",
        format!("{confined:.0} requests/s, {:.1}% (target 98%)", confined / native * 100.0),
    );
}
