//! Bad input is named, and nothing runs.

use crate::world::World;

#[test]
fn a_bad_flag_or_value_is_named() {
    let world = World::new();
    let cases = [
        ("--max-memroy", "1G", "--max-memroy"),
        ("-m", "12Q", "12Q"),
        ("-m", "99999999999999999999G", "99999999999999999999G"),
        ("-m", "", "memory"),
        ("-m", "1", "memory"),
        ("-P", "0", "processes"),
        ("-P", "many", "many"),
        ("--max-threads", "1.5", "1.5"),
        ("-c", "0", "cpu"),
        ("-t", "soon", "soon"),
        ("-t", "nan", "nan"),
        ("-r", "no/such", "no/such"),
        ("-w", "no/such", "no/such"),
        ("--cwd", "no/such", "no/such"),
        ("--report", "no/such/report", "no/such/report"),
        ("--net-connect", "65536", "65536"),
        ("--net-bind", "90-80", "90-80"),
        ("--syscalls", "lax", "lax"),
        ("--on-violation", "shrug", "shrug"),
        ("--deny-syscall", "opne", "opne"),
        ("--allow-syscall", "clone3", "clone3"),
        ("--env", "NOVALUE", "NOVALUE"),
        ("--keep-fd", "987", "987"),
        ("-p", "absent", "absent"),
    ];
    for (flag, value, named) in cases {
        world.sh(&[flag, value], "echo ran").refused(named);
    }
}

#[test]
fn a_missing_command_is_a_usage_error() {
    let world = World::new();
    world.cli(&["run"]).refused("COMMAND");
    world.cli(&["rnu"]).refused("rnu");
    assert!(world.cli(&["run", "--help"]).ok().out.contains("--max-memory"));
}

#[test]
fn a_program_that_cannot_start_gets_the_shell_s_status() {
    let world = World::new();
    world.run(&[], &["no-such-program"]).exits(127).says("no-such-program");
    world.run(&["-r", "."], &[world.write("text", "")]).exits(126).says("text");
    let program = [world.compile("program", "int main(void) { return 9; }")];
    world.run(&[], &program).exits(126).says("-r");
    world.run(&["-r", "."], &program).exits(9);
}

#[test]
fn a_message_does_not_pass_on_escape_sequences() {
    let ran = World::new().sh(&["-r", "evil\x1b[2J"], "echo ran");
    ran.refused("evil");
    assert!(!ran.err.contains('\x1b'), "{ran}");
}

#[test]
fn each_input_is_taken_up_to_its_limit_and_refused_beyond_it() {
    fn list(key: &str, item: &str, count: usize) -> String {
        format!("{key} = [{}]", format!("'{item}',").repeat(count))
    }
    type Profile = fn(usize) -> String;
    let cases: [(usize, &str, Profile); 8] = [
        (1 << 20, "larger than 1 MiB", |n| "#".repeat(n)),
        (1 << 16, "deny_syscalls: it has 65537 entries", |n| list("deny_syscalls", "sync", n)),
        (4095, "longer than 4095 bytes", |n| format!("fs_readable = '{:/<n$}'", "/usr")),
        (4095, "longer than 4095 bytes", |n| format!("fs_denied = '{:?<n$}'", "/no/")),
        (127, "more than 127 folders deep", |n| format!("fs_denied = '{}'", "/no".repeat(n))),
        (4096, "more than 4096 patterns", |n| list("fs_denied", "/no", n)),
        (1 << 16, "net_bind: it has 65537 entries", |n| list("net_bind", "0-65535", n)),
        (1024, "more than 1024 rules", |n| list("handlers.rules.rules", "sync:kill", n)),
    ];
    let world = World::new();
    for (limit, cause, profile) in cases {
        let run = |size| world.sh(&["-p", &world.write("p.toml", profile(size))], "echo ran");
        run(limit).prints("ran");
        run(limit + 1).refused(cause);
    }
}
