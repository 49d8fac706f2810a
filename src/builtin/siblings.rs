//! Signals between the commands of one sandbox.
//!
//! A command that joins has a Landlock domain of its own, which keeps its signals from the others. The
//! supervisor, whose domain is above all of them, passes `kill` across.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use sbx_core::{
    Answer, Arg, Call, Errno, Event, Handler, Interests, Process, Result, Syscall, procfs,
};

#[derive(Default)]
pub(crate) struct Siblings {
    commands: AtomicU32,
}

/// The number of the command that a process descends from, counted from 1.
#[derive(Clone, Default)]
struct Command(u32);

/// Fields of proc_pid_stat(5).
const PARENT: usize = 4;
const SESSION: usize = 6;

fn stat_field(pid: u32, number: usize) -> Option<u32> {
    procfs::stat_field(&procfs::read(pid, "stat")?, number)?.parse().ok()
}

/// Whether `target` is known to descend from the same command as the caller.
fn is_same_command(call: &Call, target: &Process) -> bool {
    let sandbox = call.sandbox();
    if sandbox.is_fully_tracked() {
        let number = |command: &mut Command| command.0;
        return target.state(number) == call.process().state(number);
    }
    // Forks have not been seen, but no session and no line of parents spans two commands. An orphan in a session
    // of its own is taken for another command's, and so it gets the signal from the supervisor.
    let parent = |pid: &u32| stat_field(*pid, PARENT).filter(|parent| sandbox.contains(*parent));
    let oldest = |pid| std::iter::successors(Some(pid), parent).take(4096).last();
    let (own, other) = (call.process().id(), target.id());
    stat_field(own, SESSION) == stat_field(other, SESSION) || oldest(own) == oldest(other)
}

impl Handler for Siblings {
    fn interests(&self) -> Interests {
        Interests::new()
            .when(Syscall::kill, [Arg::int(0).below(i32::MAX as u64)])
            .allowed_only()
            .callers()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let sandbox = call.sandbox();
        let Some(pid) = sandbox.host_id(call.arg(0)) else { return Ok(Answer::Pass) };
        let target = (self.commands.load(Relaxed) > 1)
            .then(|| sandbox.processes().into_iter().find(|process| process.id() == pid));
        if target.flatten().is_none_or(|target| is_same_command(call, &target))
            || !sandbox.contains(pid)
        {
            return Ok(Answer::Pass);
        }
        sandbox.signal_process(pid, call.arg(1)).map_err(Errno::of)?;
        Ok(Answer::Value(0))
    }

    fn event(&self, event: &Event<'_>) {
        if let Event::Executed { process, sandbox, .. } = event
            && (sandbox.is_fully_tracked()
                || stat_field(process.id(), PARENT) == Some(std::process::id()))
        {
            process.state(|command: &mut Command| {
                if command.0 == 0 {
                    command.0 = self.commands.fetch_add(1, Relaxed) + 1;
                }
            });
        }
    }
}
