//! Rewriting and results on the real kernel. Each test runs on both ways to the tracker: straight from the filter,
//! and by way of the listener.

use std::time::Duration;

use sbx::Policy;
use sbx::handler::{
    Answer, Call, Errno, Error, Event, Family, Handler, Interests, Result, Stage, Syscall, args,
};

use crate::guest::{python, said, sandbox, sh};

/// Runs `command` under a rewriter of `calls` whose `call` method is `body`, and checks what it prints.
macro_rules! check {
    ($policy:expr, $calls:expr, |$call:ident| $body:expr, $command:expr, $wanted:expr) => {{
        struct Own(bool);
        impl Handler for Own {
            fn interests(&self) -> Interests {
                let interests = Interests::new().stage(Stage::Rewrite);
                if self.0 { interests.results($calls) } else { interests.calls($calls) }
            }

            async fn call(&self, $call: &Call) -> Result<Answer> {
                $body
            }
        }
        for is_direct in [true, false] {
            let report = sandbox($policy).handler("own", Own(is_direct)).run($command).unwrap();
            assert_eq!(said(&report), $wanted, "direct: {is_direct}");
        }
    }};
}

fn returning() -> impl Iterator<Item = Syscall> {
    Syscall::all().filter(|call| ![Syscall::exit, Syscall::exit_group].contains(call))
}

#[test]
fn a_program_does_not_notice_that_every_call_is_injected() {
    let code = "
        import subprocess
        def interrupted(wait):
            signal.signal(signal.SIGALRM, lambda *_: None); signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
            result = wait(); signal.setitimer(signal.ITIMER_REAL, 0); return result
        r, w = os.pipe(); buffer = ctypes.create_string_buffer(1)
        print(interrupted(lambda: call(0, r, buffer, 1)), interrupted(lambda: call(34)))
        thread = threading.Thread(target=lambda: (time.sleep(0.05), os.write(w, b'x'))); thread.start()
        print(os.read(r, 1), thread.join())
        print(os.waitpid(os.fork() or os._exit(3), 0)[1] >> 8, subprocess.run(['echo', 'ran'], capture_output=True).stdout)
        os.fork() or (time.sleep(0.02), os._exit(0)); print(call(232, call(291, 0), buffer, 1, 200))
        threading.Thread(target=os.execv, args=('/bin/echo', ['echo', 'end'])).start(); time.sleep(20)";
    let wanted = r"EINTR EINTR b'x' None 3 b'ran\n' 0 end";
    for policy in [Policy::new(), Policy::new().fs_denied("/etc/shadow").time_freeze(true)] {
        check!(
            policy.clone(),
            returning(),
            |call| call.inject().await.map(Answer::Value),
            python(code),
            wanted
        );
    }
}

#[test]
fn the_guest_s_registers_and_memory_are_as_it_left_them() {
    const SOURCE: &str = r#"
        #include <stdio.h>
        int main(void) {
            char text[] = "guest";
            register long r10 asm("r10") = 4, r8 asm("r8") = 5, r9 asm("r9") = 6;
            long result = 1, fd = 1, data = (long)text, length = 5;
            asm volatile("syscall" : "+a"(result), "+D"(fd), "+S"(data), "+d"(length), "+r"(r10), "+r"(r8), "+r"(r9)
                         :: "rcx", "r11", "memory");
            printf(" %ld %ld %d %ld %ld %s\n", result, fd, data == (long)text, length, r10 + r8 + r9, text);
        }"#;
    let folder = tempfile::tempdir().unwrap();
    let (source, program) = (folder.path().join("a.c"), folder.path().join("a"));
    std::fs::write(&source, SOURCE).unwrap();
    assert!(
        std::process::Command::new("cc")
            .arg(source)
            .arg("-o")
            .arg(&program)
            .status()
            .unwrap()
            .success()
    );
    check!(
        Policy::new().fs_readable(&program),
        [Syscall::write],
        |call| {
            if call.arg::<usize>(2) == 5 {
                call.set_arg(1, call.place(format!("{:9000}", "handler").as_bytes())?)?;
                call.set_arg(2, 9000)?;
                (3..6).try_for_each(|index| call.set_arg(index, 0))?;
            }
            Ok(Answer::Pass)
        },
        [&program],
        "handler 9000 1 1 5 15 guest"
    );
}

#[test]
fn a_second_attempt_can_end_in_a_descriptor_from_the_broker() {
    check!(
        Policy::new().fs_readable("/proc"),
        Family::Open.members().iter().copied(),
        |call| {
            let path = call.args::<args::Open>()?.path;
            if path.read(call)?.ends_with("missing") && call.inject().await.is_err() {
                path.set(call, "/proc/self/comm")?;
                return call.inject().await.map(Answer::Value);
            }
            Ok(Answer::Pass)
        },
        sh("cat /missing"),
        "cat"
    );
}

#[test]
fn a_handler_can_stop_waiting_for_the_kernel() {
    check!(
        Policy::new(),
        [Syscall::pause],
        |call| match tokio::time::timeout(Duration::from_millis(20), call.inject()).await {
            Ok(_) => Err(Error::failure("it returned")),
            Err(_) => Err(Errno::ETIMEDOUT.into()),
        },
        python("print(call(34), call(34))"),
        "ETIMEDOUT ETIMEDOUT"
    );
}

#[test]
fn a_wait_in_the_handler_takes_signals() {
    let code = "
        signal.signal(signal.SIGALRM, lambda *_: None); signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
        print(call(121, 0)); signal.setitimer(signal.ITIMER_REAL, 0)";
    check!(
        Policy::new(),
        [Syscall::getpgid],
        |call| {
            call.signalled().await;
            Err(Error::interrupted())
        },
        python(code),
        "EINTR"
    );
}

#[test]
fn each_call_is_made_once_under_signals_and_pauses() {
    let code = "
        signal.signal(signal.SIGALRM, lambda *_: None); signal.setitimer(signal.ITIMER_REAL, 0.002, 0.002)
        fd = os.open(os.environ['TMPDIR'] + '/log', os.O_CREAT | os.O_WRONLY | os.O_APPEND)
        def work(): results.extend(call(18, fd, b'x', 1, 0) == 1 and call(1, fd, b'xy', 2) for _ in range(300))
        results = []; threads = [threading.Thread(target=work) for _ in range(3)]
        [thread.start() for thread in threads]; work(); [thread.join() for thread in threads]
        signal.setitimer(signal.ITIMER_REAL, 0); print(set(results), os.fstat(fd).st_size)";
    check!(
        Policy::new().max_cpu(60),
        [Syscall::write, Syscall::pwrite64],
        |call| {
            if call.arg::<i32>(0) > 2 {
                call.set_arg(2, 1)?;
            }
            if call.syscall() == Syscall::write {
                Ok(Answer::Pass)
            } else {
                call.inject().await.map(Answer::Value)
            }
        },
        python(code),
        "{1} 2400"
    );
}

#[test]
fn sorted_entries_are_those_that_the_guards_let_through() {
    let code = "print([name for name in os.listdir('/proc') if name.isdigit()] == [str(os.getpid())], os.listdir('/usr') == sorted(os.listdir('/usr'), reverse=True))";
    check!(
        Policy::new().fs_readable("/proc"),
        Family::ReadDir.members().iter().copied(),
        |call| {
            let folder: args::ReadDir = call.args()?;
            let mut entries = folder.entries(call, call.inject().await?)?;
            entries.sort_by(|a, b| b.name.cmp(&a.name));
            folder.write(call, &entries).map(Answer::Value)
        },
        python(code),
        "True True"
    );
}

#[test]
fn a_status_can_be_changed_in_both_of_its_forms() {
    check!(
        Policy::new(),
        Family::Stat.members().iter().copied(),
        |call| {
            let stat: args::Stat = call.args()?;
            call.inject().await?;
            let mut status = stat.read(call)?;
            (status.modified.seconds, status.owner) = (1234, 77);
            stat.write(call, &status).map(|()| Answer::Pass)
        },
        sh(
            "stat -c '%Y %u %F %t:%T' /dev/null; /usr/bin/python3 -c 'import os; s = os.stat(\"/usr\"); print(s[8], s.st_uid, oct(s.st_mode))'"
        ),
        "1234 77 character special file 1:3 1234 77 0o40755"
    );
}

#[test]
fn a_long_command_line_can_be_rewritten_from_a_vfork() {
    let code = "
        import subprocess
        for _ in range(2): subprocess.run(['/bin/sh', '-c', 'echo $# $ADDED; eval echo \\\\${$#}', 'sh'] + ['a' * 40] * 20000)";
    check!(
        Policy::new(),
        Family::Exec.members().iter().copied(),
        |call| {
            let exec: args::Exec = call.args()?;
            exec.set_arguments(call, exec.arguments(call)?.into_iter().chain(["last".into()]))?;
            exec.set_environment(call, ["ADDED=yes"]).map(|()| Answer::Pass)
        },
        python(code),
        "20001 yes last 20001 yes last"
    );
}

#[test]
fn a_handler_can_have_a_say_on_the_first_exec() {
    struct First;
    impl Handler for First {
        fn interests(&self) -> Interests {
            Interests::new().stage(Stage::Rewrite).first_exec()
        }

        async fn call(&self, call: &Call) -> Result<Answer> {
            let exec: args::Exec = call.args()?;
            assert!(call.is_first_exec());
            let path = exec.path.read(call)?;
            match call.sandbox().unconfined(async move { path }).await?.to_str() {
                Some("/bin/false") => return Err(Errno::EACCES.into()),
                Some("/alias") => exec.path.set(call, "/bin/echo")?,
                _ => {}
            }
            Ok(Answer::Pass)
        }
    }
    let run = |policy, program| sandbox(policy).handler("first", First).run([program, "ran"]);
    assert_eq!(said(&run(Policy::new(), "/bin/echo").unwrap()), "ran");
    assert_eq!(
        said(&run(Policy::new().syscalls(sbx::SyscallSet::Strict), "/alias").unwrap()),
        "ran"
    );
    assert_eq!(run(Policy::new(), "/bin/false").unwrap_err().exit_status(), 126);
    assert_eq!(run(Policy::new().fs_denied("/bin/echo"), "/alias").unwrap_err().exit_status(), 126);
}

#[test]
fn bytes_are_substituted_at_any_address_and_length() {
    struct Longer;
    impl Handler for Longer {
        fn interests(&self) -> Interests {
            Interests::new().substituting(Syscall::chdir, 0, [])
        }

        fn event(&self, event: &Event<'_>) {
            if let Event::Entering { entry, .. } = event {
                entry.substitute(format!("{}usr\0", "/".repeat(1000)).as_bytes()).unwrap();
            }
        }
    }
    let code = "
        buffer = ctypes.create_string_buffer(32); start = ctypes.addressof(buffer)
        print({(call(80, start + offset), os.getcwd()) for offset in range(16)})";
    let report = sandbox(Policy::new()).handler("longer", Longer).run(python(code)).unwrap();
    assert_eq!(said(&report), "{(0, '/usr')}");
}
