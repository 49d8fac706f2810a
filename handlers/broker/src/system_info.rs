//! `sysinfo`, of which several handlers change a part.

use std::time::Duration;

use sbx_core::args::GuestPtr;
use sbx_core::{Answer, Call, Result};

use crate::ForGuest;

/// A `struct sysinfo`, as words: the uptime, three loads, total and free memory, shared memory, buffers,
/// total and free swap, the number of tasks, two unused sizes, and the unit.
#[derive(Debug, Clone)]
pub struct SystemInfo([u64; 14]);

/// The time since boot on a virtual clock. A handler [offers](sbx_core::Interests::offering) this, so that whichever
/// handler answers `sysinfo` shows it.
pub struct Uptime(Box<dyn Fn() -> Duration + Send + Sync>);

impl Uptime {
    /// The uptime that `read` gives.
    pub fn new(read: impl Fn() -> Duration + Send + Sync + 'static) -> Self {
        Self(Box::new(read))
    }
}

impl std::fmt::Debug for Uptime {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Uptime")
    }
}

impl SystemInfo {
    /// The host's figures, with the sandbox's number of tasks and its [`Uptime`], if it has one.
    pub fn of_host(call: &Call) -> Result<Self> {
        let host = nix::sys::sysinfo::sysinfo().for_guest()?;
        let mut words = [0; 14];
        let loads = <[f64; 3]>::from(host.load_average()).map(|load| (load * 65536.0) as u64);
        words[0] = host.uptime().as_secs();
        words[1..4].copy_from_slice(&loads);
        words[4..10].copy_from_slice(&[
            host.ram_total(),
            host.ram_unused(),
            0,
            0,
            host.swap_total(),
            host.swap_free(),
        ]);
        (words[10], words[13]) = (call.sandbox().thread_count() as u64, 1);
        let mut info = Self(words);
        call.offered::<Uptime>().iter().for_each(|(uptime, _)| info.set_uptime(uptime.0()));
        Ok(info)
    }

    /// Shows no more than `total` bytes of memory, of which `free` are free, and no swap.
    pub fn limit_memory(&mut self, total: u64, free: u64) {
        let total = total.min(self.0[4]);
        self.0[4..10].copy_from_slice(&[total, free.min(total), 0, 0, 0, 0]);
    }

    /// Sets the uptime, which the kernel rounds up.
    pub fn set_uptime(&mut self, uptime: Duration) {
        self.0[0] = uptime.as_secs() + u64::from(uptime.subsec_nanos() > 0);
    }

    /// Answers `call` with it.
    pub fn answer(&self, call: &Call) -> Result<Answer> {
        call.write(call.arg::<GuestPtr<[u64; 14]>>(0), &self.0).map(|()| Answer::Value(0))
    }
}
