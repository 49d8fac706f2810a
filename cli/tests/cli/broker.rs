//! Calls that the supervisor makes for the guest must not differ from the kernel's.

use crate::world::{PYTHON, World, python};

fn brokered(world: &World) -> [&str; 4] {
    ["-w", &world.work, "--deny", "/nonexistent"]
}

/// Runs `code` in two fresh worlds, and checks that it prints the same.
#[track_caller]
fn same_as_outside(code: &str) {
    let (native, confined) = (World::new(), World::new());
    let wanted = native.host(&python(code));
    assert!(!wanted.ok().out.is_empty());
    confined.py(&brokered(&confined), code).prints(&wanted.out);
}

#[test]
fn random_path_calls_match_the_kernel() {
    let seeds = std::env::var("SBX_SEEDS").unwrap_or("25".into());
    let command = [PYTHON, "-c", include_str!("differential.py"), "0", &seeds];
    let (native, confined) = (World::new(), World::new());
    let (wanted, got) = (native.host(&command), confined.run(&brokered(&confined), &command));
    let mut seed = "";
    for (number, (wanted, got)) in wanted.ok().out.lines().zip(got.out.lines()).enumerate() {
        seed = if wanted.starts_with("seed") { wanted } else { seed };
        assert_eq!(got, wanted, "{seed}, line {number}");
    }
    assert_eq!(got.ok().out.len(), wanted.out.len());
    assert!(
        ["renameat2 0", "linkat 0", "ELOOP", "EXDEV"]
            .iter()
            .all(|result| wanted.out.contains(result))
    );
}

#[test]
fn a_signal_interrupts_a_blocked_open_or_restarts_it() {
    same_as_outside(
        "
        os.mkfifo('f'); signal.signal(signal.SIGALRM, lambda *_: None)
        for interrupts in (True, False):
            signal.siginterrupt(signal.SIGALRM, interrupts); signal.setitimer(signal.ITIMER_REAL, 0.1)
            if not interrupts: threading.Timer(0.4, os.open, ['f', os.O_WRONLY]).start()
            attempt(lambda: syscall(2, b'f', os.O_RDONLY))",
    );
}

#[test]
fn a_killed_opener_is_no_longer_a_reader() {
    same_as_outside(
        "
        os.mkfifo('f'); child = os.fork()
        if child == 0: os.open('f', os.O_RDONLY)
        time.sleep(0.2); os.kill(child, signal.SIGTERM); print(os.wait()[1]); time.sleep(0.3)
        attempt(lambda: os.open('f', os.O_WRONLY | os.O_NONBLOCK))",
    );
}

#[test]
fn a_storm_of_signals_never_fails_an_open() {
    same_as_outside(
        "
        open('f', 'w'); signal.signal(signal.SIGALRM, lambda *_: None); signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
        for _ in range(5000): os.close(syscall(2, b'f', os.O_RDWR))
        signal.setitimer(signal.ITIMER_REAL, 0); print('done')",
    );
}

#[test]
fn limits_and_bad_pointers_fail_as_outside() {
    same_as_outside(
        "
        import resource
        open('f', 'w'); attempt(lambda: syscall(2, 8, 0)); attempt(lambda: os.open('a/' * 2048, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10)); attempt(lambda: os.truncate('f', 11))
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, 3)); attempt(lambda: os.open('f', 0))",
    );
}

#[test]
fn a_tree_deeper_than_path_max_works() {
    same_as_outside(
        "
        for _ in range(30): os.mkdir('d' * 200); os.chdir('d' * 200)
        open('f', 'w').write('deep'); os.chmod('f', 0o600); print(open('f').read())",
    );
}

#[test]
fn a_thread_with_its_own_folder_is_followed() {
    same_as_outside(
        "
        os.mkdir('d'); open('d/f', 'w').write('inner')
        def work(): syscall(272, 0x200); os.chdir('d'); print(open('f').read(), open('/proc/thread-self/cwd/f').read())
        thread = threading.Thread(target=work); thread.start(); thread.join(); attempt(lambda: open('f'))",
    );
}

#[test]
fn the_broker_has_no_more_rights_than_the_guest() {
    let world = World::new();
    world.write("../outside/secret", "s");
    let code = "
        attempt(lambda: open('../outside/secret')); attempt(lambda: os.mkdir('../outside/new'))
        attempt(lambda: open('/proc/self/status')); attempt(lambda: os.open(f'/proc/{os.getppid()}/cwd', 0))";
    world.contrast(&brokered(&world), code, "EACCES EACCES EACCES EACCES", "ok ok ok ok");
}

#[test]
fn a_forbidden_call_is_not_made_for_the_guest() {
    let world = World::new();
    let flags =
        [&brokered(&world)[..], &["--deny-syscall", "mkdir,memfd_create", "-m", "1G"]].concat();
    world.contrast(
        &flags,
        "attempt(lambda: os.mkdir('d')); attempt(lambda: os.memfd_create('m'))",
        "EPERM EPERM",
        "ok ok",
    );
}

#[test]
fn the_supervisor_keeps_nothing_of_an_open() {
    let world = World::new();
    let code = "
        for _ in range(2):
            for _ in range(2000): os.close(os.open('f', os.O_CREAT))
            print('ready', flush=True); input()";
    let mut run = world.start(&world.confined(&brokered(&world), &python(code)));
    let descriptors = format!("/proc/{}/fd", run.child.id());
    let counts = [(); 2].map(|()| {
        assert_eq!(run.line(), "ready");
        let count = std::fs::read_dir(&descriptors).unwrap().count();
        run.say("");
        count
    });
    assert!(counts[0].abs_diff(counts[1]) < 8, "{counts:?}");
}

#[test]
fn the_current_folder_and_the_umask_are_never_stale() {
    let world = World::new();
    for name in ["a", "b"] {
        world.write(&format!("{name}/name"), name);
    }
    let code = "
    def look(mask):
        fd = os.open('new', os.O_CREAT, 0o777); os.unlink('new')
        print(open('name').read(), os.fstat(fd).st_mode & 0o777 == 0o777 & ~mask, flush=True)
    def move(to, mask): os.chdir(to); os.umask(mask)
    move('a', 0o22); look(0o22); move('../b', 0o77); look(0o77)
    thread = threading.Thread(target=move, args=('../a', 0o27)); thread.start(); thread.join(); look(0o27)
    os.fchdir(os.open('../b', os.O_RDONLY)); look(0o27)
    for flags, to in (0, '../a'), (0x200, '../a'), (0x200, '../b'):
        child = syscall(56, flags | signal.SIGCHLD, 0, 0, 0, 0)
        if child == 0: os.chdir(to); os._exit(0)
        os.waitpid(child, 0); look(0o27)";
    let wanted = ["a", "b", "a", "b", "b", "a", "b"].map(|name| format!("{name} True ")).concat();
    world.contrast(&["-w", ".", "--deny", "secret"], code, &wanted, &wanted);
}

#[test]
fn a_brokered_open_leaves_no_trace_in_the_affinity_or_on_the_file() {
    let world = World::new();
    let code = "
    import fcntl
    before = os.sched_getaffinity(0)
    for _ in range(2000):
        with open('lock', 'w') as file: fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert os.sched_getaffinity(0) == before
    print('same')";
    world.contrast(&["-w", ".", "--deny", "secret"], code, "same", "same");
}

#[test]
fn many_processes_do_not_use_up_the_supervisors_descriptors() {
    let world = World::new();
    world.write("file", "");
    let script = format!(
        "for i in $(seq 80); do (: < file && : < {}/file && echo ok; sleep 2) & done | wc -l",
        world.work
    );
    let confined =
        world.confined(&["-r", ".", "-P", "200", "--deny", "secret"], &["sh", "-c", &script]);
    let limit = ["sh", "-c", "ulimit -n 128; exec \"$@\"", "sh"].map(String::from);
    world.host(&[&limit[..], &confined].concat()).prints("80");
}

#[test]
fn an_open_that_finds_no_free_descriptor_has_no_effect() {
    same_as_outside(
        "
        import resource
        open('full', 'w').write('data'); os.mkfifo('fifo'); spare = os.open('full', 0); os.dup2(0, spare + 1)
        resource.setrlimit(resource.RLIMIT_NOFILE, (spare + 2, spare + 2))
        attempt(lambda: os.open('full', os.O_WRONLY | os.O_TRUNC)); attempt(lambda: os.open('new', os.O_CREAT))
        attempt(lambda: os.open('fifo', os.O_WRONLY | os.O_NONBLOCK)); print(os.stat('full').st_size, os.path.exists('new'))
        os.close(spare); attempt(lambda: os.open('full', os.O_WRONLY | os.O_TRUNC)); print(os.stat('full').st_size)",
    );
}

#[test]
fn the_supervisors_program_keeps_its_record_locks() {
    let holder = python(
        "
        import fcntl
        fd = os.open('db', os.O_RDWR); os.set_inheritable(fd, True); fcntl.lockf(fd, fcntl.LOCK_SH)
        os.execv(sys.argv[1], sys.argv[1:])",
    );
    let uses = [
        "for _ in range(200): fcntl.flock(open('db'), fcntl.LOCK_EX | fcntl.LOCK_NB)",
        "for _ in range(200): os.fchmod(fd, 0o600)",
        "a, b = socket.socketpair(type=socket.SOCK_DGRAM); socket.send_fds(a, [b'.'], [fd])",
        "libc.listen(fd, 1); libc.ioctl(fd, 0x5441, 0); libc.syscall(217, fd, 0, 0)",
    ];
    for (policy, used) in
        [["-r", "/proc"], ["--deny", "x"]].iter().flat_map(|policy| uses.map(|used| (policy, used)))
    {
        let world = World::new();
        world.write("db", "data");
        // The kernel names only the first of the locks on a file.
        let mut earlier = world.start(&python(
            "import fcntl; file = open('db'); fcntl.lockf(file, fcntl.LOCK_SH); print(flush=True); input()",
        ));
        earlier.line();
        let guest = python(&format!(
            "\n    import fcntl; fd = os.open('db', os.O_RDWR)\n    {used}\n    print(os.read(fd, 9).decode(), flush=True); input()"
        ));
        let mut run = world.start(
            &[&holder[..], &world.confined(&[&["-w", "."], &policy[..]].concat(), &guest)].concat(),
        );
        assert_eq!(run.line(), "data", "{used}");
        drop(earlier);
        let rival = python(
            "import fcntl; attempt(lambda: fcntl.lockf(open('db', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB))",
        );
        assert_eq!(world.host(&rival).out, "EAGAIN\n", "{policy:?} {used}");
        run.say("");
        assert_eq!(run.code(), Some(0));
        world.host(&rival).prints("ok");
    }
}

#[test]
fn links_are_not_followed_on_a_mount_that_forbids_it() {
    // The mount is made in namespaces of the test's own.
    let mounter = python(
        "
        user, group = os.getuid(), os.getgid(); syscall(272, 0x10020000)
        for name, text in ('setgroups', 'deny'), ('uid_map', f'{user} {user} 1'), ('gid_map', f'{group} {group} 1'):
            with open('/proc/self/' + name, 'w') as file: file.write(text)
        os.makedirs('m', exist_ok=True); syscall(165, b'tmpfs', b'm', b'tmpfs', 256, 0)
        open('m/file', 'w'); os.symlink('file', 'm/link'); os.symlink('.', 'm/here')
        os.execv(sys.argv[1], sys.argv[1:])",
    );
    let guest = python(
        "for name in 'm/file', 'm/link', 'm/here/file': attempt(lambda: open(name)); attempt(lambda: os.chmod(name, 0o600))",
    );
    crate::namespaces::with_namespaces(|world| {
        for command in [guest.to_vec(), world.confined(&brokered(world), &guest)] {
            world.host(&[&mounter[..], &command].concat()).prints("ok ok ELOOP ELOOP ELOOP ELOOP");
        }
    });
}
