//! The front end: the three syscall sets and their adjustments.

use libc::*;
use serde::{Deserialize, Serialize};

use super::{Arg, Chain, Test};
use crate::arch::{CLASSES, Class, SYSCALL_LIMIT};
use crate::errno::Errno;
use crate::syscall::Syscall as S;

/// The calls that a guest may make, before any adjustment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SyscallSet {
    /// Everything but the calls that reach beyond the sandbox or deep into the kernel.
    #[default]
    Default,
    /// What general programs need.
    Allowlist,
    /// Pure computation: threads, memory, clocks, reading files and using open descriptors.
    Strict,
}

/// What the policy says of one call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ruling {
    Allow,
    /// Fails like a feature that this kernel lacks, which programs probe for and live without.
    Refuse(Errno),
    Violation,
    /// Allowed if this argument names a task of the sandbox, and otherwise a violation.
    IfOwnTask(u8),
}

/// The hard part of the filter: what is refused whatever the handlers say.
#[derive(Debug, Clone, Default)]
pub struct SyscallPolicy {
    set: SyscallSet,
    allowed: Vec<S>,
    denied: Vec<S>,
    refused: Vec<(S, Vec<Test>, Errno)>,
    refused_unsupervised: Vec<(S, Vec<Test>, Errno)>,
    host_ipc: bool,
    /// Whether `CLONE_UNTRACED` is allowed.
    allows_untraced: bool,
    pub(crate) reports: bool,
    pub(crate) kills: bool,
}

impl SyscallPolicy {
    /// Starts from `set`. A violation fails with `EPERM`.
    pub fn new(set: SyscallSet) -> Self {
        Self { set, ..Self::default() }
    }

    /// Allows `call` with any arguments, except those that would hide a task or a call from the
    /// supervisor. See [`can_allow`](Self::can_allow).
    pub fn allow(mut self, call: S) -> Self {
        self.allowed.push(call);
        self
    }

    /// Whether [`allow`](Self::allow) has any effect on `call`. `clone3` keeps its flags in memory,
    /// where the filter cannot see a request to escape the tracker.
    #[doc(hidden)]
    pub fn can_allow(call: S) -> bool {
        call != S::clone3
    }

    /// Makes `call` a violation. This wins over [`allow`](Self::allow).
    pub fn deny(mut self, call: S) -> Self {
        self.denied.push(call);
        self
    }

    /// Fails `call` with `errno` where all `tests` hold. This is no violation, so it never kills.
    pub fn refuse(mut self, call: S, tests: impl IntoIterator<Item = Test>, errno: Errno) -> Self {
        self.refused.push((call, tests.into_iter().collect(), errno));
        self
    }

    /// Like [`refuse`](Self::refuse), but only on a host without a listener, where no handler can judge the call.
    #[doc(hidden)]
    pub fn refuse_unsupervised(
        mut self,
        call: S,
        tests: impl IntoIterator<Item = Test>,
        errno: Errno,
    ) -> Self {
        self.refused_unsupervised.push((call, tests.into_iter().collect(), errno));
        self
    }

    pub(crate) fn unsupervised(mut self) -> Self {
        self.refused.append(&mut self.refused_unsupervised);
        self
    }

    /// Allows what debuggers need, unless the set is a narrower one or the calls are denied. This is safe only
    /// where the sandbox does not rely on tracing every task, and Landlock keeps a tracer among the guests.
    pub(crate) fn with_debuggers(mut self) -> Self {
        if self.set == SyscallSet::Default {
            self.allowed.extend([S::ptrace, S::process_vm_readv, S::process_vm_writev]);
            self.allows_untraced = !self.denied.contains(&S::ptrace);
        }
        self
    }

    /// Has the supervisor answer violations, so that they are among the denials. Otherwise the kernel does.
    pub fn report_violations(self, reports: bool) -> Self {
        Self { reports, ..self }
    }

    /// Allows System V IPC and POSIX message queues, which are shared with the host.
    pub fn host_ipc(self, host_ipc: bool) -> Self {
        Self { host_ipc, ..self }
    }

    /// Ends the sandbox at the first violation.
    pub fn kill_on_violation(self, kills: bool) -> Self {
        Self { kills, ..self }
    }

    /// One chain for each call number.
    pub(crate) fn rulings(&self) -> Vec<Chain<Ruling>> {
        let widest = match self.set {
            SyscallSet::Default => Class::Rare,
            SyscallSet::Allowlist => Class::General,
            SyscallSet::Strict => Class::Compute,
        };
        let absent = Chain::always(Ruling::Refuse(Errno::ENOSYS));
        let mut chains = vec![absent; SYSCALL_LIMIT as usize];
        for &(call, class) in CLASSES {
            let shared = class == Class::HostIpc && self.host_ipc && self.set != SyscallSet::Strict;
            let by_name = self.allowed.contains(&call) && Self::can_allow(call);
            chains[call.0 as usize] = if self.denied.contains(&call) {
                Chain::always(Ruling::Violation)
            } else if by_name || shared || class <= widest {
                let mut chain =
                    if by_name { Chain::always(Ruling::Allow) } else { self.by_arguments(call) };
                for (_, tests, errno) in
                    self.refused.iter().filter(|(refused, ..)| *refused == call)
                {
                    chain.prepend(tests.clone(), Ruling::Refuse(*errno));
                }
                keep_supervised(call, &mut chain, self.allows_untraced);
                chain
            } else if class == Class::Absent {
                continue;
            } else {
                Chain::always(Ruling::Violation)
            };
        }
        chains
    }

    /// The limits on a call that the set allows.
    fn by_arguments(&self, call: S) -> Chain<Ruling> {
        use Ruling::{Allow, IfOwnTask, Violation};
        let strict = self.set == SyscallSet::Strict;
        let (first, second) = (Arg::int(0), Arg::int(1));
        let writing = O_ACCMODE | O_CREAT | O_TRUNC;
        match call {
            S::clone if strict => chain(
                [(vec![first.has_any(CLONE_THREAD), first.has_none(NAMESPACES)], Allow)],
                Violation,
            ),
            S::clone => chain([(vec![first.has_any(NAMESPACES)], Violation)], Allow),
            S::unshare => {
                chain([(vec![first.has_any(NAMESPACES | CLONE_NEWTIME)], Violation)], Allow)
            }
            S::open if strict => chain([(vec![second.has_any(writing)], Violation)], Allow),
            S::openat if strict => chain([(vec![Arg::int(2).has_any(writing)], Violation)], Allow),
            S::ioctl if strict => {
                let harmless = [TCGETS, TCGETS2, TIOCGWINSZ, FIONREAD, FIONBIO, FIOCLEX, FIONCLEX];
                chain(harmless.map(|request| (vec![second.is(request)], Allow)), Violation)
            }
            S::ioctl => {
                let injecting =
                    [TIOCSTI, TIOCLINUX, TIOCCONS, TIOCSETD].map(|request| second.is(request));
                // The console's keyboard ('K') requests can bind a key to a command line.
                let keyboard = second.masked(!0xff).is(u32::from(b'K') << 8);
                chain(
                    injecting.into_iter().chain([keyboard]).map(|test| (vec![test], Violation)),
                    Allow,
                )
            }
            S::socket => sockets(),
            S::socketpair => socket_pairs(),
            S::prlimit64
            | S::sched_setaffinity
            | S::sched_setparam
            | S::sched_setscheduler
            | S::sched_setattr
            | S::migrate_pages
            | S::move_pages => {
                // A negative id names no task, and a null pointer is refused before the task is looked
                // up. The kernel is left to say so, as its error differs from call to call.
                let also_invalid = match call {
                    S::sched_setparam => vec![Arg::long(1).is(0)],
                    S::sched_setscheduler => vec![is_negative(second), Arg::long(2).is(0)],
                    S::sched_setattr => vec![Arg::long(1).is(0), Arg::int(2).is_not(0)],
                    _ => Vec::new(),
                };
                let harmless = [first.is(0), is_negative(first)].into_iter().chain(also_invalid);
                chain(harmless.map(|test| (vec![test], Allow)), IfOwnTask(0))
            }
            S::setpriority | S::ioprio_set => {
                // After it come the values for a process group and for a user.
                let one_process =
                    if call == S::setpriority { PRIO_PROCESS } else { IOPRIO_WHO_PROCESS };
                let invalid = Ruling::Refuse(Errno::EINVAL);
                let rules = [
                    (vec![first.below(one_process.into())], invalid),
                    (vec![first.at_least((one_process + 3).into())], invalid),
                    // No process, group or user has this id.
                    (vec![second.is(-1)], Allow),
                    (vec![first.is_not(one_process)], Violation),
                    (vec![second.is(0)], Allow),
                ];
                chain(rules, IfOwnTask(1))
            }
            _ => Chain::always(Allow),
        }
    }
}

const NAMESPACES: i32 = CLONE_NEWNS
    | CLONE_NEWCGROUP
    | CLONE_NEWUTS
    | CLONE_NEWIPC
    | CLONE_NEWUSER
    | CLONE_NEWPID
    | CLONE_NEWNET;
const IOPRIO_WHO_PROCESS: u32 = 1;

fn is_negative(int: Arg) -> Test {
    int.has_any(1u32 << 31)
}

fn chain(rules: impl IntoIterator<Item = (Vec<Test>, Ruling)>, otherwise: Ruling) -> Chain<Ruling> {
    Chain {
        rules: rules.into_iter().map(|(tests, then)| super::Rule { tests, then }).collect(),
        otherwise,
    }
}

/// The limits that no policy lifts.
fn keep_supervised(call: S, chain: &mut Chain<Ruling>, allows_untraced: bool) {
    match call {
        S::clone if !allows_untraced => {
            chain.prepend(vec![Arg::int(0).has_any(CLONE_UNTRACED)], Ruling::Violation)
        }
        S::seccomp => chain.prepend(
            vec![Arg::int(1).has_any(SECCOMP_FILTER_FLAG_NEW_LISTENER)],
            Ruling::Violation,
        ),
        _ => {}
    }
}

/// Unix sockets, plain TCP and UDP, and the netlink protocol that lists interfaces. Landlock's port
/// rules do not see other protocols, MPTCP among them.
///
/// Arguments that are invalid in themselves get the kernel's error, and are checked in its order: see
/// `__sock_create` in net/socket.c and `inet_create` in net/ipv4/af_inet.c.
fn sockets() -> Chain<Ruling> {
    use Ruling::{Allow, Refuse, Violation};
    /// The obsolete way to make a packet socket from `AF_INET`, and the highest type.
    const SOCK_PACKET: i32 = 10;
    const TYPE_BITS: i32 = 0xf;
    /// One more than the highest family, and than the highest Internet protocol.
    const FAMILIES: u64 = 46;
    const PROTOCOLS: u64 = 263;
    let (domain, kind, protocol) = (Arg::int(0), Arg::int(1).masked(TYPE_BITS as u64), Arg::int(2));
    let [invalid, no_family, no_type, no_protocol] =
        [Errno::EINVAL, Errno::EAFNOSUPPORT, Errno::new(ESOCKTNOSUPPORT), Errno::EPROTONOSUPPORT]
            .map(Refuse);
    let rules = [
        (vec![domain.is(AF_UNIX)], Allow),
        (vec![Arg::int(1).has_any(!(TYPE_BITS | SOCK_CLOEXEC | SOCK_NONBLOCK))], invalid),
        (vec![domain.at_least(FAMILIES)], no_family),
        (vec![kind.at_least(SOCK_PACKET as u64 + 1)], invalid),
        (vec![domain.is(AF_NETLINK), kind.is_not(SOCK_RAW), kind.is_not(SOCK_DGRAM)], no_type),
        (vec![domain.is(AF_NETLINK), protocol.is(NETLINK_ROUTE)], Allow),
        (vec![domain.is(AF_NETLINK)], no_protocol),
        (vec![domain.is(AF_UNSPEC)], no_family),
        (vec![domain.is(AF_PACKET)], Violation),
        (vec![domain.is(AF_INET), kind.is(SOCK_RAW), protocol.is(0)], no_protocol),
        (vec![domain.is(AF_INET6), kind.is(SOCK_RAW), protocol.is(0)], no_protocol),
        (vec![kind.is(SOCK_RAW)], Violation),
        (vec![kind.is(SOCK_PACKET)], Violation),
        (vec![domain.is_not(AF_INET), domain.is_not(AF_INET6)], no_family),
        (vec![protocol.at_least(PROTOCOLS)], invalid),
        (vec![kind.is_not(SOCK_STREAM), kind.is_not(SOCK_DGRAM)], no_type),
        (vec![protocol.is(0)], Allow),
        (vec![kind.is(SOCK_STREAM), protocol.is(IPPROTO_TCP)], Allow),
        (vec![kind.is(SOCK_DGRAM), protocol.is(IPPROTO_UDP)], Allow),
    ];
    chain(rules, no_protocol)
}

/// The kernel makes both sockets first, and only then finds that their family has no pairs.
fn socket_pairs() -> Chain<Ruling> {
    let mut chain = sockets().map(|ruling| match ruling {
        Ruling::Refuse(errno) => Ruling::Refuse(errno),
        _ => Ruling::Refuse(Errno::EOPNOTSUPP),
    });
    chain.prepend(vec![Arg::int(0).is(AF_UNIX)], Ruling::Allow);
    chain
}
