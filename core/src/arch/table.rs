//! Every system call, with the narrowest set that allows it.

use syscalls::Sysno;

use crate::syscall::Syscall;

/// Ordered from the most to the least widely allowed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Class {
    /// Loading a program, computing, and using descriptors that are open.
    Compute,
    /// What general programs need.
    General,
    /// Harmless but seldom used, so only in the default set.
    Rare,
    /// System V IPC and POSIX message queues, whose names are shared with the host.
    HostIpc,
    /// A violation in every set.
    Blocked,
    /// Answered with `ENOSYS`, so that programs fall back to a call that can be filtered.
    Absent,
}

macro_rules! classify {
    ($($class:ident: $($name:ident)*;)*) => {
        #[allow(missing_docs, non_upper_case_globals)]
        impl Syscall {
            $($(pub const $name: Self = Self(Sysno::$name as u32);)*)*
        }

        pub(crate) const CLASSES: &[(Syscall, Class)] = &[$($((Syscall::$name, Class::$class),)*)*];
    };
}

classify! {
    Compute:
        read write readv writev pread64 pwrite64 preadv pwritev preadv2 pwritev2 lseek close close_range
        dup dup2 dup3 fcntl ioctl open openat stat fstat lstat newfstatat statx access faccessat faccessat2
        readlink readlinkat getcwd getdents getdents64 fadvise64 pipe pipe2 eventfd eventfd2
        poll ppoll select pselect6 epoll_create epoll_create1 epoll_ctl epoll_wait epoll_pwait epoll_pwait2
        mmap mprotect munmap mremap brk madvise map_shadow_stack mseal pkey_mprotect pkey_alloc pkey_free
        rt_sigaction rt_sigprocmask rt_sigreturn rt_sigpending rt_sigtimedwait rt_sigsuspend sigaltstack
        restart_syscall tgkill tkill pause alarm getitimer setitimer
        clone exit exit_group arch_prctl set_tid_address set_robust_list rseq membarrier
        futex futex_waitv futex_wake futex_wait futex_requeue sched_yield sched_getaffinity getcpu
        nanosleep clock_nanosleep clock_gettime clock_getres gettimeofday time times getrusage
        getpid getppid gettid getuid getgid geteuid getegid capget getrlimit prlimit64 getrandom uname sysinfo
        uretprobe uprobe;
    General:
        fork vfork execve execveat wait4 waitid kill rt_sigqueueinfo rt_tgsigqueueinfo signalfd signalfd4
        pidfd_open pidfd_send_signal prctl seccomp personality unshare
        landlock_create_ruleset landlock_add_rule landlock_restrict_self
        socket socketpair connect accept accept4 bind listen shutdown getsockname getpeername setsockopt getsockopt
        sendto recvfrom sendmsg recvmsg sendmmsg recvmmsg sendfile splice tee copy_file_range
        creat openat2 chdir fchdir umask flock fsync fdatasync sync syncfs sync_file_range readahead
        truncate ftruncate fallocate statfs fstatfs
        mkdir mkdirat rmdir mknod mknodat rename renameat renameat2 link linkat symlink symlinkat unlink unlinkat
        chmod fchmod fchmodat fchmodat2 chown fchown lchown fchownat utime utimes futimesat utimensat
        setxattr lsetxattr fsetxattr getxattr lgetxattr fgetxattr listxattr llistxattr flistxattr
        removexattr lremovexattr fremovexattr
        inotify_init inotify_init1 inotify_add_watch inotify_rm_watch
        msync mincore mlock mlock2 munlock mlockall munlockall memfd_create
        get_mempolicy
        timer_create timer_settime timer_gettime timer_getoverrun timer_delete
        timerfd_create timerfd_settime timerfd_gettime
        setuid setgid setreuid setregid setresuid setresgid setfsuid setfsgid getresuid getresgid getgroups setgroups
        capset setpgid getpgid getpgrp setsid getsid setrlimit getpriority setpriority ioprio_get ioprio_set
        sched_setparam sched_getparam sched_setscheduler sched_getscheduler sched_setattr sched_getattr
        sched_setaffinity sched_get_priority_max sched_get_priority_min sched_rr_get_interval;
    Rare:
        modify_ldt set_thread_area get_thread_area get_robust_list vmsplice remap_file_pages cachestat
        io_setup io_destroy io_getevents io_pgetevents io_submit io_cancel
        mbind set_mempolicy set_mempolicy_home_node migrate_pages move_pages
        adjtimex clock_adjtime name_to_handle_at getxattrat listxattrat file_getattr
        lsm_get_self_attr lsm_list_modules;
    HostIpc:
        shmget shmat shmdt shmctl semget semop semtimedop semctl msgget msgsnd msgrcv msgctl
        mq_open mq_unlink mq_timedsend mq_timedreceive mq_notify mq_getsetattr;
    Blocked:
        ptrace process_vm_readv process_vm_writev process_madvise process_mrelease pidfd_getfd kcmp
        mount umount2 pivot_root chroot setns open_tree open_tree_attr move_mount mount_setattr
        fsopen fsconfig fsmount fspick open_by_handle_at fanotify_init fanotify_mark quotactl quotactl_fd
        init_module finit_module delete_module kexec_load kexec_file_load reboot swapon swapoff acct syslog
        bpf perf_event_open userfaultfd add_key request_key keyctl lsm_set_self_attr
        settimeofday clock_settime sethostname setdomainname vhangup iopl ioperm;
    Absent:
        clone3 io_uring_setup io_uring_enter io_uring_register memfd_secret statmount listmount
        setxattrat removexattrat file_setattr
        uselib ustat sysfs _sysctl create_module get_kernel_syms query_module nfsservctl getpmsg putpmsg
        afs_syscall tuxcall security lookup_dcookie epoll_ctl_old epoll_wait_old vserver;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_known_call_has_a_class() {
        let unclassified: Vec<_> =
            Syscall::all().filter(|call| !CLASSES.iter().any(|(c, _)| c == call)).collect();
        assert_eq!(unclassified, []);
        assert_eq!(CLASSES.len(), Sysno::count());
    }
}
