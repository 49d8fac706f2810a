//! `sbx-supervise agent`, with a small C program in the place of an OCI runtime.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::trace::records;
use crate::world::{Background, Ran, World, binary, eventually, python};

/// A world with the runtime in it, and an agent that listens on `socket` and logs to `log`.
fn serving(flags: &[&str]) -> (World, Background) {
    let world = World::new();
    world.compile("runtime", include_str!("runtime.c"));
    let agent = start(&world, flags);
    (world, agent)
}

fn start(world: &World, flags: &[&str]) -> Background {
    let (binary, script) = (binary(), r#"exec "$0" agent --listen socket "$@" 2> log"#);
    let mut agent = world.start(&[&["sh", "-c", script, binary.to_str().unwrap()], flags].concat());
    assert_eq!(agent.line(), "{", "{}", world.read("log"));
    agent
}

fn container(world: &World, script: &str) -> Ran {
    world.host(&["./runtime", "socket", script])
}

#[track_caller]
fn logs(world: &World, text: &str) {
    assert!(eventually(|| world.read("log").contains(text)), "{}", world.read("log"));
}

fn section(world: &World, flags: &[&str]) -> Ran {
    world.cli(&[&["agent", "--listen", "socket", "--print"], flags].concat())
}

#[test]
fn each_container_has_handlers_and_a_trace_of_its_own() {
    let (world, _agent) = serving(&[
        "--rule",
        "mkdir:errno=ENOSPC:when=2",
        "--trace",
        "t",
        "--trace-syscalls",
        "mkdir",
    ]);
    let mut first = world.start(&[
        "./runtime",
        "socket",
        "mkdir a1; echo waiting; read go; mkdir a2 a3 2>&-; exit 0",
    ]);
    assert_eq!(first.line(), "waiting");
    container(&world, "mkdir b1 b2 b3; echo b?").prints("b1 b3").says("No space left");
    first.say("go");
    assert_eq!(first.code(), Some(0));
    world.host(&["sh", "-c", "echo a?"]).prints("a1 a3");
    logs(&world, "container box: ended, with 1 calls refused");

    let trace = format!("t.{}", first.child.id());
    assert!(eventually(|| world.read(&trace).contains("\"end\"")));
    let paths: Value =
        records(&world.read(&trace)).iter().map(|record| record["args"]["path"].clone()).collect();
    assert_eq!(paths, json!([null, "a1", "a2", "a3", null]));
}

#[test]
fn a_kill_ends_the_container_and_not_the_agent() {
    let (world, _agent) = serving(&["--rule", "uname:kill"]);
    let ran = container(&world, "echo before; uname; echo after");
    assert_eq!((ran.code, ran.out.as_str()), (None, "before\n"));
    logs(&world, "forbids uname");
    container(&world, "mkdir made && echo made").prints("made");
}

#[test]
fn without_its_agent_a_container_fails_closed_and_a_new_agent_takes_the_socket() {
    let flags = ["--rule", "mkdir:delay=1ms"];
    let (world, agent) = serving(&flags);
    assert_eq!(world.path("socket").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    world.cli(&["agent", "--listen", "socket", "--rule", "mkdir:kill"]).refused("in use");
    let mut running =
        world.start(&["./runtime", "socket", "mkdir a; echo $?; read go; mkdir b 2>&-; echo $?"]);
    assert_eq!(running.line(), "0");
    drop(agent);
    running.say("go");
    assert_eq!(running.line(), "1");
    let _agent = start(&world, &flags);
    container(&world, "mkdir b").ok();
}

#[test]
fn a_bad_hand_over_is_named_and_harms_no_other() {
    let (world, _agent) = serving(&["--rule", "mkdir:errno=EIO"]);
    let code = r#"
    state = b'{"pid": %d, "fds": ["seccompFd"]}' % os.getpid()
    for text, fds in (b'junk', []), (state, []), (state, [0]):
        agent = socket.socket(socket.AF_UNIX); agent.connect('socket')
        socket.send_fds(agent, [text], fds); agent.recv(1)"#;
    world.host(&python(code)).ok();
    for cause in ["hand-over failed: expected", "no seccompFd", "no seccomp listener"] {
        logs(&world, cause);
    }
    container(&world, "mkdir a").exits(1).says("Input/output error");
}

#[test]
fn the_section_has_the_calls_and_closes_the_ways_round_them() {
    let world = World::new();
    let ran = section(&world, &["--rule", "@spawn,mkdir:errno=EIO"]);
    let section: Value = serde_json::from_str(&ran.ok().out).unwrap();
    assert_eq!(section["listenerPath"], format!("{}/socket", world.work));
    assert_eq!(
        section["syscalls"],
        json!([
            {"names": ["clone", "fork", "mkdir", "vfork"], "action": "SCMP_ACT_NOTIFY"},
            {"names": ["io_uring_setup", "clone3"], "action": "SCMP_ACT_ERRNO", "errnoRet": libc::ENOSYS},
        ])
    );
    assert!(!world.path("socket").exists());
}

#[test]
fn what_an_agent_cannot_enforce_is_refused_by_name() {
    let world = World::new();
    for (profile, cause) in [
        ("max_memory = '1G'", "the `memory` handler"),
        ("fs_readable = ['/usr']", "`fs_readable`"),
        ("[handlers.open-path]", "the `open-path` handler"),
        ("[handlers.rules]\nrules = ['mkdir,write:errno=EIO']", "`rules` handler wants `write`"),
        ("", "no handler wants any call"),
    ] {
        section(&world, &["-p", &world.write("p.toml", profile)]).refused(cause);
    }
    assert!(!section(&world, &["--trace", "t"]).ok().says("`write`").out.contains("\"write\""));
}
