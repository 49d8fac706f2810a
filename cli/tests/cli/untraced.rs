//! What the `build` and `agent` profiles hold on the kernel's route, where most processes are not traced.

use crate::routes::on_the_kernel;
use crate::world::{World, python};

const LIMIT: u64 = 64 << 20;

/// Runs `argv` under a memory limit that it must pass. It prints `started` first, and must wait when it has finished.
#[track_caller]
fn passes_the_limit(world: &World, argv: &[impl AsRef<str>]) {
    let (ran, report) = world.reported(&["-p", "build", "-m", "64M", "-t", "60"], argv);
    assert_eq!((report["outcome"].as_str(), ran.out.trim()), (Some("memory"), "started"), "{ran}");
    assert!(report["peak_memory_bytes"].as_u64().unwrap() > LIMIT, "{report}");
}

#[test]
fn the_private_folders_count_together_with_the_processes() {
    on_the_kernel(|world| {
        let fill = "for d in /tmp /dev/shm ~/.cache; do head -c 16M /dev/zero > $d/f; done";
        world.sh(&["-p", "build", "-m", "64M"], &format!("{fill} && echo fits")).prints("fits");
        let grow = "python3 -c 'import time; own = b\"x\" * (24 << 20); time.sleep(60)'";
        passes_the_limit(world, &["sh", "-c", &format!("{fill}; echo started; {grow}")]);
    });
}

#[test]
fn system_v_segments_count_while_no_process_has_them() {
    let fill = |count: u32, wait: u32| {
        python(&format!(
            "
    import ctypes, time
    c = ctypes.CDLL(None)
    c.shmat.restype = ctypes.c_void_p
    print('started', flush=True)
    for _ in range({count}):
        address = c.shmat(c.shmget(0, 8 << 20, 0o1600), None, 0)
        ctypes.memset(address, 1, 8 << 20)
        c.shmdt(ctypes.c_void_p(address))
    time.sleep({wait})"
        ))
    };
    on_the_kernel(|world| {
        world.run(&["-p", "build", "-m", "64M"], &fill(4, 0)).ok().prints("started");
        passes_the_limit(world, &fill(12, 60));
    });
}

/// Each process takes a little more memory, passes all of it on to a child, and ends. The memory is an address space,
/// or a memfd if there is a second argument. The first says after how many processes it prints `finished`.
const RELAY: &str = r#"
enum { STEP = 16 << 10, FILLING = 20000, STACKS = 4096 };
static char *memory, stacks[STACKS][STEP];
static int file = -1, steps;
static int run(void *argument) {
    long step = (long)argument;
    if (step == steps) return write(1, "finished\n", 9) < 0;
    if (step < FILLING && file < 0) memset(memory + step * STEP, 1, STEP);
    if (step < FILLING && file >= 0 && write(file, memory, STEP) < 0) return 1;
    for (int tries = 0; tries < 100000; tries++)
        if (clone(run, stacks[step % STACKS] + STEP, CLONE_VM | SIGCHLD, (void *)(step + 1)) > 0) break;
    return 0;
}
int main(int argc, char **argv) {
    steps = atoi(argv[1]);
    if (argc > 2) file = memfd_create("relay", 0);
    memory = mmap(0, (long)STEP * FILLING, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return run(0);
}"#;

#[test]
fn memory_that_short_lived_processes_pass_on_is_counted() {
    on_the_kernel(|world| {
        world.compile("relay", RELAY);
        for argument in ["", "memfd"] {
            let relay = |steps: u32| format!("./relay {steps} {argument} | cat");
            // The sandbox reaps the orphans at once, which the init of a host may not.
            world.sh(&["-p", "build"], &relay(6000)).prints("finished");
            // The idle processes make each measurement take longer than one of the relay's lives.
            let relay = relay(200_000);
            let script = format!("for i in $(seq 100); do sleep 60 & done; echo started; {relay}");
            passes_the_limit(world, &["sh", "-c", &script]);
        }
    });
}

#[test]
fn a_file_that_an_untraced_process_was_rewriting_is_not_committed() {
    on_the_kernel(|world| {
        world.write("a", "a");
        let script =
            "mkfifo /tmp/p; (exec 3> a; echo > /tmp/p; exec sleep 60) & read line < /tmp/p";
        world
            .sh(&["-p", "agent"], script)
            .exits(125)
            .says("was rewriting a")
            .says("kept as branch");
        assert_eq!(world.read("a"), "a");
    });
}

#[test]
fn a_hidden_file_whose_folder_is_renamed_outside_is_not_reported_as_exposed() {
    on_the_kernel(|world| {
        world.write("old/.env", "secret");
        let report = format!("{}/report", world.home);
        let script = "echo; read line; cat old/.env new/.env 2> /dev/null || echo hidden";
        let flags = ["-p", "agent", "--report", &report];
        let mut run = world.start(&world.confined(&flags, &["sh", "-c", script]));
        run.line();
        std::fs::rename(world.path("old"), world.path("new")).unwrap();
        world.write("late/.env", "late");
        run.say("");
        assert_eq!((run.line().as_str(), run.code()), ("hidden", Some(0)));
        let report: serde_json::Value = serde_json::from_str(&world.read(&report)).unwrap();
        let notices = report["notices"].to_string();
        assert!(notices.contains("late/.env") && !notices.contains("new/.env"), "{notices}");
    });
}

#[test]
fn no_process_goes_on_after_another_has_been_killed_at_the_end() {
    // In each pair, one writes `a` once the other has ended. That is the parent in half of them, so no order of kills helps.
    let code = |seconds: u32, last: &str| {
        python(&format!(
            "
    import os, time
    ready, tell = os.pipe()
    for i in range(20):
        if os.fork() == 0:
            end, held = os.pipe()
            if (os.fork() == 0) == (i % 2 == 0):
                os.write(tell, b'x'); time.sleep({seconds}); os._exit(0)
            os.close(held); os.write(tell, b'x'); os.read(end, 1)
            os.write(os.open('a', os.O_WRONLY), b'late'); os._exit(0)
    for _ in range(40): os.read(ready, 1)
    {last}"
        ))
    };
    on_the_kernel(|world| {
        world.write("a", "a");
        for _ in 0..5 {
            world.run(&["-p", "agent"], &code(60, "print('ran')")).ok().prints("ran");
            assert_eq!(world.read("a"), "a");
        }
        world.host(&code(0, "")).ok();
        assert_eq!(world.read("a"), "late");
    });
}

#[test]
fn an_orphan_cannot_make_init_its_tracer() {
    let code = "
    import ctypes, os, time
    def ask():
        c = ctypes.CDLL(None, use_errno=True)
        print(c.ptrace(0, 0, 0, 0), ctypes.get_errno(), flush=True); os._exit(0)
    if os.fork() == 0: ask()
    os.wait()
    end, held = os.pipe()
    if os.fork() == 0:
        if os.fork() == 0:
            for _ in range(1000):
                if os.getppid() == 1: ask()
                time.sleep(0.01)
        os._exit(0)
    os.close(held); os.read(end, 1)";
    on_the_kernel(|world| _ = world.py(&["-p", "build"], code).prints("0 0 -1 1"));
}
