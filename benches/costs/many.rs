//! Many sandboxes in one process: all at once, and one after another. A debug build runs fewer.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use sbx::{Executor, Job, Policy, Sandbox, Stdio};

use crate::rig::{Rig, show};

const AT_ONCE: usize = if cfg!(debug_assertions) { 50 } else { 500 };
const IN_A_ROW: usize = if cfg!(debug_assertions) { 200 } else { 10_000 };

pub(crate) fn crowd(_: &Rig) {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let held = || [status("VmRSS:") + status("VmPTE:"), status("Threads:"), descriptors()];
    let before = held();
    // The subshell takes an intercepted call, so each supervisor has done some work.
    let start = |_| {
        let sandbox = Sandbox::new(policy()).stdin(Stdio::piped()).stdout(Stdio::piped());
        sandbox.spawn(["/bin/sh", "-c", "(:) && exec cat"]).unwrap()
    };
    let mut children: Vec<_> = (0..AT_ONCE).map(start).collect();
    for child in &mut children {
        child.stdin.as_mut().unwrap().write_all(b".").unwrap();
        child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    }
    let after = held();
    let [kilobytes, threads, descriptors] =
        [0, 1, 2].map(|index| (after[index] - before[index]) as f64 / AT_ONCE as f64);
    assert!(children.iter_mut().all(|child| child.wait().success()));
    let megabytes = kilobytes * 1024.0 / 1e6;
    show(
        &format!("each of {AT_ONCE} sandboxes alive at once"),
        format!("{megabytes:.2} MB (target 1), {threads:.1} threads, {descriptors:.1} descriptors"),
    );
}

pub(crate) fn leaks(_: &Rig) {
    let executor = Executor::new(1);
    let run = |round: usize| match round % 4 {
        0 => assert!(Sandbox::new(policy()).shell("sleep 60 & /bin/echo").unwrap().success()),
        1 => drop(Sandbox::new(policy()).spawn(["sleep", "60"]).unwrap()),
        2 => assert!(Sandbox::new(policy()).run(["/nonexistent"]).is_err()),
        _ => {
            let job = Job::new(policy(), ["cp", "in", "out"]).input("in", "x").output("out");
            assert_eq!(executor.submit(job).wait().unwrap().files.len(), 1);
        }
    };
    // Threads end a moment after the report that they deliver.
    let settled = || {
        std::thread::sleep(Duration::from_millis(500));
        [descriptors(), status("Threads:"), status("VmRSS:")]
    };
    (0..4).for_each(run);
    let (before, began) = (settled(), Instant::now());
    (0..IN_A_ROW).for_each(run);
    let (elapsed, after) = (began.elapsed(), settled());
    let [descriptors, threads, kilobytes] = [0, 1, 2].map(|index| after[index] - before[index]);
    let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    let child = waitid(Id::All, peek | WaitPidFlag::__WALL).ok();
    show(&format!("{IN_A_ROW} sandboxes in a row"), format!("{elapsed:.1?}"));
    show(
        "left behind",
        format!(
            "{descriptors} descriptors, {threads} threads, {} zombie, {kilobytes} KiB resident",
            if child.is_some() { "a child or" } else { "no" }
        ),
    );
    assert_eq!((descriptors, threads, child), (0, 0, None), "something has leaked");
}

fn policy() -> Policy {
    Policy::new().max_memory(64 << 20).timeout(Duration::from_secs(600))
}

fn status(key: &str) -> i64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    line.trim_end_matches("kB").trim().parse().unwrap()
}

fn descriptors() -> i64 {
    std::fs::read_dir("/proc/self/fd").unwrap().count() as i64
}
