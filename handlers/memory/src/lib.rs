//! A budget for the memory that a whole process tree has in use.
//!
//! In use are anonymous and shared pages, swap, page tables and in-memory files. A page that several
//! processes share counts once. Address space that is only reserved is free, and so is the page cache.
//!
//! A large request that cannot fit gets `ENOMEM`. Growth that no call announces is found by a watchdog,
//! which ends the sandbox. With `memory_mode = "used"`, the watchdog works alone.
#![forbid(unsafe_code)]

mod blindness;
mod files;
mod heap;
mod mappings;
mod meter;
mod plugin;
mod stores;
mod unseen;
mod watchdog;

use std::ffi::{CStr, CString};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use meter::Meter;
use nix::sys::memfd::{MFdFlags, memfd_create};
pub use plugin::plugin;
use sbx_core::args::Mmap;
use sbx_core::{
    Answer, Arg, Call, Control, Emulation, Errno, Event, Feature, Handler, Interests, Result,
    Syscall, lock, procfs,
};
use sbx_handler_broker::SystemInfo;
use watchdog::Watchdog;

const SMALL: u64 = 256 << 10;

/// Measures a sandbox's memory for its report, and holds it to a limit if it has one.
#[derive(Debug)]
pub struct Memory {
    /// `u64::MAX` for none.
    limit: AtomicU64,
    is_adjustable: bool,
    /// If false, no call is intercepted.
    judges_requests: bool,
    /// The sandbox that the budget is for, when a call comes from one nested in it.
    own: OnceLock<Control>,
    meter: Mutex<Meter>,
    watchdog: Mutex<Watchdog>,
    /// The latest measurement, plus all that has been granted since.
    estimate: AtomicU64,
    uptime: Option<Uptime>,
}

/// The file that a `memfd_create` is about to return.
struct NewMemfd(OwnedFd);

struct Uptime(Box<dyn Fn() -> Duration + Send + Sync>);

impl std::fmt::Debug for Uptime {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Uptime")
    }
}

impl Memory {
    /// A budget of `limit` bytes. With `None` it only measures, and intercepts nothing.
    pub fn new(limit: Option<u64>) -> Self {
        Self {
            limit: limit.unwrap_or(u64::MAX).into(),
            is_adjustable: false,
            judges_requests: true,
            own: OnceLock::new(),
            meter: Mutex::default(),
            watchdog: Mutex::default(),
            estimate: 0.into(),
            uptime: None,
        }
    }

    /// Intercepts requests even without a limit, so that one can be [set](Self::set_limit) later.
    pub fn adjustable(self, is_adjustable: bool) -> Self {
        Self { is_adjustable, ..self }
    }

    /// Changes the budget. A sandbox that is over the new one is ended.
    pub fn set_limit(&self, limit: Option<u64>) {
        self.limit.store(limit.unwrap_or(u64::MAX), Relaxed);
    }

    fn limit(&self) -> Option<u64> {
        Some(self.limit.load(Relaxed)).filter(|limit| *limit != u64::MAX)
    }

    /// The bytes in use now.
    pub fn in_use(&self, sandbox: &Control) -> u64 {
        self.measure(sandbox, 0)
    }

    /// Also counts the files beneath `folder`, if that is on a tmpfs.
    pub fn counting(self, folder: OwnedFd) -> Self {
        lock(&self.meter).files.add_folder(folder);
        self
    }

    /// Has `sysinfo`, which this handler answers under a limit, show `uptime` and not the host's.
    pub fn showing_uptime(self, uptime: impl Fn() -> Duration + Send + Sync + 'static) -> Self {
        Self { uptime: Some(Uptime(Box::new(uptime))), ..self }
    }

    /// The budget in bytes, and about how much of it is free.
    pub fn budget(&self, sandbox: &Control) -> Option<(u64, u64)> {
        let limit = self.limit()?;
        Some((limit, limit.saturating_sub(self.measure(sandbox, limit / 2))))
    }

    /// The memory in use. Below `close_enough`, an upper bound serves, which is far cheaper.
    fn measure(&self, sandbox: &Control, close_enough: u64) -> u64 {
        let bytes =
            lock(&self.meter).measure(self.own.get().unwrap_or(sandbox), close_enough).bytes;
        self.estimate.store(bytes, Relaxed);
        bytes
    }

    fn fits(&self, call: &Call, request: u64) -> bool {
        let Some(limit) = self.limit() else { return true };
        let Some(room) = limit.checked_sub(request) else { return false };
        // The estimate lags, so only a request well inside the budget may rest on it. A heap's small
        // steps are too many to measure each, and what they get wrong is left to the watchdog.
        let margin = if request < SMALL { limit / 8 } else { (limit / 2).saturating_add(request) };
        let fits = self.estimate.load(Relaxed) <= room.saturating_sub(margin)
            && request <= limit / 4
            || self.measure(call.sandbox(), room) <= room;
        if fits {
            self.estimate.fetch_add(request, Relaxed);
        }
        fits
    }

    fn request(&self, call: &Call, bytes: u64) -> Result<Answer> {
        if self.fits(call, bytes) { Ok(Answer::Pass) } else { Err(refusal(call)) }
    }

    /// Makes the file for the guest, to keep sight of it wherever the guest puts its descriptor.
    fn memfd(&self, call: &Call) -> Result<Answer> {
        const MAX_NAME: usize = 250;
        let flags = MFdFlags::from_bits_retain(call.arg(1));
        let create =
            |name: &CStr| memfd_create(name, flags | MFdFlags::MFD_CLOEXEC).map_err(Errno::of);
        let name = match call.read_string(call.arg(0), MAX_NAME) {
            Ok(name) => CString::new(name).map_err(Errno::of)?,
            Err(error) => match error.errno() {
                Some(Errno::ENAMETOOLONG) => return Err(Errno::EINVAL.into()),
                // The kernel checks the flags before it reads the name.
                Some(_) => return Err(create(c"").err().map_or(error, Into::into)),
                // The memory of a program that may be executed but not read is closed to the supervisor.
                None => c"unknown".into(),
            },
        };
        // The budgets of the sandboxes around this one come next, and must follow the same file.
        let file = call.pinned(|| Ok(NewMemfd(create(&name)?)))?;
        lock(&self.meter).files.adopt(&file.0).map_err(Errno::of)?;
        let close_on_exec = flags.contains(MFdFlags::MFD_CLOEXEC);
        let give = move |_| async move {
            Ok(Answer::Descriptor { fd: file.0.try_clone().map_err(Errno::of)?, close_on_exec })
        };
        Ok(Answer::Emulate(Emulation::new(give).fallback()))
    }

    /// Runtimes size their heaps by `sysinfo`, so it shows the budget as the machine's memory.
    fn sysinfo(&self, call: &Call) -> Result<Answer> {
        let mut info = SystemInfo::of_host(call)?;
        if let Some((total, free)) = self.budget(call.sandbox()) {
            info.limit_memory(total, free);
        }
        if let Some(uptime) = &self.uptime {
            info.set_uptime(uptime.0());
        }
        match info.answer(call) {
            // A program whose memory is closed to the supervisor gets the host's figures.
            Err(error) if error.errno().is_none() => Ok(Answer::PassDespiteRace),
            answer => answer,
        }
    }
}

fn refusal(call: &Call) -> sbx_core::Error {
    call.deny_with(Errno::ENOMEM, "max_memory", "a higher --max-memory")
}

/// Whether an `mremap` is of a mapping that `mmap` would not have been judged for.
fn grows_for_free(call: &Call) -> bool {
    procfs::read(call.thread().id(), "maps").is_some_and(|maps| is_free(&maps, call.arg(0)))
}

/// Whether `address` lies in a mapping that is of a file, or not writable.
fn is_free(maps: &str, address: u64) -> bool {
    let mut mappings = maps.lines().filter_map(procfs::MapsLine::parse);
    mappings.find(|mapping| mapping.range.contains(&address)).is_some_and(|mapping| {
        // Shared anonymous memory shows as a file of this name.
        let is_anonymous =
            mapping.inode == 0 || mapping.name.split(' ').next() == Some("/dev/zero");
        !is_anonymous || !mapping.is_writable
    })
}

impl Handler for Memory {
    fn interests(&self) -> Interests {
        let Some(limit) = self.limit().or(self.is_adjustable.then_some(u64::MAX)) else {
            return Interests::new();
        };
        if !self.judges_requests {
            // Without ptrace, the tree can be neither listed nor held still.
            return Interests::new().needs(Feature::Ptrace);
        }
        // Smaller requests are too frequent to judge one by one, and are left to the watchdog.
        let large = (limit / 64).clamp(SMALL, 1 << 20);
        let flags = Arg::int(3);
        let reservation = libc::MAP_NORESERVE | libc::MAP_STACK | libc::MAP_GROWSDOWN;
        let writable = Arg::int(2).has_any(libc::PROT_WRITE);
        Interests::new()
            .when(
                Syscall::mmap,
                [
                    Arg::long(1).at_least(large),
                    writable,
                    flags.has_any(libc::MAP_ANONYMOUS),
                    flags.has_none(reservation),
                ],
            )
            .when(Syscall::mremap, [Arg::long(2).at_least(large)])
            .when(Syscall::brk, [Arg::long(0).is_not(0)])
            .when(
                Syscall::shmget,
                [Arg::long(1).at_least(large), Arg::int(2).has_any(libc::IPC_CREAT)],
            )
            .when(
                Syscall::shmget,
                [Arg::long(1).at_least(large), Arg::int(0).is(libc::IPC_PRIVATE)],
            )
            .calls([Syscall::memfd_create, Syscall::sysinfo])
            .allowed_only()
            .processes()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        match call.syscall() {
            Syscall::mmap => self.request(call, call.args::<Mmap>()?.length),
            Syscall::mremap => match call.arg::<u64>(2).saturating_sub(call.arg(1)) {
                0 => Ok(Answer::Pass),
                growth if self.fits(call, growth) || grows_for_free(call) => Ok(Answer::Pass),
                _ => Err(refusal(call)),
            },
            Syscall::shmget => self.request(call, call.arg(1)),
            Syscall::brk => Ok(heap::move_break(call, |growth| self.fits(call, growth))),
            Syscall::memfd_create => self.memfd(call),
            _ => self.sysinfo(call),
        }
    }

    fn event(&self, event: &Event<'_>) {
        if let Event::Executed { sandbox, .. } = event {
            self.own.get_or_init(|| (*sandbox).clone());
        }
    }

    fn watch(&self, sandbox: &Control) -> Option<Duration> {
        if !self.judges_requests && self.limit().is_some() {
            self.own.get_or_init(|| sandbox.clone());
        }
        Some(lock(&self.watchdog).inspect(self, sandbox))
    }
}

#[cfg(test)]
mod tests {
    use sbx_core::Verdict;
    use sbx_core::testkit::Kit;

    use super::*;

    const ANONYMOUS: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    const REFUSED: Verdict = Verdict::Errno(Errno::ENOMEM);

    #[test]
    fn only_requests_for_usable_memory_are_judged() {
        let kit = Kit::new(Memory::new(Some(64 << 20)));
        let map = |size, protection: i32, flags: i32| {
            kit.call(Syscall::mmap, [0, size, protection as u64, flags as u64])
        };
        assert_eq!(map(65 << 20, libc::PROT_WRITE, ANONYMOUS), REFUSED);
        assert_eq!(map(u64::MAX, libc::PROT_WRITE, ANONYMOUS), REFUSED);
        assert_eq!(map(60 << 20, libc::PROT_WRITE, ANONYMOUS), Verdict::Continued);
        assert_eq!(map(1 << 40, libc::PROT_NONE, ANONYMOUS), Verdict::Continued);
        assert_eq!(
            map(1 << 40, libc::PROT_WRITE, ANONYMOUS | libc::MAP_NORESERVE),
            Verdict::Continued
        );
        assert_eq!(map(1 << 40, libc::PROT_WRITE, libc::MAP_SHARED), Verdict::Continued);
    }

    #[test]
    fn the_watchdog_alone_intercepts_nothing() {
        let memory = Memory { judges_requests: false, ..Memory::new(Some(64 << 20)) };
        assert_eq!(memory.interests().syscalls(), []);
        assert!(memory.interests().has_need(Feature::Ptrace));
    }

    #[test]
    fn remapping_is_charged_for_its_growth() {
        let kit = Kit::new(Memory::new(Some(64 << 20)));
        assert_eq!(kit.call(Syscall::mremap, [0, 1 << 30, (1 << 30) + 4096]), Verdict::Continued);
        assert_eq!(kit.call(Syscall::mremap, [0, 4096, 1 << 30]), REFUSED);
    }

    #[test]
    fn files_and_reservations_grow_for_free() {
        let maps = "1000-2000 rw-s 00000000 fe:00 12 /data\n2000-3000 ---p 00000000 00:00 0\n\
            3000-4000 rw-p 00000000 00:00 0\n4000-5000 rw-s 00000000 00:01 7 /dev/zero (deleted)\n";
        let free = [0x1000, 0x2800, 0x3000, 0x4000, 0x5000].map(|address| is_free(maps, address));
        assert_eq!(free, [true, true, false, false, false]);
    }

    #[test]
    fn sysinfo_shows_the_budget() {
        let kit = Kit::new(Memory::new(Some(64 << 20)));
        let info = kit.bytes([0; 112]);
        assert_eq!(kit.call(Syscall::sysinfo, [info]), Verdict::Value(0));
        assert_eq!(kit.read(info + 32, 8), (64u64 << 20).to_ne_bytes());
        assert_eq!(kit.call(Syscall::sysinfo, [8]), Verdict::Errno(Errno::EFAULT));
    }
}
