//! Named sandboxes.

use std::os::unix::fs::PermissionsExt;

use crate::world::{Background, World, binary, eventually, python};

fn named(world: &World, flags: &[&str], command: &[impl AsRef<str>]) -> Background {
    let run =
        world.start(&world.confined(&[&["--name", "box", "-w", "."], flags].concat(), command));
    assert!(eventually(|| world.cli(&["inspect", "box"]).code == Some(0)));
    run
}

fn inspect(world: &World) -> serde_json::Value {
    serde_json::from_str(&world.cli(&["inspect", "box", "--json"]).ok().out).unwrap()
}

#[test]
fn a_name_is_held_listed_and_given_back() {
    let world = World::new();
    let code = "s = socket.create_server(('127.0.0.1', 80)); print('\\x1b', flush=True); input()";
    let mut run = named(&world, &["-m", "1G", "--port-remap"], &python(code));
    run.line();
    let status = inspect(&world);
    assert_eq!(
        (&status["policy"]["max_memory"], &status["ports"][0]["port"], &status["processes"]),
        (&"1G".into(), &80.into(), &1.into())
    );
    assert!(
        status["memory_bytes"].as_u64().unwrap() > 1 << 20
            && world.cli(&["ps"]).ok().out.contains("box")
    );
    assert_eq!(
        std::fs::metadata(format!("{}/sbx/box.sock", world.home)).unwrap().permissions().mode()
            & 0o777,
        0o600
    );
    world.sh(&["--name", "box"], "echo ran").refused("in use");
    world.cli(&["kill", "box"]).ok();
    world.sh(&["--name", "box"], "echo ran").prints("ran");
    assert_eq!(run.child.wait().unwrap().code(), Some(137));
    world.cli(&["pause", "box"]).refused("none of that name");
    world.sh(&["--name", "../x"], "echo ran").refused("../x");
}

#[test]
fn what_a_killed_supervisor_leaves_is_cleaned_up() {
    let world = World::new();
    drop(named(&world, &[], &["cat"]));
    drop(named(&world, &[], &["cat"]));
    world.cli(&["ps", "--json"]).prints("[]");
    assert_eq!(std::fs::read_dir(format!("{}/sbx", world.home)).unwrap().count(), 0);
}

#[test]
fn a_pause_holds_against_a_timer_that_continues() {
    let world = World::new();
    let source = "#include <fcntl.h>\n#include <signal.h>\n#include <time.h>\n#include <unistd.h>\n\
        int main() { timer_t t; fork(); int fd = open(\"ticks\", O_CREAT | O_WRONLY | O_APPEND, 0600);\
        timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_signo = SIGCONT}, &t);\
        timer_settime(t, 0, &(struct itimerspec){{0, 2000000}, {0, 2000000}}, 0);\
        for (int i = 0; i < 60000; i++) write(fd, \".\", 1), usleep(1000); }";
    let _run = named(&world, &[], &[world.compile("ticker", source)]);
    let ticks = || std::fs::metadata(world.path("ticks")).map_or(0, |file| file.len());
    assert!(eventually(|| ticks() > 9));
    world.cli(&["pause", "box"]).ok();
    assert_eq!(inspect(&world)["paused"], true);
    let held = ticks();
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert!(ticks() <= held + 2);
    world.cli(&["resume", "box"]).ok();
    assert!(eventually(|| ticks() > held + 20));
}

#[test]
fn exec_has_the_same_policy_and_ports_and_can_signal_the_rest() {
    let world = World::new();
    world.write("../outside/secret", "s");
    let server = "s = socket.create_server(('127.0.0.1', 80)); print(os.getpid(), flush=True); s.accept()[0].send(b'hi'); input()";
    let mut run = named(&world, &["--port-remap"], &python(server));
    let pid = run.line();
    let exec = |code: &str| {
        world.cli(
            &[
                &["exec", "box", "--env", "A=b", "--"][..],
                &python(code).each_ref().map(String::as_str),
            ]
            .concat(),
        )
    };
    exec("print(socket.create_connection(('127.0.0.1', 80)).recv(2).decode(), os.environ['A']); attempt(lambda: open('../outside/secret'))")
        .prints("hi b EACCES");
    exec("sys.exit(7)").exits(7);
    world.cli(&["exec", "box", "--", "no-such-program"]).exits(127);
    exec(&format!("os.kill({pid}, signal.SIGTERM)"));
    assert_eq!(run.child.wait().unwrap().code(), Some(143));
}

#[test]
fn a_command_goes_with_its_client_and_a_kept_sandbox_outlasts_its_program() {
    let world = World::new();
    let _run = named(&world, &["--keep-open", "60"], &["true"]);
    let mut client =
        world.start(&[binary().to_str().unwrap(), "exec", "box", "-e", "echo up; sleep 60"]);
    assert_eq!(client.line(), "up");
    drop(client);
    assert!(eventually(|| inspect(&world)["processes"] == 0));
    world.cli(&["exec", "box", "-e", "echo again"]).prints("again");
    world.cli(&["kill", "box"]).ok();
}

#[test]
fn limits_and_network_rules_change_live() {
    let world = World::new();
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = server.local_addr().unwrap().port().to_string();
    let code = format!(
        "
        import mmap
        while input():
            attempt(lambda: socket.create_connection(('127.0.0.1', {port}))); attempt(lambda: mmap.mmap(-1, 256 << 20))
            attempt(lambda: os.waitpid(os.fork() or os._exit(0), 0))"
    );
    let mut run = named(&world, &["--dns-server", "127.0.0.1:1"], &python(&code));
    let mut round = |flags: &[&str]| {
        world.cli(&[&["update", "box"], flags].concat()).ok();
        run.say("go");
        [(); 3].map(|()| run.line()).join(" ")
    };
    assert_eq!(round(&["-c", "90"]), "EACCES ok ok");
    assert_eq!(round(&["--net-connect", &port, "-m", "128M", "-P", "1"]), "ok ENOMEM EAGAIN");
    assert_eq!(round(&["--net-deny", "127.0.0.0/8", "-m", "1G", "-P", "2"]), "EACCES ok ok");
    assert_eq!(round(&["--net-reset", "--net-allow-host", "localhost"]), "ok ok ok");
    world.cli(&["update", "box", "-m", "lots"]).refused("lots");
    world.cli(&["update", "box"]).refused("nothing to update");
}

#[test]
fn a_memory_limit_can_be_set_later_in_the_mode_used() {
    let world = World::new();
    let code = "held = b'x' * (100 << 20); print('holding', flush=True); print(input(), flush=True); input()";
    let mut run = named(&world, &["--memory-mode", "used"], &python(code));
    assert_eq!(run.line(), "holding");
    world.cli(&["update", "box", "-m", "1G"]).ok();
    run.say("alive");
    assert_eq!(run.line(), "alive");
    world.cli(&["update", "box", "-m", "48M"]);
    assert_eq!(run.code(), Some(137));
}

#[test]
fn no_guest_can_drive_a_sandbox_whatever_it_is_granted() {
    let world = World::new();
    let _run = named(&world, &[], &["cat"]);
    let command = [binary().to_str().unwrap().to_owned(), "pause".into(), "box".into()];
    let everything = [
        "-w",
        "/",
        "--no-isolate-ipc",
        "--no-isolate-signals",
        "--allow-syscall",
        "ptrace,process_vm_readv",
    ];
    world.run(&everything, &command).refused("inside a sandbox");
    let guess = format!(
        "s = socket.socket(socket.AF_UNIX); s.connect('{}/sbx/box.sock'); s.recv(99); s.send(b'0' * 32); print(s.recv(99))",
        world.home
    );
    world.py(&everything, &guess).prints("b''");
    assert_eq!(inspect(&world)["paused"], false);
    world.host(&command).ok();
}

#[test]
fn a_guest_cannot_pose_as_a_supervisor() {
    let world = World::new();
    world.cli(&["ps"]).ok();
    let code = format!(
        "
        s = socket.socket(socket.AF_UNIX); s.bind('{0}/sbx/box.sock'); s.listen(); fd = os.memfd_create('0' * 32)
        libc.prctl(15, b'sbx@%011x' % os.stat('{0}/sbx/box.sock').st_ino); print('up', flush=True)
        client = s.accept()[0]; client.send(b'{{\"version\":1,\"secret_fd\":%d}}\\n' % fd); print(len(socket.recv_fds(client, 99, 3)[1]))",
        world.home
    );
    let mut impostor = world.start(&world.confined(&["-w", &world.home], &python(&code)));
    assert_eq!(impostor.line(), "up");
    world.cli(&["exec", "box", "--", "true"]).refused("not its supervisor");
    assert_eq!(impostor.line(), "0");
}

#[test]
fn inside_a_sandbox_only_the_kernels_rules_can_be_added() {
    let world = World::new();
    world.write("file", "text");
    let inner = |flags: &[&str]| world.confined(flags, &["sh", "-c", "echo ran; cat file"]);
    let program = binary();
    let outer = ["-r", ".", "-r", program.to_str().unwrap()];
    world.run(&outer, &inner(&[])).refused("no seccomp listener");
    let degraded = world.run(&outer, &inner(&["--best-effort"]));
    assert!(degraded.out == "ran\n" && degraded.err.contains("not enforced"), "{degraded}");
    world.run(&outer, &inner(&["--best-effort", "-r", "."])).prints("ran text");
}
