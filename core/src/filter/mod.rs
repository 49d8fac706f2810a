//! From a policy and the handlers' interests to one BPF program.

mod compile;
mod condition;
mod policy;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

pub(crate) use compile::{Action, Instruction, compile};
pub use condition::{Arg, Test};
pub(crate) use condition::{Chain, Rule, all_hold};
pub(crate) use policy::Ruling;
pub use policy::{SyscallPolicy, SyscallSet};

use crate::arch::Mark;
use crate::errno::Errno;
use crate::syscall::Syscall;

/// The argument in which the launch proves itself. None of its calls uses that register.
pub(crate) const COOKIE_ARG: u8 = 5;

/// What the host offers, and how violations are treated.
#[derive(Debug, Clone, Copy)]
pub(crate) struct FilterOptions {
    pub(crate) listener: bool,
    pub(crate) tracker: bool,
    /// Whether the sandbox is tracked on demand, and so has a PID namespace of its own.
    pub(crate) on_demand: bool,
    pub(crate) kill_on_violation: bool,
    pub(crate) reports: bool,
    /// A secret that lets the launch hand over the listener and start the program, whatever the
    /// policy says of those calls. `exec` wipes it from the child.
    pub(crate) cookie: u64,
}

/// The uses of a call in which all the tests hold.
pub(crate) type Selection = (Syscall, Vec<Test>);

/// The calls that handlers want to leave the kernel.
#[derive(Debug, Clone, Default)]
pub(crate) struct Traps {
    /// These go to the listener.
    pub(crate) notified: Vec<Selection>,
    /// These stop at the tracker, even if they are `notified` too.
    pub(crate) traced: Vec<Selection>,
    /// The tracker may make these in a guest's thread, with a [`Mark`].
    pub(crate) marked: BTreeSet<Syscall>,
    /// Whether the `execve` of the launch stops at the tracker.
    pub(crate) first_exec: bool,
}

/// Merges the rulings with the traps. A trap wins, and the supervisor applies the ruling if every handler
/// passes.
pub(crate) fn combine(
    rulings: &[Chain<Ruling>],
    traps: &Traps,
    options: FilterOptions,
) -> Vec<Chain<Action>> {
    let refusal =
        if options.kill_on_violation { Action::Kill } else { Action::Errno(Errno::EPERM) };
    let lower = |ruling| match ruling {
        Ruling::Allow => Action::Allow,
        Ruling::Refuse(errno) => Action::Errno(errno),
        // The supervisor can name the call and end the whole tree. BPF can only kill the caller.
        Ruling::Violation if (options.kill_on_violation || options.reports) && options.listener => {
            Action::Notify
        }
        Ruling::IfOwnTask(_) if options.listener && options.tracker => Action::Notify,
        Ruling::Violation | Ruling::IfOwnTask(_) => refusal,
    };
    let mut chains: Vec<_> = rulings.iter().map(|chain| chain.map(lower)).collect();
    // In a PID namespace, the only task that a guest can name and that is not the sandbox's own is init.
    for (chain, ruling) in chains.iter_mut().zip(rulings).filter(|_| options.on_demand) {
        if let Ruling::IfOwnTask(arg) = ruling.otherwise {
            chain.rules.push(Rule { tests: vec![Arg::int(arg).is(1)], then: chain.otherwise });
            chain.otherwise = Action::Allow;
        }
    }
    for (selections, action) in [(&traps.notified, Action::Notify), (&traps.traced, Action::Trace)]
    {
        for (call, tests) in selections {
            chains[call.0 as usize].prepend(tests.clone(), action);
        }
    }
    for call in [Syscall::sendmsg, Syscall::prlimit64, Syscall::execve, Syscall::exit_group] {
        let is_wanted = traps.first_exec && call == Syscall::execve;
        let action = if is_wanted { Action::Trace } else { Action::Allow };
        chains[call.0 as usize].prepend(vec![Arg::long(COOKIE_ARG).is(options.cookie)], action);
    }
    let has = |mark: Mark| vec![Arg::INSTRUCTION.masked(Mark::MASK).is(mark.bits())];
    for call in &traps.marked {
        chains[call.0 as usize].prepend(has(Mark::Allow), Action::Allow);
        if options.listener {
            chains[call.0 as usize].prepend(has(Mark::Notify), Action::Notify);
        }
    }
    // The tracker maps room for arguments that are too large for a thread's stack.
    if !traps.marked.is_empty() {
        chains[Syscall::mmap.0 as usize].prepend(has(Mark::Allow), Action::Allow);
    }
    chains
}
