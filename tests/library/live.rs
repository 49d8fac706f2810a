//! Further commands, updates, nesting and clones.

use std::io::{BufRead, BufReader, Write};
use std::time::Duration;

use sbx::clones::Template;
use sbx::handler::{Answer, Call, Handler, Interests, Result, Syscall};
use sbx::{Child, Error, Outcome, Policy, Sandbox, Stdio};

pub(crate) fn waiting(sandbox: Sandbox) -> Child {
    sandbox.stdin(Stdio::piped()).spawn(["cat"]).unwrap()
}

/// Runs the calling test again with a branch store of its own, which only the environment can choose.
/// Returns true in that second run.
pub(crate) fn has_own_store() -> bool {
    if std::env::var_os("SBX_OWN_STORE").is_some() {
        return true;
    }
    let store = tempfile::tempdir().unwrap();
    let mut again = std::process::Command::new(std::env::current_exe().unwrap());
    again
        .args(["--exact", std::thread::current().name().unwrap()])
        .stderr(std::process::Stdio::inherit());
    let output =
        again.env("SBX_OWN_STORE", "1").env("XDG_STATE_HOME", store.path()).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(said.contains("1 passed"), "{said}");
    false
}

pub(crate) fn says(sandbox: Sandbox, script: &str) -> String {
    String::from_utf8(sandbox.shell(script).unwrap().stdout)
        .unwrap()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn a_further_command_shares_the_files_and_the_limit() {
    let child = waiting(Sandbox::new(Policy::new().max_processes(2)).adjustable());
    let run =
        |script: &str| child.handle().exec(["sh", "-c", script]).env("A", "b").output().unwrap();
    assert_eq!(run("echo $A > $TMPDIR/f; exit 3").status.code(), Some(3));
    assert_eq!(run("read a < $TMPDIR/f; echo $a; /bin/true; echo forked").stdout, b"b\n");
    let _second = child.handle().exec(["sleep", "30"]).spawn().unwrap();
    assert!(child.handle().exec(["true"]).spawn().unwrap_err().to_string().contains("limit"));
    child.handle().update(|policy| Ok(policy.max_processes(3))).unwrap();
    assert_eq!(child.handle().exec(["no-such-program"]).spawn().unwrap_err().exit_status(), 127);
}

#[test]
fn only_an_adjustable_sandbox_changes_and_only_in_its_limits() {
    let (plain, adjustable) =
        (waiting(Sandbox::new(Policy::new())), waiting(Sandbox::new(Policy::new()).adjustable()));
    assert!(plain.handle().exec(["true"]).spawn().is_err() && plain.handle().update(Ok).is_err());
    let refused = adjustable
        .handle()
        .update(|policy| Ok(policy.max_memory(1 << 30).fs_writable("/")))
        .unwrap_err();
    assert!(refused.to_string().contains("fs_writable"), "{refused}");
    assert_eq!(adjustable.handle().policy(), Policy::new());
}

#[test]
fn a_sandbox_that_is_kept_open_ends_when_idle() {
    let mut child = Sandbox::new(Policy::new())
        .keep_open(Duration::from_secs(2))
        .spawn(["sh", "-c", "echo kept > $TMPDIR/f; exit 4"])
        .unwrap();
    while child.control().running_commands() > 0 {
        std::thread::yield_now();
    }
    assert_eq!(
        child.handle().exec(["sh", "-c", "cat $TMPDIR/f"]).output().unwrap().stdout,
        b"kept\n"
    );
    assert_eq!(child.wait().exit_code, Some(4));
    assert!(child.handle().exec(["true"]).spawn().is_err());
}

#[test]
fn a_nested_sandbox_cannot_commit_past_its_parent() {
    if !has_own_store() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let parent = Sandbox::new(Policy::new()).spawn(["sleep", "60"]).unwrap();
    let error =
        parent.handle().sandbox(Policy::new().workdir(folder.path())).shell("").unwrap_err();
    assert!(error.to_string().contains("may not write there"), "{error}");
}

#[test]
fn a_nested_sandbox_works_in_a_branch_of_its_parents() {
    if !has_own_store() {
        return;
    }
    for isolation in [sbx::FsIsolation::Overlayfs, sbx::FsIsolation::Branchfs] {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("old")).unwrap();
        std::fs::write(folder.path().join("old/file"), "old\n").unwrap();
        let policy = Policy::new().workdir(folder.path()).fs_isolation(isolation).dry_run(true);
        let parent = Sandbox::new(policy).adjustable().stdin(Stdio::piped()).spawn(["cat"]);
        let Some(mut parent) = parent
            .ok()
            .filter(|parent| parent.handle().policy().cwd.as_deref() == Some(folder.path()))
        else {
            std::io::Write::write_all(
                &mut std::io::stderr(),
                b"not tested: no private mounts here\n",
            )
            .unwrap();
            continue;
        };
        let in_parent =
            |script| parent.handle().exec(["sh", "-c", script]).output().unwrap().stdout;
        in_parent("echo parent > a");
        assert_eq!(
            says(parent.sandbox(Policy::new().dry_run(true)), "cat a; echo lost > a"),
            "parent"
        );
        let writer = parent.sandbox(Policy::new().fs_writable(folder.path()));
        match writer.shell("cat a old/file > b; rm -r old") {
            Ok(_) => assert_eq!(in_parent("cat b; ls -A"), b"parent\nold\na\nb\n"),
            Err(error) => assert!(
                isolation == sbx::FsIsolation::Overlayfs && error.to_string().contains("branchfs")
            ),
        }
        let elsewhere = parent.sandbox(Policy::new().workdir(folder.path().join("old")));
        assert!(elsewhere.shell("").unwrap_err().to_string().contains("not the working folder"));
        parent.wait();
        assert!(folder.path().join("old/file").exists() && !folder.path().join("b").exists());
    }
}

#[test]
fn a_nested_sandbox_is_never_wider() {
    let folder = tempfile::tempdir().unwrap();
    let [open, secret] = ["open", "secret"].map(|name| folder.path().join(name));
    [&open, &secret].iter().for_each(|path| std::fs::write(path, "text\n").unwrap());
    let parent =
        Policy::new().fs_readable(folder.path()).fs_denied(&secret).deny_syscalls(Syscall::uname);
    let parent = waiting(Sandbox::new(parent.net_allow_hosts("*.example.test:443")));
    let script = format!("cat {open:?} {secret:?}; uname || echo refused");
    let narrower = Policy::new().fs_readable(folder.path()).net_allow_hosts("a.example.test:443");
    assert_eq!(says(parent.sandbox(narrower.clone()), &script), "text refused");
    assert_eq!(says(Sandbox::new(narrower), &script), "text text Linux");
    for wider in [
        Policy::new().fs_writable(folder.path()),
        Policy::new().fs_readable("/var"),
        Policy::new().fs_readable("/proc"),
        Policy::new().net_allow_hosts("a.example.test"),
        Policy::new().net_connect(443..=443),
        Policy::new().net_bind(80..=80),
        Policy::new().port_remap(true),
        Policy::new().allow_syscalls(Syscall::ptrace),
    ] {
        let error = parent.sandbox(wider.clone()).shell("").unwrap_err();
        assert!(error.to_string().contains("parent sandbox"), "{wider:?}: {error}");
    }
    let undone = parent.sandbox(Policy::new()).map_policy(|_| Policy::new());
    assert!(matches!(undone.shell(""), Err(Error::Policy(_))));
}

#[test]
fn a_nested_sandbox_answers_to_its_parents_handlers_and_budgets() {
    struct FakeUid;
    impl Handler for FakeUid {
        fn interests(&self) -> Interests {
            Interests::new().call(Syscall::geteuid)
        }

        async fn call(&self, _: &Call) -> Result<Answer> {
            Ok(Answer::Value(4242))
        }
    }
    let parent = waiting(
        Sandbox::new(Policy::new().max_processes(4).max_memory(128 << 20)).handler("uid", FakeUid),
    );
    let code = "import os, time\nprint(os.geteuid())\ntry: bytearray(200 << 20)\nexcept MemoryError: print('full')\n\
        for made in range(9):\n try: os.fork() or os._exit(time.sleep(30) or 0)\n except OSError: break\nprint(made)";
    assert_eq!(parent.sandbox(Policy::new()).python(code).unwrap().stdout, b"4242\nfull\n2\n");
    assert!(parent.control().cpu_time() > Duration::from_millis(5));
}

#[test]
fn memfds_that_nested_sandboxes_keep_in_sockets_count_for_their_parent() {
    let code = "import os, socket, sys\nkeep = socket.socketpair(); block = bytes(1 << 20)\n\
        for _ in range(70):\n fd = os.memfd_create('m'); os.write(fd, block)\n \
        socket.send_fds(keep[0], [b'.'], [fd]); os.close(fd)\nprint('full', flush=True); sys.stdin.read()";
    let parent = waiting(Sandbox::new(Policy::new().max_memory(1 << 30)));
    let nested = parent.sandbox(Policy::new()).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = nested.spawn(["/usr/bin/python3", "-c", code]).unwrap();
    let line = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert_eq!(line, "full");
    let in_use = parent.handle().status().memory_bytes;
    assert!(in_use >= 50 << 20, "{in_use}");
}

#[test]
fn the_private_tmp_of_a_nested_sandbox_counts_for_its_parent_while_it_runs() {
    if let route @ sbx::PrivateRoute::Supervisor { .. } = sbx::PrivateRoute::probe() {
        return writeln!(std::io::stderr(), "no /tmp is in memory on this host: {route:?}")
            .unwrap();
    }
    let parent = waiting(Sandbox::new(Policy::new().private(true).max_memory(1 << 30)));
    let nested = parent.sandbox(Policy::new()).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child =
        nested.spawn(["sh", "-c", "head -c 70M /dev/zero > /tmp/f; echo; read x"]).unwrap();
    BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let in_use = || parent.handle().status().memory_bytes >> 20;
    assert!((70..100).contains(&in_use()), "{}", in_use());
    child.kill();
    child.wait();
    assert!(in_use() < 30, "{}", in_use());
}

#[test]
fn a_nested_sandbox_ends_with_its_parent() {
    let mut parent = waiting(Sandbox::new(Policy::new()));
    let mut child = waiting(parent.sandbox(Policy::new()));
    let _input = child.stdin.take();
    assert_eq!(parent.handle().status().processes, 2);
    assert!(parent.wait().success());
    assert_eq!(child.wait().outcome, Outcome::Signaled);
    assert!(parent.sandbox(Policy::new()).shell("").is_err());
}

#[test]
fn clones_have_their_own_ids_output_and_status_and_are_counted() {
    let guest = ["/usr/bin/python3", "-c", include_str!("../../examples/clones.py")];
    let template = Template::start(Policy::new().max_processes(3), guest).unwrap();
    for id in [3, 8] {
        let output = template.fork(id).unwrap().wait().unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), format!("clone {id}: {}\n", id * id));
        assert_eq!(output.status.code(), Some(id as i32 % 2));
    }
    assert!(template.finish().success());

    let lingering = guest[2].replace("sys.exit(clone % 2)", "sys.stdout.flush(); input()");
    let template =
        Template::start(Policy::new().max_processes(2), [guest[0], "-c", &lingering]).unwrap();
    let mut first = template.fork(0).unwrap();
    assert!(BufReader::new(first.stdout.take().unwrap()).lines().next().is_some());
    assert!(template.fork(1).unwrap_err().to_string().contains("temporarily unavailable"));
}

#[test]
fn a_guest_that_breaks_the_protocol_is_named() {
    let start = |script: &str| Template::start(Policy::new(), ["bash", "-c", script]);
    assert!(start("exit").unwrap_err().to_string().contains("has ended"));
    let liar =
        start("for word in ready 'ok 1'; do echo $word >&$SBX_CLONE_FD; done; sleep 30").unwrap();
    assert!(liar.fork(0).unwrap_err().to_string().contains("ok 1"));
}
