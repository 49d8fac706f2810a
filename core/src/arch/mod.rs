//! All that is specific to x86_64: the call table, argument order and registers.

mod decode;
mod table;

pub(crate) use decode::members;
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

/// The instruction that makes a system call.
pub(crate) const CALL_INSTRUCTION: [u8; 2] = [0x0f, 0x05];

/// The registers of a stopped thread.
pub(crate) struct Registers(pub(crate) libc::user_regs_struct);

impl Registers {
    /// Where the call's result lies in the ptrace user area.
    pub(crate) const RESULT_OFFSET: usize = std::mem::offset_of!(libc::user_regs_struct, rax);

    /// Where the call's number lies there.
    pub(crate) const NUMBER_OFFSET: usize = std::mem::offset_of!(libc::user_regs_struct, orig_rax);

    /// The bytes below the stack pointer that a function may be using.
    pub(crate) const RED_ZONE: u64 = 128;

    pub(crate) fn argument_offset(index: u8) -> usize {
        macro_rules! offsets {
            ($($name:ident)*) => { [$(std::mem::offset_of!(libc::user_regs_struct, $name)),*] };
        }
        offsets!(rdi rsi rdx r10 r8 r9)[usize::from(index)]
    }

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

    pub(crate) fn result(&self) -> i64 {
        self.0.rax as i64
    }
}
