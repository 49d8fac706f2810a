//! The built-in profiles.

use std::net::TcpListener;

use crate::world::{World, python};

const JUDGE: [&str; 2] = ["-p", "judge"];

#[test]
fn build_compiles_in_the_current_folder_and_keeps_the_home_folder_out() {
    let world = World::outside_tmp();
    world.write("a.c", "#include <stdio.h>\nint main(void) { puts(\"built\"); }");
    world.sh(&["-p", "build"], "cc a.c -o a && ./a").prints("built");
    world.write("../home/.cargo/credentials.toml", "");
    world.write("../home/.cargo/registry/index", "");
    let code = "for name in 'registry/index', 'credentials.toml': attempt(lambda: open('../home/.cargo/' + name))";
    world.contrast(&["-p", "build"], code, "ok EACCES", "ok ok");
}

#[test]
fn agent_hides_secrets_and_commits_only_after_success() {
    let Some(world) = crate::workdir::project("overlayfs") else { return };
    let script = "cat d/.env || echo hidden; printf new > a";
    world.write("d/.env", "secret");
    assert_eq!(world.sh(&["-p", "agent"], &format!("{script}; exit 3")).exits(3).out, "hidden\n");
    assert_eq!(world.read("a"), "a");
    world.sh(&["-p", "agent"], script).prints("hidden");
    assert_eq!(world.read("a"), "new");
    world.host(&["sh", "-c", script]).prints("secret");
}

#[test]
fn agent_hides_the_keys_of_a_folder_that_is_elsewhere() {
    let Some(world) = crate::workdir::project("branchfs") else { return };
    world.write("../outside/deep/server.key", "private");
    world.write("../outside/deep/notes", "");
    world.cli(&["branch", "create", "try", "--base", "../outside"]).ok();
    let code = "for name in 'notes', 'server.key': attempt(lambda: open('deep/' + name))";
    for flags in [
        "--workdir ../outside",
        "--workdir ../outside --fs-isolation none",
        "--branch try",
        "--cwd ../outside -r ../outside",
    ] {
        let flags = Vec::from_iter(["-p", "agent"].into_iter().chain(flags.split(' ')));
        world.py(&flags, code).prints("ok EACCES");
    }
    world.py(&["--workdir", "../outside"], code).prints("ok ok");
}

#[test]
fn a_relative_denial_holds_in_the_current_folder_and_where_the_program_starts() {
    let world = World::new();
    let [here, there] = ["secret", "../outside/secret"].map(|name| world.write(name, ""));
    let code = format!("for path in {here:?}, {there:?}: attempt(lambda: open(path))");
    let flags = ["-r", "..", "--cwd", "../outside", "--deny"];
    world.contrast(&[&flags[..], &["secret"]].concat(), &code, "EACCES EACCES", "ok ok");
    world.py(&[&flags[..], &["."]].concat(), &code).prints("EACCES ok");
}

#[test]
fn build_does_not_grant_the_current_folder_if_it_works_in_another() {
    let world = World::outside_tmp();
    let script = format!(
        "for path in made {}/made; do touch $path && echo ok || echo refused; done",
        world.work
    );
    let flags = ["-p", "build", "--workdir", "../outside", "--fs-isolation", "none"];
    world.sh(&flags, &script).prints("ok refused");
    world.host(&["sh", "-c", &script]).prints("ok ok");
    world.sh(&[&flags[..], &["-w", "."]].concat(), &script).prints("ok ok");
    let later = world.write("later.toml", "workdir = '../outside'\nfs_isolation = 'none'");
    world.sh(&["-p", "build", "-p", &later], &script).prints("ok refused");
}

#[test]
fn judge_runs_honest_submissions() {
    let world = World::new();
    let program = world.compile("sum", r#"int main(void) { int a, b; return scanf("%d %d", &a, &b) != 2 || printf("%d", a + b) < 0; }"#);
    world.sh(&["-p", "judge", "-r", &program], "echo 2 3 | ./sum").prints("5");
    world.py(&JUDGE, "import json, heapq, decimal; print(sum(range(10)))").prints("45");
}

#[test]
fn judge_stops_a_fork_bomb() {
    let code = "
    hold, release = os.pipe()
    made = 0
    try:
        while made < 20:
            if os.fork() == 0: os.close(release); os.read(hold, 1); os._exit(0)
            made += 1
    except BlockingIOError: pass
    print(made)";
    World::new().contrast(&JUDGE, code, "7", "20");
}

#[test]
fn judge_stops_a_memory_hog() {
    let code = "
    small = b'x' * (16 << 20); print('small')
    try: large = b'x' * (300 << 20); print('large')
    except MemoryError: print('refused')";
    World::new().contrast(&JUDGE, code, "small refused", "small large");
}

#[test]
fn judge_stops_an_endless_loop() {
    let world = World::new();
    let profile =
        sbx::Policy::from_toml(&world.cli(&["profile", "show", "judge"]).ok().out).unwrap();
    assert!(profile.cpu_time.is_some() && profile.timeout.is_some());
    // Its own limit would only make the test longer.
    let flags = ["-p", "judge", "--cpu-time", "0.3"];
    let (ran, report) =
        world.reported(&flags, &["sh", "-c", "trap '' XCPU TERM; echo ran; while :; do :; done"]);
    assert_eq!(
        (ran.exits(137).out.as_str(), report["outcome"].as_str()),
        ("ran\n", Some("cpu_time"))
    );
}

#[test]
fn judge_stops_an_output_flood() {
    let (world, flood) = (World::new(), ["head", "-c", "4194304", "/dev/zero"]);
    let (ran, report) = world.reported(&JUDGE, &flood);
    assert_eq!((ran.out.len(), report["outcome"].as_str()), (1 << 20, Some("output")));
    assert_eq!(world.host(&flood).out.len(), 4 << 20);
}

#[test]
fn judge_keeps_host_files_out_by_any_path() {
    let world = World::new();
    let secret = world.write("../outside/secret", "");
    world.write("submission", "");
    world.host(&["sh", "-c", "ln -s /etc/passwd link; ln -s ../outside up"]).ok();
    let paths = [
        "/etc/passwd",
        "/usr/../etc/./passwd",
        "link",
        &secret,
        "../outside/secret",
        "up/secret",
        "/proc/self/root/etc/passwd",
        "/proc/self/environ",
    ];
    let code = format!("for path in ['submission'] + {paths:?}: attempt(lambda: open(path))");
    let [confined, unconfined] =
        [" EACCES", " ok"].map(|each| format!("ok{}", each.repeat(paths.len())));
    world.contrast(&["-p", "judge", "-r", "."], &code, &confined, &unconfined);
    world.contrast(
        &["-p", "judge", "-r", "."],
        "attempt(lambda: open('up/new', 'w'))",
        "EACCES",
        "ok",
    );
}

#[test]
fn judge_refuses_a_loopback_connection() {
    let (world, server) = (World::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = server.local_addr().unwrap().port();
    let code = format!("attempt(lambda: socket.socket().connect(('127.0.0.1', {port})))");
    world.py(&JUDGE, &code).prints("EACCES");
    server.set_nonblocking(true).unwrap();
    assert!(server.accept().is_err());
    world.host(&python(&code)).prints("ok");
}
