//! Keeping guests readable.
//!
//! A process that clears its dumpable flag hides its memory and descriptors from the supervisor. So the
//! flag is kept here, and only its effect on core dumps is passed on.

use sbx_core::{Answer, Arg, Call, Errno, Event, Handler, Interests, Limit, Result, Syscall};

pub(crate) struct Dumpable;

#[derive(Clone, Default)]
struct Cleared(bool);

impl Handler for Dumpable {
    fn interests(&self) -> Interests {
        let option = Arg::int(0);
        Interests::new()
            .when(Syscall::prctl, [option.is(libc::PR_SET_DUMPABLE)])
            .when(Syscall::prctl, [option.is(libc::PR_GET_DUMPABLE)])
            .allowed_only()
            .processes()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let process = call.process();
        if call.arg::<i32>(0) == libc::PR_GET_DUMPABLE {
            return Ok(Answer::Value(process.state(|cleared: &mut Cleared| !cleared.0).into()));
        }
        let clear = match call.arg::<u64>(1) {
            0 => true,
            1 => false,
            _ => return Err(Errno::EINVAL.into()),
        };
        if clear {
            process.lower_limit(Limit::CoreSize, 0)?;
            call.report_execs();
        }
        process.state(|cleared: &mut Cleared| cleared.0 = clear);
        Ok(Answer::Value(0))
    }

    fn event(&self, event: &Event<'_>) {
        if let Event::Executed { process, .. } = event {
            process.state(|cleared: &mut Cleared| cleared.0 = false);
        }
    }
}
