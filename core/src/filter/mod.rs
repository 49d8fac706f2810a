//! From a policy and the handlers' interests to one BPF program.

mod compile;
mod condition;
mod policy;
#[cfg(test)]
mod tests;

pub(crate) use compile::{Action, Instruction, compile};
pub use condition::{Arg, Test};
pub(crate) use condition::{Chain, Rule, all_hold};
pub(crate) use policy::Ruling;
pub use policy::{SyscallPolicy, SyscallSet};

use crate::{Errno, Interests, Syscall};

/// The argument in which the launch proves itself. None of its calls uses that register.
const COOKIE_ARG: u8 = 5;

/// What the engine has on hand to carry out a policy.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Means {
    pub(crate) listener: bool,
    pub(crate) tracker: bool,
    pub(crate) kill_on_violation: bool,
    pub(crate) reports: bool,
    /// A secret that lets the launch hand over the listener and start the program, whatever the
    /// policy says of those calls. `exec` wipes it from the child.
    pub(crate) cookie: u64,
}

/// Merges the rulings with the interests. An interest wins, and the supervisor applies the ruling
/// if every handler passes.
pub(crate) fn combine<'a>(
    rulings: &[Chain<Ruling>],
    interests: impl IntoIterator<Item = &'a Interests> + Clone,
    means: Means,
) -> Vec<Chain<Action>> {
    let refusal = if means.kill_on_violation { Action::Kill } else { Action::Errno(Errno::EPERM) };
    let lower = |ruling| match ruling {
        Ruling::Allow => Action::Allow,
        Ruling::Refuse(errno) => Action::Errno(errno),
        // The supervisor can name the call and end the whole tree. BPF can only kill the caller.
        Ruling::Violation if (means.kill_on_violation || means.reports) && means.listener => {
            Action::Notify
        }
        Ruling::IfOwnTask(_) if means.listener && means.tracker => Action::Notify,
        Ruling::Violation | Ruling::IfOwnTask(_) => refusal,
    };
    let mut chains: Vec<_> = rulings.iter().map(|chain| chain.map(lower)).collect();
    for (call, tests) in interests.clone().into_iter().flat_map(Interests::entries) {
        chains[call.0 as usize].prepend(tests.to_vec(), Action::Notify);
    }
    for (call, tests, _) in interests.into_iter().flat_map(|interests| &interests.substitutions) {
        chains[call.0 as usize].prepend(tests.clone(), Action::Trace);
    }
    for call in [Syscall::sendmsg, Syscall::prlimit64, Syscall::execve, Syscall::exit_group] {
        chains[call.0 as usize]
            .prepend(vec![Arg::long(COOKIE_ARG).is(means.cookie)], Action::Allow);
    }
    chains
}
