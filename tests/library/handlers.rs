//! Handlers that answer at once. `getpgid` (121) stands in for any call with an argument.

use std::io::Write;
use std::path::PathBuf;
use std::sync::mpsc;

use sbx::handler::{Answer, Arg, Call, Errno, Event, Family, Handler, Interests, Result, Syscall};
use sbx::{Outcome, Policy, Registry};

use crate::guest::{python, said, sandbox, sh};

/// A handler made of its interests and a function.
struct Plain(Interests, fn(&Call) -> Result<Answer>);

impl Handler for Plain {
    fn interests(&self) -> Interests {
        self.0.clone()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        self.1(call)
    }
}

fn on(call: Syscall, answer: fn(&Call) -> Result<Answer>) -> Plain {
    Plain(Interests::new().call(call), answer)
}

fn run(handler: impl Handler, code: &str) -> sbx::Report {
    sandbox(Policy::new()).handler("test", handler).run(python(code)).unwrap()
}

#[test]
fn each_answer_reaches_the_guest_and_a_failure_costs_one_call() {
    let handler = on(Syscall::getpgid, |call| match call.arg::<u32>(0) {
        0 => Ok(Answer::Pass),
        1 => Ok(Answer::Value(1 << 40)),
        2 => Ok(Answer::Errno(Errno::EROFS)),
        3 => Err(std::io::Error::other("a broken disk").into()),
        _ => panic!("a bug"),
    });
    let report =
        run(handler, "print(*[call(121, n) for n in (4, 3, 2, 1)], call(121, 0) == os.getpgrp())");
    assert_eq!(said(&report), "EPERM EPERM EROFS 1099511627776 True");
    assert_eq!(report.denials.iter().map(|d| &d.handler).collect::<Vec<_>>(), ["test", "test"]);
}

#[test]
fn kill_ends_the_run_inside_the_call() {
    let report = run(on(Syscall::getpgid, |_| Ok(Answer::Kill)), "print(1); call(121); print(2)");
    assert_eq!((report.outcome, report.stdout.as_slice()), (Outcome::Syscall, &b"1\n"[..]));
    assert!(report.message.unwrap().contains("`test`"));
}

#[test]
fn argument_tests_select_calls() {
    let interests = Interests::new().when(Syscall::getpgid, [Arg::int(0).is(7)]);
    let code = "print(call(121, 7), call(121, 7 | 1 << 32), call(121, 0) == os.getpgrp())";
    assert_eq!(
        said(&run(Plain(interests, |_| Ok(Answer::Errno(Errno::EROFS))), code)),
        "EROFS EROFS True"
    );
}

#[test]
fn a_denied_call_can_be_answered_but_not_passed() {
    let handler = on(Syscall::getpgid, |call| {
        Ok(if call.arg::<u32>(0) == 0 { Answer::Pass } else { Answer::Value(5) })
    });
    let sandbox = sandbox(Policy::new().deny_syscalls(Syscall::getpgid)).handler("test", handler);
    assert_eq!(said(&sandbox.run(python("print(call(121, 1), call(121, 0))")).unwrap()), "5 EPERM");
}

#[test]
fn own_handlers_come_before_shipped_ones_and_cannot_lift_their_refusals() {
    let fork = |answer| {
        let sandbox =
            sandbox(Policy::new().max_processes(1)).handler("test", on(Syscall::fork, answer));
        said(&sandbox.run(python("print(call(57))")).unwrap())
    };
    assert_eq!(fork(|_| Ok(Answer::Errno(Errno::EROFS))), "EROFS");
    assert_eq!(fork(|_| Ok(Answer::Pass)), "EAGAIN");
}

#[test]
fn memory_is_reached_as_the_kernel_would() {
    let handler = on(Syscall::getpgid, |call| {
        let text = call.read_string(call.arg(0), 100)?;
        call.write_bytes(call.arg(0), &text.to_ascii_uppercase())?;
        Ok(Answer::Value(text.len() as i64))
    });
    let code = "
        MMAP, MPROTECT, SET_DUMPABLE = 9, 10, 4
        libc.prctl(SET_DUMPABLE, 0)
        pages = call(MMAP, 0, 8192, 3, 0x22, -1, 0); end = pages + 4096
        call(MPROTECT, end, 4096, 0)
        ctypes.memmove(end - 3, b'hi\\0', 3); print(call(121, end - 3), ctypes.string_at(end - 3))
        ctypes.memmove(end - 1, b'!', 1); print(call(121, end - 3), call(121, 0))
        ctypes.memmove(pages, b'hi', 2); call(MPROTECT, pages, 4096, 1); print(call(121, pages))";
    assert_eq!(said(&run(handler, code)), "2 b'HI' EFAULT EFAULT EFAULT");
}

#[test]
fn a_descriptor_is_handed_over_with_its_flag() {
    let handler = on(Syscall::getpgid, |call| {
        let (reader, mut writer) = std::io::pipe()?;
        writer.write_all(b"gift")?;
        Ok(Answer::Descriptor { fd: reader.into(), close_on_exec: call.arg::<u32>(0) == 1 })
    });
    let code = "
        import resource
        for fd in call(121, 0), call(121, 1): print(fd, os.read(fd, 9), os.get_inheritable(fd))
        resource.setrlimit(resource.RLIMIT_NOFILE, (5, 5)); print(call(121, 0))";
    assert_eq!(said(&run(handler, code)), "3 b'gift' True 4 b'gift' False EMFILE");
}

#[test]
fn a_guest_s_descriptor_can_be_borrowed() {
    let handler = on(Syscall::getpgid, |call| {
        std::fs::File::from(call.descriptor(call.arg(0))?).write_all(b"borrowed ")?;
        Ok(Answer::Value(0))
    });
    assert_eq!(said(&run(handler, "print(call(121, 1), call(121, 99))")), "borrowed 0 EBADF");
}

#[test]
fn state_is_shared_by_threads_and_copied_at_fork() {
    #[derive(Clone, Default)]
    struct Count(i64);
    let handler = Plain(Interests::new().call(Syscall::getpgid).lifecycle(), |call| {
        Ok(Answer::Value(call.process().state(|count: &mut Count| {
            count.0 += 1;
            count.0
        })))
    });
    let code = "
        count = lambda: print(call(121))
        count(); thread = threading.Thread(target=count); thread.start(); thread.join()
        os.waitpid(os.fork() or (count(), count(), os._exit(0)), 0); count()";
    assert_eq!(said(&run(handler, code)), "1 2 3 4 3");
}

#[test]
fn events_come_in_order() {
    struct Events(mpsc::Sender<String>);
    impl Handler for Events {
        fn interests(&self) -> Interests {
            Interests::new().lifecycle()
        }

        fn event(&self, event: &Event<'_>) {
            let _ = self.0.send(match event {
                Event::Forked { .. } => "fork".into(),
                Event::Exited { status, .. } => format!("exit {}", status.code().unwrap_or(-1)),
                Event::Finished { .. } => "end".into(),
                _ => "exec".into(),
            });
        }
    }
    let (sender, events) = mpsc::channel();
    sandbox(Policy::new())
        .handler("events", Events(sender))
        .run(sh("sh -c 'exit 3'; exit 4"))
        .unwrap();
    assert_eq!(
        events.try_iter().collect::<Vec<_>>(),
        ["exec", "fork", "exec", "exit 3", "exit 4", "end"]
    );
}

#[test]
fn a_panic_in_an_event_ends_the_sandbox() {
    struct Faulty;
    impl Handler for Faulty {
        fn interests(&self) -> Interests {
            Interests::new().lifecycle()
        }

        fn event(&self, event: &Event<'_>) {
            assert!(!matches!(event, Event::Forked { .. }), "a bug");
        }
    }
    let report = run(Faulty, "print(1); os.fork(); print(2)");
    assert_eq!((report.outcome, report.stdout.as_slice()), (Outcome::Failure, &b"1\n"[..]));
}

#[test]
fn a_handler_has_the_guest_s_rights_unless_it_asks_for_more() {
    struct Reader(PathBuf);
    impl Handler for Reader {
        fn interests(&self) -> Interests {
            Interests::new().call(Syscall::getpgid)
        }

        async fn call(&self, call: &Call) -> Result<Answer> {
            let path = self.0.clone();
            let open =
                move || std::fs::File::open(path).map(|_| Answer::Value(0)).map_err(Errno::of);
            match call.arg::<u32>(0) {
                0 => Ok(open()?),
                1 => call.blocking(open).await,
                2 => Ok(tokio::spawn(async { open() }).await.unwrap()?),
                _ => Ok(call.sandbox().unconfined(async { open() }).await??),
            }
        }
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    let report = run(Reader(file.path().into()), "print(*[call(121, n) for n in (3, 0, 1, 2, 3)])");
    assert_eq!(said(&report), "0 EACCES EACCES EACCES 0");
}

#[test]
fn a_profile_configures_a_registered_handler() {
    #[derive(serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Folders {
        result: i64,
    }
    impl Handler for Folders {
        fn interests(&self) -> Interests {
            Interests::new().family(Family::Mkdir)
        }

        async fn call(&self, _: &Call) -> Result<Answer> {
            Ok(Answer::Value(self.result))
        }
    }
    let run = |profile| {
        let registry = Registry::new().register("folders", |folders: Folders| Ok(folders));
        sandbox(Policy::from_toml(profile).unwrap())
            .registry(registry)
            .run(python("print(call(83, 0))"))
    };
    assert_eq!(said(&run("[handlers.folders]\nresult = 42").unwrap()), "42");
    assert_eq!(said(&run("").unwrap()), "EFAULT");
    assert!(run("[handlers.folders]\nreslut = 42").unwrap_err().to_string().contains("reslut"));
    assert!(run("[handlers.fodlers]").unwrap_err().to_string().contains("`folders`"));
}
