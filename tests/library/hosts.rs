//! The paths for hosts that offer less than this one.

use sbx::{Error, Feature, Host, LaunchError, Outcome, Policy, Report, Sandbox};

use crate::guest::{python, said, sandbox, sh};

/// Checks that a strict launch names just the `missing` protections, and that a best-effort one runs
/// `command` and lists the same.
#[track_caller]
fn degraded(host: Host, policy: Policy, missing: &[&str], command: &[impl AsRef<str>]) -> Report {
    let run = |strict| {
        sandbox(policy.clone().strict(strict)).host(host).run(command.iter().map(AsRef::as_ref))
    };
    let gaps = match run(true) {
        Ok(_) => Vec::new(),
        Err(Error::Launch(LaunchError::Unsupported(gaps))) => gaps,
        Err(error) => panic!("{host:?}: {error}"),
    };
    assert_eq!(gaps.iter().map(|gap| &gap.protection).collect::<Vec<_>>(), missing, "{host:?}");
    let report = run(false).unwrap();
    assert_eq!(report.not_enforced, gaps.iter().map(ToString::to_string).collect::<Vec<_>>());
    report
}

#[test]
fn each_landlock_abi_enforces_what_it_can_and_names_the_rest() {
    const SINCE: [(u32, &str); 6] = [
        (1, "files"),
        (3, "file truncation"),
        (4, "TCP ports"),
        (5, "device ioctls"),
        (6, "isolate_signals"),
        (6, "isolate_ipc"),
    ];
    let file = tempfile::NamedTempFile::new().unwrap();
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let code = format!(
        "
    path = {:?}.encode()
    print(call(2, path, 0) == 'EACCES', call(76, path, 0) == 'EACCES')
    print(socket.socket().connect_ex(('127.0.0.1', {})) == errno.EACCES)
    print(call(62, os.getppid(), 0) == 'EPERM')",
        file.path(),
        server.local_addr().unwrap().port()
    );
    for abi in 0..=6 {
        let missing: Vec<_> =
            SINCE.iter().filter(|(since, _)| abi < *since).map(|(_, name)| *name).collect();
        let host = Host::probe().with_landlock_abi_at_most(abi);
        // The connect handler holds the port rule by itself.
        let refused = [1, 3, 0, 6].map(|since| if abi >= since { "True" } else { "False" });
        let report = degraded(host, Policy::new(), &missing, &python(&code));
        assert_eq!(said(&report), refused.join(" "), "ABI {abi}");
    }
}

#[test]
fn a_protection_that_is_not_wanted_is_not_missed() {
    let policy = Policy::new().isolate_ipc(false).isolate_signals(false);
    let host = Host::probe().with_landlock_abi_at_most(5);
    assert_eq!(said(&degraded(host, policy, &[], &sh("echo ran"))), "ran");
}

const FORK_AND_UNAME: &str = "
    child = os.fork() or os._exit(0)
    print(os.waitpid(child, 0)[1], call(63, 0))";

#[test]
fn without_ptrace_the_filter_still_holds() {
    let policy = Policy::new().max_processes(1).deny_syscalls(sbx::Syscall::uname);
    let missing = ["ending every process with the run", "clone", "dumpable", "job_control"];
    let report =
        degraded(Host::probe().without(Feature::Ptrace), policy, &missing, &python(FORK_AND_UNAME));
    assert_eq!(said(&report), "0 EPERM");
}

#[test]
fn without_a_listener_the_filter_still_holds() {
    let policy = Policy::new().max_memory(64 << 20).deny_syscalls(sbx::Syscall::uname);
    let (host, missing) = (
        Host::probe().without(Feature::Listener),
        ["clone", "memory", "open-path", "connect", "bind", "dumpable", "job_control"],
    );
    assert_eq!(
        said(&degraded(host, policy.clone(), &missing, &python("\n    print(call(41, 2, 2, 0))"))),
        "EACCES"
    );
    assert_eq!(said(&degraded(host, policy.clone(), &missing, &python(FORK_AND_UNAME))), "0 EPERM");
    let policy = policy.on_violation(sbx::OnViolation::Kill);
    assert_eq!(degraded(host, policy, &missing, &python(FORK_AND_UNAME)).outcome, Outcome::Syscall);
}

#[test]
fn the_timeout_holds_on_a_host_with_nothing() {
    let host = Host::probe()
        .with_landlock_abi_at_most(0)
        .without(Feature::Ptrace)
        .without(Feature::Listener);
    let policy = Policy::new().strict(false).timeout(std::time::Duration::from_millis(100));
    let report = Sandbox::new(policy).host(host).run(sh("exec sleep 20")).unwrap();
    assert_eq!(report.outcome, Outcome::Timeout);
}

#[test]
fn the_optional_features_are_no_gap() {
    let host = Host::probe().without(Feature::FastWakeups).without(Feature::DescriptorCopies);
    let policy = Policy::new().max_memory(64 << 20);
    assert_eq!(said(&degraded(host, policy, &[], &sh("echo ran | cat"))), "ran");
}

#[test]
fn an_answer_is_given_once_under_a_storm_of_signals() {
    use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

    use sbx::handler::{Answer, Call, Handler, Interests, Result, Syscall};

    struct Counter(AtomicI64);
    impl Handler for Counter {
        fn interests(&self) -> Interests {
            Interests::new().call(Syscall::getpgid)
        }

        async fn call(&self, _: &Call) -> Result<Answer> {
            Ok(Answer::Value(self.0.fetch_add(1, Relaxed)))
        }
    }
    let code = "
        seen = []; signal.signal(signal.SIGALRM, lambda *_: seen.append(1))
        first = os.dup(0); os.close(first)
        signal.setitimer(signal.ITIMER_REAL, 0.0005, 0.0005)
        answers = [call(121) for _ in range(3000)]
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(answers == list(range(3000)), bool(seen), os.dup(0) == first)";
    for host in [Host::probe(), Host::probe().without(Feature::ReliableReplies)] {
        let sandbox = sandbox(Policy::new()).host(host).handler("counter", Counter(0.into()));
        assert_eq!(said(&sandbox.run(python(code)).unwrap()), "True True True", "{host:?}");
    }
}
