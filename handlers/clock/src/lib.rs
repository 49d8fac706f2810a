//! A virtual clock.
//!
//! Each new image gets a few instructions added to its vDSO, so that reading the clock stays in the
//! process. Raw system calls are answered by the supervisor, and absolute deadlines are translated on their
//! way into the kernel. CPU-time clocks and file timestamps stay real.

mod deadlines;
mod offsets;
mod plugin;
mod stub;
mod vdso;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use offsets::{NANOS, Offsets};
pub use plugin::plugin;
use sbx_core::args::GuestPtr;
use sbx_core::{
    Answer, Arg, Call, Ending, Errno, Event, Handler, Interests, Reason, Result, Stage,
    Syscall as S,
};
use sbx_handler_broker::{SystemInfo, Uptime};

/// The handler.
#[derive(Debug, Clone)]
pub struct Clock {
    offsets: Offsets,
    patches_vdso: bool,
}

/// Where a process's patched vDSO is.
#[derive(Clone, Default)]
struct Patched(Range<u64>);

impl Clock {
    /// A wall clock that shows `start` now, and stays there if `is_frozen`. The monotonic and boot clocks
    /// show one second, because some programs take zero for "never".
    pub fn new(start: SystemTime, is_frozen: bool) -> Self {
        Self { offsets: Offsets::new(start, is_frozen), patches_vdso: true }
    }

    /// Hides the vDSO, so that every reading is intercepted. That also happens where it cannot be patched.
    pub fn without_vdso(self) -> Self {
        Self { patches_vdso: false, ..self }
    }

    /// Has the monotonic and boot clocks start from `uptime`, for a program that goes on from an earlier run.
    #[doc(hidden)]
    pub fn up_for(mut self, uptime: Duration) -> Self {
        self.offsets.advance_uptime((uptime.as_nanos() as i128 - NANOS).max(0));
        self
    }

    /// The wall clock.
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(self.wall() as u64)
    }

    /// The boot clock.
    pub fn uptime(&self) -> Duration {
        Duration::from_nanos(self.offsets.now(libc::CLOCK_BOOTTIME).unwrap_or(0) as u64)
    }

    /// The text of `/proc/uptime`.
    pub fn proc_uptime(&self) -> String {
        format!("{:.2} 0.00\n", self.uptime().as_secs_f64())
    }

    /// The host's `/proc/stat`, with this clock's time of boot.
    pub fn proc_stat(&self) -> io::Result<String> {
        let booted = (self.wall() - self.uptime().as_nanos() as i128).max(0) / NANOS;
        let line = |line: &str| {
            if line.starts_with("btime ") {
                format!("btime {booted}\n")
            } else {
                format!("{line}\n")
            }
        };
        Ok(std::fs::read_to_string("/proc/stat")?.lines().map(line).collect())
    }

    fn wall(&self) -> i128 {
        self.offsets.now(libc::CLOCK_REALTIME).unwrap_or(0)
    }
}

fn split(nanos: i128, unit: i128) -> [i64; 2] {
    [nanos.div_euclid(NANOS) as i64, (nanos.rem_euclid(NANOS) / unit) as i64]
}

/// Stores `value` unless the pointer is null.
fn store<const N: usize>(call: &Call, index: usize, value: [i64; N]) -> Result<()> {
    let pointer: GuestPtr<[i64; N]> = call.arg(index);
    if pointer.is_null() { Ok(()) } else { call.write(pointer, &value) }
}

impl Handler for Clock {
    fn interests(&self) -> Interests {
        let reading =
            |interests: Interests, id: i32| interests.when(S::clock_gettime, [Arg::int(0).is(id)]);
        let own = self.clone();
        let uptime = Arc::new(Uptime::new(move || own.uptime()));
        let interests = Interests::new()
            .stage(Stage::Make)
            .offering(uptime)
            .allowed_only()
            .lifecycle()
            .calls([S::gettimeofday, S::time, S::sysinfo, S::adjtimex]);
        let interests = interests.when(S::clock_adjtime, [Arg::int(0).is(libc::CLOCK_REALTIME)]);
        deadlines::interests(offsets::VIRTUAL.into_iter().fold(interests, reading)).advisory()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        // Where the clock source needs it, the vDSO makes a real call. The patch adds the offset to that.
        if call.process().state(|vdso: &mut Patched| vdso.0.contains(&call.instruction_pointer())) {
            return Ok(Answer::Pass);
        }
        match call.syscall() {
            S::clock_gettime => {
                call.write(call.arg(1), &split(self.offsets.now(call.arg(0))?, 1))?
            }
            S::gettimeofday => store(call, 0, split(self.wall(), 1000)).and(store(call, 1, [0]))?,
            S::time => {
                let [seconds, _] = split(self.wall(), 1);
                return store(call, 0, [seconds]).map(|()| Answer::Value(seconds));
            }
            S::sysinfo => return SystemInfo::of_host(call)?.answer(call),
            _ => {
                // This is a `struct timex` that reports a synchronized clock. The time is in its tenth and eleventh
                // words.
                let pointer: GuestPtr<[i64; 26]> =
                    call.arg(usize::from(call.syscall() == S::clock_adjtime));
                if !matches!(call.read(pointer)?[0] as u32, 0 | libc::ADJ_OFFSET_SS_READ) {
                    return Err(Errno::EPERM.into());
                }
                let (mut words, [seconds, micros]) = ([0; 26], split(self.wall(), 1000));
                words[9..12].copy_from_slice(&[seconds, micros, 10_000]);
                call.write(pointer, &words)?;
            }
        }
        Ok(Answer::Value(0))
    }

    fn event(&self, event: &Event<'_>) {
        match event {
            Event::Entering { entry, .. } => deadlines::translate(entry, &self.offsets),
            Event::Executed { process, sandbox, stopped, .. } => {
                match vdso::prepare(stopped, &self.offsets, self.patches_vdso) {
                    Ok(extent) => process.state(|vdso: &mut Patched| vdso.0 = extent),
                    Err(_) if stopped.is_gone() => {}
                    Err(error) => sandbox.end(Ending::new(
                        Reason::Failure,
                        format!("cannot give a program the virtual clock: {error}"),
                    )),
                }
            }
            _ => {}
        }
    }
}
