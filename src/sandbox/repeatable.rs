//! The part of a policy that makes runs repeat: the clock, randomness and the memory layout.

use std::sync::Arc;
use std::time::SystemTime;

use sbx_core::{AnyHandler, Arg, Errno, Syscall, SyscallPolicy};
use sbx_handler_clock::Clock;
use sbx_handler_memory::Memory;
use sbx_handler_open_path::{OpenPath, VirtualFile};
use sbx_handler_random::Random;

use crate::Policy;

/// The clock and random handlers, and the two that show their files and figures.
pub(super) fn handlers(
    policy: &Policy,
    mut memory: Memory,
    mut files: OpenPath,
) -> (Memory, OpenPath, Vec<AnyHandler>) {
    let mut handlers = Vec::new();
    if policy.time_start.is_some() || policy.time_freeze {
        let clock = Arc::new(Clock::new(
            policy.time_start.unwrap_or_else(SystemTime::now),
            policy.time_freeze,
        ));
        let [for_memory, for_uptime, for_stat] = [(); 3].map(|()| clock.clone());
        memory = memory.showing_uptime(move || for_memory.uptime());
        files = files.proc_file("uptime", move |_| Ok(for_uptime.proc_uptime()));
        files = files.proc_file("stat", move |_| Ok(for_stat.proc_stat()?));
        handlers.push(AnyHandler::new("clock", clock));
    }
    if let Some(seed) = policy.random_seed {
        let random = Arc::new(Random::new(seed));
        let [for_device, for_uuid] = [(); 2].map(|()| random.clone());
        let device = VirtualFile::opened_by(move |call| for_device.open_device(call));
        files = files.file("/dev/random", device.clone()).file("/dev/urandom", device);
        files = files.proc_file("sys/kernel/random/uuid", move |call| Ok(for_uuid.uuid(call)));
        handlers.push(AnyHandler::new("random", random));
    }
    (memory, files, handlers)
}

/// Keeps the guest from turning back on what the policy has turned off.
pub(super) fn keep_settings(policy: &Policy, mut syscalls: SyscallPolicy) -> SyscallPolicy {
    let first = Arg::int(0);
    if policy.no_randomize_memory {
        syscalls = syscalls.refuse(
            Syscall::personality,
            [first.has_none(libc::ADDR_NO_RANDOMIZE)],
            Errno::EPERM,
        );
    }
    if policy.no_huge_pages {
        for loosening in [Arg::long(1).is(0), Arg::long(2).is_not(0)] {
            syscalls = syscalls.refuse(
                Syscall::prctl,
                [first.is(libc::PR_SET_THP_DISABLE), loosening],
                Errno::EPERM,
            );
        }
    }
    syscalls
}

/// The limit that stops core dumps. Where they go to a program, the kernel heeds only a limit of 1.
pub(super) fn no_core_size() -> u64 {
    std::fs::read("/proc/sys/kernel/core_pattern")
        .is_ok_and(|pattern| pattern.starts_with(b"|"))
        .into()
}
