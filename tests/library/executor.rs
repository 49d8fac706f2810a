//! Jobs, their events and their files, and the snippet helpers.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use sbx::handler::{Answer, Call, Handler, Interests, Result, Syscall};
use sbx::{Event, Executor, Finished, Job, JobHandle, Outcome, Policy, Sandbox, Stdio};
use tokio::sync::Semaphore;

use crate::guest::{PATIENCE, said, sandbox, sh};

fn job(script: &str) -> Job {
    Job::new(sandbox(Policy::new()), sh(script))
}

fn finish(job: Job) -> Finished {
    Executor::new(1).submit(job).wait().unwrap()
}

#[track_caller]
fn next_output(handle: &mut JobHandle) -> String {
    match handle.next() {
        Some(Event::Stdout(bytes)) => String::from_utf8(bytes).unwrap(),
        other => panic!("{other:?}"),
    }
}

/// Holds each `uname` until it is opened.
struct Gate {
    permits: Semaphore,
    arrivals: mpsc::Sender<()>,
}

impl Gate {
    fn new() -> (Arc<Self>, mpsc::Receiver<()>) {
        let (arrivals, arrived) = mpsc::channel();
        (Arc::new(Self { permits: Semaphore::new(0), arrivals }), arrived)
    }

    fn job(self: &Arc<Self>, script: &str) -> Job {
        Job::new(sandbox(Policy::new()).handler("gate", self.clone()), sh(script))
    }
}

impl Handler for Gate {
    fn interests(&self) -> Interests {
        Interests::new().call(Syscall::uname)
    }

    async fn call(&self, _: &Call) -> Result<Answer> {
        let _ = self.arrivals.send(());
        self.permits.acquire().await.unwrap().forget();
        Ok(Answer::Pass)
    }
}

#[test]
fn as_many_jobs_run_at_once_as_the_cap_allows() {
    let (executor, (gate, arrived)) = (Executor::new(2), Gate::new());
    let submit = |n| executor.submit(gate.job(&format!("uname > /dev/null; echo {n}")));
    let handles: Vec<_> = (0..6).map(submit).collect();
    (0..2).for_each(|_| arrived.recv_timeout(PATIENCE).unwrap());
    assert!(arrived.recv_timeout(Duration::from_millis(300)).is_err(), "a third job runs");
    drop(executor);
    gate.permits.add_permits(6);
    let outputs: String =
        handles.into_iter().map(|job| said(&job.wait().unwrap().report)).collect();
    assert_eq!(outputs, "012345");
}

#[test]
fn events_come_while_the_job_runs_and_end_with_finished() {
    let (gate, _) = Gate::new();
    let mut handle =
        Executor::new(1).submit(gate.job("echo a; uname > /dev/null; echo b >&2; exit 3"));
    assert_eq!(next_output(&mut handle), "a\n");
    gate.permits.add_permits(1);
    let events: Vec<_> = handle.collect();
    let [Event::Stderr(text), Event::Finished(result)] = &events[..] else { panic!("{events:?}") };
    assert_eq!(text, b"b\n");
    assert_eq!(result.as_ref().as_ref().unwrap().report.exit_code, Some(3));
}

#[tokio::test]
async fn waiting_under_tokio_leaves_the_thread_free() {
    let (executor, (gate, _)) = (Executor::new(2), Gate::new());
    let held = tokio::spawn(executor.submit(gate.job("uname -s")).wait_async());
    tokio::task::yield_now().await;
    let mut free = executor.submit(job("echo free"));
    assert!(matches!(free.next_async().await, Some(Event::Stdout(text)) if text == b"free\n"));
    assert!(matches!(free.next_async().await, Some(Event::Finished(result)) if result.is_ok()));
    assert!(free.next_async().await.is_none());
    gate.permits.add_permits(1);
    assert_eq!(said(&held.await.unwrap().unwrap().report), "Linux");
}

#[test]
fn input_larger_than_a_pipe_is_fed_whether_or_not_it_is_read() {
    let input: Vec<_> = (0..1_000_000u32).map(|n| n as u8).collect();
    assert!(finish(job("cat").stdin(input.clone())).report.stdout == input);
    assert_eq!(said(&finish(job("echo unread").stdin(input)).report), "unread");
    assert_eq!(said(&finish(job("wc -c")).report), "0");
}

#[test]
fn files_go_in_and_out_of_a_workspace_that_is_then_removed() {
    let job = job("pwd; mkdir out; tr a-z A-Z < in/text > out/text; touch unasked");
    let Finished { report, files, .. } =
        finish(job.input("in/text", "hi").output("out/text").output("unmade"));
    assert_eq!(Vec::from_iter(files), [("out/text".into(), b"HI".to_vec())]);
    let workspace = said(&report);
    assert!(workspace.starts_with('/') && !Path::new(&workspace).exists());
}

#[test]
fn a_job_cannot_read_the_workspace_of_another() {
    let (executor, (gate, _)) = (Executor::new(2), Gate::new());
    let mut first = executor.submit(gate.job("pwd; uname").input("secret", "s"));
    let secret = format!("{}/secret", next_output(&mut first).trim());
    let second = executor.submit(job(&format!("cat {secret} || echo refused"))).wait().unwrap();
    assert_eq!(said(&second.report), "refused");
    assert_eq!(std::fs::read(secret).unwrap(), b"s");
}

#[test]
fn outputs_that_are_links_or_not_plain_files_are_not_handed_back() {
    let host = tempfile::tempdir().unwrap();
    std::fs::write(host.path().join("secret"), "s").unwrap();
    let script = format!(
        "set -e; echo x > plain; ln -s {0}/secret link; ln -s {0} folder; ln -s plain near; mkfifo fifo
         ln {0}/secret hard || true",
        host.path().display()
    );
    let names = ["plain", "link", "folder/secret", "near", "fifo", "hard", "."];
    let finished = finish(names.into_iter().fold(job(&script), Job::output));
    assert!(finished.report.success(), "{finished:?}");
    assert_eq!(Vec::from_iter(finished.files.keys()), [Path::new("plain")]);
}

#[test]
fn output_is_bounded() {
    let flood = Job::new(sandbox(Policy::new().max_output(1000)), sh("head -c 9999999 /dev/zero"));
    let report = finish(flood).report;
    assert_eq!((report.outcome, report.stdout.len()), (Outcome::Output, 1000));
    let error =
        Executor::new(1).submit(job("truncate -s 1G big").output("big")).wait().unwrap_err();
    assert!(error.to_string().contains("64 MiB"), "{error}");
}

#[test]
fn a_job_that_cannot_start_says_why_and_the_next_one_runs() {
    let (executor, host) = (Executor::new(1), tempfile::tempdir().unwrap());
    for (bad, cause) in [
        (job("true").input(host.path().join("a"), ""), "within its workspace"),
        (job("true").output("a/../../b"), "within its workspace"),
        (Job::new(Policy::new(), ["/nonexistent"]), "/nonexistent"),
    ] {
        let error = executor.submit(bad).wait().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert!(!host.path().join("a").exists());
    assert_eq!(said(&executor.submit(job("echo next")).wait().unwrap().report), "next");
}

#[test]
fn dropping_a_handle_kills_and_reaps_its_sandbox() {
    // With no timeout, only the drop can end it.
    let script = sh("setsid sleep 600 & echo /proc/$$/stat /proc/$!/stat $PWD; wait");
    let mut handle = Executor::new(1).submit(Job::new(Policy::new(), script));
    let line = next_output(&mut handle);
    let [first, daemon, workspace] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        panic!("{line}")
    };
    assert!([first, daemon, workspace].iter().all(|path| Path::new(path).exists()));
    drop(handle);
    assert!(!Path::new(first).exists() && !Path::new(workspace).exists());
    // An orphan is for the host's init to reap.
    assert!(
        std::fs::read_to_string(daemon)
            .ok()
            .is_none_or(|stat| stat.contains(") Z") || stat.contains(") X"))
    );
}

#[test]
fn a_job_that_is_dropped_in_the_queue_never_starts() {
    static STARTS: AtomicUsize = AtomicUsize::new(0);
    struct Counter;
    impl Handler for Counter {
        fn interests(&self) -> Interests {
            STARTS.fetch_add(1, SeqCst);
            Interests::new()
        }
    }
    let registry =
        sbx::Registry::new().register("counter", |_: sbx::handler::Settings| Ok(Counter));
    let policy = Policy::from_toml("[handlers.counter]").unwrap();
    let counted = || Job::new(sandbox(policy.clone()).registry(registry.clone()), sh("true"));
    let (executor, (gate, _)) = (Executor::new(1), Gate::new());
    let running = executor.submit(gate.job("uname"));
    drop(executor.submit(counted()));
    let last = executor.submit(counted());
    drop(running);
    assert!(last.wait().unwrap().report.success());
    assert_eq!(STARTS.load(SeqCst), 1);
}

#[test]
fn snippets_collect_their_output_under_the_policy() {
    let report = Sandbox::new(Policy::new()).shell("wc -c; echo e >&2; exit 4").unwrap();
    assert_eq!(
        (report.exit_code, &report.stdout[..], &report.stderr[..]),
        (Some(4), &b"0\n"[..], &b"e\n"[..])
    );
    let fed = Sandbox::new(Policy::new()).stdin(Stdio::bytes("6"));
    assert_eq!(said(&fed.python("print(int(input()) * 7)").unwrap()), "42");

    let file = tempfile::NamedTempFile::new().unwrap();
    let code = format!(
        "try: open({:?}); print('read')\nexcept PermissionError: print('refused')",
        file.path()
    );
    assert_eq!(said(&Sandbox::new(Policy::new()).python(&code).unwrap()), "refused");
    let granted = Sandbox::new(Policy::new().fs_readable(file.path()));
    assert_eq!(said(&granted.python(&code).unwrap()), "read");
}
