//! Keeping guests readable, and keeping core dumps off where they should be.
//!
//! A process that clears its dumpable flag hides its memory and descriptors from the supervisor. So the
//! flag is kept here, and the core size limit stands in for it: the real limit is held where the kernel
//! writes no dump, while the guest reads and sets one that is kept here too.

use std::io;

use sbx_core::args::GuestPtr;
use sbx_core::{
    Answer, Arg, Call, Emulation, Errno, Event, Handler, Interests, Limit, Process, Result,
    Syscall as S,
};

/// A core size limit under which there is no dump. It is too small for a file, and it is the only limit
/// that the kernel heeds where dumps are piped to a program.
pub(crate) const NO_CORE: u64 = 1;

pub(crate) struct Dumpable;

#[derive(Clone, Default)]
struct Dumps {
    is_flag_cleared: bool,
    /// The soft and hard limit that the guest sees, while the real soft limit is held at [`NO_CORE`].
    shown: Option<[u64; 2]>,
}

impl Dumps {
    fn clear_flag(&mut self, process: &Process) -> io::Result<()> {
        let real @ [_, hard] = process.exchange_limits(Limit::CoreSize, None)?;
        process.exchange_limits(Limit::CoreSize, Some([NO_CORE.min(hard), hard]))?;
        self.shown.get_or_insert(real);
        self.is_flag_cleared = true;
        Ok(())
    }

    fn set_flag(&mut self, process: &Process) -> io::Result<()> {
        if let Some(shown) = self.shown
            && !is_always_off(process)?
        {
            process.exchange_limits(Limit::CoreSize, Some(shown))?;
            self.shown = None;
        }
        self.is_flag_cleared = false;
        Ok(())
    }
}

/// Whether the policy has turned dumps off. Lowering that limit to 0 would turn piped dumps on again.
fn is_always_off(process: &Process) -> io::Result<bool> {
    Ok(process.exchange_limits(Limit::CoreSize, None)? == [NO_CORE; 2])
}

fn answer_prctl(call: &Call) -> Result<Answer> {
    let process = call.process();
    if call.arg::<i32>(0) == libc::PR_GET_DUMPABLE {
        return Ok(Answer::Value(process.state(|dumps: &mut Dumps| !dumps.is_flag_cleared).into()));
    }
    match call.arg::<u64>(1) {
        0 => {
            process.state(|dumps: &mut Dumps| dumps.clear_flag(process))?;
            call.report_execs();
        }
        1 => {
            process.state(|dumps: &mut Dumps| dumps.set_flag(process))?;
            // The kernel clears the real flag for a program that may be executed but not read.
            return Ok(Answer::Pass);
        }
        _ => return Err(Errno::EINVAL.into()),
    }
    Ok(Answer::Value(0))
}

/// The process of the sandbox whose limit `call` is about.
fn subject(call: &Call) -> Option<Process> {
    if call.syscall() != S::prlimit64 || call.arg::<u32>(0) == 0 {
        return Some(call.process().clone());
    }
    let id = call.sandbox().host_id(call.arg(0))?;
    let thread = call.sandbox().threads().into_iter().find(|thread| thread.id() == id)?;
    Some(thread.process().clone())
}

/// Answers a call on the core size limit where the real one is held, and leaves the rest to the kernel.
fn answer_limit(call: &Call) -> Result<Answer> {
    let Some(process) = subject(call) else { return Ok(Answer::Pass) };
    let (new, old): (GuestPtr<[u64; 2]>, GuestPtr<[u64; 2]>) = match call.syscall() {
        S::getrlimit => (GuestPtr::new(0), call.arg(1)),
        S::setrlimit => (call.arg(1), GuestPtr::new(0)),
        _ => (call.arg(2), call.arg(3)),
    };
    let before = match process.state(|dumps: &mut Dumps| dumps.shown) {
        Some(shown) => shown,
        None if !new.is_null() && is_always_off(&process).map_err(Errno::of)? => [NO_CORE; 2],
        None => return Ok(Answer::Pass),
    };
    if !new.is_null() || call.syscall() == S::setrlimit {
        let wanted @ [soft, hard] = call.read(new)?;
        if soft > hard {
            return Err(Errno::EINVAL.into());
        }
        if hard > before[1] {
            return Err(Errno::EPERM.into());
        }
        process.state(|dumps: &mut Dumps| dumps.shown = Some(wanted));
        if !call.sandbox().is_fully_tracked() {
            // Its children must inherit the limit that it now sees.
            call.report_execs();
        }
    }
    if !old.is_null() || call.syscall() == S::getrlimit {
        call.write(old, &before)?;
    }
    Ok(Answer::Value(0))
}

impl Handler for Dumpable {
    fn interests(&self) -> Interests {
        let (first, second) = (Arg::int(0), Arg::int(1));
        Interests::new()
            .when(S::prctl, [first.is(libc::PR_SET_DUMPABLE)])
            .when(S::prctl, [first.is(libc::PR_GET_DUMPABLE)])
            .when(S::getrlimit, [first.is(libc::RLIMIT_CORE)])
            .when(S::setrlimit, [first.is(libc::RLIMIT_CORE)])
            .when(S::prlimit64, [second.is(libc::RLIMIT_CORE)])
            .callers()
    }

    /// An emulation runs only if the syscall policy allows the call, and the process that it names.
    async fn call(&self, _: &Call) -> Result<Answer> {
        Ok(Answer::Emulate(Emulation::new(|call| async move {
            if call.syscall() == S::prctl { answer_prctl(&call) } else { answer_limit(&call) }
        })))
    }

    fn event(&self, event: &Event<'_>) {
        if let Event::Executed { process, .. } = event {
            // If the limit cannot be given back, dumps stay off.
            let _ = process.state(|dumps: &mut Dumps| dumps.set_flag(process));
        }
    }
}
