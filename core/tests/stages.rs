//! Stages, rewriting, results and typed arguments, through the test kit.

use std::ffi::OsString;
use std::sync::{Arc, Mutex};

use sbx_core::testkit::Kit;
use sbx_core::*;

const FAILED: Verdict = Verdict::Errno(Errno::EPERM);

/// A handler made of its interests and an async block, which has the call as `call`.
macro_rules! handler {
    ($interests:expr, |$call:ident| $body:expr) => {{
        struct Own;
        impl Handler for Own {
            fn interests(&self) -> Interests {
                $interests
            }

            async fn call(&self, $call: &Call) -> Result<Answer> {
                $body
            }
        }
        AnyHandler::new("own", Own)
    }};
}

fn dup_at(stage: Stage) -> Interests {
    Interests::new().stage(stage).call(Syscall::dup)
}

fn doubler() -> AnyHandler {
    handler!(dup_at(Stage::Rewrite), |call| call
        .set_arg(0, call.arg::<u64>(0) * 2)
        .map(|()| Answer::Pass))
}

fn refuser_of_8() -> AnyHandler {
    handler!(Interests::new().when(Syscall::dup, [Arg::int(0).is(8)]), |_call| Err(
        Errno::EACCES.into()
    ))
}

/// A kit whose kernel returns the first argument.
fn echoing(handlers: impl IntoIterator<Item = AnyHandler>) -> Kit {
    let kit = Kit::with_handlers(handlers);
    kit.kernel(|call| Ok(call.arg(0)));
    kit
}

#[test]
fn guards_judge_the_rewritten_call_before_anything_makes_it() {
    let maker = handler!(dup_at(Stage::Make), |call| Ok(Answer::Value(call.arg::<i64>(0) + 100)));
    let kit = Kit::with_handlers([maker, refuser_of_8(), doubler()]);
    let verdicts = [3, 4, 8].map(|fd| kit.call(Syscall::dup, [fd]));
    assert_eq!(verdicts, [Verdict::Value(106), Verdict::Errno(Errno::EACCES), Verdict::Value(116)]);
}

#[test]
fn the_syscall_policy_is_a_guard_too() {
    let maker = handler!(Interests::new().stage(Stage::Make).call(Syscall::mount), |_call| Ok(
        Answer::Value(0)
    ));
    let rewriter = handler!(Interests::new().stage(Stage::Rewrite).call(Syscall::ioctl), |call| {
        call.set_arg(1, libc::TIOCSTI)?;
        call.inject().await.map(Answer::Value)
    });
    let kit = echoing([maker, rewriter]);
    assert_eq!(
        [kit.call(Syscall::mount, []), kit.call(Syscall::ioctl, [0, libc::TCGETS])],
        [FAILED; 2]
    );
    assert!(kit.denials().iter().all(|denial| denial.handler == "syscalls"));
}

#[test]
fn a_fallback_makes_only_what_nothing_else_does() {
    let guard = || {
        handler!(dup_at(Stage::Guard), |_call| {
            Ok(Answer::Emulate(Emulation::new(|_| async { Ok(Answer::Value(100)) }).fallback()))
        })
    };
    let emulator = handler!(dup_at(Stage::Guard), |_call| {
        Ok(Answer::Emulate(Emulation::new(|call| async move {
            Ok(if call.arg::<u64>(0) == 1 { Answer::Value(101) } else { Answer::Pass })
        })))
    });
    let maker = handler!(dup_at(Stage::Make), |call| {
        Ok(if call.arg::<u64>(0) <= 2 { Answer::Value(102) } else { Answer::Pass })
    });
    let kit = Kit::with_handlers([emulator, guard(), maker]);
    assert_eq!(
        [1, 2, 3].map(|fd| kit.call(Syscall::dup, [fd])),
        [101, 102, 100].map(Verdict::Value)
    );
}

#[test]
fn only_a_rewriter_changes_a_call_and_only_who_asked_injects_one() {
    let guard = handler!(dup_at(Stage::Guard), |call| match call.arg::<u64>(0) {
        0 => call.set_arg(0, 1).map(|()| Answer::Pass),
        _ => call.inject().await.map(Answer::Value),
    });
    let kit = echoing([guard]);
    assert_eq!([0, 1].map(|fd| kit.call(Syscall::dup, [fd])), [FAILED; 2]);
    let subjects = kit.denials().into_iter().map(|denial| denial.subject).collect::<String>();
    assert!(
        subjects.contains("Stage::Rewrite") && subjects.contains("Interests::results"),
        "{subjects}"
    );
}

#[test]
fn results_come_back_through_the_handlers_in_reverse() {
    let outer = handler!(dup_at(Stage::Observe).results([]), |call| {
        let result = call.inject().await.unwrap_or(-1);
        Ok(Answer::Value(result * 1000 + call.arg::<i64>(0)))
    });
    let inner = handler!(Interests::new().results([Syscall::dup]), |call| Ok(Answer::Value(
        call.inject().await? + 1
    )));
    let kit = echoing([inner, refuser_of_8(), doubler(), outer]);
    assert_eq!([3, 4].map(|fd| kit.call(Syscall::dup, [fd])), [7003, -996].map(Verdict::Value));
}

#[test]
fn a_call_is_tried_again_only_before_the_guards() {
    let retrier = handler!(dup_at(Stage::Rewrite), |call| {
        while call.inject().await.is_err() {
            call.set_arg(0, call.arg::<u64>(0) + 1)?;
        }
        Ok(Answer::Pass)
    });
    assert_eq!(echoing([retrier, refuser_of_8()]).call(Syscall::dup, [8]), Verdict::Value(9));
    let late = handler!(Interests::new().results([Syscall::dup]), |call| {
        call.inject().await?;
        call.inject().await.map(Answer::Value)
    });
    assert_eq!(echoing([late]).call(Syscall::dup, [1]), FAILED);
}

#[test]
fn each_handler_is_told_once_about_the_call_that_it_was_given() {
    #[derive(Clone)]
    struct Witness(Stage, Arc<Mutex<Vec<String>>>);
    impl Handler for Witness {
        fn interests(&self) -> Interests {
            dup_at(self.0)
        }

        async fn call(&self, call: &Call) -> Result<Answer> {
            call.shared(|| Ok(call.arg::<u64>(0))).map(|_| Answer::PassDespiteRace)
        }

        fn answered(&self, call: &Call, outcome: &Outcome<'_>) {
            let shared = call.shared(|| Ok(0u64)).unwrap();
            lock(&self.1).push(format!("{} {shared} {:?}", call.arg::<u64>(0), outcome.result));
        }
    }
    for injects in [false, true] {
        let told = Arc::default();
        let witness = |stage| AnyHandler::new("witness", Witness(stage, Arc::clone(&told)));
        let injector =
            handler!(dup_at(Stage::Rewrite), |call| call.inject().await.map(Answer::Value));
        let handlers = [witness(Stage::Guard), doubler(), witness(Stage::Observe)];
        echoing(injects.then_some(injector).into_iter().chain(handlers)).call(Syscall::dup, [2]);
        lock(&told).sort();
        assert_eq!(*lock(&told), ["2 2 Some(Ok(4))", "4 4 Some(Ok(4))"]);
    }
}

#[test]
fn only_who_asks_sees_the_first_exec_until_it_is_rewritten() {
    let refuser =
        || handler!(Interests::new().family(Family::Exec), |_call| Err(Errno::EACCES.into()));
    let rewriter = handler!(Interests::new().stage(Stage::Rewrite).first_exec(), |call| {
        let exec: args::Exec = call.args()?;
        if call.is_first_exec() && exec.path.read(call)?.ends_with("old") {
            exec.path.set(call, "new")?;
        }
        Ok(Answer::Pass)
    });
    let kit = Kit::with_handlers([refuser(), rewriter]);
    assert_eq!(kit.first_exec([kit.string("same"), 0, 0]), Verdict::Continued);
    assert_eq!(kit.first_exec([kit.string("old"), 0, 0]), Verdict::Errno(Errno::EACCES));
}

#[test]
fn each_thread_has_state_of_its_own() {
    let kit = Kit::with_handlers([handler!(dup_at(Stage::Guard).processes(), |call| {
        Ok(Answer::Value(
            call.thread().state(|count: &mut i64| std::mem::replace(count, *count + 1)),
        ))
    })]);
    let thread = kit.spawn_thread(Kit::FIRST);
    let counts =
        [Kit::FIRST, Kit::FIRST, thread].map(|tid| kit.start(tid, Syscall::dup, []).wait());
    assert_eq!(counts, [0, 1, 0].map(Verdict::Value));
}

#[test]
fn argument_vectors_are_as_long_as_the_kernel_allows() {
    let appender = handler!(Interests::new().stage(Stage::Rewrite).family(Family::Exec), |call| {
        let exec: args::Exec = call.args()?;
        exec.set_arguments(call, exec.arguments(call)?.into_iter().chain(["more".into()]))?;
        Ok(Answer::Pass)
    });
    let kit = Kit::with_handlers([appender]);
    kit.kernel(|call| {
        let arguments = call.args::<args::Exec>()?.arguments(call)?;
        assert_eq!(arguments.last(), Some(&OsString::from("more")));
        Ok(arguments.iter().map(|argument| argument.len() as i64).sum())
    });
    let exec = |count, length| {
        kit.call(Syscall::execve, [0, kit.strings(vec!["a".repeat(length); count])])
    };
    assert_eq!([exec(100_000, 9), exec(3, 131_071)], [900_004, 393_217].map(Verdict::Value));
    assert_eq!([exec(1, 131_072), exec(70, 100_000)], [Verdict::Errno(Errno::E2BIG); 2]);
}

#[test]
fn a_status_and_entries_read_back_as_they_were_written() {
    let checker = handler!(
        Interests::new().results([
            Syscall::fstat,
            Syscall::statx,
            Syscall::getdents,
            Syscall::getdents64
        ]),
        |call| {
            let result = call.inject().await?;
            match <args::Stat as args::Decode>::decode(call) {
                Some(stat) => {
                    let (read, wanted) = (stat.read(call)?, status());
                    assert_eq!(
                        (read.device, read.mode, read.size, read.modified),
                        (wanted.device, wanted.mode, wanted.size, wanted.modified)
                    );
                }
                None => assert_eq!(call.args::<args::ReadDir>()?.entries(call, result)?, entries()),
            }
            Ok(Answer::Value(1))
        }
    );
    fn status() -> args::FileStatus {
        (&std::fs::metadata("/bin/sh").unwrap()).into()
    }
    fn entries() -> [args::DirEntry; 2] {
        [
            args::DirEntry::new("short", 1, libc::DT_DIR),
            args::DirEntry::new("n".repeat(255), 2, libc::DT_REG),
        ]
    }
    let kit = Kit::with_handlers([checker]);
    kit.kernel(|call| match <args::Stat as args::Decode>::decode(call) {
        Some(stat) => stat.write(call, &status()).map(|()| 0),
        None => call.args::<args::ReadDir>()?.write(call, &entries()),
    });
    let buffer = kit.bytes([0xff; 512]);
    for call in [Syscall::fstat, Syscall::statx, Syscall::getdents, Syscall::getdents64] {
        assert_eq!(kit.call(call, [3, buffer, 512, 0, buffer]), Verdict::Value(1), "{call}");
    }
    assert_eq!(kit.call(Syscall::getdents64, [3, buffer, 100]), Verdict::Errno(Errno::EINVAL));
}
