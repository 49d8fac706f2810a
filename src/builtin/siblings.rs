//! Signals between the commands of one sandbox.
//!
//! A command that joins has a Landlock domain of its own, which keeps its signals from the others. The
//! supervisor, whose domain is above all of them, passes `kill` across.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use sbx_core::{Answer, Arg, Call, Errno, Event, Handler, Interests, Result, Syscall};

#[derive(Default)]
pub(crate) struct Siblings {
    commands: AtomicU32,
}

/// The number of the command that a process descends from, counted from 1.
#[derive(Clone, Default)]
struct Command(u32);

impl Handler for Siblings {
    fn interests(&self) -> Interests {
        Interests::new()
            .when(Syscall::kill, [Arg::int(0).below(i32::MAX as u64)])
            .allowed_only()
            .processes()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let (sandbox, number) = (call.sandbox(), |command: &mut Command| command.0);
        let Some(pid) = sandbox.host_id(call.arg(0)) else { return Ok(Answer::Pass) };
        let target = (self.commands.load(Relaxed) > 1)
            .then(|| sandbox.processes().into_iter().find(|process| process.id() == pid));
        if target
            .flatten()
            .is_none_or(|target| target.state(number) == call.process().state(number))
            || !sandbox.contains(pid)
        {
            return Ok(Answer::Pass);
        }
        sandbox.signal_process(pid, call.arg(1)).map_err(Errno::of)?;
        Ok(Answer::Value(0))
    }

    fn event(&self, event: &Event<'_>) {
        if let Event::Executed { process, .. } = event {
            process.state(|command: &mut Command| {
                if command.0 == 0 {
                    command.0 = self.commands.fetch_add(1, Relaxed) + 1;
                }
            });
        }
    }
}
