//! The compiler against an interpreter written from the kernel's description of classic BPF.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::arch::{AUDIT_ARCH, SYSCALL_LIMIT};
use crate::handler::Interests;

/// Runs `program`, and returns its result and the number of steps taken.
fn interpret(program: &[Instruction], arch: u32, number: u32, args: [u64; 6]) -> (u32, usize) {
    interpret_at(program, arch, 0, number, args)
}

fn interpret_at(
    program: &[Instruction],
    arch: u32,
    instruction: u64,
    number: u32,
    args: [u64; 6],
) -> (u32, usize) {
    let mut words = vec![number, arch, instruction as u32, (instruction >> 32) as u32];
    words.extend(args.iter().flat_map(|arg| [*arg as u32, (arg >> 32) as u32]));
    let (mut next, mut accumulator) = (0, 0);
    for steps in 1.. {
        let Instruction { code, if_true, if_false, k } = program[next];
        let branch = |taken: bool| usize::from(if taken { if_true } else { if_false });
        next += 1;
        match code {
            0x20 => accumulator = words[k as usize / 4],
            0x54 => accumulator &= k,
            0x05 => next += k as usize,
            0x15 => next += branch(accumulator == k),
            0x25 => next += branch(accumulator > k),
            0x35 => next += branch(accumulator >= k),
            0x06 => return (k, steps),
            _ => panic!("unknown opcode {code:#x}"),
        }
    }
    unreachable!()
}

/// Values whose halves often tie, so that both steps of a 64-bit comparison matter.
fn value() -> impl Strategy<Value = u64> {
    let half = || prop_oneof![4 => 0..3u32, 1 => Just(u32::MAX), 1 => any::<u32>()];
    (half(), half()).prop_map(|(upper, lower)| u64::from(upper) << 32 | u64::from(lower))
}

fn test() -> impl Strategy<Value = Test> {
    (0..6u8, 0..3usize, value(), 0..6usize, value()).prop_map(
        |(index, width, mask, kind, value)| {
            let arg = [Arg::int(index), Arg::long(index), Arg::long(index).masked(mask)][width];
            [
                arg.is(value),
                arg.is_not(value),
                arg.at_least(value),
                arg.below(value),
                arg.has_any(value),
                arg.has_none(value),
            ][kind]
        },
    )
}

fn action() -> impl Strategy<Value = Action> {
    let errno = (1..4).prop_map(|number| Action::Errno(Errno::new(number)));
    prop_oneof![Just(Action::Allow), Just(Action::Notify), Just(Action::Kill), errno]
}

fn chain() -> impl Strategy<Value = Chain<Action>> {
    let rule = || {
        (prop::collection::vec(test(), 0..4), action())
            .prop_map(|(tests, then)| Rule { tests, then })
    };
    // The long chains push jumps beyond their 255-instruction reach.
    let rules = prop_oneof![
        30 => Just(vec![]),
        20 => prop::collection::vec(rule(), 1..4),
        1 => prop::collection::vec(rule(), 40..50),
    ];
    (rules, action()).prop_map(|(rules, otherwise)| Chain { rules, otherwise })
}

proptest! {
    #![proptest_config(Config { cases: 150, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_program_decides_like_its_rules(
        chains in prop::collection::vec(chain(), 0..80),
        samples in prop::collection::vec(prop::array::uniform6(value()), 20),
    ) {
        let program = compile(&chains, Action::Kill).unwrap();
        for args in samples {
            for number in (0..chains.len() as u32 + 2).chain([0x4000_0001, u32::MAX]) {
                let wanted = chains.get(number as usize).map_or(Action::Errno(Errno::ENOSYS), |c| c.decide(&args));
                prop_assert_eq!(interpret(&program, AUDIT_ARCH, number, args).0, wanted.encoded());
            }
            prop_assert_eq!(interpret(&program, 0x4000_0003, 0, args).0, Action::Kill.encoded());
        }
    }
}

const OPTIONS: FilterOptions = FilterOptions {
    listener: true,
    tracker: true,
    on_demand: false,
    kill_on_violation: false,
    reports: false,
    cookie: 0x1234_5678_9abc,
};
const REFUSED: Action = Action::Errno(Errno::EPERM);

fn decides(
    policy: &SyscallPolicy,
    interests: &Interests,
    call: Syscall,
    args: [u64; 6],
    wanted: Action,
) {
    let program =
        compile(&combine(&policy.rulings(), &Interests::traps([interests]), OPTIONS), Action::Kill)
            .unwrap();
    assert_eq!(
        interpret(&program, AUDIT_ARCH, call.0, args).0,
        wanted.encoded(),
        "{call} {args:x?}"
    );
}

#[test]
fn junk_in_the_upper_half_does_not_hide_a_request() {
    let args = [0, 0xdead << 32 | libc::TIOCSTI, 0, 0, 0, 0];
    decides(&SyscallPolicy::default(), &Interests::new(), Syscall::ioctl, args, REFUSED);
}

#[test]
fn an_interest_outranks_a_denial_only_where_its_tests_hold() {
    let interests = Interests::new().when(Syscall::ptrace, [Arg::long(0).is(7)]);
    decides(
        &SyscallPolicy::default(),
        &interests,
        Syscall::ptrace,
        [7, 0, 0, 0, 0, 0],
        Action::Notify,
    );
    decides(&SyscallPolicy::default(), &interests, Syscall::ptrace, [8, 0, 0, 0, 0, 0], REFUSED);
}

#[test]
fn no_adjustment_lets_a_task_escape_the_tracker() {
    let (policy, none) =
        (SyscallPolicy::default().allow(Syscall::clone).allow(Syscall::clone3), Interests::new());
    decides(
        &policy,
        &none,
        Syscall::clone,
        [libc::CLONE_NEWUSER as u64, 0, 0, 0, 0, 0],
        Action::Allow,
    );
    decides(&policy, &none, Syscall::clone, [libc::CLONE_UNTRACED as u64, 0, 0, 0, 0, 0], REFUSED);
    decides(&policy, &none, Syscall::clone3, [0; 6], Action::Errno(Errno::ENOSYS));
}

#[test]
fn only_the_launch_can_exec_under_the_strict_set() {
    let (policy, none) = (SyscallPolicy::new(SyscallSet::Strict), Interests::new());
    decides(&policy, &none, Syscall::execve, [0, 0, 0, 0, 0, OPTIONS.cookie], Action::Allow);
    decides(
        &policy,
        &none,
        Syscall::execve,
        [0, 0, 0, 0, 0, OPTIONS.cookie as u32 as u64],
        REFUSED,
    );
}

#[test]
fn the_search_is_logarithmic() {
    let chains =
        combine(&SyscallPolicy::new(SyscallSet::Allowlist).rulings(), &Traps::default(), OPTIONS);
    let program = compile(&chains, Action::Kill).unwrap();
    for number in (0..SYSCALL_LIMIT).filter(|number| chains[*number as usize].rules.is_empty()) {
        assert!(interpret(&program, AUDIT_ARCH, number, [0; 6]).1 <= 14, "call {number}");
    }
}

#[test]
fn an_oversized_program_is_refused() {
    let rules = (0..3000)
        .map(|value| Rule { tests: vec![Arg::int(0).is(value)], then: Action::Kill })
        .collect();
    assert!(compile(&[Chain { rules, otherwise: Action::Allow }], Action::Kill).is_err());
}

#[test]
fn only_a_mark_takes_a_call_past_the_tracker() {
    let traps = Interests::traps([&Interests::new().results(Syscall::all())]);
    let chains = combine(&SyscallPolicy::default().rulings(), &traps, OPTIONS);
    let program = compile(&chains, Action::Kill).unwrap();
    for (instruction, wanted) in [
        (0x00ff_ffff_ffff_ffff, Action::Trace),
        (0xffff_ffff_ff60_0000, Action::Trace),
        (Mark::Allow.bits() | 0x1234, Action::Allow),
        (Mark::Notify.bits() | 0x1234, Action::Notify),
    ] {
        let (action, _) = interpret_at(&program, AUDIT_ARCH, instruction, Syscall::read.0, [0; 6]);
        assert_eq!(action, wanted.encoded(), "{instruction:#x}");
    }
}
