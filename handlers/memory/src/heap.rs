//! `brk`, whose argument is an address, and whose way to fail is to return the old one.

use sbx_core::{Answer, Call, procfs};

const PAGE_SIZE: u64 = 4096;

/// Within this distance, the break that was granted last is trusted to be from the same program.
const NEARBY: u64 = 1 << 20;

/// The break that a process was granted last.
#[derive(Clone, Default)]
struct Break(u64);

pub(crate) fn move_break(call: &Call, fits: impl Fn(u64) -> bool) -> Answer {
    let (wanted, tid) = (call.arg::<u64>(0), call.thread().id());
    let last = call.process().state(|last: &mut Break| last.0);
    // The heap's start gives an upper bound on the growth, and is cheaper to learn than its end.
    let at_most = if wanted.abs_diff(last) <= NEARBY { Some(last) } else { start(tid) }
        .map(|at| wanted.saturating_sub(at));
    if at_most.is_some_and(|growth| growth > 0 && !fits(growth))
        && let Some(current) = current(tid, last)
        && wanted > current
        && !fits(wanted - current)
    {
        drop(crate::refusal(call));
        return Answer::Value(current as i64);
    }
    call.process().state(|last: &mut Break| last.0 = wanted);
    Answer::Pass
}

fn start(tid: u32) -> Option<u64> {
    const START_BRK: usize = 47;
    procfs::stat_field(&procfs::read(tid, "stat")?, START_BRK)?
        .parse()
        .ok()
        .filter(|start| *start != 0)
}

/// The kernel shows only the page that the break is in. `last` has the exact place, if it is in that page.
fn current(tid: u32, last: u64) -> Option<u64> {
    let maps = procfs::read(tid, "maps")?;
    let Some(heap) =
        maps.lines().filter_map(procfs::MapsLine::parse).rfind(|line| line.name == "[heap]")
    else {
        return start(tid);
    };
    let end = heap.range.end;
    Some(if last.checked_next_multiple_of(PAGE_SIZE) == Some(end) { last } else { end })
}
