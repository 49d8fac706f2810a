//! `checkpoint` and `restore`.

use std::os::unix::fs::PermissionsExt;

use crate::namespaces::{chroot, with_namespaces};
use crate::workdir::project;
use crate::world::{Background, Ran, World, binary, eventually, python, state};

/// Starts `argv` in the sandbox `box`, and waits until it has printed `ready`.
fn start(world: &World, flags: &[&str], argv: &[impl AsRef<str>]) -> Background {
    let mut guest = world.start(&world.confined(&[&["--name", "box"], flags].concat(), argv));
    assert_eq!(guest.line(), "ready");
    assert!(eventually(|| world.cli(&["inspect", "box"]).code == Some(0)));
    guest
}

fn save(world: &World) -> Ran {
    world.cli(&["checkpoint", "box", "saved"])
}

/// Restores from another folder, with `input` on a pipe.
fn restore(world: &World, input: &str) -> Ran {
    let script = r#"cd / && echo "$1" | "$0" restore "$2/saved""#;
    world.host(&["sh", "-c", script, binary().to_str().unwrap(), input, &world.work])
}

/// Saves `code`, which waits for a line, and has the original go on to print `original`.
fn saved(world: &World, flags: &[&str], code: &str, original: &str) {
    let mut guest = start(world, flags, &python(code));
    save(world).ok();
    guest.say("first");
    assert_eq!((guest.line().as_str(), guest.code()), (original, Some(0)));
}

fn pid(world: &World) -> String {
    let status = world.cli(&["inspect", "box", "--json"]).out;
    serde_json::from_str::<serde_json::Value>(&status).unwrap()["pid"].to_string()
}

const ECHO: &str = "print('ready', flush=True); print(input())";

#[test]
fn every_part_of_a_process_comes_back() {
    let world = World::new();
    let program = world.compile("state", include_str!("checkpoint.c"));
    for flags in [&[][..], &["--no-randomize-memory", "-m", "200M", "--random-seed", "1"]] {
        let mut guest = start(&world, &[&["-r", "."], flags].concat(), &[&program]);
        let pid = pid(&world);
        assert!(eventually(|| state(&pid) == Some('S')));
        save(&world).ok();
        guest.say("");
        assert_eq!((guest.line().as_str(), guest.code()), ("done", Some(0)));
        restore(&world, "").prints("done");
        restore(&world, "").prints("done");
    }
}

#[test]
fn files_keep_their_offsets_flags_and_sharing() {
    let world = World::new();
    world.write("inner/text", "abcdef");
    let code = "
        os.chdir('inner'); text = os.open('text', os.O_RDONLY); os.dup2(text, 40); os.read(text, 2)
        log = os.open('log', os.O_WRONLY | os.O_CREAT | os.O_APPEND); out = os.dup(1)
        print('ready', flush=True); os.dup2(os.open('/dev/null', os.O_WRONLY), 1); os.write(log, input().encode())
        flags = [os.get_inheritable(text), os.get_inheritable(40), os.get_blocking(text)]
        print(os.read(text, 1), os.read(40, 1), *flags, open('log').read(), file=open(out, 'w'))";
    saved(&world, &["-w", "."], code, "b'c' b'd' False True True first");
    restore(&world, "+2").prints("b'c' b'd' False True True first+2");
}

#[test]
fn a_restored_program_is_confined_as_before() {
    let world = World::new();
    let secret = world.write("../outside/secret", "s");
    world.write("denied", "d");
    let code = format!(
        "print('ready', flush=True); input(); attempt(lambda: open('{secret}')); attempt(lambda: open('denied')); attempt(os.fork)"
    );
    saved(&world, &["-r", ".", "--deny", "denied", "-P", "1"], &code, "EACCES");
    restore(&world, "").prints("EACCES EACCES EAGAIN");
}

#[test]
fn files_are_opened_again_with_the_guests_rights() {
    let world = World::new();
    let targets = [world.write("../outside/secret", "s"), world.write("denied", "d")];
    world.write("own", "o");
    saved(&world, &["-w", ".", "--deny", "denied"], &format!("own = open('own'); {ECHO}"), "first");
    restore(&world, "control").prints("control");
    for target in targets {
        std::fs::remove_file(world.path("own")).unwrap();
        std::os::unix::fs::symlink(target, world.path("own")).unwrap();
        restore(&world, "").refused("own again: Permission denied");
    }
}

#[test]
fn a_policy_that_forbids_the_needed_calls_is_no_obstacle() {
    let world = World::new();
    let program = world.compile(
        "strict",
        r#"int main() { puts("ready"); fflush(stdout); getchar(); puts("on"); fflush(stdout); syscall(SYS_umask, 0); }"#,
    );
    let flags = [
        "-r",
        ".",
        "--syscalls",
        "strict",
        "--deny-syscall",
        "sigaltstack",
        "--on-violation",
        "kill",
    ];
    let _guest = start(&world, &flags, &[program]);
    save(&world).ok();
    assert_eq!(restore(&world, "").says("forbids umask").out, "on\n");
}

#[test]
fn threads_come_back() {
    let world = World::new();
    let code = "
        go, own, found = threading.Event(), threading.local(), []
        def work(n): own.n = n; go.wait(); found.append(own.n)
        threads = [threading.Thread(target=work, args=[n]) for n in range(5)]
        for thread in threads: thread.start()
        print('ready', flush=True); input(); go.set()
        for thread in threads: thread.join()
        print(*sorted(found))";
    saved(&world, &[], code, "0 1 2 3 4");
    restore(&world, "").prints("0 1 2 3 4");
}

#[test]
fn a_timed_wait_goes_on_after_repeated_checkpoints() {
    let world = World::new();
    let code = "print('ready', flush=True); print(syscall(7, (ctypes.c_int * 2)(0, 1), 1, 60000))";
    let _guest = start(&world, &[], &python(code));
    let pid = pid(&world);
    for _ in 0..2 {
        assert!(eventually(|| state(&pid) == Some('S')));
        save(&world).ok();
    }
    restore(&world, "").prints("1");
}

#[test]
fn a_busy_program_survives_checkpoints_and_signals() {
    let world = World::new();
    let code = "
        import select
        signal.signal(signal.SIGALRM, lambda *_: None); signal.setitimer(0, 0.001, 0.001)
        print('ready', flush=True); count = total = 0
        while not select.select([0], [], [], 0)[0]: count += 1; total += len(bytearray(1 << 20)) * 0.5
        signal.setitimer(0, 0); print(total == count << 19)";
    let mut guest = start(&world, &["-m", "200M"], &python(code));
    for _ in 0..5 {
        save(&world).ok();
        restore(&world, "").prints("True");
    }
    guest.say("");
    assert_eq!(guest.line(), "True");
}

#[test]
fn a_paused_sandbox_stays_paused_and_a_restored_one_can_be_saved() {
    let world = World::new();
    let mut guest =
        start(&world, &[], &["sh", "-c", "echo ready; read a; echo $a; read b; echo $a $b"]);
    world.cli(&["pause", "box"]).ok();
    save(&world).ok();
    assert_eq!(state(&pid(&world)), Some('t'));
    world.cli(&["kill", "box"]).ok();
    guest.code();
    let mut second =
        world.start(&[binary().to_str().unwrap(), "restore", "saved", "--name", "box"]);
    second.say("one");
    assert_eq!(second.line(), "one");
    save(&world).ok();
    restore(&world, "two").prints("one two");
}

#[test]
fn a_virtual_clock_goes_on_and_seeded_bytes_are_new() {
    let world = World::new();
    let code = "
        early = [os.urandom(8) for _ in range(20)]; time.sleep(0.5); before = time.time(), time.monotonic()
        print('ready', flush=True); line = input(); late = os.urandom(8)
        print(time.gmtime().tm_year, time.time() >= before[0], time.monotonic() >= before[1], late in early)
        if line == 'bytes': print(late.hex())";
    saved(
        &world,
        &["--time-start", "2001-01-01", "--random-seed", "7"],
        code,
        "2001 True True False",
    );
    restore(&world, "").prints("2001 True True False");
    restore(&world, "bytes").prints(&restore(&world, "bytes").out);
}

#[test]
fn the_temporary_folder_is_usable() {
    let world = World::new();
    let code = "
        libc.getenv.restype = ctypes.c_char_p; print('ready', flush=True); input()
        for folder in libc.getenv(b'TMPDIR').decode(), os.environ['TMPDIR']: attempt(lambda: open(folder + '/file', 'w'))";
    let mut guest = start(&world, &[], &python(code));
    save(&world).ok();
    restore(&world, "").prints("ok EACCES");
    guest.say("");
    guest.code();
    restore(&world, "").prints("ok ok");
}

#[test]
fn what_cannot_be_saved_is_named_and_the_program_runs_on() {
    let world = World::new();
    for (setup, cause) in [
        ("s = socket.socket()", "descriptor 3 is a socket"),
        ("os.pipe()", "descriptor 3 is a pipe"),
        ("os.eventfd(0)", "eventfd"),
        ("f = open('gone', 'w'); os.unlink('gone')", "a deleted file"),
        ("import fcntl; f = open('l\\x1b', 'w'); fcntl.flock(f, fcntl.LOCK_EX)", r"l\u{1b}"),
        ("os.fork() or signal.pause()", "more than one process"),
        (
            "os.waitid(os.P_PID, os.fork() or os._exit(0), os.WEXITED | os.WNOWAIT)",
            "has not waited for",
        ),
        ("open(os.environ['TMPDIR'] + '/note', 'w').close()", "/note"),
        ("syscall(222, 1, 0, ctypes.byref(ctypes.c_int()))", "POSIX timer"),
        (
            "r = syscall(444, (ctypes.c_long * 1)(1), 8, 0); syscall(446, r, 0); os.close(r)",
            "Landlock",
        ),
        (
            "allow = ctypes.c_long(0x7fff0000 << 32 | 6); syscall(317, 1, 0, (ctypes.c_long * 2)(1, ctypes.addressof(allow)))",
            "seccomp",
        ),
    ] {
        let mut guest = start(&world, &["-w", "."], &python(&format!("{setup}; {ECHO}")));
        save(&world).refused(cause);
        guest.say("on");
        assert_eq!((guest.line().as_str(), guest.code()), ("on", Some(0)), "{setup}");
    }
    assert!(!world.host(&["ls", "-A"]).out.contains(".sbx") && !world.path("saved").exists());
}

#[test]
fn the_file_is_private_and_checked() {
    let world = World::new();
    world.write("blob", b"\0\xffmine");
    let _guest = start(&world, &[], &["sh", "-c", "echo ready; read a; echo ran"]);
    world.cli(&["checkpoint", "box", "saved", "--data", "blob"]).ok();
    world.cli(&["checkpoint", "box", "saved", "--data", "/dev/zero"]).refused("over 2 MiB");
    world.cli(&["checkpoint", "box", "."]).refused("other than a file");
    assert_eq!(world.path("saved").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    world.cli(&["restore", "saved", "--data", "copy"]).prints("ran");
    assert_eq!(std::fs::read(world.path("copy")).unwrap(), b"\0\xffmine");

    let whole = std::fs::read(world.path("saved")).unwrap();
    let cut = |length: usize| whole[..length].to_vec();
    let changed = |at: usize| [&whole[..at], &[whole[at] ^ 2], &whole[at + 1..]].concat();
    let (middle, last) = (whole.len() / 2, whole.len() - 1);
    let damaged = [
        cut(0),
        cut(18),
        cut(middle),
        cut(last),
        changed(100),
        changed(last - 5),
        changed(last - 50),
    ];
    let others = [(changed(16), "format version 3"), (changed(0), "not a checkpoint")];
    for (bytes, cause) in
        damaged.map(|bytes| (bytes, "truncated or damaged")).into_iter().chain(others)
    {
        world.write("saved", bytes);
        world.cli(&["restore", "saved"]).refused(cause);
    }
}

#[test]
fn a_program_that_has_changed_is_refused() {
    let world = World::new();
    world.host(&["cp", "/bin/sh", "sh"]).ok();
    let guest = start(&world, &["-r", "."], &["./sh", "-c", "echo ready; read a; echo ran"]);
    save(&world).ok();
    drop(guest);
    restore(&world, "").prints("ran");
    world.host(&["touch", "-d", "2001-01-01", "sh"]).ok();
    restore(&world, "").refused("sh has changed since the checkpoint");
}

const LOGGING: &str = "
        log = open('log', 'w'); log.write('before'); log.flush(); print('ready', flush=True)
        log.write('+' + input()); log.close(); print(open('log').read(), os.path.exists('later')); open('later', 'w')";

#[test]
fn each_restore_has_its_own_copy_of_the_branch() {
    let Some(world) = project("branchfs") else { return };
    world.cli(&["branch", "create", "own", "--base", "."]).ok();
    saved(&world, &["--branch", "own"], LOGGING, "before+first False");
    restore(&world, "2").prints("before+2 False").says("run-");
    restore(&world, "3").prints("before+3 False");
    world.sh(&["--branch", "own"], "cat log").prints("before+first");
    world.cli(&["branch", "abort", "own"]).ok();
    restore(&world, "4").prints("before+4 False");
    assert!(!world.path("log").exists());
}

#[test]
fn a_restore_leaves_the_originals_commit_alone() {
    let Some(world) = project("branchfs") else { return };
    saved(&world, &["--workdir", ".", "--max-disk", "10M"], LOGGING, "before+first False");
    restore(&world, "2").prints("before+2 True");
    assert_eq!(world.read("log"), "before+first");
}

#[test]
fn a_restore_has_what_the_program_had_moved_whatever_the_original_commits() {
    let Some(world) = project("branchfs") else { return };
    world.write("d/large", vec![1; 3 << 20]);
    std::os::unix::fs::symlink("f", world.path("d/link")).unwrap();
    let code = "
        os.rename('d', 'e'); os.rename('a', 'c'); os.link('c', 'twin'); os.chmod('b', 0o600); held = open('e/f')
        print('ready', flush=True); input(); open('room', 'w').write('x' * 100000)
        print(held.read(), *[open(name).read() for name in ('e/link', 'c', 'b')], os.path.samefile('c', 'twin'))
        os.rename('e', 'later'); os.remove('c'); os.remove('b')";
    saved(&world, &["--workdir", ".", "--max-disk", "1M"], code, "d/f d/f a b True");
    std::fs::remove_dir_all(world.path("later")).unwrap();
    restore(&world, "").prints("d/f d/f a b True");
}

#[test]
fn a_program_in_a_branch_is_restored_from_it_and_a_failure_leaves_nothing() {
    let Some(world) = project("branchfs") else { return };
    let granted = world.write("../outside/granted", "");
    let script = format!("cp /bin/sh own; exec ./own -c 'echo ready; read a; echo $a' 3<{granted}");
    world.cli(&["branch", "create", "own", "--base", "."]).ok();
    let _guest = start(&world, &["--branch", "own", "-r", &world.outside], &["sh", "-c", &script]);
    save(&world).ok();
    restore(&world, "on").prints("on");
    let before = world.cli(&["branch", "list"]).out;
    std::fs::remove_file(granted).unwrap();
    restore(&world, "").refused("granted again");
    world.cli(&["branch", "list"]).prints(&before);
}

#[test]
fn overlayfs_is_refused_with_advice() {
    let Some(world) = project("overlayfs") else { return };
    let mut guest = start(&world, &["--workdir", "."], &python(ECHO));
    save(&world).refused("--fs-isolation branchfs");
    guest.say("on");
    assert_eq!(guest.line(), "on");
}

#[test]
fn namespaces_are_made_anew_and_a_chroot_is_refused() {
    with_namespaces(|world| {
        let code = "
        go = threading.Event(); other = threading.Thread(target=go.wait); other.start()
        print('ready', flush=True); input(); go.set(); other.join()
        print(os.getpid() < 10, os.getuid(), socket.gethostname())";
        saved(
            world,
            &["--unshare", "all", "--privileged", "--hostname", "inside"],
            code,
            "True 0 inside",
        );
        restore(world, "").prints("True 0 inside");
        let _guest = start(world, &chroot(world, &[]), &python(ECHO));
        save(world).refused("chroot");
    });
}

#[test]
fn a_restore_in_a_branch_has_mapped_writes_and_goes_on_listing() {
    let Some(world) = project("branchfs") else { return };
    let code = "
        import mmap
        os.mkdir('many'); [open(f'many/{n:060}', 'w').close() for n in range(1000)]
        listing = os.scandir('many'); names = [next(listing).name]
        fd = os.open('db', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 8 << 20)
        pages = mmap.mmap(fd, 0); pages[:] = b'x' * len(pages)
        print('ready', flush=True); input(); names += [entry.name for entry in listing]
        print(len(names), len(set(names)), pages[:].count(0))";
    saved(
        &world,
        &["--workdir", ".", "--fs-isolation", "branchfs", "--on-exit", "abort"],
        code,
        "1000 1000 0",
    );
    restore(&world, "").prints("1000 1000 0");
}

#[test]
fn a_robust_mutex_that_is_held_is_refused() {
    let world = World::new();
    let code = format!(
        "kind, mutex = ctypes.c_int(), ctypes.create_string_buffer(40); \
         libc.pthread_mutexattr_setrobust(ctypes.byref(kind), 1); libc.pthread_mutex_init(mutex, ctypes.byref(kind)); \
         libc.pthread_mutex_lock(mutex); {ECHO}"
    );
    let _guest = start(&world, &[], &python(&code));
    save(&world).refused("robust mutex");
}

#[test]
fn a_call_that_is_held_for_its_result_or_cut_short_can_be_saved() {
    for flags in [&["--trace", "t", "--trace-results"][..], &["--rule", "read:short=2:arg0=0"]] {
        let world = World::new();
        saved(&world, flags, ECHO, "first");
        let script = r#"echo second | "$0" restore saved"#;
        world.host(&["sh", "-c", script, binary().to_str().unwrap()]).prints("second");
    }
}
