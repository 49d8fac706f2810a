//! `--rule` and `[handlers.rules]`.

use crate::world::{World, python};

const FOUR_FOLDERS: &str = "
    top = os.environ['TMPDIR'] + '/' + os.urandom(8).hex()
    for name in 'abcd': attempt(lambda: os.mkdir(top + name))";

#[test]
fn a_rule_fails_the_calls_that_it_selects() {
    let world = World::new();
    for (rule, wanted) in [
        ("@mkdir:errno=ENOSPC", "ENOSPC ENOSPC ENOSPC ENOSPC"),
        ("mkdir,mkdirat:errno=EIO:when=2-3", "ok EIO EIO ok"),
        ("mkdir:errno=EIO:arg1=0o777:when=4", "ok ok ok EIO"),
        ("mkdir:errno=EIO:arg1=0o700", "ok ok ok ok"),
    ] {
        world.contrast(&["--rule", rule], FOUR_FOLDERS, wanted, "ok ok ok ok");
    }
}

#[test]
fn the_count_runs_across_processes() {
    let flags = ["-w", ".", "--rule", "@mkdir:errno=EIO:when=2"];
    World::new().sh(&flags, "mkdir a; mkdir b; mkdir c; echo *").prints("a c");
}

#[test]
fn a_returned_value_stands_in_for_the_call() {
    let world = World::new();
    world.py(&["--rule", "getppid:return=4242"], "print(os.getppid())").prints("4242");
    world.sh(&["-w", ".", "--rule", "@mkdir:return=0"], "mkdir a && echo made").prints("made");
    assert!(!world.path("a").exists());
}

#[test]
fn a_kill_ends_the_sandbox_and_is_named() {
    let world = World::new();
    let (ran, report) =
        world.reported(&["--rule", "uname:kill"], &["sh", "-c", "echo a; uname; echo b"]);
    ran.exits(159).says("`rules` handler forbids uname");
    assert_eq!((ran.out.as_str(), report["outcome"].as_str()), ("a\n", Some("syscall")));
    world.sh(&[], "uname").prints("Linux");
}

#[test]
fn a_delay_holds_up_only_its_own_call() {
    let code = "
    held = threading.Thread(target=syscall, args=(110, 1), daemon=True)
    held.start(); held.join(0.2)
    print(syscall(110, 2) > 0, held.is_alive())";
    let flags = ["--rule", "getppid:delay=1h:arg0=1", "--rule", "getppid:delay=1ms:arg0=2"];
    World::new().py(&flags, code).prints("True True");
}

#[test]
fn a_rule_that_passes_does_not_lift_a_denial() {
    let flags = ["--deny-syscall", "getppid", "--rule", "getppid:return=1:when=2"];
    let code = "for _ in range(3): attempt(lambda: syscall(110))";
    World::new().contrast(&flags, code, "EPERM ok EPERM", "ok ok ok");
}

#[test]
fn a_profile_has_the_full_form_and_a_seed() {
    let world = World::new();
    let run = |seed: u8| {
        let rule = "[[handlers.rules.rules]]\ncalls = ['getppid']\nprobability = 0.5\nreturn = 0";
        let profile = world.write("p.toml", format!("[handlers.rules]\nseed = {seed}\n{rule}"));
        let code = "print(os.getuid(), *[min(os.getppid(), 1) for _ in range(64)])";
        world.run(&["-p", &profile, "--rule", "getuid:return=77"], &python(code)).ok().out.clone()
    };
    let first = run(1);
    assert!(first.starts_with("77 ") && first.contains('0') && first.contains('1'), "{first}");
    assert!(first == run(1) && first != run(2));
}

#[test]
fn a_bad_rule_stops_the_launch() {
    let world = World::new();
    world.sh(&["--rule", "mkdri:kill"], "echo ran").refused("did you mean `mkdir`");
    world.sh(&["--rule", "mkdir"], "echo ran").refused("no action");
}

#[test]
fn short_rules_cut_reads_and_writes_and_lose_nothing() {
    let code = "
        r, w = os.pipe(); os.dup2(r, 40); os.dup2(w, 41); a, b = bytearray(1), bytearray(3)
        print(os.write(41, b'abcd'), os.writev(41, [b'e', b'fgh']), len(os.read(40, 3)), os.readv(40, [a, b]))
        print(os.read(r, 9).decode())";
    let flags = ["--rule", "@write:short=3:arg0=41", "--rule", "@read:short=2:arg0=40"];
    World::new().contrast(&flags, code, "3 3 2 2 fg", "4 4 3 4 h");
}

#[test]
fn a_short_rule_leaves_the_errors_to_the_kernel() {
    let code = "
        for fd, count in (99, 2), (99, 2000), (os.pipe()[0], 2): attempt(lambda: syscall(19, fd, 8, count))";
    let errors = "EBADF EBADF EFAULT";
    World::new().contrast(&["--rule", "readv:short=1"], code, errors, errors);
}
