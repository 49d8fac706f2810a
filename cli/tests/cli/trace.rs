//! `--trace` and `[handlers.trace]`.

use serde_json::{Value, json};

use crate::world::{World, eventually};

pub(crate) fn records(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn each_call_has_its_arguments_its_answer_and_who_gave_it() {
    let world = World::new();
    world.write("t", "an earlier trace\n");
    let flags = [
        "-w",
        ".",
        "--trace",
        "t",
        "--trace-syscalls",
        "@mkdir",
        "--rule",
        "mkdir:errno=EIO:when=2",
    ];
    let ran = world.py(
        &flags,
        "print(os.getpid()); os.mkdir('a', 0o700); attempt(lambda: os.mkdir('b')); exit(3)",
    );
    let pid: u32 = ran.exits(3).out.lines().next().unwrap().parse().unwrap();
    let [start, passed, failed, end] = &records(&world.read("t"))[..] else {
        panic!("{}", world.read("t"))
    };
    let fields = |record: &Value, names: &[&str]| {
        Value::from_iter(names.iter().map(|name| record[name].clone()))
    };
    assert_eq!(fields(start, &["event", "pid"]), json!(["start", pid]));
    assert_eq!(start["command"][0], "/usr/bin/python3");
    assert_eq!(
        fields(passed, &["syscall", "pid", "args", "answer", "handler"]),
        json!(["mkdir", pid, {"path": "a", "mode": 0o700}, "pass", null])
    );
    assert_eq!(fields(failed, &["answer", "errno", "handler"]), json!(["errno", "EIO", "rules"]));
    assert!(failed["micros"].is_u64());
    assert_eq!(fields(end, &["event", "exit_code"]), json!(["end", 3]));
    assert_eq!(end["summary"].as_array().unwrap().len(), 2);
}

#[test]
fn a_guests_text_stays_data() {
    let world = World::new();
    let code = r#"attempt(lambda: os.mkdir(b'"}\n{"event": "end"}\x1b[2J\xc2\x9b\xff'))"#;
    world.py(&["--trace", "t", "--trace-syscalls", "mkdir"], code).prints("EACCES");
    let text = world.read("t");
    assert!(!text.contains(['\x1b', '\u{9b}']));
    let [_, call, _] = &records(&text)[..] else { panic!("{text}") };
    assert_eq!(call["args"]["path"], "\"}\n{\"event\": \"end\"}\x1b[2J\u{9b}\u{fffd}");
    assert!(call["args"]["path_hex"].as_str().unwrap().ends_with("c29bff"));
}

#[test]
fn tracing_every_call_changes_nothing_for_the_guest() {
    let world = World::new();
    let script = "trap 'echo caught' USR1; kill -USR1 $$; echo hi | tr a-z A-Z";
    let ran = world.sh(&["--trace", "t", "--trace-summary"], script);
    ran.prints("caught HI").says("decided by").says("\nexecve ");
    let argv = json!(["tr", "a-z", "A-Z"]);
    assert!(records(&world.read("t")).iter().any(|record| record["args"]["argv"] == argv));
}

#[test]
fn the_log_can_be_followed_and_records_a_kill() {
    let world = World::new();
    let flags = ["--trace", "t", "--trace-syscalls", "chdir,uname", "--rule", "uname:kill"];
    let mut running =
        world.start(&world.confined(&flags, &["sh", "-c", "cd /usr; echo in; read go; uname"]));
    assert_eq!(running.line(), "in");
    assert!(eventually(|| world.read("t").contains("\"path\":\"/usr\"")));
    running.say("go");
    assert_eq!(running.code(), Some(159));
    let [.., killed, end] = &records(&world.read("t"))[..] else { panic!() };
    assert_eq!(killed["answer"], "kill");
    assert!(end["message"].as_str().unwrap().contains("forbids uname"));
}

#[test]
fn a_log_that_cannot_be_kept_stops_the_run() {
    let world = World::new();
    world.sh(&["--trace", "missing/t"], "echo ran").refused("missing/t");
    world.sh(&["--trace-syscalls", "openat"], "echo ran").refused("--trace");
    world.sh(&["--trace", "/dev/full"], "sleep 20").exits(125).says("cannot write the trace");
    let profile = world.write("p.toml", "[handlers.trace]\nfile = 't'\nmax_bytes = 2000");
    world.sh(&["-p", &profile], "sleep 20").exits(125).says("max_bytes");
}

#[test]
fn results_are_the_kernels_and_an_interrupted_call_says_so() {
    let world = World::new();
    let calls = "@mkdir,pwrite64,rt_sigsuspend";
    let code = "
        os.mkdir('a'); attempt(lambda: os.mkdir('a')); attempt(lambda: os.mkdir('../outside/new'))
        os.pwrite(os.open('f', os.O_WRONLY | os.O_CREAT), b'12345', 0)
        signal.signal(10, lambda *_: None); signal.pthread_sigmask(signal.SIG_BLOCK, [10]); signal.raise_signal(10)
        print(libc.sigsuspend(bytes(128)))";
    let flags = ["-w", ".", "--trace", "t", "--trace-results", "--trace-syscalls", calls];
    world.py(&flags, code).prints("EEXIST EACCES -1");
    let calls = records(&world.read("t")).into_iter().filter(|record| record["event"] == "call");
    let seen = calls.map(|call| json!([call["answer"], call["result"], call["error"]]));
    assert_eq!(
        Value::from_iter(seen),
        json!([
            ["pass", 0, null],
            ["pass", null, "EEXIST"],
            ["pass", null, "EACCES"],
            ["pass", 5, null],
            ["interrupted", null, null]
        ])
    );
}
