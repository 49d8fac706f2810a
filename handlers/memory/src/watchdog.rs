//! Deciding when to measure, and ending a sandbox that is over its budget.
//!
//! Memory cannot grow without CPU time. So an idle tree is seldom or never measured, and a busy one more often
//! the closer it is to the limit.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::time::ClockId;
use sbx_core::{Control, Ending, Reason, lock};

use crate::Memory;
use crate::blindness::Blindness;
use crate::meter::Usage;

/// The bytes that one second of CPU time is assumed to fill at most. Small pages take about four
/// times as long, and huge pages about this long.
const FILL_RATE: f64 = 8e9;
const SHORTEST: Duration = Duration::from_millis(1);
/// How often a busy tree is measured for the report's peak alone, if that is cheap.
const USUAL: Duration = Duration::from_millis(50);
/// The same if it is not. This also bounds the time until a lowered limit is noticed.
const LONGEST: Duration = Duration::from_millis(250);
/// Measurements for the peak take about one part in this many of a core's time, and the exact ones as much again.
const THRIFT: u32 = 200;
/// How long a tree that cannot be measured is held still before it is ended.
const BLIND_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(crate) struct Watchdog {
    last: Option<Sample>,
    peak: u64,
    /// When the peak may next have an exact measurement.
    affordable_from: Option<Instant>,
    cores: Option<usize>,
    /// The latest upper bound, and how far the bound was above the latest exact figure.
    bound: u64,
    slack: u64,
}

#[derive(Debug, Clone, Copy)]
struct Sample {
    bytes: u64,
    cpu_time: Duration,
    taken: Instant,
    /// When the next one is due for the peak, counted from `taken`.
    period: Duration,
}

impl Watchdog {
    /// Measures if that is due, and returns the time until the next look.
    pub(crate) fn inspect(&mut self, memory: &Memory, sandbox: &Control) -> Duration {
        let limit = memory.limit.load(Relaxed);
        let Some(last) = self.last else {
            // A program that has only just started has nothing to measure.
            let (cpu_time, taken) = (Duration::ZERO, Instant::now());
            self.last = Some(Sample { bytes: 0, cpu_time, taken, period: USUAL });
            return time_to_fill(limit, 2).min(USUAL);
        };
        let (began, mut period) = (own_cpu_time(), last.period);
        let cpu_time = sandbox.cpu_time();
        let mut at_most = last.bytes.saturating_add(
            (cpu_time.saturating_sub(last.cpu_time).as_secs_f64() * FILL_RATE) as u64,
        );
        // Where forks are not traced, a guest can hide CPU time, so a tree that seems idle may not be.
        let is_doubted = !memory.judges_requests && limit != u64::MAX;
        let is_due = if at_most > last.bytes { period } else { LONGEST } <= last.taken.elapsed();
        if at_most > limit || is_due && (at_most > last.bytes || is_doubted) {
            at_most = self.measure(memory, sandbox, limit);
            period = (own_cpu_time().saturating_sub(began) * THRIFT).clamp(USUAL, LONGEST);
            self.last = Some(Sample { bytes: at_most, cpu_time, taken: Instant::now(), period });
        }
        let cores = *self.cores.get_or_insert_with(|| sandbox.cores());
        let room = limit.saturating_sub(at_most).saturating_add(limit / 8);
        if time_to_fill(room, cores) >= period {
            return period;
        }
        time_to_fill(room, cores.min(sandbox.thread_count() + 1)).min(period)
    }

    fn measure(&mut self, memory: &Memory, sandbox: &Control, limit: u64) -> u64 {
        let (began, cpu_before) = (Instant::now(), own_cpu_time());
        let affordable = self.affordable_from.is_none_or(|from| from <= began);
        let mut usage = measure_or_end(memory, sandbox, u64::MAX);
        // This thread competes with the guests for a core, and they grow all through a slow, exact
        // measurement. So a tree that is growing fast gets none until it seems to be over the limit.
        let surging = usage.bytes.saturating_sub(std::mem::replace(&mut self.bound, usage.bytes))
            > limit / 64;
        let close_enough =
            if affordable && !surging { limit.min(self.peak + self.peak / 32) } else { limit };
        if usage.bytes.saturating_sub(self.slack) <= limit
            && !usage.exact
            && usage.bytes > close_enough
        {
            usage = measure_or_end(memory, sandbox, close_enough);
        }
        if usage.bytes > limit {
            // Processes are read one by one, and a page whose sharer ends meanwhile counts for more
            // than one. So the verdict rests on a second look, with the tree held still.
            let _still = sandbox.pause_running();
            usage = measure_or_end(memory, sandbox, limit);
            if usage.bytes > limit {
                let message = format!(
                    "{} MiB of memory was in use, over the limit of {} MiB",
                    usage.bytes.div_ceil(1 << 20),
                    limit >> 20
                );
                sandbox.end(Ending::new(Reason::Memory, message));
            }
        }
        if usage.exact {
            self.slack = self.bound.saturating_sub(usage.bytes);
            self.peak = self.peak.max(usage.bytes);
            self.affordable_from = Some(began + own_cpu_time().saturating_sub(cpu_before) * THRIFT);
            sandbox.record_memory(usage.bytes);
        }
        memory.estimate.store(usage.bytes, Relaxed);
        usage.bytes
    }
}

/// A tree that cannot be measured must not grow unseen, so it is held still until it can be, or is ended.
fn measure_or_end(memory: &Memory, sandbox: &Control, close_enough: u64) -> Usage {
    let (began, mut still) = (Instant::now(), None);
    loop {
        let mut meter = lock(&memory.meter);
        let usage = meter.measure(sandbox, close_enough);
        let at_most = usage.bytes.saturating_add(meter.doubt);
        let is_undecided =
            memory.limit().is_some_and(|limit| (usage.bytes..at_most).contains(&limit));
        let cause = meter.blindness.take().or(is_undecided.then_some(Blindness::Turnover));
        let Some(cause) = cause.filter(|_| memory.limit().is_some()) else {
            return usage;
        };
        drop(meter);
        if began.elapsed() > BLIND_PATIENCE {
            sandbox.end(Ending::new(Reason::Failure, format!("cannot measure memory: {cause}")));
            return usage;
        }
        still.get_or_insert_with(|| sandbox.pause());
        std::thread::sleep(began.elapsed().clamp(SHORTEST, USUAL));
    }
}

/// The CPU time of this thread.
fn own_cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from)
}

fn time_to_fill(bytes: u64, cores: usize) -> Duration {
    Duration::from_secs_f64(bytes as f64 / FILL_RATE / cores as f64).clamp(SHORTEST, LONGEST)
}
