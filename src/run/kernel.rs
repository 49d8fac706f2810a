//! The parts of a policy that the kernel enforces by itself, files aside.

use sbx_core::{Access, Arg, Errno, Launch, Limit, Syscall, SyscallPolicy};

use crate::builtin::NO_CORE;
use crate::{Namespace, OnViolation, Policy};

/// `is_adjustable` is for a sandbox whose network rules may be narrowed later, which Landlock's cannot be.
pub(super) fn access(policy: &Policy, is_adjustable: bool) -> Access {
    let mut access = Access::new();
    // These rules are all that holds if there is no listener, and they cannot express a denial.
    if policy.net_deny.is_empty() && !is_adjustable {
        policy.net_connect.iter().for_each(|ports| access.connect(ports.clone()));
    }
    policy.net_bind.iter().for_each(|ports| access.bind(ports.clone()));
    if !policy.isolate_signals {
        access.share_signals();
    }
    if !policy.isolate_ipc {
        access.share_abstract_sockets();
    }
    access
}

/// `judges_sockets` says whether a handler is there for what Landlock's port rules do not see, and `is_private` whether
/// the kernel keeps the guest private.
pub(super) fn syscalls(policy: &Policy, judges_sockets: bool, is_private: bool) -> SyscallPolicy {
    // Segments and queues take memory that no process is charged for. It is counted only for a private guest.
    let has_own_ipc = is_private || policy.unshares(Namespace::Ipc) && policy.max_memory.is_none();
    let mut syscalls = SyscallPolicy::new(policy.syscalls)
        .host_ipc(!policy.isolate_ipc || has_own_ipc)
        .kill_on_violation(policy.on_violation == OnViolation::Kill);
    let first = Arg::int(0);

    let refuse =
        if judges_sockets { SyscallPolicy::refuse_unsupervised } else { SyscallPolicy::refuse };
    for domain in [libc::AF_INET, libc::AF_INET6] {
        let datagrams = vec![first.is(domain), Arg::int(1).masked(0xf).is(libc::SOCK_DGRAM)];
        syscalls = refuse(syscalls, Syscall::socket, datagrams, Errno::EACCES);
    }
    for (call, flags) in [(Syscall::sendto, 3), (Syscall::sendmsg, 2), (Syscall::sendmmsg, 3)] {
        syscalls = refuse(
            syscalls,
            call,
            vec![Arg::int(flags).has_any(libc::MSG_FASTOPEN)],
            Errno::EOPNOTSUPP,
        );
    }

    // The guest may not turn back on what the policy has turned off.
    if policy.no_randomize_memory {
        syscalls = syscalls.refuse(
            Syscall::personality,
            [first.has_none(libc::ADDR_NO_RANDOMIZE)],
            Errno::EPERM,
        );
    }
    for loosening in
        [Arg::long(1).is(0), Arg::long(2).is_not(0)].into_iter().filter(|_| policy.no_huge_pages)
    {
        syscalls = syscalls.refuse(
            Syscall::prctl,
            [first.is(libc::PR_SET_THP_DISABLE), loosening],
            Errno::EPERM,
        );
    }
    let syscalls = policy.allow_syscalls.iter().copied().fold(syscalls, SyscallPolicy::allow);
    policy.deny_syscalls.iter().copied().fold(syscalls, SyscallPolicy::deny)
}

/// The kernel writes a core dump by itself, even over a denied file. So `denies_paths` turns them off.
pub(super) fn settings(policy: &Policy, launch: Launch, denies_paths: bool) -> Launch {
    // Where dumps go to a file, 0 stops them too, and is the limit that programs expect.
    let no_core = || match std::fs::read("/proc/sys/kernel/core_pattern") {
        Ok(pattern) if !pattern.starts_with(b"|") => 0,
        _ => NO_CORE,
    };
    let limits = [
        (Limit::OpenFiles, policy.max_open_files.map(|count| count as u64)),
        (Limit::FileSize, policy.max_file_size),
        (Limit::CoreSize, (policy.no_coredump || denies_paths).then(no_core)),
    ];
    let launch = limits.into_iter().fold(launch, |launch, (limit, value)| {
        value.into_iter().fold(launch, |launch, value| launch.limit(limit, value))
    });
    launch
        .keep_fds(policy.keep_fds.iter().copied())
        .close_fds(policy.close_fds)
        .randomize_memory(!policy.no_randomize_memory)
        .huge_pages(!policy.no_huge_pages)
}
