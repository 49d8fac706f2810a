//! The promises of the handler API, through the test kit.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use sbx_core::testkit::Kit;
use sbx_core::*;

const REFUSED: Verdict = Verdict::Errno(Errno::EPERM);

/// A handler made of its interests and a function.
struct Plain<F>(Interests, F);

impl<F: Fn(&Call) -> Result<Answer> + Send + Sync + 'static> Handler for Plain<F> {
    fn interests(&self) -> Interests {
        self.0.clone()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        self.1(call)
    }
}

fn on(call: Syscall, f: impl Fn(&Call) -> Result<Answer> + Send + Sync + 'static) -> AnyHandler {
    AnyHandler::new("plain", Plain(Interests::new().call(call), f))
}

#[test]
fn a_family_has_one_shape() {
    let interests = Interests::new().family(Family::Open);
    let kit = Kit::new(Plain(interests, |call: &Call| {
        let open: args::Open = call.args()?;
        assert_eq!(open.path.read(call)?.to_str(), Some("file"));
        Ok(Answer::Value((open.how(call)?.flags & libc::O_ACCMODE).into()))
    }));
    let (path, here, flags) = (kit.string("file"), libc::AT_FDCWD as u64, libc::O_WRONLY as u64);
    let how = kit.bytes([flags, 0, 0].map(u64::to_ne_bytes).concat());
    let verdicts = [
        kit.call(Syscall::open, [path, flags]),
        kit.call(Syscall::creat, [path]),
        kit.call(Syscall::openat, [here, path, flags]),
        kit.call(Syscall::openat2, [here, path, how, 24]),
    ];
    assert_eq!(verdicts, [Verdict::Value(libc::O_WRONLY.into()); 4]);
}

#[test]
fn a_handler_sees_only_what_it_asked_for() {
    let interests = Interests::new().when(Syscall::dup, [Arg::int(0).is(7)]);
    let kit = Kit::new(Plain(interests, |_: &Call| Ok(Answer::Value(1))));
    assert_eq!(kit.call(Syscall::dup, [7]), Verdict::Value(1));
    assert_eq!(kit.call(Syscall::dup, [7 | 1 << 32]), Verdict::Value(1));
    assert_eq!(kit.call(Syscall::dup, [8]), Verdict::Continued);
    assert_eq!(kit.call(Syscall::dup2, [7]), Verdict::Continued);
}

#[test]
fn the_first_answer_is_final_and_the_kernel_needs_every_pass() {
    let unless_zero = |index| {
        on(Syscall::dup2, move |call| {
            Ok(if call.arg::<u32>(index) == 0 { Answer::Pass } else { Answer::Value(index as i64) })
        })
    };
    let kit = Kit::with_handlers([unless_zero(0), unless_zero(1)]);
    assert_eq!(kit.call(Syscall::dup2, [1, 1]), Verdict::Value(0));
    assert_eq!(kit.call(Syscall::dup2, [0, 1]), Verdict::Value(1));
    assert_eq!(kit.call(Syscall::dup2, [0, 0]), Verdict::Continued);
}

#[test]
fn a_denied_call_can_be_answered_but_not_passed() {
    let kit = Kit::with_handlers([
        on(Syscall::mount, |_| Ok(Answer::Value(0))),
        on(Syscall::chroot, |_| Ok(Answer::Pass)),
    ]);
    assert_eq!(kit.call(Syscall::mount, []), Verdict::Value(0));
    assert_eq!(kit.call(Syscall::chroot, []), REFUSED);
}

#[test]
fn kill_ends_the_sandbox() {
    let kit = Kit::with_handlers([on(Syscall::uname, |_| Ok(Answer::Kill))]);
    assert_eq!(kit.call(Syscall::uname, []), Verdict::Killed);
    assert_eq!(kit.ending().unwrap().reason, Reason::Syscall);
}

#[test]
fn descriptors_go_both_ways() {
    let kit = Kit::with_handlers([on(Syscall::dup, |call| {
        Ok(Answer::Descriptor { fd: call.descriptor(call.arg(0))?, close_on_exec: false })
    })]);
    let (mut reader, writer) = std::io::pipe().unwrap();
    let Verdict::Value(copy) = kit.call(Syscall::dup, [kit.install(writer)]) else {
        panic!("no descriptor");
    };
    std::fs::File::from(kit.descriptor(copy)).write_all(b"x").unwrap();
    assert_eq!(reader.read(&mut [0; 8]).unwrap(), 1);
    assert_eq!(kit.call(Syscall::dup, [99]), Verdict::Errno(Errno::EBADF));
}

#[test]
fn passing_after_a_look_at_memory_must_be_deliberate() {
    let look = |answer: fn() -> Answer| {
        on(Syscall::chdir, move |call| call.read_path(call.arg(0)).map(|_| answer()))
    };
    let kit = Kit::with_handlers([look(|| Answer::Pass)]);
    assert_eq!(kit.call(Syscall::chdir, [kit.string("a")]), REFUSED);
    assert!(kit.denials()[0].subject.contains("PassDespiteRace"));

    let blind = on(Syscall::chdir, |_| Ok(Answer::Pass));
    let kit = Kit::with_handlers([look(|| Answer::PassDespiteRace), blind]);
    assert_eq!(kit.call(Syscall::chdir, [kit.string("a")]), Verdict::Continued);
}

#[test]
fn memory_is_read_once_for_all_handlers_and_afresh_for_each_call() {
    let first = on(Syscall::chdir, |call| {
        call.read_bytes(call.arg(0), 1)?;
        call.write_bytes(call.arg(0), &[2, 2])?;
        Ok(Answer::PassDespiteRace)
    });
    let second =
        on(Syscall::chdir, |call| Ok(Answer::Value(call.read_bytes(call.arg(0), 2)?[0].into())));
    let kit = Kit::with_handlers([first, second]);
    let address = kit.bytes([1, 1]);
    assert_eq!(kit.call(Syscall::chdir, [address]), Verdict::Value(1));
    assert_eq!(kit.call(Syscall::chdir, [address]), Verdict::Value(2));
}

#[test]
fn reads_are_bounded() {
    let kit = Kit::with_handlers([
        on(Syscall::chdir, |call| call.read_path(call.arg(0)).map(|_| Answer::Value(0))),
        on(Syscall::write, |call| {
            call.read_bytes(call.arg(1), call.arg(2)).map(|_| Answer::Value(0))
        }),
    ]);
    let chdir = |length| kit.call(Syscall::chdir, [kit.string("a".repeat(length))]);
    assert_eq!(
        [chdir(4095), chdir(4096)],
        [Verdict::Value(0), Verdict::Errno(Errno::ENAMETOOLONG)]
    );
    assert_eq!(kit.call(Syscall::chdir, [0]), Verdict::Errno(Errno::EFAULT));
    assert_eq!(kit.call(Syscall::write, [1, u64::MAX, 2]), Verdict::Errno(Errno::EFAULT));
    assert_eq!(
        kit.call(Syscall::write, [1, kit.bytes([0]), 1 << 40]),
        Verdict::Errno(Errno::ENOMEM)
    );
}

#[test]
fn a_failure_or_panic_refuses_one_call_and_is_recorded() {
    let kit = Kit::with_handlers([on(Syscall::dup, |call| match call.arg::<u32>(0) {
        0 => Err(std::io::Error::other("a broken disk").into()),
        1 => panic!("a bug"),
        2 => Err(call.deny(Errno::EACCES, "a reason")),
        _ => Ok(Answer::Pass),
    })]);
    let verdicts = [0, 1, 2, 3].map(|case| kit.call(Syscall::dup, [case]));
    assert_eq!(verdicts, [REFUSED, REFUSED, Verdict::Errno(Errno::EACCES), Verdict::Continued]);
    let subjects: Vec<_> = kit.denials().into_iter().map(|denial| denial.subject).collect();
    assert!(subjects.len() == 3 && subjects[0].contains("a broken disk"), "{subjects:?}");
    assert!(kit.ending().is_none());
}

#[test]
fn the_record_of_denials_is_bounded() {
    let deny =
        |call: &Call| Err(call.deny(Errno::EACCES, call.arg::<u32>(0).to_string().repeat(600)));
    let kit = Kit::with_handlers([on(Syscall::dup, deny)]);
    for fd in 0..1000 {
        kit.call(Syscall::dup, [fd]);
    }
    assert_eq!((kit.denials().len(), kit.denials()[0].subject.len()), (256, 512));
}

/// Waits in the way that the call's name says, and tells each verdict.
struct Waiter(Duration, mpsc::Sender<Verdict>);

impl Handler for Waiter {
    fn interests(&self) -> Interests {
        let calls = [Syscall::pause, Syscall::sched_yield, Syscall::rt_sigsuspend];
        Interests::new().calls(calls).deadline(self.0)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        match call.syscall() {
            Syscall::pause => std::future::pending().await,
            Syscall::sched_yield => {
                tokio::time::sleep(Duration::from_millis(1)).await;
                assert_eq!(call.arg::<u32>(0), 0, "a panic after a wait");
                Ok(Answer::Pass)
            }
            _ => {
                call.signalled().await;
                Err(Error::interrupted())
            }
        }
    }

    fn answered(&self, _: &Call, outcome: &Outcome<'_>) {
        let _ = self.1.send(outcome.verdict);
    }
}

fn waiter(deadline: Duration) -> (Waiter, mpsc::Receiver<Verdict>) {
    let (sender, verdicts) = mpsc::channel();
    (Waiter(deadline, sender), verdicts)
}

#[test]
fn a_missed_deadline_refuses_the_call() {
    let kit = Kit::new(waiter(Duration::from_millis(20)).0);
    assert_eq!(kit.call(Syscall::pause, []), REFUSED);
}

#[test]
fn a_wait_delays_no_other_and_is_cancelled_with_its_thread() {
    let (handler, verdicts) = waiter(Duration::from_secs(30));
    let kit = Kit::new(handler);
    let thread = kit.spawn_thread(Kit::FIRST);
    let waiting = kit.start(thread, Syscall::pause, []);
    assert_eq!(kit.call(Syscall::sched_yield, []), Verdict::Continued);
    kit.exit(thread);
    assert_eq!(waiting.wait(), Verdict::Abandoned);
    assert_eq!(verdicts.try_iter().collect::<Vec<_>>(), [Verdict::Continued, Verdict::Abandoned]);
}

#[test]
fn later_handlers_are_asked_after_a_wait() {
    let waiter = AnyHandler::new("waiter", waiter(Duration::from_secs(30)).0);
    let kit = Kit::with_handlers([waiter, on(Syscall::sched_yield, |_| Ok(Answer::Value(5)))]);
    assert_eq!(kit.call(Syscall::sched_yield, [1]), REFUSED);
    assert_eq!(kit.call(Syscall::sched_yield, [0]), Verdict::Value(5));
}

#[test]
fn an_interruptible_wait_has_no_deadline() {
    let kit = Kit::new(waiter(Duration::from_millis(1)).0);
    let waiting = kit.start(Kit::FIRST, Syscall::rt_sigsuspend, []);
    std::thread::sleep(Duration::from_millis(50));
    assert_eq!(waiting.interrupt(), Verdict::Interrupted);
}

/// Passes everything, and writes down what it is told.
#[derive(Clone, Default)]
struct Auditor(Arc<Mutex<Vec<String>>>);

impl Handler for Auditor {
    fn interests(&self) -> Interests {
        Interests::new().calls([Syscall::uname, Syscall::dup]).lifecycle()
    }

    fn answered(&self, call: &Call, outcome: &Outcome<'_>) {
        let (verdict, by) = (outcome.verdict, outcome.decided_by.unwrap_or("nobody"));
        lock(&self.0).push(format!("{} {verdict:?} by {by}", call.syscall()));
    }

    fn event(&self, event: &Event<'_>) {
        let (what, process) = match event {
            Event::Forked { child, .. } => ("forked", child),
            Event::Executed { process, .. } => ("executed", process),
            Event::Exited { process, .. } => ("exited", process),
            _ => return,
        };
        lock(&self.0).push(format!("{what} {}", process.id() - Kit::FIRST));
    }
}

#[test]
fn a_handler_learns_of_events_and_of_answers_that_others_gave() {
    let auditor = Auditor::default();
    let decider = on(Syscall::uname, |_| Ok(Answer::Value(3)));
    let kit = Kit::with_handlers([decider, AnyHandler::new("auditor", auditor.clone())]);
    kit.call(Syscall::uname, []);
    kit.call(Syscall::dup, []);
    kit.exit(kit.spawn_thread(Kit::FIRST));
    kit.exit(kit.fork(Kit::FIRST));
    assert_eq!(
        *lock(&auditor.0),
        [
            "executed 0",
            "uname Value(3) by plain",
            "dup Continued by nobody",
            "forked 2",
            "exited 2"
        ]
    );
}

#[test]
fn state_is_shared_by_threads_copied_at_fork_and_dropped_at_exit() {
    #[derive(Clone, Default)]
    struct Count(i64, Option<Arc<()>>);
    let token = Arc::new(());
    let weak = Arc::downgrade(&token);
    let kit =
        Kit::new(Plain(Interests::new().call(Syscall::getpid).lifecycle(), move |call: &Call| {
            Ok(Answer::Value(call.process().state(|count: &mut Count| {
                (count.0, count.1) = (count.0 + 1, weak.upgrade());
                count.0
            })))
        }));
    let count = |tid| kit.start(tid, Syscall::getpid, []).wait();
    let thread = kit.spawn_thread(Kit::FIRST);
    assert_eq!([Kit::FIRST, thread].map(count), [1, 2].map(Verdict::Value));
    let child = kit.fork(thread);
    assert_eq!([child, child, Kit::FIRST].map(count), [3, 4, 3].map(Verdict::Value));
    assert_eq!(Arc::strong_count(&token), 3);
    kit.exit(child);
    assert_eq!(Arc::strong_count(&token), 2);
}
