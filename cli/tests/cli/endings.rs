//! What becomes of a working folder's changes when a run is cut short.

use nix::sys::signal::Signal;

use crate::workdir::project;
use crate::world::{Background, World, binary, eventually};

/// Starts the sandbox `box` on the working folder, and a command in it that has emptied the file `a`.
fn half_written(world: &World, flags: &[&str], program: &str) -> (Background, Background) {
    let flags = [&["--name", "box", "--workdir", ".", "--report", "../report"], flags].concat();
    let run = world.start(&world.confined(&flags, &["sh", "-c", program]));
    assert!(eventually(|| world.cli(&["inspect", "box"]).code == Some(0)));
    let script = "exec 3> a; echo emptied; read line; printf whole >&3";
    let mut command = world.start(&[binary().to_str().unwrap(), "exec", "box", "-e", script]);
    assert_eq!(command.line(), "emptied");
    (run, command)
}

fn settlement(world: &World) -> serde_json::Value {
    serde_json::from_str::<serde_json::Value>(&world.read("../report")).unwrap()["workdir"].take()
}

#[test]
fn killing_a_sandbox_that_is_kept_open_commits_nothing() {
    let Some(world) = project("overlayfs") else { return };
    for signal in [None, Some(Signal::SIGTERM), Some(Signal::SIGHUP)] {
        let (mut run, _command) = half_written(&world, &["--keep-open", "60"], "echo $$");
        let first = run.line();
        assert!(eventually(|| crate::world::state(&first).is_none()));
        match signal {
            Some(signal) => run.signal(signal),
            None => _ = world.cli(&["kill", "box"]).ok(),
        }
        assert_eq!((run.code(), world.read("a").as_str()), (Some(137), "a"));
        assert!(settlement(&world)["notices"].to_string().contains("1 change was discarded"));
    }
}

#[test]
fn a_command_that_is_killed_keeps_the_changes_from_being_committed() {
    let Some(world) = project("overlayfs") else { return };
    for client_leaves in [false, true] {
        let (mut run, command) = half_written(&world, &[], "read line");
        if client_leaves {
            command.signal(Signal::SIGKILL);
            assert!(eventually(|| world.cli(&["inspect", "box"]).out.contains("processes  1,")));
        }
        run.say("");
        assert_eq!((run.code(), world.read("a").as_str()), (Some(125), "a"));
        let kept = settlement(&world);
        let diff = world.cli(&["branch", "diff", kept["branch"].as_str().unwrap()]);
        diff.prints("modified a");
    }
    let (mut run, mut command) = half_written(&world, &[], "read line");
    command.say("");
    assert_eq!(command.code(), Some(0));
    run.say("");
    assert_eq!((run.code(), world.read("a").as_str()), (Some(0), "whole"));
}

#[test]
fn running_idle_commits() {
    let Some(world) = project("overlayfs") else { return };
    world.sh(&["--name", "box", "--keep-open", "10ms", "--workdir", "."], "printf new > a").ok();
    assert_eq!(world.read("a"), "new");
}

#[test]
fn discarded_changes_are_counted_and_explained() {
    let Some(world) = project("overlayfs") else { return };
    for (flags, end, cause, remedy) in [
        (&[][..], "exit 3", "the program exited with code 3", "--on-error keep"),
        (&[], "kill -9 $$", "the run was ended by signal 9", "--on-error keep"),
        (&["--max-output", "1"], "echo long", "the output passed", "--on-error keep"),
        (&["--on-exit", "abort"], "", "--on-exit is abort", "--on-exit keep"),
    ] {
        let script = format!("rm a; : > new; {end}");
        let flags = [&["--workdir", "."], flags].concat();
        let (ran, report) = world.reported(&flags, &["sh", "-c", &script]);
        ran.says(&format!("2 changes were discarded, because {cause}")).says(remedy);
        ran.says(report["workdir"]["notices"][0].as_str().unwrap());
    }
    assert_eq!(world.sh(&["--workdir", "."], "exit 3").exits(3).err, "");
}

/// A script that ends once a background process has run `open`.
fn leaving(open: &str) -> String {
    format!("mkfifo $TMPDIR/p; ({open}; echo > $TMPDIR/p; exec sleep 60) & read line < $TMPDIR/p")
}

#[test]
fn a_file_that_a_killed_background_process_was_rewriting_is_not_committed() {
    for isolation in ["overlayfs", "branchfs"] {
        let Some(world) = project(isolation) else { continue };
        let flags = ["--workdir", ".", "--fs-isolation", isolation];
        for more in [&[][..], &["--name", "box", "--keep-open", "10ms"]] {
            let ran = world.sh(&[&flags, more].concat(), &leaving("exec 3> a"));
            ran.exits(125).says("was rewriting a").says("kept as branch");
            assert_eq!(world.read("a"), "a");
        }
        world.sh(&[&flags[..], &["--on-error", "commit"]].concat(), &leaving("exec 3> a")).ok();
        assert_eq!(world.read("a"), "");
    }
}

#[test]
fn the_log_of_a_killed_background_process_is_committed_and_named() {
    let Some(world) = project("overlayfs") else { return };
    let run = |script: &str| world.sh(&["--workdir", "."], script);
    run(&leaving("exec 3> log 4>> a; printf + >&4")).ok().says("it had a, log open for writing");
    assert_eq!(world.read("a"), "a+");
    // A reader is no concern, and nor is a process that the program has ended itself.
    assert_eq!(run(&leaving("printf new > a; exec 3< a")).ok().err, "");
    assert_eq!(run(&(leaving("exec 3> b; printf new >&3") + "; kill $!")).ok().err, "");
    assert_eq!([world.read("a"), world.read("b")], ["new", "new"]);
}

#[test]
fn a_program_that_exits_with_0_on_a_signal_to_end_commits_nothing() {
    let Some(world) = project("overlayfs") else { return };
    let script = "trap 'exit 0' TERM HUP USR1; : > a; echo; while :; do sleep 0.05; done";
    for (signal, code, text) in
        [(Signal::SIGTERM, 125, "a"), (Signal::SIGHUP, 125, "a"), (Signal::SIGUSR1, 0, "")]
    {
        let mut run = world.start(&world.confined(&["--workdir", "."], &["sh", "-c", script]));
        run.line();
        run.signal(signal);
        assert_eq!((run.code(), world.read("a").as_str()), (Some(code), text));
    }
}

#[test]
fn a_command_that_exits_with_0_on_a_signal_to_end_commits_nothing() {
    let Some(world) = project("overlayfs") else { return };
    let flags = ["--name", "box", "--workdir", "."];
    let mut run = world.start(&world.confined(&flags, &["sh", "-c", "echo; read line"]));
    run.line();
    assert!(eventually(|| world.cli(&["inspect", "box"]).code == Some(0)));
    let script = "trap 'exit 0' TERM; : > a; echo; while :; do sleep 0.05; done";
    let mut command = world.start(&[binary().to_str().unwrap(), "exec", "box", "-e", script]);
    command.line();
    command.signal(Signal::SIGTERM);
    assert_eq!(command.code(), Some(0));
    run.say("");
    assert_eq!((run.code(), world.read("a").as_str()), (Some(125), "a"));
}

#[test]
fn discarded_changes_are_listed_as_kept_ones_are() {
    let Some(world) = project("overlayfs") else { return };
    for script in [
        "mkdir -p n/m n-; touch n/z n/m/x n.x d/g; ln -s a n/l; mkfifo p; chmod 0 n/m; chmod 750 .",
        "rm -r d; mkdir d; cp a d/f; touch d/g; rm a; mkdir a; touch a/x",
        ": >> a; ln b c; cp -p d/f t; mv t d/f",
        "mv a z; mv d e; printf B > b",
    ] {
        let [kept, discarded] = ["keep", "abort"].map(|action| {
            let flags = ["--workdir", ".", "--on-exit", action];
            world.reported(&flags, &["sh", "-ec", script]).1["changes"].take()
        });
        assert!(!kept.as_array().unwrap().is_empty());
        assert_eq!(discarded, kept, "{script}");
    }
}
