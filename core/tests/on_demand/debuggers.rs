//! Guests that trace each other. The scripts make ptrace(2) as call 101, and clone(2) as call 56.

use sbx_core::{Syscall as S, *};

use crate::sandbox::*;
use crate::signals::Adding;

fn with_state(launch: Launch) -> Launch {
    launch.handlers([AnyHandler::new("adding", Adding)])
}

/// Tries `PTRACE_TRACEME`, `PTRACE_ATTACH`, `PTRACE_SEIZE`, process_vm_readv(2) and `CLONE_UNTRACED` on children.
const DEBUGGING: &str = "
os.getpgid(0)
results = [os.waitpid(child(lambda: os._exit(call(101, 0, 0, 0, 0) != 'ok')), 0)[1] == 0]
for request in 16, 0x4206:
    pid = child(lambda: time.sleep(600))
    results.append(call(101, request, pid, 0, 0) == 'ok')
    word = ctypes.c_long()
    vector = (ctypes.c_long * 2)(ctypes.addressof(word), 8)
    can_read = call(310, pid, ctypes.addressof(vector), 1, ctypes.addressof(vector), 1, 0) == 'ok'
    os.kill(pid, 9)
own = os.getpid()
cloned = call(56, 0x800000 | 17, 0, 0, 0, 0)
if os.getpid() != own: os._exit(0)
print(*results, can_read, cloned == 'ok')";

#[test]
fn the_tracker_gives_way_to_a_debugger() {
    assert_eq!(unconfined(DEBUGGING), "True True True True True");
    assert_eq!(Sandbox::python(DEBUGGING, with_state).line(), "True True True True True");
}

#[test]
fn debugging_stays_refused_where_the_policy_or_the_full_tracker_says_so() {
    let denied = SyscallPolicy::default().deny(S::ptrace).deny(S::process_vm_readv);
    let refused = "False False False False False";
    for policy in [denied, SyscallPolicy::new(SyscallSet::Allowlist)] {
        assert_eq!(Sandbox::python(DEBUGGING, |launch| launch.syscalls(policy)).line(), refused);
    }
    let tracked = |launch: Launch| launch.handlers(passing(Interests::new().processes()));
    assert_eq!(Sandbox::python(DEBUGGING, tracked).line(), refused);
}

#[test]
fn init_the_supervisor_and_other_commands_are_out_of_reach() {
    let script = "
word = ctypes.c_long()
vector = ctypes.addressof(words := (ctypes.c_long * 2)(ctypes.addressof(word), 8))
def reach(pid):
    try: memory = open(f'/proc/{pid}/mem', 'rb') and 'ok'
    except OSError as error: memory = errno.errorcode[error.errno]
    print(call(310, pid, vector, 1, vector, 1, 0), call(311, pid, vector, 1, vector, 1, 0), memory, call(101, 0x4206, pid, 0, 0))
print('ready')
other = int(input())
for pid in child(lambda: time.sleep(600)), 1, other: reach(pid)
print(os.getppid(), call(101, 0, 0, 0, 0))";
    let mut sandbox = Sandbox::python(script, |launch| launch.joinable(false));
    assert_eq!(sandbox.line(), "ready");
    let other = sandbox.control.guest_id(sandbox.join(&["sleep", "600"]).id()).unwrap();
    sandbox.say(&other.to_string());
    assert_eq!(sandbox.line(), "ok ok ok ok", "its own child");
    assert_eq!(sandbox.line(), "EPERM EPERM EACCES EPERM", "init");
    assert_eq!(sandbox.line(), "EPERM EPERM EACCES EPERM", "another command");
    assert_eq!(sandbox.line(), "0 EPERM", "the supervisor has no id, and does not become a tracer");
}

/// Traces a busy child, and passes on its signals until it ends.
const TRACING: &str = "
pid = child(lambda: burn(100))
print(call(101, 0x4206, pid, 0, 0))
print(pid)
for _ in range(1000):
    status = os.waitpid(pid, 0)[1]
    if not os.WIFSTOPPED(status): break
    call(101, 7, pid, 0, 0 if status >> 16 else os.WSTOPSIG(status))
print(status)";

#[test]
fn a_task_that_a_debugger_has_is_paused_but_neither_frozen_nor_tracked() {
    let mut sandbox = Sandbox::python(TRACING, |launch| launch);
    assert_eq!(sandbox.line(), "ok");
    let tracee = sandbox.line().parse().unwrap();
    let tracee = sandbox.control.host_id(tracee).unwrap();
    for _ in 0..3 {
        let pause = sandbox.control.pause();
        eventually("all have stopped", || is_still(&sandbox.control));
        let used = sandbox.control.cpu_time();
        drop(pause);
        eventually("it runs again", || {
            sandbox.control.cpu_time() > used + std::time::Duration::from_millis(30)
        });
    }
    for error in [sandbox.control.freeze().unwrap_err(), sandbox.control.track_all().unwrap_err()] {
        assert!(error.to_string().contains("a debugger has it"), "{error}");
    }
    sandbox.control.signal_process(tracee, libc::SIGTERM).unwrap();
    assert_eq!(sandbox.line(), "15");
}

#[test]
fn a_process_keeps_its_state_under_a_debugger() {
    let script = "
os.getpgid(5)
os.waitpid(child(lambda: print(call(101, 0, 0, 0, 0), os.getpgid(1), os.getpgid(1))), 0)";
    assert_eq!(Sandbox::python(script, with_state).line(), "ok 6 7");
}

#[test]
fn a_thread_that_is_hidden_from_the_tracker_cannot_escape_a_pause_by_an_exec() {
    // The flags make a thread with CLONE_UNTRACED. `clone` passes it one argument, so it reaches `execv` through a
    // context, whose stack is described from byte 16 on.
    let script = "
os.getpgid(0)
stack = ctypes.create_string_buffer(1 << 20)
arguments = (ctypes.c_char_p * 3)(b'sleep', b'600', None)
context = ctypes.create_string_buffer(4096)
libc.getcontext(context)
ctypes.memmove(ctypes.addressof(context) + 16, (ctypes.c_long * 3)(ctypes.addressof(stack), 0, 1 << 19), 24)
libc.makecontext(context, libc.execv, 2, path := ctypes.c_char_p(b'/bin/sleep'), arguments)
libc.clone(libc.setcontext, ctypes.c_void_p(ctypes.addressof(stack) + (1 << 20)), 0x810f00, context)
time.sleep(600)";
    let sandbox = Sandbox::python(script, with_state);
    let name = || procfs::read(sandbox.control.first_pid(), "comm");
    eventually("it has executed", || name().as_deref() == Some("sleep\n"));
    let _pause = sandbox.control.pause();
    eventually("it has stopped", || is_still(&sandbox.control));
}
