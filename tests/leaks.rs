//! A killed guest leaves nothing in the embedding program. This test has a process to itself, so that
//! it can count descriptors and threads.

use std::io::{BufRead, BufReader};
use std::time::{Duration, Instant};

use sbx::{Policy, Sandbox, Stdio};

/// The descriptors and the threads of this process.
fn held() -> [usize; 2] {
    ["/proc/self/fd", "/proc/self/task"].map(|path| std::fs::read_dir(path).unwrap().count())
}

#[test]
fn guests_that_are_killed_at_any_moment_leave_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let policy = Policy::new().fs_denied(folder.path().join("secret")).max_memory(256 << 20);
    let policy = policy.cwd("/").env("PATH", "/usr/bin:/bin").timeout(Duration::from_secs(60));
    let script = "cd $TMPDIR; mkfifo fifo; echo $TMPDIR
        for _ in 1 2 3; do
            cat fifo & (for n in $(seq 100); do touch $n; rm $n; done; sleep 60) &
        done; wait";
    let (mut seed, before) = (1u64, held());
    for round in 0..30 {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let sandbox = Sandbox::new(policy.clone()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = sandbox.spawn(["/bin/sh", "-c", script]).unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let private = lines.next().unwrap().unwrap();
        assert!(std::fs::exists(&private).unwrap() && held() > before);
        std::thread::sleep(Duration::from_micros((seed >> 33) % 30_000));
        match round % 2 {
            0 => child.signal(libc::SIGKILL).unwrap(),
            _ => child.kill(),
        }
        assert_eq!(child.wait().signal, Some(libc::SIGKILL), "round {round}");
        // The output ends only when no process holds the pipe.
        assert_eq!(lines.count(), 0);
        assert!(!std::fs::exists(&private).unwrap(), "round {round}");
    }
    // The broker keeps /proc/self/fd open, once for the whole process.
    let wanted = [before[0] + 1, before[1]];
    let deadline = Instant::now() + Duration::from_secs(20);
    while held() != wanted && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
    assert_eq!(held(), wanted);
}
