//! Saving and restoring through `Handle` and `Sandbox`.

use std::io::{BufRead, BufReader, Read, Write};

use sbx::handler::{Answer, Call, Errno, Handler, Interests, Result, Syscall};
use sbx::{Checkpoint, Child, Policy, Sandbox, Stdio};

struct NoUname;

impl Handler for NoUname {
    fn interests(&self) -> Interests {
        Interests::new().call(Syscall::uname)
    }

    async fn call(&self, _: &Call) -> Result<Answer> {
        Err(Errno::EPERM.into())
    }
}

fn piped(policy: Policy) -> Sandbox {
    Sandbox::new(policy).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null())
}

fn waiting(sandbox: Sandbox, command: [&str; 3]) -> Child {
    let mut child = sandbox.spawn(command).unwrap();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    child
}

fn answer(mut child: Child, line: &str) -> String {
    let mut output = String::new();
    writeln!(child.stdin.take().unwrap(), "{line}").unwrap();
    child.stdout.take().unwrap().read_to_string(&mut output).unwrap();
    output
}

const SHELL: [&str; 3] = ["/bin/sh", "-c", "kept=1; echo; read a; uname || echo $kept $a"];

#[test]
fn one_checkpoint_is_restored_many_times_at_once_and_needs_its_handlers() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("saved");
    let original = waiting(piped(Policy::new()).adjustable().handler("no-uname", NoUname), SHELL);
    original.handle().checkpoint(&path, b"blob").unwrap();
    let checkpoint = Checkpoint::open(&path).unwrap();
    assert_eq!(checkpoint.data(), b"blob");

    let sandbox = || piped(checkpoint.policy().clone());
    let error = sandbox().restore(&checkpoint).unwrap_err().to_string();
    assert!(error.contains("the handler `no-uname`"), "{error}");
    let restore = |_| sandbox().handler("no-uname", NoUname).restore(&checkpoint).unwrap();
    for (number, child) in [(); 3].map(restore).into_iter().chain([original]).enumerate() {
        assert_eq!(answer(child, &number.to_string()), format!("1 {number}\n"));
    }
}

#[test]
fn a_restored_program_has_the_same_files_hidden() {
    let folder = tempfile::tempdir().unwrap();
    let [path, secret, open] = ["saved", "a.key", "b.key"].map(|name| folder.path().join(name));
    [&secret, &open].iter().for_each(|path| std::fs::write(path, "text\n").unwrap());
    let policy = Policy::new().fs_readable(folder.path()).hide("**/*.key").reveal(&open);
    let script = format!("echo; read a; cat {open:?}; cat {secret:?} || echo refused");
    let original = waiting(piped(policy).adjustable(), ["/bin/sh", "-c", &script]);
    original.handle().checkpoint(&path, b"").unwrap();
    let checkpoint = Checkpoint::open(&path).unwrap();
    let restored = piped(checkpoint.policy().clone()).restore(&checkpoint).unwrap();
    assert_eq!(answer(restored, ""), "text\nrefused\n");
}

#[test]
fn a_sandbox_that_is_unprepared_or_has_ended_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let failure = |child: &Child| {
        child.handle().checkpoint(folder.path().join("saved"), b"").unwrap_err().to_string()
    };
    assert!(failure(&waiting(piped(Policy::new()), SHELL)).contains("adjustable"));
    let mut child = waiting(piped(Policy::new()).adjustable(), SHELL);
    child.wait();
    assert!(failure(&child).contains("ended"));
}

#[test]
fn a_kill_ends_a_checkpoint_at_any_point() {
    let folder = tempfile::tempdir().unwrap();
    let code = "import threading; threading.Thread(target=threading.Event().wait).start(); print(flush=True); input()";
    for round in 0..12 {
        let mut child =
            waiting(piped(Policy::new()).adjustable(), ["/usr/bin/python3", "-c", code]);
        std::thread::scope(|scope| {
            scope.spawn(|| child.handle().checkpoint(folder.path().join("saved"), b""));
            std::thread::sleep(std::time::Duration::from_millis(3 * round));
            child.kill();
        });
        assert_eq!(child.wait().signal, Some(libc::SIGKILL));
    }
}

#[test]
fn a_restore_keeps_to_the_thread_limit() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("saved");
    let code = "import threading; threading.Thread(target=input).start(); print(flush=True); threading.Event().wait()";
    let original = waiting(piped(Policy::new()).adjustable(), ["/usr/bin/python3", "-c", code]);
    original.handle().checkpoint(&path, b"").unwrap();
    let checkpoint = Checkpoint::open(&path).unwrap();
    let restore =
        |limit| piped(checkpoint.policy().clone().max_threads(limit)).restore(&checkpoint);
    assert!(restore(1).unwrap_err().to_string().contains("max_threads"));
    assert_eq!(restore(2).unwrap().control().thread_count(), 2);
}
