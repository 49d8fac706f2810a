//! `run --workdir`.

use std::io::Write;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::world::{World, eventually, python};

/// A world with the files `a`, `b` and `d/f`, unless this host cannot mount with `isolation`. Then the
/// refusal is checked.
pub(crate) fn project(isolation: &str) -> Option<World> {
    let world = World::new();
    for name in ["a", "b", "d/f"] {
        world.write(name, name);
    }
    let ran = world.sh(&["--workdir", ".", "--fs-isolation", isolation], "pwd");
    if ran.out.trim() == world.work {
        return Some(world);
    }
    assert!(
        ran.err.contains("cannot mount") || ran.err.contains("refuses user namespaces"),
        "{ran}"
    );
    only_the_refusal(&ran.err);
    None
}

/// Not `eprintln!`, which the test harness would swallow.
pub(crate) fn only_the_refusal(cause: &str) {
    let _ = write!(std::io::stderr(), "only the refusal was tested: {cause}");
}

fn each(test: impl Fn(&World, &[&str])) {
    for isolation in ["overlayfs", "branchfs"] {
        project(isolation)
            .inspect(|world| test(world, &["--workdir", ".", "--fs-isolation", isolation]));
    }
}

fn with<'a>(flags: &[&'a str], more: &[&'a str]) -> Vec<&'a str> {
    [flags, more].concat()
}

fn kept_branch(world: &World) -> String {
    world.cli(&["branch", "list"]).ok().out.split_whitespace().next().unwrap().into()
}

#[test]
fn the_end_of_a_run_decides_what_becomes_of_its_changes() {
    each(|world, flags| {
        for (more, script, code, content) in [
            (&[][..], "printf 1 > a", 0, "1"),
            (&[], "printf 2 > a; exit 3", 3, "1"),
            (&["-t", "300ms"], "printf 3 > a; sleep 60", 124, "1"),
            (&["--on-exit", "abort"], "printf 4 > a", 0, "1"),
            (&["--on-error", "commit"], "printf 5 > a; exit 3", 3, "5"),
            (&["--on-error", "keep"], "printf 6 > a; exit 3", 3, "5"),
        ] {
            world.sh(&with(flags, more), script).exits(code);
            assert_eq!(world.read("a"), content, "{script}");
        }
        world.cli(&["branch", "commit", &kept_branch(world)]).ok();
        assert_eq!(world.read("a"), "6");
        world.run(&with(flags, &["--on-error", "keep"]), &["no-such-program"]).exits(127);
        world.cli(&["branch", "list"]).prints("");
    });
}

#[test]
fn a_dry_run_lists_the_changes_with_names_escaped() {
    each(|world, flags| {
        let script = ["sh", "-c", "echo > a; rm -r d; : >> b; touch \"$(printf '\\033c')\""];
        let (ran, report) = world.reported(&with(flags, &["--dry-run"]), &script);
        ran.ok().says("added    \\u{1b}c\nmodified a\ndeleted  d\ndeleted  d/f\n");
        assert_eq!(report["changes"][1], json!({"kind": "modified", "path": "a"}));
        assert_eq!(
            (&report["workdir"]["isolation"], world.read("d/f")),
            (&json!(flags[3]), "d/f".into())
        );
    });
}

#[test]
fn a_conflict_keeps_the_work_and_says_how_to_get_it() {
    each(|world, flags| {
        let script = "printf guest > a; printf guest > b; echo ready; read _";
        let command =
            world.confined(&with(flags, &["--report", "../report"]), &["sh", "-c", script]);
        let mut run = world.start(
            &[&["sh".into(), "-c".into(), "\"$@\" 2>&1".into(), "sh".into()], &command[..]]
                .concat(),
        );
        assert_eq!(run.line(), "ready");
        world.write("a", "user");
        run.say("");
        assert_eq!(run.code(), Some(125));
        let (said, name) = ([(); 6].map(|()| run.line()).join("\n"), kept_branch(world));
        assert!(
            said.contains("\n  a\n") && said.contains(&format!("branch commit {name} [--force]")),
            "{said}"
        );
        assert!(
            world.read("../report").contains(&name)
                && world.read("a") == "user"
                && world.read("b") == "b"
        );
        world.cli(&["branch", "commit", &name]).refused("--force");
        world.cli(&["branch", "commit", &name, "--force"]).ok();
        assert_eq!(world.read("a"), "guest");
    });
}

#[test]
fn a_killed_supervisor_leaves_no_mount_and_only_work_that_is_stored() {
    each(|world, flags| {
        let busy = "echo ready; for i in $(seq 20000); do echo $i > a; chmod 600 a; done";
        let mut run = world.start(&world.confined(flags, &["sh", "-c", busy]));
        assert_eq!(run.line(), "ready");
        run.signal(Signal::SIGKILL);
        assert_eq!(run.code(), None);
        assert!(eventually(|| world.cli(&["branch", "list"]).ok().out.is_empty()));
        assert!(!std::fs::read_to_string("/proc/self/mounts").unwrap().contains(&world.work));
        assert_eq!(world.read("a"), "a");
    });
}

#[test]
fn no_grant_leads_to_the_real_folder_or_the_store() {
    each(|world, flags| {
        let code = "
            attempt(lambda: os.listdir(os.environ['HOME'] + '/.local/state/sbx/branches'))
            attempt(lambda: os.rename('../home/.local', '../home/moved') or os.rename('../home/moved', '../home/.local'))
            for path in ('../work/a', os.getcwd() + '/d/f'): open(path, 'w').write('guest')";
        world.py(&with(flags, &["-w", "..", "-w", "d", "--dry-run"]), code).prints("EACCES EACCES");
        world.py(&with(flags, &["-r", "..", "--dry-run"]), code).prints("EACCES EACCES");
        assert_eq!([world.read("a"), world.read("d/f")], ["a", "d/f"]);
        world.host(&python(code)).prints("ok ok");
        world
            .sh(&with(flags, &["-r", "~/.local/state/sbx/branches/layers"]), "")
            .refused("branch store");
    });
}

#[test]
fn a_command_that_joins_works_in_the_same_mount() {
    each(|world, flags| {
        let flags = with(flags, &["--name", "box", "-w", "..", "--on-exit", "abort"]);
        let mut run =
            world.start(&world.confined(&flags, &["sh", "-c", "echo ready; read _; cat a"]));
        assert!(
            run.line() == "ready" && eventually(|| world.cli(&["inspect", "box"]).code == Some(0))
        );
        world
            .cli(&["exec", "box", "--", "sh", "-c", &format!("echo joined > {}/a", world.work)])
            .ok();
        run.say("");
        assert_eq!(
            (run.line(), run.code(), world.read("a")),
            ("joined".into(), Some(0), "a".into())
        );
    });
}

#[test]
fn the_guest_gains_nothing_from_its_namespace() {
    each(|world, flags| {
        let script = "grep -E '^Cap(Prm|Eff|Bnd)' /proc/self/status | cut -f2 | sort -u; id -u";
        let wanted = format!("0000000000000000 {}", nix::unistd::geteuid());
        world.sh(&with(flags, &["-r", "/proc"]), script).prints(&wanted);
    });
}

#[test]
fn denials_and_brokered_calls_hold_in_the_mount() {
    each(|world, flags| {
        std::fs::hard_link(world.path("d/f"), world.path("alias")).unwrap();
        let code = "
            for name in ('f', '../alias', '../a'): attempt(lambda: open(name))
            os.chmod('../a', 0o600); os.mkdir('new')
            server = socket.socket(socket.AF_UNIX); server.bind('new/socket'); server.listen()
            attempt(lambda: socket.socket(socket.AF_UNIX).connect('new/socket'))";
        let more = ["--deny", "d/f", "--cwd", "d", "--on-exit", "abort"];
        world.py(&with(flags, &more), code).prints("EACCES EACCES ok ok");
        world.py(&with(flags, &more[2..]), code).prints("ok ok ok ok");
        assert!(!world.path("d/new").exists());
    });
}

#[test]
fn temporary_files_and_shared_memory_count_against_the_quota() {
    let Some(world) = project("branchfs") else { return };
    let code = "
        from multiprocessing import Lock, shared_memory
        def fill(path):
            with open(path, 'wb') as f: f.write(bytes(3 << 20))
        temporary = os.environ['TMPDIR'] + '/file'
        Lock(); fill(temporary); attempt(lambda: fill('file')); os.unlink('file')
        attempt(lambda: shared_memory.SharedMemory(create=True, size=3 << 20).unlink())
        os.unlink(temporary); attempt(lambda: fill('file')); print(os.statvfs('.').f_blocks == 1024)";
    world.contrast(
        &["--workdir", ".", "--max-disk", "4M"],
        code,
        "ENOSPC ENOSPC ok True",
        "ok ok ok False",
    );
}

#[test]
fn a_mapped_write_beyond_the_quota_fails_and_is_not_committed() {
    let Some(world) = project("branchfs") else { return };
    let code = "
        import mmap
        f = open('a', 'r+b'); f.truncate(4 << 20); m = mmap.mmap(f.fileno(), 0)
        m.write(b'x' * (4 << 20)); attempt(m.flush)";
    let ran = world.py(&["--workdir", ".", "--max-disk", "1M"], code);
    assert_eq!(
        (ran.exits(125).says("were lost").out.as_str(), world.read("a")),
        ("ENOSPC\n", "a".into())
    );
    world.py(&["--workdir", ".", "--max-disk", "5M"], code).prints("ok");
}

#[test]
fn without_user_namespaces_the_folder_is_mounted_elsewhere() {
    let Some(world) = project("branchfs") else { return };
    let script = format!(
        "echo $(cat a) > new; cat d/f || cat {0}/a || echo > {0}/b || echo refused; df $TMPDIR | grep -c 1024",
        world.work
    );
    let flags = ["--workdir", ".", "-w", "..", "--deny", "d/f", "--max-disk", "1M"];
    // The limit belongs to the namespace that `unshare` makes.
    let refusing = [
        "unshare",
        "-Urm",
        "sh",
        "-ec",
        "echo 0 > /proc/sys/user/max_user_namespaces; exec \"$@\"",
        "sh",
    ];
    let run = |flags| {
        world.host(
            &[refusing.map(String::from).to_vec(), world.confined(flags, &["sh", "-c", &script])]
                .concat(),
        )
    };
    run(&["--workdir", ".", "--fs-isolation", "overlayfs"]).refused("refuses user namespaces");
    let ran = run(&flags);
    if ran.says("refuses user namespaces").err.contains("fusermount3") {
        return only_the_refusal(&ran.exits(125).err);
    }
    ran.prints("refused 1").says(&format!("so the program has {} at ", world.work));
    assert_eq!([world.read("new"), world.read("b")], ["a\n", "b"]);
    world.host(&["sh", "-c", "ls $TMPDIR"]).prints("");
}

#[test]
fn flags_that_could_not_be_kept_are_refused() {
    let world = World::new();
    for (flags, cause) in [
        ("--max-disk 1M", "--max-disk: it needs a workdir"),
        ("--dry-run", "--dry-run: it needs a workdir"),
        ("--workdir . --fs-isolation none --on-error abort", "--on-error"),
        ("--workdir . --fs-isolation overlayfs --max-disk 1M", "no quota"),
        ("--workdir . --branch b", "--branch"),
        ("--workdir . --on-exit later", "commit, abort, keep"),
        ("--workdir missing", "missing"),
        ("--workdir ..", "overlaps the branch store"),
        ("--branch missing", "no branch `missing`"),
    ] {
        world.sh(&flags.split(' ').collect::<Vec<_>>(), "echo ran").refused(cause);
    }
    world.sh(&["--workdir", ".", "--fs-isolation", "none"], "printf direct > a; exit 1").exits(1);
    assert_eq!(world.read("a"), "direct");
}
