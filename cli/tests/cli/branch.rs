//! The `branch` commands, and `run --branch`.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::workdir::{only_the_refusal, project};
use crate::world::{PYTHON, Ran, World, binary, eventually};

const IN_TOP: [&str; 2] = ["--branch", "top"];

fn branch(world: &World, words: &str) -> Ran {
    world.cli(&["branch"].into_iter().chain(words.split(' ')).collect::<Vec<_>>())
}

fn with_top() -> Option<World> {
    let world = project("branchfs")?;
    branch(&world, "create top --base . --max-disk 8M").ok();
    Some(world)
}

#[test]
fn a_stored_branch_gathers_runs_until_it_is_committed() {
    let Some(world) = with_top() else { return };
    world.sh(&IN_TOP, "echo one > a; exit 1").exits(1);
    branch(&world, "snapshot top first").ok();
    branch(&world, "create child --parent top").ok();
    world.sh(&IN_TOP, "rm b; cat a; pwd").prints(&format!("one {}", world.work));
    world.sh(&["--branch", "child"], "cat b; echo child > c").prints("b");
    branch(&world, "diff child").prints("added c");
    branch(&world, "commit top").refused("child");
    branch(&world, "rollback top second").refused("no snapshot `second`");
    branch(&world, "rollback top first").ok();
    branch(&world, "commit child").ok();

    let listed: Value = serde_json::from_str(&branch(&world, "list --json").out).unwrap();
    let top = json!({"name": "top", "base": world.work, "parent": null, "max_disk": 8 << 20, "snapshots": ["first"], "in_use": false, "mounted_at": null});
    assert_eq!(listed, json!([top]));
    world.sh(&["--branch", "top", "--dry-run"], "rm a").ok().says("deleted  a\nsbx");
    world.sh(&["--branch", "top", "--on-error", "abort"], "rm a; false").exits(1);
    world.sh(&["--branch", "top", "--on-error", "abort"], "rm b").ok();
    branch(&world, "diff top").prints("modified a deleted b added c");
    assert_eq!(world.read("a"), "a");
    world.sh(&["--branch", "top", "--on-exit", "commit"], "true").ok();
    assert_eq!([world.read("a"), world.read("c")], ["one\n", "child\n"]);
    branch(&world, "abort top").refused("no branch `top`");
}

#[test]
fn a_branch_in_use_is_refused_and_outlives_a_killed_run() {
    let Some(world) = with_top() else { return };
    let mut run = world.start(
        &world.confined(&IN_TOP, &["sh", "-c", "echo work > a; mv d e; echo ready; read _"]),
    );
    assert_eq!(run.line(), "ready");
    world.sh(&IN_TOP, "true").refused("in use");
    branch(&world, "abort top").refused("in use");
    branch(&world, "diff top").prints("modified a deleted d deleted d/f added e added e/f");
    run.signal(Signal::SIGKILL);
    assert_eq!(run.code(), None);
    world.sh(&IN_TOP, "cat a e/f").prints("work d/f");
}

#[test]
fn a_patch_is_exact_in_a_pipe_and_escaped_on_a_terminal() {
    let Some(world) = with_top() else { return };
    world.sh(&IN_TOP, r"printf 'a\n\033c\n' > a; chmod +x b; rm d/f; printf '\0' > 'n w'").ok();
    let patch = "diff --git a/a b/a\n--- a/a\n+++ b/a\n@@ -1 +1,2 @@\n-a\n\\ No newline at end of file\n+a\n+\x1bc\n\
        diff --git a/b b/b\nold mode 100644\nnew mode 100755\n\
        diff --git a/d/f b/d/f\ndeleted file mode 100644\n--- a/d/f\n+++ /dev/null\n@@ -1 +0,0 @@\n-d/f\n\\ No newline at end of file\n\
        diff --git \"a/n w\" \"b/n w\"\nnew file mode 100644\nindex 0000";
    assert_eq!(branch(&world, "diff top --patch").ok().out[..patch.len()], *patch);
    let on_terminal = |last| {
        let spawn = "import pty, sys; pty.spawn(sys.argv[1:])";
        world
            .host(&[PYTHON, "-c", spawn, binary().to_str().unwrap(), "branch", "diff", "top", last])
            .out
    };
    assert!(on_terminal("--patch").contains("\x1b[32m+\\u{1b}c\x1b[0m"));
    assert!(on_terminal("--").contains("\x1b[31mdeleted \x1b[0m d/f"));
}

#[test]
fn git_applies_and_reverses_a_patch_of_every_kind_of_file() {
    let Some(world) = project("branchfs") else { return };
    let prepare = r"printf 'caf\351\n' > latin; seq 9999 | tr 5 '\0' > binary; cp binary gone; cp binary same; : > empty
        : > filled; echo x > emptied; ln -s a link; ln -s a was-link; printf 'a\r\nb\r\n' > dos; seq 60 > lines
        cp -a . ../outside/old; cp -a . ../outside/patched";
    let edits = r#"echo more >> latin; echo more >> binary; rm gone empty; chmod +x same latin; : > new-empty
        printf '\0' > filled; : > emptied; ln -sf "$(printf '\377')" link; rm was-link; printf '\0' > was-link
        printf 'a\r\nc' > dos; sed -i '1d; 20s/^/x/; 40p; $d' lines; rm -r d; echo x > d; rm a; mkdir a; echo y > a/f
        rm b; ln -s d b; for n in 'x y' 'q"' 'b\s' "$(printf 't\tn\nl\351')" -- 'end '; do printf '\0' > "./$n"; echo t > "./t$n"; done"#;
    world.host(&["sh", "-ec", prepare]).ok();
    branch(&world, "create top --base .").ok();
    world.run(&IN_TOP, &["sh", "-ec", edits]).ok();
    let patch = branch(&world, "diff top --patch");
    assert_eq!(patch.ok().err, "");
    world.write("../outside/patch", &patch.out);
    branch(&world, "commit top").ok();
    let check = "work=$PWD; cd ../outside/patched; git apply ../patch; git diff --no-index . $work
        git apply -R --exclude=b --exclude=was-link --exclude=d* --exclude=a* ../patch; cmp binary ../old/binary; cmp gone ../old/gone";
    world.host(&["sh", "-ec", check]).ok();
}

#[test]
fn what_a_patch_cannot_hold_is_named() {
    let Some(world) = with_top() else { return };
    world.host(&["truncate", "-s", "1T", "grown", "runnable"]).ok();
    world.sh(&IN_TOP, "echo x >> grown; chmod +x runnable; mkdir hollow; mkfifo pipe").ok();
    let ran = branch(&world, "diff top --patch");
    ran.exits(1)
        .says("grown: it is over")
        .says("hollow: a patch cannot")
        .says("pipe: a patch cannot");
    assert!(
        ran.out.ends_with("a/runnable b/runnable\nold mode 100644\nnew mode 100755\n"),
        "{ran}"
    );
}

#[test]
fn a_mount_on_the_host_lasts_until_it_is_unmounted_or_its_server_dies() {
    let Some(world) = with_top() else { return };
    branch(&world, "mount top d").refused("overlaps");
    let ran = branch(&world, "mount top ../outside");
    if ran.code != Some(0) {
        return only_the_refusal(&ran.exits(125).says("fusermount3").err);
    }
    let (edit, listed) =
        (world.host(&["sh", "-c", "mv ../outside/a ../outside/c"]), branch(&world, "list"));
    branch(&world, "unmount ../outside").ok();
    assert!(edit.code == Some(0) && listed.out.contains("mounted at"), "{edit}{listed}");
    branch(&world, "unmount top").refused("not mounted");
    branch(&world, "diff top").prints("deleted a added c");

    let is_mounted =
        || std::fs::read_to_string("/proc/self/mounts").unwrap().contains(&world.outside);
    for (signal, code) in [(Signal::SIGTERM, Some(0)), (Signal::SIGKILL, None)] {
        let mut server = world.start(&[
            binary().to_str().unwrap(),
            "branch",
            "mount",
            "top",
            "../outside",
            "--foreground",
        ]);
        assert!(eventually(|| world.path("../outside/c").exists()));
        server.signal(signal);
        assert!(server.code() == code && eventually(|| !is_mounted()));
    }
}

#[test]
fn a_store_from_a_later_version_is_refused_by_name() {
    let world = World::new();
    branch(&world, "create top --base .").ok();
    let format = world.write("../home/.local/state/sbx/branches/format", "sbx-branch-store 9\n");
    let refusal = format!("{} has format version 9", format.strip_suffix("/format").unwrap());
    branch(&world, "abort top").refused(&refusal);
    world.sh(&["--workdir", "."], "true").refused(&refusal);
}
