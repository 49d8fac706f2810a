//! Keeping a guest out of the other jobs of its terminal.
//!
//! A terminal signals whole process groups, and Landlock does not see those signals. A guest that joined
//! another job's group could have the terminal stop that job, and so could one that took the foreground
//! from it.

use nix::sys::signal::{SigSet, SigmaskHow, Signal, killpg};
use nix::unistd::{Pid, getpgid, getpgrp, getsid, tcsetpgrp};
use sbx_core::args::GuestPtr;
use sbx_core::{
    Answer, Arg, Call, Control, Emulation, Errno, Handler, Interests, Result, Syscall, procfs,
};

/// Fields of proc_pid_stat(5).
const PARENT: usize = 4;
const SESSION: usize = 6;
const FOREGROUND_GROUP: usize = 8;

pub(crate) struct JobControl;

fn parent_of(pid: i32) -> Option<u32> {
    procfs::stat_field(&procfs::read(pid as u32, "stat")?, PARENT)?.parse().ok()
}

/// Whether `group` is the one that the sandbox was started in, or one that it has made. A guest can enter
/// no other, so any group with a guest in it is one of these.
fn is_own(sandbox: &Control, group: i32) -> bool {
    let is_member = |pid: u32| getpgid(Some(Pid::from_raw(pid as i32))) == Ok(Pid::from_raw(group));
    // The first command of a pipeline may have ended before the shell adds the next one to its group.
    let has_unreaped_leader = || parent_of(group).is_some_and(|parent| sandbox.contains(parent));
    group == getpgrp().as_raw()
        || sandbox.contains(group as u32)
        || sandbox.processes().iter().any(|process| is_member(process.id()))
        || has_unreaped_leader()
}

fn is_foreign(sandbox: &Control, group: i32) -> bool {
    group > 0
        && !is_own(sandbox, group)
        && killpg(Pid::from_raw(group), None) != Err(nix::Error::ESRCH)
}

/// In a PID namespace, the groups outside have no ids by which a guest could name them.
fn can_name_other_jobs(sandbox: &Control) -> bool {
    sandbox.guest_id(std::process::id()).is_some()
}

fn refusal(call: &Call) -> Result<Answer> {
    Err(call.deny(Errno::EPERM, "a job outside the sandbox"))
}

fn is_self_or_child(call: &Call, pid: i32) -> bool {
    let own = call.process().id();
    pid as u32 == own || parent_of(pid) == Some(own)
}

fn judge_joining(call: &Call) -> Result<Answer> {
    let (sandbox, pid, group) = (call.sandbox(), call.arg::<i32>(0), call.arg::<i32>(1));
    // With the two ids equal, the call makes a new group.
    if group < 0 || group == pid || !can_name_other_jobs(sandbox) || is_own(sandbox, group) {
        return Ok(Answer::Pass);
    }
    if pid != 0 && !is_self_or_child(call, pid) {
        return Err(Errno::ESRCH.into());
    }
    // The kernel gives the same error for a group that does not exist.
    refusal(call)
}

fn judge_foreground(call: &Call) -> Result<Answer> {
    let (sandbox, stat) = (call.sandbox(), procfs::try_read(call.thread().id(), "stat")?);
    let field = |number| {
        procfs::stat_field(&stat, number).and_then(|id| id.parse::<i32>().ok()).ok_or(Errno::EIO)
    };
    // A session that a guest has made holds no one else's jobs.
    if field(SESSION)? != getsid(None).map_err(Errno::of)?.as_raw() {
        return Ok(Answer::Pass);
    }
    if is_foreign(sandbox, field(FOREGROUND_GROUP)?) {
        return refusal(call);
    }
    // A guest that changes this value meanwhile only gives away a foreground that was its own.
    let wanted = call.read(GuestPtr::<i32>::new(call.arg(2)));
    match (can_name_other_jobs(sandbox), wanted) {
        (true, Ok(group)) if is_foreign(sandbox, group) => refusal(call),
        (false, Ok(0)) => Ok(Answer::Emulate(Emulation::new(give_back_foreground).fallback())),
        _ => Ok(Answer::PassDespiteRace),
    }
}

/// In a PID namespace, the group that the sandbox started in reads as 0, and the kernel does not take that id back. A
/// shell that ends would then fail, because it cannot return the terminal to that group.
async fn give_back_foreground(call: Call) -> Result<Answer> {
    let terminal = call.descriptor(call.arg(0))?;
    // The supervisor is in the background now, and would be stopped for this.
    let before =
        SigSet::from(Signal::SIGTTOU).thread_swap_mask(SigmaskHow::SIG_BLOCK).map_err(Errno::of)?;
    let given = tcsetpgrp(&terminal, getpgrp());
    before.thread_set_mask().and(given).map_err(Errno::of)?;
    Ok(Answer::Value(0))
}

impl Handler for JobControl {
    fn interests(&self) -> Interests {
        Interests::new()
            .when(Syscall::setpgid, [Arg::int(1).is_not(0)])
            .when(Syscall::ioctl, [Arg::int(1).is(libc::TIOCSPGRP)])
            .allowed_only()
            .callers()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        if call.syscall() == Syscall::setpgid {
            judge_joining(call)
        } else {
            judge_foreground(call)
        }
    }
}
