//! Kills at any moment, a supervisor that has run out of something, and floods.

use std::io::Read;
use std::process::Stdio;
use std::time::Duration;

use crate::world::{World, eventually, python};

/// Flags under which the supervisor makes every open, and refuses that of `secret`.
fn guarded(world: &World) -> [&'static str; 4] {
    world.write("secret", "leaked\n");
    world.write("plain", "ran\n");
    ["-w", ".", "--deny", "secret"]
}

/// Runs `argv` under `flags`, with the supervisor's limits set by `ulimit`.
fn limited(world: &World, ulimit: &str, flags: &[&str], argv: &[impl AsRef<str>]) -> Vec<String> {
    let shell =
        ["/bin/sh".into(), "-c".into(), format!("ulimit {ulimit}; exec \"$@\""), "sh".into()];
    shell.into_iter().chain(world.confined(flags, argv)).collect()
}

#[test]
fn a_supervisor_that_is_killed_at_any_moment_leaves_no_guest_and_lets_nothing_through() {
    let world = World::new();
    let script = "for _ in 1 2 3; do
            (for _ in $(seq 30); do cat plain secret; done; sleep 30; echo survived) &
        done; wait";
    let argv = world.confined(&guarded(&world), &["/bin/sh", "-c", script]);
    world.host(&["cat", "plain", "secret"]).prints("ran leaked");
    let mut seed = 1u64;
    for round in 0..40 {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let mut command = world.command(&argv);
        let mut run = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut output = run.stdout.take().unwrap();
        // Even rounds count from the guest's first word, and odd ones strike during the launch too.
        if round % 2 == 0 {
            let mut word = [0; 4];
            output.read_exact(&mut word).unwrap();
            assert_eq!(&word, b"ran\n");
        }
        std::thread::sleep(Duration::from_micros((seed >> 33) % 20_000));
        run.kill().unwrap();
        run.wait().unwrap();
        // The output ends only when no process holds the pipe.
        let reader = std::thread::spawn(move || std::io::read_to_string(output).unwrap());
        assert!(eventually(|| reader.is_finished()), "a guest outlived round {round}");
        let output = reader.join().unwrap();
        assert!(output.lines().all(|line| line == "ran"), "round {round}: {output}");
    }
}

#[test]
fn a_launch_with_too_few_descriptors_is_refused_or_whole() {
    let world = World::new();
    let flags = [&guarded(&world)[..], &["-t", "20"]].concat();
    world.host(&["cat", "plain", "secret"]).prints("ran leaked");
    let runs: Vec<_> = (4..100)
        .map(|n| {
            world.host(&limited(&world, &format!("-n {n}"), &flags, &["cat", "plain", "secret"]))
        })
        .collect();
    for ran in &runs {
        assert!(matches!(ran.code, Some(1 | 125..=127)) && !ran.out.contains("leaked"), "{ran}");
        assert!(!ran.err.is_empty() && !ran.err.contains("panicked"), "{ran}");
    }
    assert!(runs.iter().any(|ran| ran.code == Some(125) && ran.err.contains("open files")));
    assert_eq!(runs[runs.len() - 1].says("secret: Permission denied").out, "ran\n");
    assert_eq!(world.path("../tmp").read_dir().unwrap().count(), 0);
}

#[test]
fn a_supervisor_without_descriptors_refuses_calls_and_recovers() {
    let world = World::new();
    let flags = [&guarded(&world)[..], &["-t", "30"]].concat();
    // The supervisor holds descriptors for each opener of the FIFO while it blocks.
    let code = "
        os.mkfifo('fifo'); failures = []
        def block():
            try: os.close(os.open('fifo', os.O_RDONLY))
            except OSError as e: failures.append(errno.errorcode[e.errno])
        threads = [threading.Thread(target=block) for _ in range(200)]
        for thread in threads: thread.start()
        while not failures: time.sleep(0.01)
        print(failures[0], flush=True); attempt(lambda: open('secret')); input()
        for thread in threads: thread.join()
        attempt(lambda: open('plain')); attempt(lambda: open('secret'))";
    let mut run = world.start(&limited(&world, "-n 100", &flags, &python(code)));
    for _ in 0..2 {
        let errno = run.line();
        assert!(["EMFILE", "EPERM", "EACCES"].contains(&errno.as_str()), "{errno}");
    }
    let _writer = std::fs::File::options().read(true).write(true).open(world.path("fifo")).unwrap();
    run.say("");
    assert_eq!([run.line(), run.line()], ["ok", "EACCES"]);
    assert_eq!(run.code(), Some(0));
    world.host(&python("attempt(lambda: open('secret'))")).prints("ok");
}

#[test]
fn memory_does_not_grow_unseen_while_the_supervisor_has_no_descriptors() {
    let world = World::new();
    let code = "
        import mmap
        room = mmap.mmap(-1, 160 << 20, mmap.MAP_PRIVATE | 0x4000)  # MAP_NORESERVE
        print('ran', flush=True); sys.stdin.readline()
        for at in range(0, len(room), 4096): room[at] = 1
        print('grown', flush=True); sys.stdin.readline()";
    world.host(&python(code)).prints("ran grown");
    let report = format!("{}/report.json", world.home);
    let mut run = world.start(&world.confined(&["-m", "64M", "--report", &report], &python(code)));
    assert_eq!(run.line(), "ran");
    let pid = run.child.id();
    world
        .host(&python(&format!("import resource as r; r.prlimit({pid}, r.RLIMIT_NOFILE, (3, 3))")))
        .ok();
    run.say("");
    assert_eq!(run.code(), Some(125));
    assert!(std::fs::read_to_string(report).unwrap().contains("out of descriptors"));
}

#[test]
fn a_report_that_cannot_be_written_fails_the_run() {
    let ran = World::new().sh(&["--report", "/dev/full"], "echo ran");
    assert_eq!(ran.exits(125).says("cannot write the report").says("No space").out, "ran\n");
}

#[test]
fn each_of_two_hundred_flooding_threads_gets_its_own_answers() {
    let world = World::new();
    let program = world.compile(
        "flood",
        r#"static pthread_barrier_t start;
        static _Atomic int own, refused;
        static void *flood(void *id) {
            char name[32];
            sprintf(name, "file%ld", (long)id);
            pthread_barrier_wait(&start);
            for (int i = 0; i < 25; i++) {
                int fd = open(name, O_CREAT | O_RDWR, 0600);
                void *found = id;
                if (i == 0) write(fd, &id, sizeof id);
                own += pread(fd, &found, sizeof found, 0) == sizeof found && found == id;
                close(fd);
                fd = open("secret", O_RDONLY);
                if (fd < 0) refused += errno == EACCES; else close(fd);
            }
            return 0;
        }
        int main(void) {
            pthread_t threads[200];
            pthread_barrier_init(&start, 0, 200);
            for (long i = 0; i < 200; i++) if (pthread_create(threads + i, 0, flood, (void *)i)) return 1;
            for (int i = 0; i < 200; i++) pthread_join(threads[i], 0);
            printf("%d %d\n", own, refused);
        }"#,
    );
    world.run(&guarded(&world), &[&program]).prints("5000 5000");
    world.host(&[&program]).prints("5000 0");
}
