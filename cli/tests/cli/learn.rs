//! `sbx-supervise learn`.

use std::net::TcpListener;
use std::path::{Path, PathBuf};

use sbx::Policy;

use crate::world::{Ran, World, python};

const PROFILE: &str = "../learned.toml";

fn watch(world: &World, argv: &[impl AsRef<str>]) -> (Ran, Policy) {
    let mut args = vec!["learn", "--dns-server", "127.0.0.1:9", "-o", PROFILE, "--"];
    args.extend(argv.iter().map(AsRef::as_ref));
    (world.cli(&args), Policy::from_toml(&world.read(PROFILE)).unwrap())
}

/// Learns from `argv`, which must print `output` both then and under the profile.
#[track_caller]
fn learn(world: &World, argv: &[impl AsRef<str>], output: &str) -> Policy {
    let (ran, policy) = watch(world, argv);
    ran.prints(output);
    world.run(&["-p", PROFILE], argv).prints(output);
    policy
}

/// Those of `paths` that are the test's own, relative to the folder above `work`.
fn own<'a>(world: &World, paths: &'a [PathBuf]) -> Vec<&'a str> {
    let root = Path::new(&world.work).parent().unwrap();
    paths.iter().filter_map(|path| path.strip_prefix(root).ok()?.to_str()).collect()
}

#[test]
fn the_profile_allows_the_run_and_no_more() {
    let world = World::new();
    for name in ["few/used", "few/secret", "many/1", "many/2", "many/3", "many/4", "out/old"] {
        world.write(name, "x");
    }
    let policy = learn(
        &world,
        &["sh", "-c", "cat few/used many/1 many/2 many/3 many/4 | tee out/new"],
        "xxxxx",
    );
    assert_eq!(own(&world, &policy.fs_readable), ["work/few/used", "work/many"]);
    assert_eq!(own(&world, &policy.fs_writable), ["work/out"]);
    let code = "attempt(lambda: open('few/secret')); attempt(lambda: open('many/1', 'a'))";
    world.contrast(&["-p", PROFILE], code, "EACCES EACCES", "ok ok");
}

#[test]
fn a_compiler_and_its_program_run_again() {
    let world = World::new();
    world.write("a.c", "#include <stdio.h>\nint main(void) { puts(\"built\"); }");
    let policy = learn(&world, &["sh", "-c", "cc a.c -o a && ./a"], "built");
    assert_eq!(policy.fs_writable, [Path::new(&world.work)]);
}

#[test]
fn the_interpreter_of_a_script_is_learned() {
    let world = World::new();
    world.write("script", format!("#!{}/sh\necho ran", world.outside));
    world.host(&["sh", "-c", "cp /bin/sh ../outside/sh && chmod +x script"]).ok();
    assert_eq!(
        own(&world, &learn(&world, &["./script"], "ran").fs_readable),
        ["outside/sh", "work/script"]
    );
}

#[test]
fn moving_a_file_into_a_folder_does_not_grant_the_parent() {
    let world = World::new();
    world.write("from/keep", "");
    world.write("to/keep", "");
    let policy =
        learn(&world, &["sh", "-c", "echo x > from/file && mv from/file to && cat to/file"], "x");
    assert_eq!(own(&world, &policy.fs_writable), ["work/from", "work/to"]);
}

#[test]
fn the_root_and_the_home_folder_are_never_granted() {
    let world = World::new();
    let script = "cd; for n in 1 2 3 4 5; do echo > $n; done; cat 1 2 3 4 5; ls / . > /dev/null";
    let (ran, policy) = watch(&world, &["sh", "-c", script]);
    ran.ok().says("too wide");
    assert_eq!(policy.fs_writable.len(), 5);
    let home = Path::new(&world.home);
    assert!(
        !policy.fs_readable.iter().chain(&policy.fs_writable).any(|path| home.starts_with(path))
    );
}

#[test]
fn a_connection_is_learned_with_its_port() {
    let world = World::new();
    let servers = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [used, other] = servers.each_ref().map(|server| server.local_addr().unwrap().port());
    let connect = |port| format!("attempt(lambda: socket.socket().connect(('127.0.0.1', {port})))");
    assert_eq!(
        learn(&world, &python(&connect(used)), "ok").net_allow_hosts,
        [format!("localhost:{used}")]
    );
    world.contrast(&["-p", PROFILE], &connect(other), "EACCES", "ok");
}

#[test]
fn a_program_that_talks_to_itself_gets_a_private_port_space() {
    let code = "
    server = socket.create_server(('127.0.0.1', 0))
    attempt(lambda: socket.socket().connect(server.getsockname()))";
    let policy = learn(&World::new(), &python(code), "ok");
    assert!(policy.port_remap && policy.net_allow_hosts.is_empty());
}

#[test]
fn the_process_limit_has_room_for_workers_that_execute_nothing() {
    let world = World::new();
    let pool = r#"int main(void) {
        int made = 0;
        for (pid_t child; made < 80 && (child = fork()) >= 0; made++) if (!child) _exit(sleep(60));
        printf("%d", made);
    }"#;
    learn(&world, &[world.compile("pool", pool)], "80");
}

#[test]
fn a_failure_is_passed_on_and_loses_no_profile() {
    let world = World::new();
    watch(&world, &["false"]).0.exits(1).says("the program failed");
    let before = world.read(PROFILE);
    watch(&world, &["/nonexistent"]).0.exits(127);
    assert_eq!(world.read(PROFILE), before);
    world
        .cli(&["learn", "--dns-server", "127.0.0.1:9", "-o", "missing/p.toml", "-e", "echo ran"])
        .refused("missing/p.toml");
}
