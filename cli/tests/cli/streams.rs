//! Output that passes through the supervisor: its errors and its end.

use std::io::Read;
use std::process::Stdio;

use crate::world::{Ran, World, binary, eventually};

const LIMITED: [&str; 2] = ["--max-output", "100M"];

fn into(world: &World, argv: &[impl AsRef<str>], stdout: impl Into<Stdio>) -> Ran {
    world.command(argv).stdout(stdout).output().unwrap().into()
}

fn full_disk() -> std::fs::File {
    std::fs::File::options().write(true).open("/dev/full").unwrap()
}

#[test]
fn a_write_error_fails_the_run_and_is_not_blamed_on_the_program() {
    let world = World::new();
    let flags = [LIMITED, ["--report", "report"]].concat();
    for count in ["1", "1000000"] {
        let ran = into(&world, &world.confined(&flags, &["seq", count]), full_disk());
        ran.exits(125).says("cannot write the output: no space left");
        assert!(world.read("report").contains(r#""outcome": "failure""#));
    }
}

#[test]
fn a_reader_that_has_left_has_the_effect_that_it_has_unconfined() {
    let world = World::new();
    for (script, code) in [("echo lost", 141), ("true", 0), ("trap '' PIPE; echo lost; exit 7", 7)]
    {
        let (_, writer) = std::io::pipe().unwrap();
        into(&world, &world.confined(&LIMITED, &["sh", "-c", script]), writer).exits(code);
    }
}

#[test]
fn closing_the_output_ends_it_for_the_reader() {
    let world = World::new();
    let script = "echo question; exec >&-; read answer; exit $answer";
    let exec = [binary().to_str().unwrap(), "exec", "box", "-e", script].map(String::from);
    for limit in [&LIMITED[..], &[]] {
        // The timeout only keeps a failing test from hanging.
        let flags = [&["-t", "20"], limit].concat();
        let _named =
            world.start(&world.confined(&[&flags, &["--name", "box"][..]].concat(), &["cat"]));
        assert!(eventually(|| world.cli(&["inspect", "box"]).code == Some(0)));
        for argv in [&world.confined(&flags, &["sh", "-c", script])[..], &exec] {
            let mut guest = world.start(argv);
            assert_eq!([guest.line(), guest.line()], ["question", ""]);
            guest.say("7");
            assert_eq!(guest.code(), Some(7));
        }
    }
}

#[test]
fn a_write_error_fails_a_command_and_spares_its_sandbox() {
    let world = World::new();
    let _run = world.start(&world.confined(&[LIMITED, ["--name", "box"]].concat(), &["cat"]));
    assert!(eventually(|| world.cli(&["inspect", "box"]).code == Some(0)));
    let exec = [binary().to_str().unwrap(), "exec", "box", "-e", "echo lost"].map(String::from);
    into(&world, &exec, full_disk()).exits(125).says("no space left");
    world.host(&exec).prints("lost");
}

#[test]
fn a_kill_does_not_wait_for_a_stalled_reader_and_says_what_it_dropped() {
    let world = World::new();
    let flags = [LIMITED, ["--name", "box"], ["-w", "."]].concat();
    let argv = world.confined(&flags, &["sh", "-c", "head -c 100000 /dev/zero; : > written"]);
    let mut run =
        world.command(&argv).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    assert!(eventually(|| world.path("written").exists()));
    world.cli(&["kill", "box"]).ok();
    let mut said = String::new();
    run.stderr.take().unwrap().read_to_string(&mut said).unwrap();
    assert_eq!(run.wait().unwrap().code(), Some(137));
    assert!(said.contains("the end of the output was dropped"), "{said}");
}

#[test]
fn a_trace_that_cannot_be_finished_fails_the_run() {
    let world = World::new();
    let flags = ["--trace", "trace", "--trace-syscalls", "reboot"];
    world.run(&flags, &["true"]).ok();
    // The file may grow by a little more than the first record, so only the last write fails.
    let room = world.read("trace").lines().next().unwrap().len() + 30;
    let code = format!(
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room})); \
         os.execv(sys.argv[1], sys.argv[1:])"
    );
    let argv = [&crate::world::python(&code)[..], &world.confined(&flags, &["true"])].concat();
    world.host(&argv).exits(125).says("cannot write the trace");
}

#[test]
fn a_report_whose_folder_was_moved_is_not_lost_in_silence() {
    let world = World::new();
    world.write("out/report", "");
    let ran = world.sh(&["-w", ".", "--report", "out/report"], "mv out moved");
    ran.ok().says("the report is not at out/report");
    assert!(world.read("moved/report").contains("outcome"));
}
