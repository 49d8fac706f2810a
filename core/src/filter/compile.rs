//! The back end: a pure function from rule chains to classic BPF.
//!
//! Neighbouring calls with equal chains merge into ranges, which are searched as a balanced tree.
//! Code is emitted last instruction first, so every jump target is known when the jump is made.

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_RET, BPF_W,
};

use super::condition::Order;
use super::{Arg, Chain, Test};
use crate::arch::AUDIT_ARCH;
use crate::errno::Errno;

/// Offsets in `struct seccomp_data`.
const NUMBER: u32 = 0;
const ARCH: u32 = 4;
const INSTRUCTION: u32 = 8;
const ARGS: u32 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Allow,
    Errno(Errno),
    Notify,
    Trace,
    Kill,
}

impl Action {
    pub(super) fn encoded(self) -> u32 {
        match self {
            Self::Allow => libc::SECCOMP_RET_ALLOW,
            Self::Errno(errno) => libc::SECCOMP_RET_ERRNO | errno.number() as u32,
            Self::Notify => libc::SECCOMP_RET_USER_NOTIF,
            Self::Trace => libc::SECCOMP_RET_TRACE,
            Self::Kill => libc::SECCOMP_RET_KILL_PROCESS,
        }
    }
}

/// `struct sock_filter`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub(crate) struct Instruction {
    pub(super) code: u16,
    pub(super) if_true: u8,
    pub(super) if_false: u8,
    pub(super) k: u32,
}

/// Compiles `chains`, which are indexed by call number. Higher numbers get `ENOSYS`, and other ABIs
/// get `foreign`. The error is the length of a program that the kernel would not take.
pub(crate) fn compile(
    chains: &[Chain<Action>],
    foreign: Action,
) -> Result<Vec<Instruction>, usize> {
    let unknown = Chain::always(Action::Errno(Errno::ENOSYS));
    let mut ranges: Vec<_> = (0..).zip(chains.iter().chain([&unknown])).collect();
    ranges.dedup_by_key(|(_, chain)| *chain);

    let mut code = Emitter::default();
    let tree = code.search(&ranges);
    code.fall_into(tree);
    let native = code.load(NUMBER, u32::MAX);
    let foreign = code.finish(foreign);
    code.jump(BPF_JEQ, AUDIT_ARCH, native, foreign);
    code.load(ARCH, u32::MAX);

    let mut program = code.reversed;
    program.reverse();
    if program.len() > libc::BPF_MAXINSNS as usize { Err(program.len()) } else { Ok(program) }
}

/// An instruction's place, counted from the end of the program.
type Label = usize;

#[derive(Default)]
struct Emitter {
    reversed: Vec<Instruction>,
    returns: Vec<(Action, Label)>,
}

impl Emitter {
    /// A conditional jump spans 255 instructions. The rest is room for the jump's own helpers.
    const REACH: usize = 250;

    fn emit(&mut self, code: u32, k: u32, if_true: usize, if_false: usize) -> Label {
        self.reversed.push(Instruction {
            code: code as u16,
            if_true: if_true as u8,
            if_false: if_false as u8,
            k,
        });
        self.reversed.len() - 1
    }

    /// How many instructions the next one would skip to get to `target`.
    fn distance(&self, target: Label) -> usize {
        self.reversed.len() - 1 - target
    }

    fn goto(&mut self, target: Label) -> Label {
        self.emit(BPF_JMP | BPF_JA, self.distance(target) as u32, 0, 0)
    }

    fn fall_into(&mut self, target: Label) {
        if self.distance(target) != 0 {
            self.goto(target);
        }
    }

    fn jump(&mut self, comparison: u32, k: u32, yes: Label, no: Label) -> Label {
        let [yes, no] =
            [yes, no].map(|to| if self.distance(to) > Self::REACH { self.goto(to) } else { to });
        self.emit(BPF_JMP | comparison, k, self.distance(yes), self.distance(no))
    }

    fn load(&mut self, offset: u32, mask: u32) -> Label {
        if mask != u32::MAX {
            self.emit(BPF_ALU | BPF_AND, mask, 0, 0);
        }
        self.emit(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0)
    }

    fn finish(&mut self, action: Action) -> Label {
        match self.returns.iter().rfind(|(known, _)| *known == action) {
            Some(&(_, label)) if self.distance(label) < Self::REACH => label,
            _ => {
                let label = self.emit(BPF_RET, action.encoded(), 0, 0);
                self.returns.push((action, label));
                label
            }
        }
    }

    /// Expects the call number in the accumulator. Each range starts at its number.
    fn search(&mut self, ranges: &[(u32, &Chain<Action>)]) -> Label {
        if let [(_, chain)] = ranges {
            return self.chain(chain);
        }
        let (low, high) = ranges.split_at(ranges.len() / 2);
        let (above, below) = (self.search(high), self.search(low));
        self.jump(BPF_JGE, high[0].0, above, below)
    }

    fn chain(&mut self, chain: &Chain<Action>) -> Label {
        let otherwise = self.finish(chain.otherwise);
        chain.rules.iter().rev().fold(otherwise, |next_rule, rule| {
            let matched = self.finish(rule.then);
            rule.tests
                .iter()
                .rev()
                .fold(matched, |next_test, test| self.test(test, next_test, next_rule))
        })
    }

    /// BPF is 32 bits wide, so the upper halves are compared first, then the lower.
    fn test(&mut self, test: &Test, yes: Label, no: Label) -> Label {
        let (yes, no) = if test.negated { (no, yes) } else { (yes, no) };
        let is_argument = test.arg.index != Arg::INSTRUCTION.index;
        let offset = if is_argument { ARGS + 8 * u32::from(test.arg.index) } else { INSTRUCTION };
        let (upper_mask, upper_value) = ((test.arg.mask >> 32) as u32, (test.value >> 32) as u32);
        self.jump(
            if test.order == Order::Equal { BPF_JEQ } else { BPF_JGE },
            test.value as u32,
            yes,
            no,
        );
        let lower = self.load(offset, test.arg.mask as u32);
        if upper_mask == 0 && upper_value == 0 {
            return lower;
        }
        let tie = self.jump(BPF_JEQ, upper_value, lower, no);
        if test.order == Order::AtLeast {
            self.jump(BPF_JGT, upper_value, yes, tie);
        }
        self.load(offset + 4, upper_mask)
    }
}
