//! Starting, waiting for and ending sandboxes from a program that has other things to do.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use sbx::{Child, Error, LaunchError, Outcome, Policy, Stdio};

use crate::guest::{said, sandbox, sh};

fn line(child: &mut Child) -> String {
    BufReader::new(child.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap()
}

fn is_running(pid: impl std::fmt::Display) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"));
    stat.is_ok_and(|stat| !stat.contains(") Z ") && !stat.contains(") X "))
}

#[test]
fn run_feeds_and_collects_more_than_a_pipe_holds() {
    let input = vec![b'x'; 1 << 20];
    let sandbox = sandbox(Policy::new()).stdin(Stdio::bytes(input.clone()));
    let report = sandbox.run(sh("head -c 200000 /dev/zero >&2; cat; exit 4")).unwrap();
    assert_eq!((report.exit_code, report.stderr.len()), (Some(4), 200_000));
    assert!(report.stdout == input);
}

#[test]
fn spawn_talks_through_pipes() {
    let sandbox = sandbox(Policy::new()).stdin(Stdio::piped());
    let mut child = sandbox.spawn(sh("read x; echo $x $$; cat; echo end >&2")).unwrap();
    child.stdin.as_mut().unwrap().write_all(b"hi\n").unwrap();
    assert_eq!(line(&mut child), format!("hi {}", child.id()));
    assert!(child.try_wait().is_none());
    assert!(child.wait().success() && child.try_wait().is_some());
    let mut errors = String::new();
    child.stderr.take().unwrap().read_to_string(&mut errors).unwrap();
    assert_eq!(errors, "end\n");
}

#[test]
fn a_child_can_be_signalled_or_killed() {
    let [mut one, mut other] =
        [(); 2].map(|()| sandbox(Policy::new()).spawn(sh("sleep 60")).unwrap());
    one.signal(libc::SIGTERM).unwrap();
    other.kill();
    assert_eq!((one.wait().outcome, one.wait().signal), (Outcome::Signaled, Some(libc::SIGTERM)));
    assert_eq!(other.wait().signal, Some(libc::SIGKILL));
}

#[test]
fn dropping_a_child_ends_its_tree_and_removes_its_folder() {
    let mut child = sandbox(Policy::new()).spawn(sh("sleep 60 & echo $! $TMPDIR; wait")).unwrap();
    let (first, line) = (child.id(), line(&mut child));
    let (second, folder) = line.split_once(' ').unwrap();
    let remains = || [is_running(first), is_running(second), Path::new(folder).exists()];
    assert_eq!(remains(), [true; 3]);
    drop(child);
    assert_eq!(remains(), [false; 3]);
}

#[test]
fn a_sandbox_outlives_the_thread_that_started_it() {
    let start = || sandbox(Policy::new()).stdin(Stdio::piped()).spawn(sh("cat; /bin/echo alive"));
    let mut child = std::thread::spawn(start).join().unwrap().unwrap();
    std::thread::sleep(Duration::from_millis(50));
    assert!(child.wait().success());
    assert_eq!(line(&mut child), "alive");
}

#[test]
fn many_threads_run_sandboxes_and_children_of_their_own_at_once() {
    std::thread::scope(|scope| {
        for thread in 0..8 {
            scope.spawn(move || {
                for round in 0..10 {
                    let mut own = Command::new("/bin/sh").args(["-c", "exit 7"]).spawn().unwrap();
                    let script = format!("echo {thread} {round} | cat");
                    let report = sandbox(Policy::new()).run(sh(&script)).unwrap();
                    assert_eq!(said(&report), format!("{thread} {round}"));
                    assert_eq!(own.wait().unwrap().code(), Some(7));
                }
            });
        }
    });
}

#[test]
fn the_calling_thread_keeps_its_rights() {
    let credentials = || {
        let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
        let kept = |line: &&str| {
            ["Cap", "NoNewPrivs", "Seccomp", "SigBlk"].iter().any(|key| line.starts_with(key))
        };
        status.lines().filter(kept).collect::<String>()
    };
    let before = credentials();
    let _child = sandbox(Policy::new()).spawn(sh("sleep 60")).unwrap();
    assert_eq!(credentials(), before);
    tempfile::tempfile().unwrap();
}

#[tokio::test]
async fn async_runs_share_one_thread() {
    let (reader, writer) = std::io::pipe().unwrap();
    let [reader, writer]: [std::os::fd::OwnedFd; 2] = [reader.into(), writer.into()];
    // The first cannot end until the second has been started.
    let (first, second) = tokio::join!(
        sandbox(Policy::new()).stdin(reader).run_async(sh("cat")),
        sandbox(Policy::new()).stdout(writer).run_async(sh("echo across")),
    );
    assert_eq!([said(&first.unwrap()), said(&second.unwrap())], ["across", ""]);
}

#[tokio::test]
async fn an_async_wait_can_be_cancelled_and_repeated() {
    let mut child = sandbox(Policy::new()).spawn(sh("sleep 60")).unwrap();
    assert!(tokio::time::timeout(Duration::from_millis(20), child.wait_async()).await.is_err());
    assert!(is_running(child.id()));
    child.kill();
    assert_eq!(child.wait_async().await.signal, Some(libc::SIGKILL));
}

#[test]
fn a_failed_launch_is_a_typed_error() {
    let launch = |command: &[&str]| sandbox(Policy::new()).run(command).unwrap_err();
    assert!(matches!(launch(&["no-such-program"]), Error::Launch(LaunchError::NotFound(_))));
    assert!(matches!(launch(&["/etc/passwd"]), Error::Launch(LaunchError::NotExecutable { .. })));
    assert!(matches!(launch(&[]), Error::Launch(LaunchError::Invalid(_))));
    assert!(matches!(launch(&["sh", "a\0b"]), Error::Launch(LaunchError::Invalid(_))));
    let under = |policy| sandbox(policy).run(sh(":")).unwrap_err();
    assert!(matches!(under(Policy::new().fs_readable("/no/such")), Error::Path { .. }));
    assert!(matches!(under(Policy::new().max_processes(0)), Error::Policy(_)));
}
