//! `--hide` and `--reveal`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::workdir::project;
use crate::world::{World, python};

const HIDE: [&str; 6] = ["--hide", "**/.env", "--hide", "**/.ssh", "--hide", "./**/*.{key,pem}"];
const SECRETS: [&str; 3] = [".env", "d/server.key", "d/.ssh/id"];

fn with_secrets(world: World) -> World {
    for name in SECRETS {
        world.write(name, "secret");
    }
    world
}

fn with<'a>(flags: &[&'a str], more: &[&'a str]) -> Vec<&'a str> {
    [flags, more].concat()
}

/// Runs `test` with each kind of copy-on-write folder.
fn each_mount(test: impl Fn(&World, &[&str])) {
    for isolation in ["overlayfs", "branchfs"] {
        let flags = with(&HIDE, &["--workdir", ".", "--fs-isolation", isolation]);
        project(isolation).map(with_secrets).inspect(|world| test(world, &flags));
    }
}

/// The same, and then with the real folder.
fn each_route(test: impl Fn(&World, &[&str])) {
    each_mount(&test);
    let world = with_secrets(World::new());
    world.write("d/f", "d/f");
    test(&world, &with(&HIDE, &["-w", "."]));
}

fn reads(names: &str) -> String {
    format!("for name in '{names}'.split(): attempt(lambda: open(name))")
}

fn assert_nothing_is_lost(world: &World) {
    assert_eq!(SECRETS.map(|name| world.read(name)), ["secret"; 3]);
}

#[test]
fn a_hidden_file_cannot_be_opened() {
    each_route(|world, flags| {
        let code = reads(".env d/server.key d/.ssh/id d/f");
        world.contrast(flags, &code, "EACCES EACCES EACCES ok", "ok ok ok ok");
        let code = "attempt(lambda: os.listdir('d/.ssh')); attempt(lambda: open('.env', 'a'))";
        world.contrast(flags, code, "EACCES EACCES", "ok ok");
    });
}

#[test]
fn a_hidden_file_cannot_be_changed_or_lost() {
    let script = "echo new > new; for step in 'chmod 644 .env' 'cp new .env' 'ln .env link' 'mv .env away' \
        'mv new .env' 'rm -f .env' 'mv d moved' 'rm -rf d'; do $step && echo done || echo refused; done";
    each_route(|world, flags| {
        world.sh(flags, script).prints(&["refused"; 8].join(" "));
        assert_nothing_is_lost(world);
        assert_eq!(world.read("new"), "new\n");
        assert!(!world.path("d/f").exists());
        world.host(&["sh", "-c", "rm -rf moved link away"]).ok();
        let free = script.replace("'rm -rf d'", "'rm -rf moved'");
        world.host(&["sh", "-c", &free]).prints(&["done"; 8].join(" "));
    });
}

#[test]
fn a_kept_branch_loses_no_hidden_file_when_it_is_committed_later() {
    each_mount(|world, flags| {
        let flags = with(flags, &["--on-exit", "keep"]);
        let (_, report) = world.reported(&flags, &["sh", "-c", "rm -rf d .env a; true"]);
        world.cli(&["branch", "commit", report["workdir"]["branch"].as_str().unwrap()]).ok();
        assert!(!world.path("a").exists());
        assert_nothing_is_lost(world);
    });
}

#[test]
fn what_the_guest_makes_is_its_own() {
    each_route(|world, flags| {
        let ran = world.sh(flags, "echo mine > d/.env; echo too > own.key; cat d/.env own.key");
        assert_eq!(ran.prints("mine too").err, "");
        assert_eq!(world.read("own.key"), "too\n");
    });
}

#[test]
fn other_names_do_not_help() {
    each_route(|world, flags| {
        world.write("../outside/token", "secret");
        let links = "ln .env one; ln d/.ssh/id d/two; ln ../outside/token three; ln -s .env four; ln d/f five";
        world.host(&["sh", "-ec", links]).ok();
        let flags = with(flags, &["--hide", "../outside/token"]);
        let code = reads("one d/two three four five");
        world.contrast(&flags, &code, "EACCES EACCES EACCES EACCES ok", "ok ok ok ok ok");
    });
}

/// Runs `script` outside while a guest waits, and returns how the guest then fares with `names`.
fn after_outside(world: &World, flags: &[&str], script: &str, names: &str) -> Vec<String> {
    // BranchFS shows a change of the base within a second.
    let code = format!("\n print(flush=True); input(); time.sleep(1.1)\n {}", reads(names));
    let mut guest = world.start(&world.confined(flags, &python(&code)));
    guest.line();
    world.host(&["sh", "-ec", script]).ok();
    guest.say("");
    let results = names.split(' ').map(|_| guest.line()).collect();
    assert_eq!(guest.code(), Some(0));
    results
}

#[test]
fn a_file_that_is_saved_again_outside_stays_hidden() {
    each_route(|world, flags| {
        let script = "echo new > t; mv t .env; rm d/server.key; echo new > d/server.key; echo new > d/.ssh/more";
        let results = after_outside(world, flags, script, ".env d/server.key d/.ssh/more d/f");
        assert_eq!(results, ["EACCES", "EACCES", "EACCES", "ok"]);
        assert_eq!(world.read(".env"), "new\n");
    });
}

#[test]
fn a_file_stays_hidden_when_its_folder_is_renamed_outside() {
    each_route(|world, flags| {
        let results = after_outside(world, flags, "mv d e", "e/server.key e/.ssh/id e/f");
        assert_eq!(results, ["EACCES", "EACCES", "ok"]);
    });
}

#[test]
fn a_folder_that_the_guest_has_changed_shows_no_secret_when_it_is_renamed_outside() {
    each_mount(|world, flags| {
        let script = "echo > d/new; echo; read x; sleep 1.1; cat e/server.key e/.ssh/id; echo end";
        let flags = with(flags, &["--on-exit", "abort"]);
        let mut guest = world.start(&world.confined(&flags, &["sh", "-c", script]));
        guest.line();
        fs::rename(world.path("d"), world.path("e")).unwrap();
        guest.say("");
        assert_eq!(guest.line(), "end");
        assert_eq!(world.read("e/server.key"), "secret");
    });
}

#[test]
fn a_match_that_appears_outside_is_named_at_the_end() {
    each_mount(|world, flags| {
        let report = format!("{}/report.json", world.home);
        after_outside(world, &with(flags, &["--report", &report]), "echo > d/late.pem", "a");
        let report = fs::read_to_string(report).unwrap();
        assert!(
            report.contains(&format!("after the launch: {}/d/late.pem", world.work)),
            "{report}"
        );
    });
}

#[test]
fn reveal_takes_files_out() {
    each_route(|world, flags| {
        world.write("d/.ssh/config", "");
        let flags = with(flags, &["--reveal", "**/server.key", "--reveal", "d/.ssh/config"]);
        let code = reads("d/server.key d/.ssh/config d/.ssh/id .env");
        world.contrast(&flags, &code, "ok ok EACCES EACCES", "ok ok ok ok");
    });
}

#[test]
fn the_supervisor_makes_no_call_for_a_mount_or_without_a_match() {
    // The supervisor answers that Landlock is disabled whenever it makes the guest's calls.
    let code = "attempt(lambda: syscall(444, 0, 0, 1))";
    each_mount(|world, flags| {
        world.py(flags, code).prints("ok");
    });
    let (world, flags) = (World::new(), with(&HIDE, &["-w", "."]));
    world.py(&flags, code).prints("ok");
    with_secrets(world).py(&flags, code).prints("ENOTSUP");
}

#[test]
fn a_folder_that_cannot_be_listed_shows_no_match() {
    each_route(|world, flags| {
        let set_mode = |mode| fs::set_permissions(world.path("d"), PermissionsExt::from_mode(mode));
        set_mode(0o300).unwrap();
        world.contrast(flags, &reads("d/server.key"), "EACCES", "ok");
        set_mode(0o700).unwrap();
    });
}

#[test]
fn a_grant_that_is_too_large_is_judged_by_the_patterns() {
    let world = with_secrets(World::new());
    let flags = with(&HIDE, &["-r", "/", "--reveal", "d/server.key"]);
    world.contrast(&flags, &reads(".env d/.ssh/id d/server.key"), "EACCES EACCES ok", "ok ok ok");
}

#[test]
fn a_file_of_the_base_policy_is_hidden_by_its_path() {
    let code = reads("/etc/passwd /etc/group");
    World::new().contrast(&["--hide", "/etc/passw?"], &code, "EACCES ok", "ok ok");
}

#[test]
fn a_file_that_a_stored_branch_has_moved_is_hidden() {
    let Some(world) = project("branchfs").map(with_secrets) else { return };
    world.cli(&["branch", "create", "try", "--base", "."]).ok();
    world.sh(&["--branch", "try"], "mv d/.ssh/id id; mv d e; mv .env plain; echo > own.key").ok();
    let code = reads("id e/server.key plain own.key");
    world.py(&with(&HIDE, &["--branch", "try"]), &code).prints("EACCES EACCES EACCES ok");
    world.py(&["--branch", "try"], &code).prints("ok ok ok ok");
}

#[test]
fn a_hidden_folder_casts_no_doubt_on_the_hard_links_beside_a_denial() {
    each_mount(|world, flags| {
        world.host(&["ln", "a", "twin"]).ok();
        let flags = with(flags, &["--deny", "**/b"]);
        world.contrast(&flags, &reads("twin b d/.ssh/id"), "ok EACCES EACCES", "ok ok ok");
    });
}

#[test]
fn a_bad_pattern_is_named() {
    World::new().sh(&["--hide", "/no/[a"], "true").refused("/no/[a");
}
