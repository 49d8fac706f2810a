//! Deciding, from the calls that arrive, which processes the tracker must trace.
//!
//! A signal can withdraw an intercepted call before the supervisor has received it. If the signal's handler lacks
//! `SA_RESTART`, the guest then sees `EINTR`, and only a tracer can put that right. So in a sandbox that is tracked
//! on demand, a process is traced from its first intercepted call, or from when it installs such a handler.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Router;
use crate::arch::RawCall;
use crate::arch::restart::ERESTARTNOINTR;
use crate::args::Plain;
use crate::control::{Control, Demand, Following};
use crate::errno::Errno;
use crate::filter::{Arg, Chain, Ruling, Selection};
use crate::sys::listener::{Listener, Notification};
use crate::sys::process;
use crate::syscall::Syscall;
use crate::{lock, procfs};

/// The signals that a program tends to get often. Nearly every program handles those that end it, such as
/// `SIGINT`, so to trace for them would be to trace everything.
const FREQUENT_SIGNALS: [i32; 8] = [
    libc::SIGALRM,
    libc::SIGVTALRM,
    libc::SIGPROF,
    libc::SIGUSR1,
    libc::SIGUSR2,
    libc::SIGIO,
    libc::SIGCHLD,
    GLIBC_SIGRTMIN,
];
const GLIBC_SIGRTMIN: i32 = 34;

/// Shells handle `SIGCHLD` without `SA_RESTART`, fork all the time, and hardly ever make an intercepted call.
const SHELLS: [&str; 9] = ["sh", "ash", "dash", "bash", "ksh", "ksh93", "mksh", "zsh", "busybox"];

/// The requests by which a guest begins to trace a task.
const ATTACHING: [libc::c_uint; 3] =
    [libc::PTRACE_TRACEME, libc::PTRACE_ATTACH, libc::PTRACE_SEIZE];

/// The calls that this module must see, of those that `rulings` allow.
pub(crate) fn traps(rulings: &[Chain<Ruling>]) -> Vec<Selection> {
    let allows = |call: Syscall, first: u64| {
        rulings[call.0 as usize].decide(&[first, 0, 0, 0, 0, 0]) == Ruling::Allow
    };
    let installs = |signal| vec![Arg::int(0).is(signal), Arg::long(1).is_not(0)];
    let mut traps =
        FREQUENT_SIGNALS.map(|signal| (Syscall::rt_sigaction, installs(signal))).to_vec();
    let attaching =
        ATTACHING.into_iter().filter(|request| allows(Syscall::ptrace, (*request).into()));
    traps.extend(attaching.map(|request| (Syscall::ptrace, vec![Arg::long(0).is(request)])));
    if allows(Syscall::clone, libc::CLONE_UNTRACED as u64) {
        traps.push((Syscall::clone, vec![Arg::int(0).has_any(libc::CLONE_UNTRACED)]));
    }
    traps
}

/// Has the tracker take up or let go what `notification` calls for. Returns true if that has answered the call.
pub(super) fn prepare(
    listener: &Listener,
    router: &Router,
    control: &Control,
    notification: &Notification,
) -> bool {
    let Notification { id, tid, call } = *notification;
    let (name, is_allowed) = (Syscall(call.number), router.allows(&call));
    let is_wanted = !is_allowed || router.interested(&call).next().is_some();
    let attaches = name == Syscall::ptrace && ATTACHING.map(u64::from).contains(&call.args[0]);
    let hides_child = name == Syscall::clone && call.args[0] & libc::CLONE_UNTRACED as u64 != 0;
    let mut result = None;
    if is_allowed && (attaches || hides_child) && control.0.mailbox.tracks_all.load(SeqCst) {
        control.record_denial(None, name, b"a debugger, while CPU use is limited", Errno::EPERM);
        result = Some(-i64::from(libc::EPERM));
    } else if is_allowed && attaches {
        result = yield_to_debugger(control, tid, &call);
    } else if let Some(following) = need(tid, &call, is_wanted) {
        follow(control, tid, following, is_wanted);
    }
    let is_answered = result.is_some() || !is_wanted;
    if is_answered {
        // This fails only if the thread has been killed.
        let _ = listener.reply(id, result);
    }
    is_answered
}

/// For how long the process that makes `call` must be traced. `is_wanted` says that the call goes on to the
/// handlers or the policy.
fn need(tid: u32, call: &RawCall, is_wanted: bool) -> Option<Following> {
    let for_call = is_wanted.then_some(Following::WhileCalling);
    if Syscall(call.number) != Syscall::rt_sigaction || !installs_interrupting_handler(tid, call) {
        for_call
    } else if !is_shell(tid) {
        Some(Following::UntilExec)
    } else if call.args[0] as i32 == libc::SIGCHLD {
        for_call
    } else {
        Some(Following::WhileCalling)
    }
}

/// A guest that changes the action after this look misleads only the repair of its own `errno`.
fn installs_interrupting_handler(tid: u32, call: &RawCall) -> bool {
    // The kernel's `struct sigaction` begins with the handler and the flags.
    let action = process::peek(tid, call.args[1], 16);
    action.get(..16).map(<[u64; 2]>::from_bytes).is_some_and(|[handler, flags]| {
        handler > libc::SIG_IGN as u64 && flags & libc::SA_RESTART as u64 == 0
    })
}

fn is_shell(tid: u32) -> bool {
    let program = std::fs::read_link(format!("/proc/{tid}/exe")).unwrap_or_default();
    SHELLS.iter().any(|shell| program.ends_with(shell))
}

fn follow(control: &Control, tid: u32, following: Following, is_wanted: bool) {
    let traced = lock(&control.0.table).threads.get(&tid).map(|thread| thread.process().clone());
    let pid = match traced {
        Some(process) => {
            let mut tracing = process.tracing();
            if is_wanted {
                tracing.births_since_call = 0;
            }
            (tracing.following < following).then(|| process.id())
        }
        None => procfs::tracing(tid).filter(|task| task.tracer == 0).map(|task| task.pid),
    };
    // If the tracker cannot have it, the call is served all the same, and only the repair is missing.
    if let Some(pid) = pid {
        let _ = control.demand(Demand::Follow(pid, following));
    }
}

/// Frees the task that `call` wants to trace, since a task has one tracer at most. Returns the call's raw result if
/// it must not go on now.
fn yield_to_debugger(control: &Control, caller: u32, call: &RawCall) -> Option<i64> {
    /// How long a task gets to reach the stop at which it is let go.
    const PATIENCE: Duration = Duration::from_secs(1);
    let is_for_parent = call.args[0] == u64::from(libc::PTRACE_TRACEME);
    let target = if is_for_parent { caller } else { control.host_id(call.args[1] as u32)? };
    let (pid, parent) =
        procfs::lineage(target).filter(|_| control.contains(target)).unwrap_or_default();
    // The parent of a command is the tracker, and that of an orphan is init. Neither may be made a tracer on a
    // guest's terms.
    if is_for_parent && !control.contains(parent) {
        return Some(-i64::from(libc::EPERM));
    }
    if pid == 0 {
        return None;
    }
    let _ = control.demand(Demand::YieldToDebugger(pid));
    let began = Instant::now();
    while control.traces(target) && began.elapsed() < PATIENCE {
        // A thread cannot stop while it waits here. So it is sent out of the call, and makes it again afterwards.
        if (target == caller || control.0.mailbox.pauses.load(SeqCst) > 0) && control.traces(caller)
        {
            control.interrupt([caller]);
            return Some(-ERESTARTNOINTR);
        }
        std::thread::sleep(Duration::from_micros(100));
    }
    None
}
