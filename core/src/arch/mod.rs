//! All that is specific to x86_64: the call table, argument order and registers.

mod decode;
mod table;

pub(crate) use decode::{members, path_calls, path_starts, paths_of};
pub(crate) use table::{CLASSES, Class};

/// `AUDIT_ARCH_X86_64`. x32 calls carry it too, but their numbers are beyond [`SYSCALL_LIMIT`].
pub(crate) const AUDIT_ARCH: u32 = 0xc000_003e;

/// One more than the highest known call number.
pub(crate) const SYSCALL_LIMIT: u32 = syscalls::Sysno::last().id() as u32 + 1;

pub(crate) const PAGE_SIZE: u64 = 4096;

/// One call as seccomp sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct RawCall {
    pub(crate) number: u32,
    pub(crate) args: [u64; 6],
    pub(crate) instruction: u64,
}

/// What the tracker tells the filter about a call that it has set up in a stopped thread.
///
/// A call may use all six argument registers, so the mark goes in the top byte of the instruction pointer,
/// which the filter sees too. No program can run at such an address, so no guest can forge a mark.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mark {
    /// The handlers and the policy have passed it, so the kernel may run it.
    Allow = 0xa0,
    /// It goes to the listener, even if it would stop at the tracker otherwise.
    Notify = 0xa1,
}

impl Mark {
    /// The bits of an instruction pointer that hold a mark.
    pub(crate) const MASK: u64 = 0xff << 56;

    pub(crate) const fn bits(self) -> u64 {
        (self as u64) << 56
    }

    pub(crate) fn of(instruction: u64) -> Option<Self> {
        [Self::Allow, Self::Notify].into_iter().find(|mark| instruction & Self::MASK == mark.bits())
    }
}

impl RawCall {
    /// The number that makes the kernel skip a call.
    pub(crate) const SKIP: u32 = u32::MAX;

    pub(crate) fn marked(self, mark: Mark) -> Self {
        Self { instruction: self.instruction & !Mark::MASK | mark.bits(), ..self }
    }

    pub(crate) fn unmarked(self) -> Self {
        Self { instruction: self.instruction & !Mark::MASK, ..self }
    }

    /// Whether a real instruction made it. The kernel emulates the calls of the obsolete vsyscall page, and
    /// kills a program whose registers are changed during one.
    pub(crate) fn is_changeable(&self) -> bool {
        self.instruction & Mark::MASK == 0
    }
}

/// The results by which the kernel restarts a call after a signal. A program never sees them.
pub(crate) mod restart {
    /// Restart, unless a signal handler without `SA_RESTART` runs.
    pub(crate) const ERESTARTSYS: i64 = 512;
    /// Restart.
    pub(crate) const ERESTARTNOINTR: i64 = 513;
    /// Restart, unless a signal handler runs.
    pub(crate) const ERESTARTNOHAND: i64 = 514;
    /// Go on as `restart_syscall`, unless a signal handler runs.
    pub(crate) const ERESTART_RESTARTBLOCK: i64 = 516;

    pub(crate) fn is_code(result: i64) -> bool {
        (-ERESTART_RESTARTBLOCK..=-ERESTARTSYS).contains(&result)
    }
}

/// The instruction that makes a system call.
pub(crate) const CALL_INSTRUCTION: [u8; 2] = [0x0f, 0x05];

/// The registers of a stopped thread.
#[derive(Clone, Copy)]
pub(crate) struct Registers(pub(crate) libc::user_regs_struct);

impl Registers {
    /// Where the call's result lies in the ptrace user area.
    pub(crate) const RESULT_OFFSET: usize = std::mem::offset_of!(libc::user_regs_struct, rax);

    /// Where the call's number lies there.
    pub(crate) const NUMBER_OFFSET: usize = std::mem::offset_of!(libc::user_regs_struct, orig_rax);

    /// The bytes below the stack pointer that a function may be using.
    pub(crate) const RED_ZONE: u64 = 128;

    pub(crate) fn stack_pointer(&self) -> u64 {
        self.0.rsp
    }

    /// The call that the thread is in or returning from, if any.
    pub(crate) fn call(&self) -> Option<RawCall> {
        let r = &self.0;
        let number = u32::try_from(r.orig_rax as i32).ok()?;
        Some(RawCall { number, args: [r.rdi, r.rsi, r.rdx, r.r10, r.r8, r.r9], instruction: r.rip })
    }

    /// These registers, about to make `call` by the instruction that it names.
    pub(crate) fn calling(&self, call: &RawCall) -> Self {
        const LONG_MODE: u64 = 0x33;
        let [rdi, rsi, rdx, r10, r8, r9] = call.args;
        let (rax, rip) = (call.number.into(), call.instruction);
        // With no call under way the kernel restarts none, and with no flags there is no single step.
        let idle =
            libc::user_regs_struct { orig_rax: u64::MAX, eflags: 0, cs: LONG_MODE, ..self.0 };
        Self(libc::user_regs_struct { rax, rip, rdi, rsi, rdx, r10, r8, r9, ..idle })
    }

    /// These registers, of a thread that is entering a call, with `call` in its place.
    pub(crate) fn entering(&self, call: &RawCall) -> Self {
        let [rdi, rsi, rdx, r10, r8, r9] = call.args;
        let (orig_rax, rip) = (i64::from(call.number as i32) as u64, call.instruction);
        let rax = -libc::ENOSYS as u64;
        Self(libc::user_regs_struct { rax, orig_rax, rip, rdi, rsi, rdx, r10, r8, r9, ..self.0 })
    }

    /// These registers, of a thread in a call, set back to make that call again.
    pub(crate) fn rewound(&self) -> Self {
        let rip = self.0.rip.wrapping_sub(CALL_INSTRUCTION.len() as u64);
        Self(libc::user_regs_struct { rax: self.0.orig_rax, orig_rax: u64::MAX, rip, ..self.0 })
    }

    /// These registers, of a thread that is leaving a call, as if `call` had returned `result`.
    pub(crate) fn returning(&self, call: &RawCall, result: i64) -> Self {
        Self(libc::user_regs_struct { rax: result as u64, ..self.entering(call).0 })
    }

    /// Whether the mark that the tracker has set is still there. `rt_sigreturn` replaces all registers.
    pub(crate) fn is_marked(&self) -> bool {
        Mark::of(self.0.rip).is_some()
    }

    pub(crate) fn result(&self) -> i64 {
        self.0.rax as i64
    }
}
