//! Listing, measuring, pausing, joining and ending a sandbox whose tasks are not traced.

use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use sbx_core::*;

use crate::sandbox::*;

/// Three live processes, one of them an orphan, with four threads between them, and a zombie.
const TREE: &str = "
os.waitpid(child(lambda: child(lambda: time.sleep(600))), 0)
child(lambda: time.sleep(600))
os.waitid(os.P_PID, child(lambda: 0), os.WEXITED | os.WNOWAIT)
threading.Thread(target=time.sleep, args=[600], daemon=True).start()
print('ready')
input()
";

#[test]
fn every_process_is_listed_and_none_is_traced_or_left() {
    let mut sandbox =
        Sandbox::python(TREE, |launch| launch.handlers(passing(Interests::new().callers())));
    assert_eq!(sandbox.line(), "ready");
    let control = sandbox.control.clone();
    assert!(!control.is_fully_tracked());
    assert_eq!((control.process_count(), control.thread_count()), (3, 4));
    assert_eq!(sandbox.traced(), []);
    let threads = control.threads();
    assert!(threads.len() == 4 && threads.iter().all(|thread| control.counts(thread.id())));
    let alone = control.processes().iter().filter(|process| process.is_single_threaded()).count();
    assert_eq!(alone, 2);
    for outsider in [control.host_id(1).unwrap(), std::process::id()] {
        assert!(!control.contains(outsider));
        assert_eq!(
            control.signal_process(outsider, 0).unwrap_err().raw_os_error(),
            Some(libc::ESRCH)
        );
    }
    let other = control.processes().into_iter().find(|one| one.id() != control.first_pid());
    control.signal_process(other.unwrap().id(), libc::SIGTERM).unwrap();
    eventually("one has ended", || control.process_count() == 2);
    sandbox.proceed();
    let summary = sandbox.wait();
    assert!(summary.status.success() && summary.ending.is_none() && !summary.fully_tracked);
    assert!(threads.iter().all(|thread| state(thread.id()).is_none()));
    assert_eq!(control.process_count(), 0);
}

#[test]
fn a_handler_that_needs_every_process_gets_the_full_tracker() {
    let new = Interests::new;
    for interests in [
        new().processes(),
        new().results([Syscall::getuid]),
        new().first_exec(),
        new().stage(Stage::Rewrite),
    ] {
        let mut sandbox = Sandbox::python(TREE, |launch| launch.handlers(passing(interests)));
        assert_eq!(sandbox.line(), "ready");
        assert_eq!(sandbox.traced().iter().collect::<std::collections::HashSet<_>>().len(), 3);
        assert!(sandbox.control.is_fully_tracked() && sandbox.kill().fully_tracked);
    }
}

#[test]
fn the_summary_counts_children_and_orphans() {
    let script = "
def work():
    block = b'x' * (200 << 20)
    burn(0.2)
os.waitpid(child(lambda: burn(0.2)), 0)
done, held = os.pipe()
os.waitpid(child(lambda: child(work)), 0)
os.close(held)
os.read(done, 1)
print('ready')
input()";
    let mut sandbox = Sandbox::python(script, |launch| launch);
    assert_eq!(sandbox.line(), "ready");
    // The kernel gives the time of children in ticks, and rounds down.
    eventually("both are counted", || sandbox.control.cpu_time() >= Duration::from_millis(360));
    sandbox.proceed();
    let summary = sandbox.wait();
    assert!(summary.cpu_time >= Duration::from_millis(400), "{summary:?}");
    assert!((200 << 20..300 << 20).contains(&summary.largest_process), "{summary:?}");
}

/// A process that keeps moving to a new id, and prints nothing.
const HOPPER: &str = "
def hop():
    for _ in range(100000):
        if os.fork(): os._exit(0)
child(hop)
child(lambda: burn(100))
print('ready')
input()";

#[test]
fn a_process_that_keeps_forking_is_paused_and_ended() {
    let mut sandbox = Sandbox::python(HOPPER, |launch| launch);
    assert_eq!(sandbox.line(), "ready");
    for _ in 0..10 {
        let _pause = sandbox.control.pause();
        let mut before = Vec::new();
        eventually("all have stopped", || {
            let now: Vec<_> = sandbox.control.processes().iter().map(Process::id).collect();
            now.len() >= 3
                && is_still(&sandbox.control)
                && std::mem::replace(&mut before, now.clone()) == now
        });
    }
    eventually("all are let go", || sandbox.traced().is_empty());
    assert_eq!(sandbox.kill().status.signal(), Some(libc::SIGKILL));
    // The pipe closes only when the last guest is gone.
    assert_eq!(sandbox.line(), "");
}

#[test]
fn a_guest_can_neither_see_nor_undo_a_pause() {
    let script = "
seen = []
signal.signal(signal.SIGCONT, lambda *_: seen.append('SIGCONT'))
pid = child(lambda: time.sleep(600))
poll = __import__('select').epoll()
poll.register(0, 1)
print('ready')
seen.append(libc.epoll_wait(poll.fileno(), ctypes.create_string_buffer(12), 1, -1))
print(seen, os.waitid(os.P_PID, pid, os.WSTOPPED | os.WCONTINUED | os.WNOHANG))";
    let mut sandbox = Sandbox::python(script, |launch| launch);
    assert_eq!(sandbox.line(), "ready");
    for _ in 0..5 {
        eventually("it waits", || state(sandbox.control.first_pid()) == Some('S'));
        let pause = sandbox.control.pause();
        eventually("all have stopped", || is_still(&sandbox.control));
        drop(pause);
        eventually("all are let go", || sandbox.traced().is_empty());
    }
    sandbox.proceed();
    assert_eq!(sandbox.line(), "[1] None");

    let mut sandbox = Sandbox::python("print('ready'); burn(100)", |launch| launch);
    assert_eq!(sandbox.line(), "ready");
    let _pause = sandbox.control.pause_running();
    eventually("it has stopped", || is_still(&sandbox.control));
    sandbox.control.signal(libc::SIGCONT).unwrap();
    assert!(is_still(&sandbox.control));
}

#[test]
fn job_control_stops_of_the_first_process_are_reported() {
    let (stopped, stops) = std::sync::mpsc::channel();
    let script = "
for _ in range(2):
    os.kill(os.getpid(), signal.SIGSTOP)
    print('continued')
    input()";
    let mut sandbox =
        Sandbox::python(script, |launch| launch.on_stop(move |signal| _ = stopped.send(signal)));
    for _ in 0..2 {
        assert_eq!(stops.recv_timeout(PATIENCE), Ok(libc::SIGSTOP));
        drop(sandbox.control.pause());
        eventually("it is let go", || state(sandbox.control.first_pid()) == Some('T'));
        assert!(sandbox.control.first_is_stopped());
        sandbox.control.signal(libc::SIGCONT).unwrap();
        assert_eq!(sandbox.line(), "continued");
        eventually("that is known", || !sandbox.control.first_is_stopped());
        sandbox.proceed();
    }
    assert!(sandbox.wait().status.success());
    assert_eq!(stops.try_iter().count(), 0);
}

#[test]
fn commands_join_and_leave_processes_behind_that_are_still_served() {
    let calls = Interests::new().call(Syscall::getuid).callers();
    let sandbox =
        Sandbox::start(&["true"], |launch| launch.joinable(true).handlers(passing(calls)));
    eventually("the first has ended", || sandbox.control.running_commands() == 0);
    let script = format!("({PYTHON} -c 'import os, time; os.getuid(); time.sleep(600)' &); exit 7");
    assert_eq!(sandbox.join(&["sh", "-c", &script]).wait().unwrap().code(), Some(7));
    eventually("the orphan has made its call", || sandbox.traced().len() == 1);
    let sleeper = sandbox.join(&["sleep", "600"]);
    assert_eq!(sandbox.control.running_commands(), 1);
    sleeper.signal(libc::SIGTERM).unwrap();
    assert_eq!(sleeper.wait().unwrap().signal(), Some(libc::SIGTERM));
    let left = sandbox.control.processes();
    assert_eq!(sandbox.kill().ending.unwrap().reason, Reason::Request);
    assert!(!left.is_empty() && left.iter().all(|process| state(process.id()).is_none()));
}

#[test]
fn a_nested_sandbox_is_counted_paused_and_ended_with_its_parent() {
    let parent = Sandbox::start(&["sleep", "600"], |launch| launch);
    let mut nested = Sandbox::python(TREE, |launch| launch.within(parent.control.clone()));
    assert_eq!(nested.line(), "ready");
    let pid = nested.control.first_pid();
    assert!(parent.control.counts(pid) && !parent.control.contains(pid));
    assert_eq!(parent.control.process_count(), 4);
    let _pause = parent.control.pause();
    eventually("all have stopped", || is_still(&parent.control));
    parent.kill();
    assert_eq!(nested.wait().ending.unwrap().message, "its parent has ended");
}

#[test]
fn a_frozen_thread_makes_a_call_and_is_let_go() {
    let mut sandbox = Sandbox::python(TREE, |launch| launch);
    assert_eq!(sandbox.line(), "ready");
    let (control, pid) = (sandbox.control.clone(), sandbox.control.first_pid());
    eventually("it waits for input", || state(pid) == Some('S'));
    let frozen = control.freeze().unwrap();
    assert!(is_still(&control));
    let thread = control.threads().into_iter().find(|thread| thread.id() == pid).unwrap();
    let registers = frozen.registers(&thread, libc::NT_PRSTATUS as u32).unwrap();
    let after_call = &registers[std::mem::offset_of!(libc::user_regs_struct, rip)..];
    let at = u64::from_ne_bytes(*after_call.first_chunk().unwrap()) - 2;
    let own_id = frozen.call(&thread, at, Syscall::getpid, &[], true).unwrap();
    assert_eq!(Some(own_id as u32), control.guest_id(pid));
    drop(frozen);
    eventually("all are let go", || sandbox.traced().is_empty());
    sandbox.proceed();
    assert!(sandbox.wait().status.success());
}

#[test]
fn once_all_are_tracked_children_that_nobody_waits_for_are_counted() {
    let script = "
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
burn(0.1)
print('ready')
input()
for _ in range(10):
    done, held = os.pipe()
    child(lambda: burn(0.03))
    os.close(held)
    os.read(done, 1)
print(call(56, 0x800000 | 17, 0, 0, 0, 0), call(101, 0x4206, 2, 0, 0))";
    let mut sandbox = Sandbox::python(script, |launch| launch);
    assert_eq!(sandbox.line(), "ready");
    let before = sandbox.control.cpu_time();
    sandbox.control.track_all().unwrap();
    assert!(sandbox.control.cpu_time() >= before);
    sandbox.proceed();
    assert_eq!(sandbox.line(), "EPERM EPERM", "CLONE_UNTRACED and PTRACE_SEIZE");
    let summary = sandbox.wait();
    assert!(summary.cpu_time >= before + Duration::from_millis(300), "{summary:?}");
    assert_eq!(summary.denials.len(), 2);
}

#[test]
fn priorities_can_be_set_on_any_task_but_init() {
    let script = "
pid = child(lambda: time.sleep(600))
print(call(141, 0, pid, 19), call(141, 0, 1, 19), call(141, 0, 30000, 19))
input()";
    let mut sandbox = Sandbox::python(script, |launch| launch);
    assert_eq!(sandbox.line(), "ok EPERM ESRCH");
}

#[test]
fn nothing_outlives_a_killed_supervisor() {
    const ROLE: &str = "SBX_TEST_SUPERVISES";
    if std::env::var_os(ROLE).is_some() {
        let mut sandbox = Sandbox::python(TREE, |launch| launch);
        assert_eq!(sandbox.line(), "ready");
        let pids: Vec<_> =
            sandbox.control.processes().iter().map(|one| one.id().to_string()).collect();
        println!("\nguests {}", pids.join(" "));
        sandbox.wait();
        return;
    }
    let mut supervisor = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "control::nothing_outlives_a_killed_supervisor", "--nocapture"])
        .env(ROLE, "1")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(supervisor.stdout.take().unwrap()).lines().map(Result::unwrap);
    let guests = lines.find_map(|line| line.strip_prefix("guests ").map(String::from));
    supervisor.kill().unwrap();
    supervisor.wait().unwrap();
    let pids: Vec<u32> = guests.unwrap().split(' ').map(|pid| pid.parse().unwrap()).collect();
    assert_eq!(pids.len(), 3);
    eventually("all are dead", || pids.iter().all(|pid| matches!(state(*pid), None | Some('Z'))));
}
