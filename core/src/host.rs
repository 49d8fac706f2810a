//! What the host's kernel offers.

use std::os::fd::AsFd;

use crate::sys::listener::Listener;
use crate::sys::{privileges, process, ptrace};

/// Something that a host may lack, apart from Landlock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Feature {
    /// A seccomp listener whose received calls wait through signals. All handlers need it.
    Listener,
    /// ptrace on one's own children. The tracker needs it.
    Ptrace,
    /// Handing the CPU straight from guest to supervisor and back. It only affects speed.
    FastWakeups,
    /// `pidfd_getfd`, with which handlers act on a guest's sockets and open files.
    DescriptorCopies,
    /// A kernel that never discards an answer because a signal came at the same moment. Without it, the
    /// supervisor takes an extra step for each answer, so it only affects speed.
    ReliableReplies,
}

/// The protections that a host can give. A value can be lowered but never raised, so tests can run
/// the paths for older kernels on a new one.
///
/// ```
/// use sbx_core::{Feature, Host};
/// let older = Host::probe().with_landlock_abi_at_most(3).without(Feature::Ptrace);
/// assert!(older.landlock_abi() <= 3 && !older.has(Feature::Ptrace));
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Host {
    landlock_abi: u32,
    features: [bool; 5],
}

impl Host {
    /// Whether the running kernel has this version or a later one.
    #[doc(hidden)]
    pub fn is_linux_at_least(major: u32, minor: u32) -> bool {
        let version = || {
            let system = nix::sys::utsname::uname().ok()?;
            let mut numbers = system.release().to_str()?.split(|c: char| !c.is_ascii_digit());
            Some((numbers.next()?.parse::<u32>().ok()?, numbers.next()?.parse::<u32>().ok()?))
        };
        version().is_some_and(|version| version >= (major, minor))
    }

    /// Tries each feature, in a thread and a process made for the purpose.
    pub fn probe() -> Self {
        let trial = || {
            // A launch has no capabilities, and with them Yama's scope 2 would let these trials pass.
            privileges::drop_all().ok()?;
            let (traces, copies) = ptrace::try_on_a_child(can_copy_descriptors).unwrap_or_default();
            let fast_wakeups = Listener::try_on_this_thread(KILLABLE)
                .map(|listener| listener.wake_synchronously())
                .ok();
            Some([
                fast_wakeups.is_some(),
                traces,
                fast_wakeups == Some(true),
                copies,
                keeps_replies(),
            ])
        };
        let thread = std::thread::Builder::new().spawn(trial).ok();
        let features = thread.and_then(|thread| thread.join().ok()?).unwrap_or_default();
        Self { landlock_abi: privileges::landlock_abi(), features }
    }

    /// Skips the trials where nothing hints at a restriction. If a feature is missing after all, the
    /// launch fails at the step that needs it.
    pub(crate) fn presume() -> Self {
        if privileges::is_filtered() || !Listener::knows_flags(KILLABLE) {
            return Self::probe();
        }
        Self {
            landlock_abi: privileges::landlock_abi(),
            features: [true, true, true, true, keeps_replies()],
        }
    }

    /// The Landlock ABI version, or 0 without Landlock.
    pub fn landlock_abi(&self) -> u32 {
        self.landlock_abi
    }

    /// Whether the host offers `feature`.
    pub fn has(&self, feature: Feature) -> bool {
        self.features[feature as usize]
    }

    /// The same host with an older Landlock.
    pub fn with_landlock_abi_at_most(self, abi: u32) -> Self {
        Self { landlock_abi: self.landlock_abi.min(abi), ..self }
    }

    /// The same host without `feature`.
    pub fn without(mut self, feature: Feature) -> Self {
        self.features[feature as usize] = false;
        self
    }
}

/// Whether the kernel has commit cce436aafc2a. No trial can show that a race is absent, so this goes by the
/// version, and an older kernel with a backport counts as lacking it.
fn keeps_replies() -> bool {
    Host::is_linux_at_least(6, 18)
}

/// The kernel checks the right to copy before it looks the descriptor up, so none need be open.
fn can_copy_descriptors(pid: u32) -> bool {
    process::pidfd(pid, false)
        .and_then(|child| process::copy_descriptor(child.as_fd(), -1))
        .is_err_and(|error| error.raw_os_error() == Some(libc::EBADF))
}

/// Without this flag a signal could withdraw a call that a handler has already carried out.
pub(crate) const KILLABLE: libc::c_ulong = libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;

impl Feature {
    /// What is missing and how to get it, for an error message.
    pub fn advice(self) -> &'static str {
        match self {
            Self::Listener => {
                "no seccomp listener is available (it needs Linux 5.19, and no other supervisor above this process)"
            }
            Self::Ptrace => {
                "ptrace is not permitted (it needs kernel.yama.ptrace_scope at 0 or 1, and no debugger or sandbox \
                 above this process)"
            }
            Self::FastWakeups => {
                "intercepted calls are about ten times slower (fast wake-ups need Linux 6.6)"
            }
            Self::ReliableReplies => {
                "each call that a handler answers takes an extra step (Linux 6.18 needs none)"
            }
            Self::DescriptorCopies => {
                "pidfd_getfd is refused (in Docker, add --cap-add SYS_PTRACE)"
            }
        }
    }
}
