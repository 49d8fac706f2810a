//! Calls that wait until a time, rather than for a time.

use std::collections::HashMap;

use libc::{CLOCK_MONOTONIC, CLOCK_REALTIME};
use sbx_core::args::Plain;
use sbx_core::{Arg, Entry, Interests, Syscall as S, procfs};

use crate::offsets::{NANOS, Offsets, real};

const FUTEX_COMMAND: u64 = 0x7f;
const FUTEX_LOCK_PI2: i32 = 13;

/// The real times at which a process's sleeps end, by thread, clock and virtual deadline.
#[derive(Clone, Default)]
struct Sleeps(HashMap<(u32, i32, i128), i128>);

/// The argument that points to the deadline.
fn place(call: S) -> u8 {
    match call {
        S::clock_nanosleep | S::timerfd_settime | S::timer_settime => 2,
        S::futex | S::futex_waitv => 3,
        _ => 4,
    }
}

pub(crate) fn interests(mut interests: Interests) -> Interests {
    for call in [S::clock_nanosleep, S::timerfd_settime, S::timer_settime] {
        interests =
            interests.substituting(call, place(call), [Arg::int(1).has_any(libc::TIMER_ABSTIME)]);
    }
    for command in
        [libc::FUTEX_WAIT_BITSET, libc::FUTEX_WAIT_REQUEUE_PI, libc::FUTEX_LOCK_PI, FUTEX_LOCK_PI2]
    {
        interests = interests.substituting(
            S::futex,
            place(S::futex),
            [Arg::int(1).masked(FUTEX_COMMAND).is(command)],
        );
    }
    let always = [S::futex_waitv, S::futex_wait, S::mq_timedsend, S::mq_timedreceive];
    always
        .into_iter()
        .fold(interests, |interests, call| interests.substituting(call, place(call), []))
}

/// The clock that the deadline is on, if that can be told.
fn clock(entry: &Entry<'_>) -> Option<i32> {
    let (tid, first) = (entry.stopped().thread().id(), entry.arg::<i32>(0));
    match entry.syscall() {
        S::clock_nanosleep => Some(first),
        S::futex_waitv => Some(entry.arg(4)),
        S::futex_wait => Some(entry.arg(5)),
        S::futex => {
            let operation: i32 = entry.arg(1);
            let is_wall = operation & libc::FUTEX_CLOCK_REALTIME != 0
                || operation & FUTEX_COMMAND as i32 == libc::FUTEX_LOCK_PI;
            Some(if is_wall { CLOCK_REALTIME } else { CLOCK_MONOTONIC })
        }
        S::timerfd_settime => {
            procfs::field(&procfs::read(tid, &format!("fdinfo/{first}"))?, "clockid")?.parse().ok()
        }
        S::timer_settime => {
            let timers = format!("\n{}", procfs::read(tid, "timers")?);
            procfs::field(timers.split_once(&format!("\nID: {first}\n"))?.1, "ClockID")?
                .parse()
                .ok()
        }
        _ => Some(CLOCK_REALTIME),
    }
}

/// When a sleep on a frozen clock ends. Each signal or pause makes the call start again, and must not move that.
///
/// Other waits can succeed early, and the next one then has the same deadline but is a new wait.
fn end_of_sleep(entry: &Entry<'_>, offsets: &Offsets, id: i32, deadline: i128) -> i128 {
    let (thread, end) = (entry.stopped().thread(), offsets.to_real(id, deadline));
    thread.process().state(|Sleeps(sleeps): &mut Sleeps| {
        sleeps.retain(|&(tid, clock, until), end| {
            (tid != thread.id() || (clock, until) == (id, deadline))
                && real(clock).is_ok_and(|now| now < *end)
        });
        *sleeps.entry((thread.id(), id, deadline)).or_insert(end)
    })
}

pub(crate) fn translate(entry: &Entry<'_>, offsets: &Offsets) {
    // A timer's setting is an interval and then the deadline.
    let is_timer = matches!(entry.syscall(), S::timerfd_settime | S::timer_settime);
    let size = if is_timer { 32 } else { 16 };
    let mut bytes = entry.stopped().read(entry.arg(place(entry.syscall()).into()), size);
    let Some(timespec) = bytes.get_mut(size - 16..size) else { return };
    let [seconds, nanos] = <[i64; 2]>::from_bytes(timespec).map(i128::from);
    let deadline = seconds * NANOS + nanos;
    // Zero disarms a timer, and the kernel is left to reject what is not valid.
    if seconds >= 0 && (0..NANOS).contains(&nanos) && !(is_timer && deadline == 0) {
        // A kernel without checkpoint support does not list timers. The nearer clock is the likely one.
        let nearer = || {
            [CLOCK_REALTIME, CLOCK_MONOTONIC]
                .into_iter()
                .min_by_key(|id| offsets.now(*id).unwrap_or(0).abs_diff(deadline))
        };
        let id = clock(entry).or_else(nearer).unwrap_or(CLOCK_REALTIME);
        let end = if entry.syscall() == S::clock_nanosleep && !offsets.of(id).ticks {
            end_of_sleep(entry, offsets, id, deadline)
        } else {
            offsets.to_real(id, deadline)
        };
        crate::split(end.clamp(1, i128::from(i64::MAX) * NANOS), 1).to_bytes(timespec);
    }
    // If the deadline cannot be replaced, the call fails.
    let _ = entry.substitute(&bytes);
}
