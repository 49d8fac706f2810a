//! Exact counts of processes and threads.

use crate::world::World;

/// `fill()` forks sleepers until that fails, and says how many it made.
const FILL: &str = "
    def sleeper():
        pid = os.fork()
        if pid == 0: time.sleep(60); os._exit(0)
        return pid
    def fill():
        for made in range(80):
            try: sleeper()
            except BlockingIOError: return made";

fn filled(flags: &[&str], code: &str, made: &str) {
    World::new().py(flags, &format!("{FILL}{code}\n    print(fill())")).prints(made);
}

#[test]
fn the_limit_includes_the_first_process() {
    filled(&["-P", "1"], "", "0");
    filled(&["-P", "5"], "", "4");
    filled(&[], "", "63");
}

#[test]
fn concurrent_forks_get_exactly_the_free_places() {
    let world = World::new();
    let guest = world.compile(
        "race",
        r#"
        pthread_barrier_t start;
        _Atomic int made, other_errors;
        void *forks(void *unused) {
            pthread_barrier_wait(&start);
            for (int i = 0; i < 10; i++) {
                long pid = syscall(SYS_fork);
                if (pid == 0) { sleep(60); _exit(0); }
                if (pid > 0) made++; else if (errno != EAGAIN) other_errors++;
            }
            return 0;
        }
        int main(void) {
            pthread_t threads[8];
            pthread_barrier_init(&start, 0, 8);
            for (int i = 0; i < 8; i++) pthread_create(&threads[i], 0, forks, 0);
            for (int i = 0; i < 8; i++) pthread_join(threads[i], 0);
            printf("%d %d\n", made, other_errors);
        }"#,
    );
    for _ in 0..10 {
        world.run(&["-r", ".", "-P", "20"], &[&guest]).prints("19 0");
    }
}

#[test]
fn a_fork_that_the_kernel_fails_takes_no_place() {
    // CLONE_SIGHAND is invalid without CLONE_VM.
    let code = "
    for _ in range(20): assert libc.syscall(56, 0x800 | 17, 0, 0, 0, 0) < 0 and ctypes.get_errno() == errno.EINVAL";
    filled(&["-P", "4"], code, "3");
}

#[test]
fn a_failed_fork_in_a_thread_that_then_sleeps_takes_no_place() {
    let code = "
    failed = threading.Event()
    def fail(): libc.syscall(56, 0x800 | 17, 0, 0, 0, 0); failed.set(); time.sleep(60)
    threading.Thread(target=fail, daemon=True).start(); failed.wait()";
    filled(&["-P", "4"], code, "3");
}

#[test]
fn orphans_keep_their_places() {
    let code = "
    for _ in range(2): os.waitpid(os.fork() or (os.setsid(), sleeper(), os._exit(0)), 0)";
    filled(&["-P", "6"], code, "3");
}

#[test]
fn children_that_are_never_waited_for_free_their_places() {
    let code = "
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    for _ in range(30):
        try: os.waitpid(os.fork() or os._exit(0), 0)
        except ChildProcessError: pass";
    filled(&["-P", "3"], code, "2");
}

#[test]
fn zombies_and_killed_children_take_no_place() {
    let code = "
    for _ in range(10):
        pid = sleeper(); os.kill(pid, 9); os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)";
    filled(&["-P", "3"], code, "2");
}

const THREADS: &str = r#"
    void *rest(void *unused) { sleep(60); return 0; }
    void *nothing(void *unused) { return 0; }
    void *replace(void *program) { execl(program, program, "fill", NULL); exit(1); }
    int main(int argc, char **argv) {
        pthread_t thread;
        int made = 0, error = 0;
        if (!strcmp(argv[1], "exec")) {
            for (int i = 0; i < 3; i++) pthread_create(&thread, 0, rest, 0);
            pthread_create(&thread, 0, replace, argv[0]);
            sleep(60);
        }
        int join = !strcmp(argv[1], "join");
        while (made < 500 && !(error = pthread_create(&thread, 0, join ? nothing : rest, 0))) {
            made++;
            if (join) pthread_join(thread, 0);
        }
        printf("%d %s\n", made, error == EAGAIN ? "EAGAIN" : error ? "other" : "ok");
    }"#;

fn threads(flags: &[&str], mode: &str, expected: &str) {
    let world = World::new();
    let guest = world.compile("threads", THREADS);
    world.run(&[&["-r", "."], flags].concat(), &[&guest, mode]).prints(expected);
}

#[test]
fn threads_have_a_limit_of_their_own() {
    threads(&["-P", "1", "--max-threads", "8"], "fill", "7 EAGAIN");
    threads(&["-P", "1"], "fill", "500 ok");
    filled(&["--max-threads", "3"], "", "2");
}

#[test]
fn exec_from_a_second_thread_leaves_one_thread() {
    threads(&["-P", "1", "--max-threads", "8"], "exec", "7 EAGAIN");
}

#[test]
fn a_joined_thread_s_place_is_free_at_once() {
    threads(&["--max-threads", "2"], "join", "500 ok");
}

#[test]
fn a_run_of_forks_leaves_every_affinity_as_it_was() {
    let world = World::new();
    let source = r#"
        static cpu_set_t own;
        static void *differs(void *unused) {
            cpu_set_t now;
            return (void *)(long)(sched_getaffinity(0, sizeof now, &now) || !CPU_EQUAL(&now, &own));
        }
        int main() {
            int wrong = 0, status;
            sched_getaffinity(0, sizeof own, &own);
            for (int i = 1; i <= 480; i++) {
                int way = i % 12 ? -1 : i / 12 % 3;
                if (!fork()) _exit(way == 0 && differs(0));
                wait(&status), wrong += status != 0;
                pthread_t thread; void *result = 0;
                if (way == 1) result = differs(0);
                if (way == 2) pthread_create(&thread, 0, differs, 0), pthread_join(thread, &result);
                wrong += result != 0;
            }
            printf("%d %d\n", wrong, getpid()), fflush(stdout);
            for (int i = 0; i < 12; i++) { if (!fork()) _exit(0); wait(0); }
            puts("resting"), fflush(stdout), getchar();
        }"#;
    let program = world.compile("forks", source);
    let mut guest = world.start(&world.confined(&["-r", "."], &[program]));
    let first = guest.line();
    let pid = first.strip_prefix("0 ").unwrap_or_else(|| panic!("{first}")).parse().unwrap();
    assert_eq!(guest.line(), "resting");
    let affinity = |pid| nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(pid)).unwrap();
    assert!(crate::world::eventually(|| affinity(pid) == affinity(0)));
    for thread in std::fs::read_dir(format!("/proc/{}/task", guest.child.id())).unwrap() {
        let id = thread.unwrap().file_name().to_str().unwrap().parse().unwrap();
        assert!(crate::world::eventually(|| affinity(id) == affinity(0)), "thread {id}");
    }
}

#[test]
fn without_pinning_no_affinity_call_is_intercepted() {
    let world = World::new();
    let is_intercepted = |flags: &[&str]| {
        let logged = ["env", "SBX_LOG=sbx_core::supervisor=trace"].map(String::from);
        let ran = world.host(&[&logged[..], &world.confined(flags, &["nproc"])].concat());
        ran.ok().err.contains("sched_getaffinity")
    };
    let has_several_cpus = world.host(&["nproc"]).ok().out.trim() != "1";
    assert_eq!(is_intercepted(&[]), has_several_cpus);
    assert!(!is_intercepted(&["--no-cpu-pinning"]));
}

#[test]
fn no_other_way_of_looking_shows_a_narrowed_affinity() {
    let (world, forks) = (World::new(), "for i in 1 2 3 4 5 6 7 8; do /bin/true; done");
    for script in [
        format!("{forks}; grep Cpus_allowed: /proc/self/status"),
        format!("exec 3< /proc/$$/status; {forks}; grep Cpus_allowed: <&3"),
    ] {
        world.sh(&["-r", "/proc"], &script).prints(&world.host(&["sh", "-c", &script]).ok().out);
    }
    let code = "
    own, child = os.sched_getaffinity(0), os.fork()
    for _ in range(100_000 if child == 0 else 0): os.close(os.open('/dev/null', 0))
    if child == 0: os._exit(0)
    print(all(os.sched_getaffinity(child) == own and not time.sleep(0.0003) for _ in range(300))); os.kill(child, 9)";
    world.contrast(&["--deny", "secret"], code, "True", "True");
}
