//! All that is specific to x86_64.

use std::io;
use std::mem::offset_of;

use libc::user_regs_struct;
use sbx_core::{Frozen, Syscall, Thread};
use serde::{Deserialize, Serialize};

use crate::{during, refuse};

pub(crate) const PAGE: u64 = 4096;
/// The end of the addresses that a program gets unless it asks for higher ones.
pub(crate) const TOP: u64 = (1 << 47) - PAGE;
pub(crate) const CALL_INSTRUCTION: [u8; 2] = [0x0f, 0x05];

const NT_PRSTATUS: u32 = 1;
const NT_X86_XSTATE: u32 = 0x202;
const ERESTARTNOHAND: u64 = -514i64 as u64;
const ERESTART_RESTARTBLOCK: u64 = -516i64 as u64;

const RESULT: usize = offset_of!(user_regs_struct, rax) / 8;
const NUMBER: usize = offset_of!(user_regs_struct, orig_rax) / 8;
const INSTRUCTION: usize = offset_of!(user_regs_struct, rip) / 8;
const STACK: usize = offset_of!(user_regs_struct, rsp) / 8;

/// The general registers, the TLS bases among them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Registers([u64; size_of::<user_regs_struct>() / 8]);

impl Registers {
    pub(crate) fn of(frozen: &Frozen, thread: &Thread) -> io::Result<Self> {
        let words = crate::tracee::words(&frozen.registers(thread, NT_PRSTATUS)?);
        words.try_into().map(Self).or_else(|_| refuse("it is running 32-bit code"))
    }

    pub(crate) fn load(&self, frozen: &Frozen, thread: &Thread) -> io::Result<()> {
        frozen.set_registers(thread, NT_PRSTATUS, crate::tracee::bytes(&self.0))
    }

    pub(crate) fn instruction(&mut self) -> &mut u64 {
        &mut self.0[INSTRUCTION]
    }

    pub(crate) fn stack(&mut self) -> &mut u64 {
        &mut self.0[STACK]
    }

    /// The kernel keeps the time left of an interrupted wait where it cannot be read. So a restored process makes
    /// the whole call again.
    pub(crate) fn begin_wait_anew(&mut self, continued: Option<(Syscall, u64)>) {
        let number = |call: Syscall| u64::from(call.number());
        let restart = number(Syscall::restart_syscall);
        let made_before =
            |at: u64| continued.filter(|(_, after)| *after == at).map(|(call, _)| number(call));
        let words = &mut self.0;
        if words[NUMBER] as i64 >= 0 && words[RESULT] == ERESTART_RESTARTBLOCK {
            let own = Some(words[NUMBER]).filter(|own| *own != restart);
            match own.or(made_before(words[INSTRUCTION])) {
                Some(call) => (words[NUMBER], words[RESULT]) = (call, ERESTARTNOHAND),
                None => words[RESULT] = -i64::from(libc::EINTR) as u64,
            }
        } else if words[RESULT] == restart
            && let Some(call) =
                made_before(words[INSTRUCTION].wrapping_add(CALL_INSTRUCTION.len() as u64))
        {
            // The thread was about to resume its wait with `restart_syscall`.
            words[RESULT] = call;
        }
    }
}

/// The floating-point and vector registers, as `XSAVE` lays them out.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Vectors(Vec<u64>);

impl Vectors {
    pub(crate) fn of(frozen: &Frozen, thread: &Thread) -> io::Result<Self> {
        frozen.registers(thread, NT_X86_XSTATE).map(|bytes| Self(crate::tracee::words(&bytes)))
    }

    pub(crate) fn load(&self, frozen: &Frozen, thread: &Thread) -> io::Result<()> {
        /// The word that lists the kinds of register that the processor has.
        const FEATURES: usize = 464 / 8;
        let own = Self::of(frozen, thread)?.0;
        if (own.len(), own.get(FEATURES)) != (self.0.len(), self.0.get(FEATURES)) {
            return refuse("it was saved on a processor with other vector registers");
        }
        let loaded = frozen.set_registers(thread, NT_X86_XSTATE, crate::tracee::bytes(&self.0));
        loaded.map_err(during("load the vector registers"))
    }
}
