//! Which processes are traced for the sake of their intercepted calls, and what that spares them.

use std::io::Write;
use std::process::{Command, Stdio};

use sbx_core::{Syscall as S, *};

use crate::sandbox::*;

fn with_traps(launch: Launch) -> Launch {
    let calls = [S::bind, S::listen, S::connect, S::getsockname, S::sendmsg, S::getuid];
    launch.handlers(passing(Interests::new().calls(calls)))
}

/// The same without `getuid`, which shells and Python call as they start.
fn with_socket_traps(launch: Launch) -> Launch {
    launch.handlers(passing(Interests::new().call(S::getsockname)))
}

#[test]
fn a_storm_of_signals_fails_no_call() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("storm").into_os_string().into_string().unwrap();
    let mut compiler = Command::new("cc")
        .args(["-pthread", "-o", &program, "-xc", "-"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    compiler.stdin.take().unwrap().write_all(include_bytes!("storm.c")).unwrap();
    assert!(compiler.wait().unwrap().success());
    // A handler for SIGHUP does not start the tracing, so there an earlier intercepted call does.
    for (signal, earlier_call) in
        [(libc::SIGALRM, None), (libc::SIGCHLD, None), (libc::SIGHUP, Some("call"))]
    {
        let signal = signal.to_string();
        let command: Vec<&str> = [&*program, &signal].into_iter().chain(earlier_call).collect();
        let mut sandbox = Sandbox::start(&command, with_traps);
        assert_eq!(sandbox.line(), "0 interrupted, 0 failed, signalled 1", "signal {signal}");
        assert!(!sandbox.wait().fully_tracked);
    }
}

#[test]
fn a_shell_that_makes_no_intercepted_call_is_not_traced() {
    let script = "echo a | tr a b | cat; read line";
    let mut sandbox = Sandbox::start(&["sh", "-c", script], with_socket_traps);
    assert_eq!(sandbox.line(), "b");
    assert_eq!(sandbox.traced(), []);
}

#[test]
fn a_caller_is_traced_until_it_only_forks_or_executes_a_program() {
    let script = "
def step():
    print('step')
    input()
step()
socket.socket().getsockname()
step()
for _ in range(20): os.waitpid(child(lambda: 0), 0)
step()
signal.signal(signal.SIGALRM, print)
for _ in range(20): os.waitpid(child(lambda: 0), 0)
step()
os.execv('/bin/sh', ['sh', '-c', 'echo step; read line'])";
    let mut sandbox = Sandbox::python(script, with_socket_traps);
    for expected in [0, 1, 0, 1, 0] {
        assert_eq!(sandbox.line(), "step");
        assert_eq!(sandbox.traced().len(), expected);
        sandbox.proceed();
    }
    assert!(sandbox.wait().status.success());
}

/// Answers `getpgid(N)` with the sum of all that the process and its ancestors have passed.
pub(crate) struct Adding;

impl Handler for Adding {
    fn interests(&self) -> Interests {
        Interests::new().call(S::getpgid).callers()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        call.report_execs();
        Ok(Answer::Value(call.process().state(|sum: &mut i64| {
            *sum += call.arg::<i64>(0);
            *sum
        })))
    }
}

#[test]
fn state_that_was_asked_for_lasts_through_forks_and_execs() {
    let script = "
os.getpgid(5)
for _ in range(20): os.waitpid(child(lambda: 0), 0)
os.waitpid(child(lambda: os.execv(sys.executable, ['python3', '-c', 'import os; print(os.getpgid(2))'])), 0)
print(os.getpgid(1))";
    let mut sandbox =
        Sandbox::python(script, |launch| launch.handlers([AnyHandler::new("adding", Adding)]));
    assert_eq!([sandbox.line(), sandbox.line()], ["7", "6"]);
}

#[test]
fn an_exec_by_one_of_many_threads_does_not_hang_the_tracker() {
    let script = "
def race():
    for _ in range(8): threading.Thread(target=time.sleep, args=[600], daemon=True).start()
    threading.Thread(target=libc.execl, args=[b'/bin/true', b'true', None]).start()
    socket.socket().getsockname()
    time.sleep(600)
print({os.waitpid(child(race), 0)[1] for _ in range(100)})";
    let mut sandbox = Sandbox::python(script, with_socket_traps);
    for _ in 0..100 {
        drop(sandbox.control.pause());
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    assert_eq!(sandbox.line(), "{0}");
}
