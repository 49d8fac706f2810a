//! Limits on wall time, on CPU time, and on the rate at which CPU time is used.

use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use sbx_core::{Control, Ending, Event, Handler, Interests, Pause, Reason, lock};

pub(crate) struct Timeout {
    limit: Duration,
    began: OnceLock<Instant>,
}

impl Timeout {
    pub(crate) fn new(limit: Duration) -> Self {
        Self { limit, began: OnceLock::new() }
    }
}

impl Handler for Timeout {
    fn interests(&self) -> Interests {
        Interests::new()
    }

    fn watch(&self, sandbox: &Control) -> Option<Duration> {
        let left = self.limit.checked_sub(self.began.get_or_init(Instant::now).elapsed());
        if left.is_none() {
            sandbox.end(Ending::new(
                Reason::Timeout,
                format!("the timeout of {:?} passed", self.limit),
            ));
        }
        left
    }
}

pub(crate) struct CpuTime(pub(crate) Duration);

impl Handler for CpuTime {
    fn interests(&self) -> Interests {
        Interests::new().processes()
    }

    fn watch(&self, sandbox: &Control) -> Option<Duration> {
        let Some(left) = self.0.checked_sub(sandbox.cpu_time()) else {
            sandbox.end(Ending::new(
                Reason::CpuTime,
                format!("the CPU time limit of {:?} was used up", self.0),
            ));
            return None;
        };
        Some((left / sandbox.cores() as u32).max(Duration::from_millis(5)))
    }
}

/// A token bucket of CPU seconds. The tree is paused while it is overdrawn.
pub(crate) struct Throttle {
    state: Mutex<Bucket>,
}

#[derive(Default)]
struct Bucket {
    /// Of one core. `None` for no limit.
    share: Option<f64>,
    balance: f64,
    /// When the balance was last brought up to date, and the CPU time used until then.
    settled: Option<(Instant, Duration)>,
    /// Whether the limit was set during the run, so that what was used before it is not owed.
    was_unlimited: bool,
    pause: Option<Pause>,
}

impl Throttle {
    const TICK: Duration = Duration::from_millis(10);
    /// How many seconds' worth of its share an idle tree may save up.
    const BURST: f64 = 0.1;
    /// The debt, in CPU seconds, that suggests threads which run only between two looks.
    const EVASION: f64 = 0.1;

    pub(crate) fn new(percent: Option<u32>) -> Self {
        let throttle = Self { state: Mutex::default() };
        throttle.set(percent);
        throttle
    }

    pub(crate) fn set(&self, percent: Option<u32>) {
        lock(&self.state).share = percent.map(|percent| f64::from(percent) / 100.0);
    }
}

impl Handler for Throttle {
    fn interests(&self) -> Interests {
        let has_limit = lock(&self.state).share.is_some();
        if has_limit { Interests::new().processes() } else { Interests::new().callers() }
    }

    fn watch(&self, sandbox: &Control) -> Option<Duration> {
        let mut bucket = lock(&self.state);
        let Some(share) = bucket.share else {
            *bucket = Bucket { was_unlimited: true, ..Bucket::default() };
            return Some(10 * Self::TICK);
        };
        // A guest can hide the CPU time of children that are not traced.
        if let Err(error) = sandbox.track_all() {
            sandbox.end(Ending::new(Reason::Failure, format!("cannot limit CPU use: {error}")));
            return None;
        }
        let (now, used) = (Instant::now(), sandbox.cpu_time());
        let used_freely = if bucket.was_unlimited { used } else { Duration::ZERO };
        let (then, used_then) = bucket.settled.replace((now, used)).unwrap_or((now, used_freely));
        let spent = used.saturating_sub(used_then).as_secs_f64();
        bucket.balance =
            (bucket.balance + (now - then).as_secs_f64() * share - spent).min(Self::BURST * share);
        if bucket.balance >= 0.0 {
            bucket.pause = None;
        } else if spent > 0.0 {
            bucket.pause = Some(if bucket.balance < -Self::EVASION {
                sandbox.pause()
            } else {
                sandbox.pause_running()
            });
        }
        Some(Self::TICK)
    }
}

/// Ends a sandbox that is kept open, once no command has run in it for a time.
pub(crate) struct Idle {
    limit: Duration,
    last_busy: Mutex<Instant>,
}

impl Idle {
    /// The one ending on request that interrupts no command.
    pub(crate) fn ending() -> Ending {
        Ending::new(Reason::Request, "it was idle")
    }

    pub(crate) fn new(limit: Duration) -> Self {
        Self { limit, last_busy: Mutex::new(Instant::now()) }
    }
}

impl Handler for Idle {
    fn interests(&self) -> Interests {
        Interests::new().callers()
    }

    fn event(&self, event: &Event<'_>) {
        // A command can come and go between two looks.
        if matches!(event, Event::Executed { sandbox, .. } if sandbox.running_commands() > 0) {
            *lock(&self.last_busy) = Instant::now();
        }
    }

    fn watch(&self, sandbox: &Control) -> Option<Duration> {
        if sandbox.running_commands() > 0 {
            *lock(&self.last_busy) = Instant::now();
        } else if lock(&self.last_busy).elapsed() >= self.limit {
            sandbox.end(Self::ending());
        }
        Some((self.limit / 20).clamp(Duration::from_millis(5), Duration::from_secs(1)))
    }
}
