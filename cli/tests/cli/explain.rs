//! `--explain`.

use std::net::TcpListener;

use crate::world::{World, python};

/// Checks that `code` is refused, that `remedy` is suggested, and that with it `code` works.
#[track_caller]
fn is_cured_by(world: &World, code: &str, remedy: &str) {
    let (code, flags) =
        (format!("attempt(lambda: {code})"), ["--explain", "--dns-server", "127.0.0.1:9"]);
    let ran = world.py(&flags, &code);
    assert!(ran.ok().says(&format!("allowed by: {remedy}\n")).out.starts_with('E'), "{ran}");
    world.py(&flags.into_iter().chain(remedy.split(' ')).collect::<Vec<_>>(), &code).prints("ok");
}

#[test]
fn the_flag_for_a_file_allows_it() {
    let world = World::new();
    let (file, outside) = (world.write("../outside/file", ""), &world.outside);
    std::os::unix::fs::symlink(&file, world.path("link")).unwrap();
    is_cured_by(&world, "open('link')", &format!("-r {file}"));
    is_cured_by(&world, "os.listdir('../outside')", &format!("-r {outside}"));
    is_cured_by(&world, "open('link', 'a')", &format!("-w {file}"));
    is_cured_by(&world, "os.chmod('link', 0o600)", &format!("-w {file}"));
    is_cured_by(&world, "open('../outside/new', 'w')", &format!("-w {outside}"));
    is_cured_by(&world, "os.remove('../outside/new')", &format!("-w {outside}"));
    is_cured_by(&world, "open('/proc/self/status')", "-r /proc/self");
    is_cured_by(&world, "open('/proc/cpuinfo')", "-r /proc/cpuinfo");
}

#[test]
fn the_flag_for_a_call_a_signal_or_an_address_allows_it() {
    let (world, server) = (World::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = server.local_addr().unwrap();
    let connect = format!("socket.socket().connect(('127.0.0.1', {}))", address.port());
    is_cured_by(&world, &connect, &format!("--net-allow-host {address}"));
    is_cured_by(&world, "syscall(310, 0, 0, 0, 0, 0, 0)", "--allow-syscall process_vm_readv");
    is_cured_by(&world, &format!("os.kill({}, 0)", std::process::id()), "--no-isolate-signals");
}

#[test]
fn the_interpreter_of_a_script_is_named() {
    let world = World::new();
    let interpreter = format!("{}/sh", world.outside);
    world.write("script", format!("#! {interpreter} -e\necho ran"));
    world.host(&["sh", "-c", "cp /bin/sh ../outside/sh && chmod +x script"]).ok();
    world.sh(&["--explain", "-r", "."], "./script").exits(126).says(&format!("-r {interpreter}\n"));
    world.sh(&["-r", ".", "-r", &interpreter], "./script").prints("ran");
}

#[test]
fn a_refusal_that_was_asked_for_names_its_cause() {
    let world = World::new();
    world.write("key", "");
    let flags = ["--explain", "-r", ".", "--deny", "key", "-P", "1", "--rule", "uname:errno=EIO"];
    let (ran, report) = world.reported(
        &flags,
        &python("for action in lambda: open('key'), os.fork, os.uname: attempt(action)"),
    );
    ran.prints("EACCES EAGAIN EIO")
        .says("dropping the --deny")
        .says("--max-processes")
        .says("`rules` handler");
    assert_eq!(report["hints"].as_array().unwrap().len(), 3, "{ran}");
}

#[test]
fn what_no_flag_would_cure_is_not_listed() {
    let world = World::new();
    world.write("from/file", "");
    world.write("to/other", "");
    let script = "read line < missing; mv from/file to; cat to/file";
    let ran = world.sh(&["--explain", "-r", "/proc", "-w", "from", "-w", "to"], script);
    ran.ok().says("nothing was denied");
}

#[test]
fn a_hint_is_safe_to_print_and_to_paste() {
    let world = World::new();
    world.write("it's $(x)", "");
    world.write("\x1b[2J", "");
    let ran = world
        .py(&["--explain"], r#"for name in "it's $(x)", '\x1b[2J': attempt(lambda: open(name))"#);
    ran.prints("EACCES EACCES").says(&format!(r"-r '{}/it'\''s $(x)'", world.work));
    assert!(!ran.err.contains('\x1b'), "{ran}");
}
