//! `--external` and `[handlers.external]`.

use crate::world::{PYTHON, World, eventually, has_ended};

const GREETING: &str = r#"echo '{"syscalls": ["uname"]}'"#;
const TWO_CALLS: &str = "attempt(os.uname); attempt(os.uname)";

/// The command for a handler of `getppid` whose `body` has `calls` and `send`.
fn handler(world: &World, body: &str) -> String {
    let prelude = "import json, sys
def send(line): print(json.dumps(line), flush=True)
send({'syscalls': ['getppid']})
calls = map(json.loads, sys.stdin)";
    format!("{PYTHON} {}", world.write("handler.py", format!("{prelude}\n{body}")))
}

#[test]
fn the_example_refuses_what_it_says() {
    let world = World::new();
    let example = world.write("example.py", include_str!("../../../examples/external_handler.py"));
    world.write("file", "");
    let code = "for mode in 0o600, 0o666: attempt(lambda: os.chmod('file', mode))";
    world.contrast(
        &["-w", ".", "--external", &format!("{PYTHON} {example}")],
        code,
        "ok EACCES",
        "ok ok",
    );
}

#[test]
fn every_kind_of_answer_reaches_the_guest() {
    let world = World::new();
    let body = "answers = [{'return': 1}, {'errno': 'EIO'}, {'pass': True}, {'kill': True}]
for answer, call in zip(answers, calls): send({'id': call['id'], **answer})";
    let code = "print(syscall(110)); attempt(lambda: syscall(110)); print(syscall(110) > 1, flush=True); syscall(110); print('on')";
    let ran = world.py(&["--external", &handler(&world, body)], code);
    assert_eq!(ran.exits(159).says("`external` handler").out, "1\nEIO\nTrue\n");
}

#[test]
fn answers_may_come_in_any_order() {
    let world = World::new();
    let body = "for call in reversed([next(calls), next(calls)]): send({'id': call['id'], 'return': call['tid']})";
    let code = "
    def ask(): os.write(1, b'%r ' % (syscall(110) == threading.get_native_id()))
    threading.Thread(target=ask).start(); ask()";
    world.py(&["--external", &handler(&world, body)], code).prints("True True");
}

#[test]
fn a_crash_or_garbage_fails_closed_and_is_named() {
    let world = World::new();
    for (script, cause) in [("read a", "it has ended"), ("read a; echo nonsense; cat", "nonsense")]
    {
        let ran = world.py(&["--external", &format!("{GREETING}; {script}")], TWO_CALLS);
        ran.prints("EPERM EPERM").says("the `external` handler failed").says(cause);
    }
    world.py(&[], TWO_CALLS).prints("ok ok");
}

#[test]
fn silence_fails_closed_and_the_process_does_not_outlive_the_run() {
    let world = World::new();
    let script =
        world.write("silent.sh", format!("sleep 60 2>&- & echo $! > pid; {GREETING}; wait"));
    let profile =
        world.write("p.toml", format!("[handlers.external]\ncommand = 'sh {script}'\ntimeout = 2"));
    world.py(&["-p", &profile], "attempt(os.uname)").prints("EPERM").says("no answer within 2s");
    assert!(eventually(|| has_ended(world.read("pid").trim())));
}

#[test]
fn it_runs_outside_the_sandbox_with_no_signal_blocked() {
    let world = World::new();
    let body = "import signal
send({'id': next(calls)['id'], 'return': 100 + len(signal.pthread_sigmask(signal.SIG_BLOCK, []))})";
    let command = format!("exec {}", handler(&world, body));
    let code = "print(os.getppid()); attempt(lambda: open('handler.py'))";
    world.py(&["--external", &command], code).prints("100 EACCES");
}

#[test]
fn a_bad_start_stops_the_launch() {
    let world = World::new();
    world.sh(&["--external", "/nonexistent"], "echo ran").refused("it has ended");
    world.sh(&["--external", "echo hello"], "echo ran").refused("hello");
}
