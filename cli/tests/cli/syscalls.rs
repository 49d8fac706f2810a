//! The syscall sets, and what a violation leads to.

use libc::*;

use crate::world::World;

/// Code that makes each call in a process of its own, as one may change its caller.
fn attempts(calls: &[(c_long, &str)]) -> String {
    let attempt = |(number, args): &(c_long, &str)| {
        format!(
            "
    me = os.fork()
    if me == 0:
        me = os.getpid()
        attempt(lambda: (syscall({number}, {args}), os.getpid() == me or os._exit(0)))
        os._exit(0)
    os.waitpid(me, 0)"
        )
    };
    calls.iter().map(attempt).collect()
}

#[test]
fn calls_that_anyone_may_make_outside_are_blocked() {
    let calls = [
        (SYS_process_vm_readv, "me, 0, 0, 0, 0, 0"),
        (SYS_process_vm_writev, "me, 0, 0, 0, 0, 0"),
        (SYS_clone, "0x800000 | 17, 0, 0, 0, 0"), // CLONE_UNTRACED
    ];
    for set in ["default", "allowlist"] {
        let code = attempts(&calls);
        World::new().contrast(&["--syscalls", set], &code, "EPERM EPERM EPERM", "ok ok ok");
    }
}

/// Checks that each call, given as its name and first arguments, fails with `EPERM` or kills.
///
/// The kernel refuses most of them to an ordinary user too, so the kill is the witness that it was
/// the policy. The other arguments are invalid, so that a call which got through would do nothing.
fn are_violations(calls: impl IntoIterator<Item = (&'static str, Vec<c_int>)>) {
    let world = World::new();
    let guest = world.compile(
        "call",
        r#"int main(int argc, char **argv) {
            long a[7] = {-1, -1, -1, -1, -1, -1, -1};
            for (int i = 1; i < argc; i++) a[i - 1] = atol(argv[i]);
            puts("began"); fflush(0);
            puts(syscall(a[0], a[1], a[2], a[3], a[4], a[5], a[6]) < 0 && errno == EPERM ? "EPERM" : "other");
        }"#,
    );
    for (name, args) in calls {
        let number = name.parse::<sbx::Syscall>().unwrap().number();
        let mut argv = vec![guest.clone(), number.to_string()];
        argv.extend(args.iter().map(ToString::to_string));
        assert_eq!(world.run(&["-r", "."], &argv).out, "began\nEPERM\n", "{name} {args:?}");
        let killed = world.run(&["-r", ".", "--on-violation", "kill"], &argv);
        assert_eq!(killed.says(name).exits(159).out, "began\n");
    }
}

#[test]
fn each_kind_of_blocked_call_is_a_violation() {
    let names = "ptrace pidfd_getfd kcmp mount umount2 pivot_root chroot fsopen move_mount setns
        init_module finit_module delete_module bpf perf_event_open add_key request_key keyctl
        shmat semop msgsnd mq_open userfaultfd open_by_handle_at swapon syslog sethostname";
    are_violations(names.split_whitespace().map(|name| (name, Vec::new())));
}

#[test]
fn a_new_namespace_is_a_violation() {
    let namespaces = [
        CLONE_NEWUSER,
        CLONE_NEWNS,
        CLONE_NEWPID,
        CLONE_NEWNET,
        CLONE_NEWIPC,
        CLONE_NEWUTS,
        CLONE_NEWCGROUP,
    ];
    are_violations(
        namespaces
            .into_iter()
            .flat_map(|flag| [("clone", vec![flag | CLONE_THREAD]), ("unshare", vec![flag])]),
    );
}

#[test]
fn raw_and_packet_sockets_are_violations() {
    let kinds = [[AF_INET, SOCK_RAW], [AF_INET6, SOCK_RAW], [AF_PACKET, SOCK_DGRAM]];
    are_violations(kinds.map(|kind| ("socket", kind.into())));
}

#[test]
fn terminal_injection_is_refused_whatever_the_upper_bits() {
    // On a pipe, so that a request which reaches the kernel only fails differently.
    let code = format!(
        "for request in {TIOCSTI}, {TIOCSTI} | 1 << 32, {TIOCLINUX}, {TIOCCONS}, {TIOCSETD}:
        attempt(lambda: syscall({SYS_ioctl}, 1, request, 0))"
    );
    World::new().contrast(&[], &code, &"EPERM ".repeat(5), &"ENOTTY ".repeat(5));
}

#[test]
fn a_guest_may_add_a_filter_but_not_a_listener() {
    let code = format!("for flags in 0, 8: attempt(lambda: syscall({SYS_seccomp}, 1, flags, 0))");
    let flags = ["--allow-syscall", "seccomp"];
    World::new().contrast(&flags, &code, "EFAULT EPERM", "EFAULT EFAULT");
}

#[test]
fn calls_that_programs_probe_for_look_absent_and_never_kill() {
    let world = World::new();
    let clone3 = format!("attempt(lambda: syscall({SYS_clone3}, 0, 0))");
    world.py(&["--on-violation", "kill"], &clone3).prints("ENOSYS");
    let code = format!("for n in {SYS_io_uring_setup}, 999: attempt(lambda: syscall(n, 0, 0))");
    world.py(&["--on-violation", "kill"], &code).prints("ENOSYS ENOSYS");
}

#[test]
fn the_allowlist_drops_rare_calls_and_runs_general_programs() {
    let world = World::new();
    let code = format!(
        "attempt(lambda: syscall({}, ctypes.create_string_buffer(256)))",
        libc::SYS_adjtimex
    );
    world.contrast(&["--syscalls", "allowlist"], &code, "EPERM", "ok");
    world.py(&[], &code).prints("ok");
    let flags = ["--syscalls", "allowlist", "--on-violation", "kill"];
    world.sh(&flags, "cd $TMPDIR; echo b > f; echo a | sort - f").prints("a b");
}

#[test]
fn strict_only_computes() {
    let code = "
        thread = threading.Thread(target=lambda: print(sum(range(10))))
        thread.start(); thread.join()
        attempt(lambda: open('/etc/passwd').read())
        attempt(lambda: open('file', 'w'))
        attempt(lambda: os.fork() or os._exit(0))
        attempt(socket.socket)
        attempt(lambda: os.execv('/bin/sh', ['sh', '-c', 'echo ok']))";
    let flags = ["--syscalls", "strict", "-w", "."];
    World::new().contrast(&flags, code, "45 ok EPERM EPERM EPERM EPERM", "45 ok ok ok ok ok");
}

#[test]
fn a_set_is_adjusted_by_name_and_denial_wins() {
    let (world, code) = (World::new(), "attempt(os.uname)");
    world.contrast(&["--deny-syscall", "uname"], code, "EPERM", "ok");
    world.py(&["--deny-syscall", "uname", "--allow-syscall", "uname"], code).prints("EPERM");
    let flags = ["--syscalls", "strict", "--allow-syscall", "socketpair"];
    world.py(&flags, "attempt(socket.socketpair)").prints("ok");
}

#[test]
fn system_v_ipc_comes_with_the_host_s_ipc() {
    let world = World::new();
    let code =
        format!("attempt(lambda: syscall({SYS_shmctl}, syscall({SYS_shmget}, 0, 1, 0o600), 0, 0))");
    world.contrast(&[], &code, "EPERM", "ok");
    world.py(&["--no-isolate-ipc"], &code).prints("ok");
}

#[test]
fn a_violation_in_any_process_kills_the_sandbox() {
    let world = World::new();
    let script = ["/bin/sh", "-c", "echo before; uname; echo after"];
    let (ran, report) =
        world.reported(&["--deny-syscall", "uname", "--on-violation", "kill"], &script);
    assert_eq!(ran.exits(159).says("uname").out, "before\n");
    assert_eq!(report["outcome"], "syscall");
    world.host(&script).prints("before Linux after");
}

#[test]
fn only_the_sandbox_s_own_tasks_can_be_changed() {
    let world = World::new();
    let foreign = world.start(&["/bin/sh", "-c", "read x"]);
    let change = |target: &str| {
        format!(
            "
    import resource
    r, w = os.pipe()
    child = os.fork() or (os.close(w), os.read(r, 1), os._exit(0))
    thread = threading.Thread(target=time.sleep, args=[60], daemon=True); thread.start()
    for task in {target}:
        attempt(lambda: resource.prlimit(task, resource.RLIMIT_CORE, (0, 0)))
        attempt(lambda: os.sched_setaffinity(task, os.sched_getaffinity(0)))
        attempt(lambda: os.setpriority(os.PRIO_PROCESS, task, os.getpriority(os.PRIO_PROCESS, 0)))"
        )
    };
    world.py(&[], &change("0, os.getpid(), child, thread.native_id")).prints(&"ok ".repeat(12));
    let code = change(&format!("[{}]", foreign.child.id()));
    world.contrast(&[], &code, "EPERM EPERM EPERM", "ok ok ok");
}

#[test]
fn invalid_arguments_get_the_kernels_error() {
    let code = format!(
        "
    pair, zeros = (ctypes.c_int * 2)(), bytes(128)
    for args in [(0, 1, 0), (0, 3, 0), (-1, 1, 0), (99, 12, 0), (2, 75, 0), (2, 12, 0), (2, 0, 0), (2, 4, 0), (2, 3, 0),
                 (2, 1, 17), (2, 2, 6), (2, 1, 1), (2, 1, -1), (2, 1, 999), (2, 1, 0), (2, 2, 17), (2, 1 << 20 | 1, 0),
                 (16, 1, 0), (16, 2, 99), (1, 75, 0), (1, 1, 5)]:
        attempt(lambda: syscall({SYS_socket}, *args)); attempt(lambda: syscall({SYS_socketpair}, *args, pair))
    for task in -1, 0x7fffffff:
        for pointer in zeros, 0:
            attempt(lambda: syscall({SYS_sched_setparam}, task, pointer))
            attempt(lambda: syscall({SYS_sched_setscheduler}, task, 0, pointer))
            attempt(lambda: syscall({SYS_sched_setattr}, task, pointer, 0))
        attempt(lambda: syscall({SYS_sched_setscheduler}, task, -1, zeros))
        attempt(lambda: syscall({SYS_sched_setattr}, task, zeros, 1))
        attempt(lambda: syscall({SYS_sched_setaffinity}, task, 8, zeros))
        attempt(lambda: syscall({SYS_prlimit64}, task, 0, 0, 0))
    for which in -1, 0, 1, 2, 3, 4:
        attempt(lambda: syscall({SYS_setpriority}, which, -1, 0))
        attempt(lambda: syscall({SYS_ioprio_set}, which, -1, 0))"
    );
    let world = World::new();
    let outside = world.host(&crate::world::python(&code));
    assert!(outside.ok().out.contains("EINVAL"));
    world.py(&["--on-violation", "kill"], &code).prints(&outside.out);
}

#[test]
fn a_call_with_two_faults_gets_the_error_that_the_kernel_finds_first() {
    let code = "
        unused = 1 << 30
        for pid in unused, os.getppid(), os.getpid(): attempt(lambda: os.setpgid(pid, unused + 1))
        for flags in 0xff00, 0: attempt(lambda: syscall(319, 0, flags))
        for fd in 999, os.pipe()[0]: attempt(lambda: syscall(42, fd, 8, 16))
        six = socket.socket(socket.AF_INET6); four = bytes([socket.AF_INET, 0, 0, 1, 127, 0, 0, 1]) + bytes(20)
        for length in 16, 28: attempt(lambda: syscall(42, six.fileno(), four, length))";
    let wanted = "ESRCH ESRCH EPERM EINVAL EFAULT EBADF EFAULT EINVAL EAFNOSUPPORT";
    World::new().contrast(&["-m", "1G"], code, wanted, wanted);
}
