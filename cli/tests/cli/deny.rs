//! `--deny`.

use crate::world::{World, python};

/// Runs `code` with `conf/secret` in place, denied by `pattern`, and then in a twin world unconfined.
#[track_caller]
fn check(pattern: &str, code: &str, confined: &str, unconfined: &str) {
    let [world, twin] = [(); 2].map(|()| {
        let world = World::new();
        world.write("conf/secret", "s");
        world
    });
    world.py(&["-w", ".", "--deny", pattern], code).prints(confined);
    assert_eq!(world.read("conf/secret"), "s");
    twin.host(&python(code)).prints(unconfined);
}

#[test]
fn no_name_leads_to_a_denied_file() {
    let code = "
        attempt(lambda: open('conf/other', 'w')); os.symlink('conf/secret', 'link'); held = os.open('conf/secret', os.O_PATH)
        for name in ('conf/../conf//secret', 'link', f'/dev/fd/{held}', '/proc/self/cwd/conf/secret'): attempt(lambda: open(name))
        attempt(lambda: syscall(265, -100, f'/dev/fd/{held}'.encode(), -100, b'hard', 0x400))
        attempt(lambda: os.chmod(f'/dev/fd/{held}', 0o600))";
    for pattern in ["conf/secret", "**/secret", "c*/sec{ret,ond}"] {
        check(pattern, code, &format!("ok {}", "EACCES ".repeat(6)), &"ok ".repeat(7));
    }
}

#[test]
fn a_denied_file_cannot_be_changed_or_moved() {
    for action in [
        "open('conf/secret', 'w')",
        "os.truncate('conf/secret', 0)",
        "os.unlink('conf/secret')",
        "os.rename('x', 'conf/secret')",
        "os.rename('conf/secret', 'y')",
        "os.rename('conf', 'y')",
        "os.rename('conf/', 'y/')",
        "syscall(316, -100, b'x', -100, b'conf', 2)",
        "os.utime('conf/secret')",
    ] {
        check("conf/secret", &format!("open('x', 'w'); attempt(lambda: {action})"), "EACCES", "ok");
    }
}

#[test]
fn a_denied_place_cannot_be_filled() {
    for action in [
        "(os.mkdir('.git'), os.mkdir('.git/hooks'))",
        "(os.mkdir('.git'), os.mkfifo('.git/hooks'))",
        "os.rename('staged', '.git')",
        "os.symlink('staged', '.git')",
        "(os.symlink('staged', 'l'), os.rename('l', '.git'))",
        "(os.symlink('staged', 'l'), os.link('l', '.git', follow_symlinks=False))",
    ] {
        let code = format!("os.makedirs('staged/hooks'); attempt(lambda: {action})");
        for pattern in [".git/hooks", "**/.git/hooks"] {
            check(pattern, &code, "EACCES", "ok");
        }
    }
}

#[test]
fn a_path_stays_denied_when_a_link_on_it_is_replaced() {
    let code = "os.unlink('link'); os.mkdir('link'); attempt(lambda: open('link/secret', 'w'))";
    let [world, twin] = [(); 2].map(|()| {
        let world = World::new();
        world.write("conf/secret", "s");
        std::os::unix::fs::symlink("conf", world.path("link")).unwrap();
        world
    });
    world.py(&["-w", ".", "--deny", "link/secret"], code).prints("EACCES");
    twin.host(&python(code)).prints("ok");
}

#[test]
fn folders_without_denied_files_still_move() {
    check(
        "**/secret",
        "os.makedirs('a/b'); open('a/b/f', 'w'); attempt(lambda: os.rename('a', 'c'))",
        "ok",
        "ok",
    );
}

#[test]
fn searching_a_folder_that_moves_delays_no_open() {
    let world = World::new();
    for number in 0..20_000 {
        world.write(&format!("0/{number}"), "");
    }
    let code = "
        def overlaps(n):
            mover = threading.Thread(target=os.rename, args=(str(n), str(n + 1)))
            times = [time.monotonic()]; mover.start()
            while mover.is_alive(): open('/dev/null'); times.append(time.monotonic())
            return len(times) > 2 and max(b - a for a, b in zip(times, times[1:])) < (times[-1] - times[0]) / 2
        print(any(overlaps(n) for n in range(10)))";
    world.py(&["-w", ".", "--deny", "**/secret"], code).prints("True");
}

#[test]
fn a_denied_folder_hides_all_beneath_it() {
    check(
        "conf",
        "attempt(lambda: os.listdir('conf')); attempt(lambda: open('conf/new', 'w'))",
        "EACCES EACCES",
        "ok ok",
    );
}

#[test]
fn links_that_were_there_before_are_covered() {
    let world = World::new();
    let secret = world.write("conf/secret", "s");
    std::fs::hard_link(&secret, world.path("twin")).unwrap();
    std::os::unix::fs::symlink(world.write("real", "s"), world.path("secret")).unwrap();
    let code = "attempt(lambda: open('twin')); attempt(lambda: open('secret'))";
    world.contrast(&["-w", ".", "--deny", "**/secret"], code, "EACCES EACCES", "ok ok");
    world.contrast(
        &["-w", ".", "--deny", "secret"],
        "attempt(lambda: open('real'))",
        "EACCES",
        "ok",
    );
}

#[test]
fn closing_a_folder_does_not_hide_its_hard_links() {
    let acl = r"b'\2\0\0\0' + b''.join(bytes([tag]) + bytes(7) for tag in (1, 4, 32))";
    for close in
        ["os.chmod('conf', 0)", &format!("os.setxattr('conf', 'system.posix_acl_access', {acl})")]
    {
        for pattern in ["conf/secret", "**/secret"] {
            let world = World::new();
            std::fs::hard_link(world.write("conf/secret", "s"), world.path("twin")).unwrap();
            let code = format!("{close}; attempt(lambda: open('twin')); os.chmod('conf', 0o700)");
            world.contrast(&["-w", ".", "--deny", pattern], &code, "EACCES", "ok");
        }
    }
}

#[test]
fn a_denied_program_does_not_run() {
    let world = World::new();
    std::fs::copy("/bin/echo", world.path("tool")).unwrap();
    let flags = ["-w", ".", "--deny", "tool"];
    world.sh(&flags, "./tool ran; echo $?").prints("126");
    world.run(&flags, &["./tool", "ran"]).exits(126);
    // The kernel finds an interpreter by itself, so this one is caught when it has been loaded.
    let script = "echo '#!./tool ran' > script; chmod +x script; echo up; ./script";
    let (ran, report) = world.reported(&flags, &["sh", "-c", script]);
    assert_eq!((ran.out.as_str(), &report["outcome"]), ("up\n", &"syscall".into()));
    world.host(&["sh", "-c", script]).prints("up ran ./script");
}

#[test]
fn a_thread_that_changes_the_name_gains_nothing() {
    let world = World::new();
    world.write("good", "g");
    world.write("evil", "e");
    let racer = world.compile(
        "racer",
        r#"#include <fcntl.h>
        #include <pthread.h>
        #include <stdio.h>
        #include <unistd.h>
        volatile union { char text[8]; long word; } name, names[2] = {{"good"}, {"evil"}};
        void *flip(void *_) { for (long i = 0;; i++) name.word = names[i & 1].word; }
        int main(int argc, char **argv) {
            pthread_t thread; pthread_create(&thread, 0, flip, 0);
            int seen[256] = {0};
            for (int i = 0; i < (argc > 1 ? 2000000 : 3000) && (i < 3000 || !seen['g'] || !seen['e']); i++) {
                unsigned char c = 0; int fd = open((char *)name.text, O_RDONLY);
                read(fd, &c, 1); close(fd); seen[c] += name.word != 0;
            }
            printf("%d %d\n", !!seen['g'], !!seen['e']);
        }"#,
    );
    world.run(&["-w", ".", "--deny", "evil"], &[&racer]).prints("1 0");
    world.host(&[&racer, "until both are seen"]).prints("1 1");
}

#[test]
fn denials_are_counted_escaped_and_bounded() {
    let world = World::new();
    let code = "
        for name in ['no\\x1b'] * 3 + [f'no{n}' for n in range(300)]: attempt(lambda: open(name, 'w'))";
    let (_, report) = world.reported(&["-w", ".", "--deny", "no*"], &python(code));
    let first = &report["denials"][0];
    assert_eq!(first["subject"], format!("{}/no\\u{{1b}}", world.work));
    assert_eq!(
        (&first["count"], &first["handler"], &first["errno"]),
        (&3.into(), &"open-path".into(), &"EACCES".into())
    );
    assert_eq!(
        (report["denials"].as_array().unwrap().len(), &report["denials_omitted"]),
        (256, &45.into())
    );
}

#[test]
fn a_file_of_every_process_is_denied_by_a_glob() {
    let world = World::new();
    world.run(&["--deny", "/proc/self/environ"], &["echo", "ran"]).refused("/proc/**/environ");
    let code = "for own in ('self', 'thread-self'): attempt(lambda: open(f'/proc/{own}/environ'))";
    world.contrast(&["-r", "/proc", "--deny", "/proc/**/environ"], code, "EACCES EACCES", "ok ok");
}

#[test]
fn a_bad_glob_is_refused() {
    World::new().run(&["--deny", "/a/[b*"], &["echo", "ran"]).refused("/a/[b*");
}

#[test]
fn a_child_that_is_killed_as_it_starts_does_not_end_the_run() {
    let world = World::new();
    let source = r#"
        int main() {
            for (int i = 0; i < 1500; i++) {
                pid_t child = vfork();
                if (!child) execl("/bin/true", "true", NULL), _exit(1);
                for (volatile int spin = 0; spin < i * 200; spin++) {}
                kill(child, SIGKILL), waitpid(child, 0, 0);
            }
            puts("done");
        }"#;
    // With a name, parent and tracker are not kept on one CPU, and so can race.
    let flags = ["-r", ".", "--deny", "secret", "--name", "box"];
    world.run(&flags, &[world.compile("killer", source)]).prints("done");
}

#[test]
fn a_failed_search_for_hard_links_is_made_again() {
    let guest =
        python("\n    print(flush=True)\n    for _ in sys.stdin: attempt(lambda: open('twin'))");
    for spare in 0..8 {
        let world = World::new();
        std::fs::hard_link(world.write("conf/inner/secret", "s"), world.path("twin")).unwrap();
        std::fs::hard_link(world.write("plain", "p"), world.path("plain-twin")).unwrap();
        world.host(&python("attempt(lambda: open('twin'))")).prints("ok");
        let mut run = world.start(&world.confined(&["-w", ".", "--deny", "conf"], &guest));
        run.line();
        let limit = |soft: &str| {
            let code = format!(
                "
    import resource
    pid = {}; used = set(map(int, os.listdir(f'/proc/{{pid}}/fd'))); hard = resource.prlimit(pid, 7)[1]
    resource.prlimit(pid, 7, ({soft}, hard))",
                run.child.id()
            );
            python(&code)
        };
        let [short, ample] =
            [&format!("[n for n in range(999) if n not in used][{spare}]"), "hard"].map(limit);
        world.host(&short).ok();
        run.say("");
        assert!(run.line().starts_with('E'), "with {spare} to spare");
        world.host(&ample).ok();
        run.say("");
        assert_eq!(run.line(), "EACCES", "with {spare} to spare");
    }
}

#[test]
fn hard_links_are_covered_where_the_guest_could_not_search() {
    let world = World::new();
    let code = "attempt(lambda: open('twin')); attempt(lambda: open('plain'))";
    std::fs::hard_link(world.write("../outside/secret", "s"), world.path("twin")).unwrap();
    std::fs::hard_link(world.write("plain", "p"), world.path("plain-twin")).unwrap();
    world.contrast(&["-w", ".", "--deny", &world.outside], code, "EACCES ok", "ok ok");

    let code = "attempt(lambda: open('twin'))";
    world.host(&["chmod", "100", &world.outside]).ok();
    world.contrast(&["-w", "..", "--deny", &world.outside], code, "EACCES", "ok");
    world.host(&["chmod", "700", &world.outside]).ok();
}
