//! How each virtual clock relates to the real one. Times are in nanoseconds.

use std::time::{Duration, SystemTime};

use libc::{
    CLOCK_BOOTTIME, CLOCK_BOOTTIME_ALARM, CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE,
    CLOCK_MONOTONIC_RAW, CLOCK_REALTIME, CLOCK_REALTIME_ALARM, CLOCK_REALTIME_COARSE, CLOCK_TAI,
};
use nix::time::ClockId;
use sbx_core::Errno;

pub(crate) const NANOS: i128 = 1_000_000_000;
/// One more than the highest clock id that is virtual.
pub(crate) const CLOCKS: usize = 12;

pub(crate) const VIRTUAL: [i32; 9] = [
    CLOCK_REALTIME,
    CLOCK_REALTIME_COARSE,
    CLOCK_REALTIME_ALARM,
    CLOCK_TAI,
    CLOCK_MONOTONIC,
    CLOCK_MONOTONIC_COARSE,
    CLOCK_MONOTONIC_RAW,
    CLOCK_BOOTTIME,
    CLOCK_BOOTTIME_ALARM,
];

/// A virtual reading is `add`, plus the real one if the clock `ticks`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Offset {
    pub(crate) ticks: bool,
    pub(crate) add: i128,
}

#[derive(Debug, Clone)]
pub(crate) struct Offsets(pub(crate) [Offset; CLOCKS]);

pub(crate) fn real(id: i32) -> Result<i128, Errno> {
    ClockId::from_raw(id)
        .now()
        .map(|time| Duration::from(time).as_nanos() as i128)
        .map_err(Errno::of)
}

impl Offsets {
    pub(crate) fn new(start: SystemTime, is_frozen: bool) -> Self {
        let start =
            start.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos() as i128;
        let from = |id, start: i128| Offset { ticks: true, add: start - real(id).unwrap_or(0) };
        // The coarse clocks lag, and must not show a time before the start.
        let wall = if is_frozen {
            Offset { ticks: false, add: start }
        } else {
            from(CLOCK_REALTIME_COARSE, start)
        };
        let [monotonic, raw, boot] =
            [CLOCK_MONOTONIC_COARSE, CLOCK_MONOTONIC_RAW, CLOCK_BOOTTIME].map(|id| from(id, NANOS));
        // The boot clock is never behind the monotonic one.
        let lag = real(CLOCK_MONOTONIC).unwrap_or(0) + monotonic.add - NANOS;
        Self(std::array::from_fn(|id| match id as i32 {
            CLOCK_REALTIME | CLOCK_REALTIME_COARSE | CLOCK_REALTIME_ALARM | CLOCK_TAI => wall,
            CLOCK_MONOTONIC | CLOCK_MONOTONIC_COARSE => monotonic,
            CLOCK_MONOTONIC_RAW => raw,
            CLOCK_BOOTTIME | CLOCK_BOOTTIME_ALARM => Offset { add: boot.add + lag, ..boot },
            _ => Offset { ticks: true, add: 0 },
        }))
    }

    pub(crate) fn advance_uptime(&mut self, nanos: i128) {
        let monotonic = [CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE, CLOCK_MONOTONIC_RAW];
        for id in monotonic.into_iter().chain([CLOCK_BOOTTIME, CLOCK_BOOTTIME_ALARM]) {
            self.0[id as usize].add += nanos;
        }
    }

    pub(crate) fn of(&self, id: i32) -> Offset {
        self.0.get(id as usize).copied().unwrap_or(Offset { ticks: true, add: 0 })
    }

    pub(crate) fn now(&self, id: i32) -> Result<i128, Errno> {
        let (offset, real) = (self.of(id), real(id)?);
        Ok(offset.add + if offset.ticks { real } else { 0 })
    }

    /// The real time at which clock `id` reaches `deadline`. A frozen clock is taken to start ticking now.
    pub(crate) fn to_real(&self, id: i32, deadline: i128) -> i128 {
        let offset = self.of(id);
        deadline - offset.add + if offset.ticks { 0 } else { real(id).unwrap_or(0) }
    }
}
