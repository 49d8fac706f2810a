//! Signals to, from and inside the sandbox.

use nix::sys::signal::Signal::{self, *};

use crate::world::{World, python};

#[test]
fn signals_to_the_supervisor_reach_the_program() {
    const PASSED: [Signal; 5] = [SIGTERM, SIGHUP, SIGINT, SIGUSR1, SIGWINCH];
    let world = World::new();
    let code = "
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals()); print('ready', flush=True)
        for _ in range(5):
            print(signal.Signals(signal.sigtimedwait(signal.valid_signals(), 20).si_signo).name, flush=True)";
    let mut run = world.start(&world.confined(&[], &python(code)));
    assert_eq!(run.line(), "ready");
    for signal in PASSED {
        run.signal(signal);
        assert_eq!(run.line(), signal.as_str());
    }
    assert_eq!(run.code(), Some(0));
}

#[test]
fn a_fatal_signal_shows_in_the_status() {
    let world = World::new();
    let mut run = world.start(&world.confined(&[], &["/bin/sh", "-c", "echo ready; read x"]));
    assert_eq!(run.line(), "ready");
    run.signal(SIGTERM);
    assert_eq!(run.code(), Some(143));
}

#[test]
fn signals_do_not_leave_the_sandbox() {
    let world = World::new();
    let foreign = world.start(&["/bin/sh", "-c", "read x"]);
    let code = format!(
        "for pid in os.getpid(), os.getppid(), {}: attempt(lambda: os.kill(pid, 0))",
        foreign.child.id()
    );
    world.contrast(&[], &code, "ok EPERM EPERM", "ok ok ok");
    world.py(&["--no-isolate-signals"], &code).prints("ok ok ok");
}

#[test]
fn the_program_starts_with_the_caller_s_signal_state() {
    let world = World::new();
    world.py(&[], "print(len(signal.pthread_sigmask(signal.SIG_BLOCK, [])))").prints("0");
    world.sh(&[], "kill -PIPE $$").exits(141);
}

#[test]
fn a_parent_can_stop_and_continue_its_child() {
    let code = "
        child = os.fork() or (os.kill(os.getpid(), signal.SIGSTOP), os._exit(3))
        print(os.WIFSTOPPED(os.waitpid(child, os.WUNTRACED)[1]))
        os.kill(child, signal.SIGCONT); print(os.WEXITSTATUS(os.waitpid(child, 0)[1]))";
    World::new().contrast(&[], code, "True 3", "True 3");
}

/// A timer whose handler lacks `SA_RESTART`.
const TICKING: &str = "
    volatile int ticks;
    void tick(int signal) { ticks++; }
    void every(int microseconds) {
        sigaction(SIGALRM, &(struct sigaction){.sa_handler = tick}, 0);
        setitimer(ITIMER_REAL, &(struct itimerval){{0, microseconds}, {0, microseconds}}, 0);
    }";

#[test]
fn intercepted_calls_never_fail_with_eintr() {
    let world = World::new();
    let main = r#"
        int main(void) {
            int failures = 0;
            every(500);
            for (int i = 0; i < 30000; i++) {
                void *pages = mmap(0, 2 << 20, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
                if (pages == MAP_FAILED) failures++; else munmap(pages, 2 << 20);
            }
            for (int i = 0; i < 500; i++) {
                int child = fork();
                if (child == 0) _exit(0);
                if (child < 0) failures++; else while (wait(0) < 0 && errno == EINTR);
            }
            printf("%d %d\n", failures, ticks > 10);
        }"#;
    let guest = world.compile("storm", &format!("{TICKING}{main}"));
    world.run(&["-r", ".", "-m", "1G"], &[guest]).prints("0 1");
}

#[test]
fn a_call_that_really_blocks_keeps_its_eintr() {
    let world = World::new();
    let main = r#"
        #include <sys/epoll.h>
        void show(long result) { puts(result < 0 && errno == EINTR ? "EINTR" : "other"); }
        int main(void) {
            int ends[2], child = fork();
            char byte;
            if (child == 0) { sleep(20); _exit(0); }
            pipe(ends);
            every(20000);
            show(read(ends[0], &byte, 1));
            show(waitpid(child, 0, 0));
            show(usleep(20000000));
            show(epoll_wait(epoll_create1(0), &(struct epoll_event){}, 1, 20000));
            kill(child, SIGKILL);
        }"#;
    let guest = [world.compile("block", &format!("{TICKING}{main}"))];
    world.run(&["-r", ".", "-m", "1G", "-t", "20"], &guest).prints(&"EINTR ".repeat(4));
    world.host(&guest).prints(&"EINTR ".repeat(4));
}

#[test]
fn an_ignored_signal_interrupts_nothing() {
    let code = "
        if os.fork() == 0: time.sleep(0.05); os._exit(0)
        attempt(lambda: syscall(232, syscall(291, 0), ctypes.create_string_buffer(12), 1, 300))";
    World::new().contrast(&[], code, "ok", "ok");
}

#[test]
fn a_shell_survives_its_children_s_signals() {
    let script = "i=0; while [ $i -lt 150 ]; do : | : | : || exit; i=$((i + 1)); done; echo $i";
    World::new().sh(&["-m", "256M"], script).prints("150");
}
