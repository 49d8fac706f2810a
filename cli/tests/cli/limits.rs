//! Limits on time, output and files.

use crate::world::{World, python};

#[test]
fn the_timeout_ends_a_guest_that_ignores_signals_or_has_children() {
    for script in ["trap '' TERM INT HUP; sleep 60", "sleep 60 & sleep 60"] {
        let (ran, report) = World::new().reported(&["-t", "300ms"], &["/bin/sh", "-c", script]);
        ran.exits(124).says("killed");
        assert_eq!(report["outcome"], "timeout");
        assert!((0.29..20.0).contains(&report["wall_seconds"].as_f64().unwrap()), "{report}");
    }
}

#[test]
fn limits_that_are_not_reached_change_nothing() {
    let flags = ["-t", "1h", "--cpu-time", "1h", "-c", "100", "--max-output", "3"];
    World::new().sh(&flags, "echo hi").prints("hi");
}

#[test]
fn cpu_time_adds_up_over_processes_that_have_ended() {
    let code = "
        for _ in range(100):
            if os.fork() == 0:
                while time.process_time() < 0.05: pass
                os._exit(0)
            os.wait()";
    let (ran, report) = World::new().reported(&["--cpu-time", "0.4"], &python(code));
    ran.exits(137).says("CPU");
    assert_eq!(report["outcome"], "cpu_time");
    assert!(report["cpu_seconds"].as_f64().unwrap() >= 0.39, "{report}");
}

#[test]
fn sleeping_costs_no_cpu_time() {
    World::new().sh(&["--cpu-time", "0.3"], "sleep 0.6; echo awake").prints("awake");
}

#[test]
fn the_throttle_holds_the_whole_tree_unseen() {
    let code = "
        signal.signal(signal.SIGCONT, lambda *_: print('noticed'))
        children = os.fork(), os.fork()
        while time.process_time() < 0.1: pass
        for child in children:
            if child and children[1]: os.waitpid(child, 0)";
    let (ran, report) = World::new().reported(&["-c", "25"], &python(code));
    ran.prints("");
    // Load can only lower the share, and unthrottled it is 100% or more.
    let [cpu, wall] = ["cpu_seconds", "wall_seconds"].map(|key| report[key].as_f64().unwrap());
    assert!(cpu >= 0.25 && cpu / wall < 0.6, "{report}");
}

#[test]
fn output_is_cut_at_the_limit() {
    let script = ["/bin/sh", "-c", "head -c 1000000 /dev/zero; sleep 60"];
    let (ran, report) = World::new().reported(&["--max-output", "1K"], &script);
    assert_eq!(ran.exits(137).says("output").out.len(), 1024);
    assert_eq!(report["outcome"], "output");
}

#[test]
fn both_streams_count_as_output() {
    let (world, script) = (World::new(), "echo 1234; echo 6789 >&2");
    world.sh(&["--max-output", "10"], script).prints("1234").says("6789");
    world.sh(&["--max-output", "9"], script).exits(137);
}

#[test]
fn open_files_are_limited_for_good() {
    let world = World::new();
    world.sh(&["--max-open-files", "16"], "ulimit -Hn; ulimit -n 17 || echo no").prints("16 no");
    let code = "attempt(lambda: [os.dup(0) for _ in range(20)])";
    world.contrast(&["--max-open-files", "16"], code, "EMFILE", "ok");
}

#[test]
fn files_stop_growing_at_the_limit() {
    let (world, flags) = (World::new(), ["-w", ".", "--max-file-size", "4K"]);
    let code = "
        fd = os.open('file', os.O_WRONLY | os.O_CREAT)
        print(os.write(fd, bytes(5000))); attempt(lambda: os.write(fd, b'x'))";
    world.contrast(&flags, code, "4096 EFBIG", "5000 ok");
    world.sh(&flags, "exec head -c 5000 /dev/zero > other").exits(128 + libc::SIGXFSZ);
}
