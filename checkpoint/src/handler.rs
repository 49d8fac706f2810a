//! The handler that a sandbox needs in order to be saved or restored.

use sbx_core::{Answer, Arg, Call, Handler, Interests, Process, Result, Syscall as S};

/// The calls that saving and restoring inject into the guest. No handler judges them.
const NEEDED: [S; 23] = [
    S::msync,
    S::mmap,
    S::munmap,
    S::mremap,
    S::mprotect,
    S::madvise,
    S::mseal,
    S::brk,
    S::prctl,
    S::umask,
    S::prlimit64,
    S::rt_sigaction,
    S::sigaltstack,
    S::getitimer,
    S::setitimer,
    S::membarrier,
    S::set_tid_address,
    S::set_robust_list,
    S::rseq,
    S::clone,
    S::fcntl,
    S::lseek,
    S::close,
];
const PR_SET_SYSCALL_USER_DISPATCH: i32 = 59;

/// Records the changes that a process makes to itself and that `/proc` does not show. It also intercepts the calls
/// that a checkpoint needs and that the filter would refuse, so that injected ones can pass. When the guest makes
/// them, they stay refused.
#[derive(Debug)]
pub struct CheckpointHandler(Vec<S>);

#[derive(Clone, Default)]
struct Unsavable(Option<&'static str>);

impl CheckpointHandler {
    /// Makes the handler. `is_refused` says whether the sandbox's policy refuses a call.
    pub fn new(is_refused: impl Fn(S) -> bool) -> Self {
        Self(NEEDED.into_iter().filter(|call| is_refused(*call)).collect())
    }

    pub(crate) fn objection(process: &Process) -> Option<&'static str> {
        process.state(|seen: &mut Unsavable| seen.0)
    }
}

impl Handler for CheckpointHandler {
    fn interests(&self) -> Interests {
        Interests::new()
            .calls(self.0.iter().copied())
            .call(S::landlock_restrict_self)
            .when(S::prctl, [Arg::int(0).is(PR_SET_SYSCALL_USER_DISPATCH)])
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let objection = match call.syscall() {
            S::landlock_restrict_self => "it has Landlock rules of its own",
            S::prctl if call.arg::<i32>(0) == PR_SET_SYSCALL_USER_DISPATCH => {
                "it dispatches its own system calls"
            }
            _ => return Ok(Answer::Pass),
        };
        call.process().state(|seen: &mut Unsavable| seen.0 = Some(objection));
        Ok(Answer::Pass)
    }
}
