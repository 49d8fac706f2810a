//! `--report` and `check`.

use serde_json::{Value, json};

use crate::world::{World, python};

fn ending(report: &Value) -> Value {
    json!([report["outcome"], report["exit_code"], report["signal"]])
}

#[test]
fn an_exit_is_reported() {
    let (ran, report) = World::new().reported(&[], &["/bin/sh", "-c", "sleep 0.1; exit 3"]);
    assert_eq!(ran.exits(3).err, "");
    assert_eq!(ending(&report), json!(["exited", 3, null]));
    assert_eq!(
        json!([report["version"], report["denials"], report["not_enforced"]]),
        json!([1, [], []])
    );
    assert!(report["wall_seconds"].as_f64().unwrap() >= 0.1, "{report}");
    assert!(
        report["cpu_seconds"].is_f64() && report["peak_memory_bytes"].as_u64() > Some(0),
        "{report}"
    );
}

#[test]
fn a_signal_is_told_from_an_exit_with_the_same_status() {
    let world = World::new();
    for (script, expected) in
        [("kill -9 $$", json!(["signaled", null, 9])), ("exit 137", json!(["exited", 137, null]))]
    {
        let (ran, report) = world.reported(&[], &["/bin/sh", "-c", script]);
        ran.exits(137);
        assert_eq!(ending(&report), expected);
    }
}

#[test]
fn denials_are_counted_by_kind() {
    let code = "for action in os.fork, os.fork, lambda: syscall(9, 0, 1 << 30, 3, 0x22, -1, 0): attempt(action)";
    let (ran, report) = World::new().reported(&["-m", "64M", "-P", "1"], &python(code));
    ran.prints("EAGAIN EAGAIN ENOMEM");
    let brief = |d: &Value| json!([d["handler"], d["syscall"], d["errno"], d["count"]]);
    assert_eq!(
        report["denials"].as_array().unwrap().iter().map(brief).collect::<Value>(),
        json!([["clone", "clone", "EAGAIN", 2], ["memory", "mmap", "ENOMEM", 1]])
    );
}

#[test]
fn the_guest_cannot_redirect_the_report() {
    let world = World::new();
    let victim = world.write("../outside/victim", "intact");
    let script = format!("rm -f report; ln -s {victim} report; echo linked");
    assert_eq!(world.sh(&["-w", ".", "--report", "report"], &script).out, "linked\n");
    assert_eq!(world.read("../outside/victim"), "intact");
}

#[test]
fn check_describes_the_host() {
    let world = World::new();
    let facts: Value = serde_json::from_str(&world.cli(&["check", "--json"]).ok().out).unwrap();
    assert_eq!(facts["landlock_abi"], sbx::Host::probe().landlock_abi());
    assert_eq!(
        json!([facts["ptrace"], facts["seccomp_listener"], facts["not_enforced"]]),
        json!([true, true, []])
    );
    assert!(world.cli(&["check"]).ok().out.contains("enforces the whole default policy"));
}

#[test]
fn inside_a_sandbox_only_best_effort_runs_and_it_says_what_is_missing() {
    let (world, binary) = (World::new(), crate::world::binary());
    let outer = ["-r", binary.to_str().unwrap(), "-r", "/proc"];
    let nested = |flags| world.run(&outer, &world.confined(flags, &["/bin/sh", "-c", "echo ran"]));
    nested(&[]).refused("--best-effort");
    nested(&["--best-effort"]).prints("ran").says("not enforced: clone");
}
