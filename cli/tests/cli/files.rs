//! Metadata, /proc, virtual files, shared memory and terminals.

use crate::world::{World, python};

#[test]
fn metadata_changes_only_where_writing_is_granted() {
    let world = World::new();
    let [_, read_only] = ["own", "../outside/file"].map(|name| world.write(name, "x"));
    let code = "
        import fcntl
        for path in ('own', '../outside/file'):
            fd = os.open(path, 0); flags = fcntl.ioctl(fd, 0x80086601, bytes(8))
            for file in (path, fd, f'/dev/fd/{fd}'):
                attempt(lambda: os.chmod(file, 0o644)); attempt(lambda: os.chown(file, -1, -1))
                attempt(lambda: os.utime(file, (1, 1))); attempt(lambda: os.setxattr(file, 'user.x', b''))
                attempt(lambda: os.removexattr(file, 'user.x'))
            attempt(lambda: fcntl.ioctl(fd, 0x40086602, flags))";
    let allowed = "ok ".repeat(16);
    world.contrast(
        &["-w", ".", "-r", &read_only],
        code,
        &(allowed.clone() + &"EACCES ".repeat(16)),
        &allowed.repeat(2),
    );
    world.sh(&[], "touch /dev/null $TMPDIR/f && chmod 600 $TMPDIR/f && echo done").prints("done");
}

#[test]
fn proc_shows_the_sandbox_alone() {
    let world = World::new();
    let code = "
        print({int(name) for name in os.listdir('/proc') if name.isdigit()} == {os.getpid()})
        os.chdir('/proc'); os.symlink(f'/proc/{os.getppid()}', os.environ['TMPDIR'] + '/l')
        for name in ('self/status', f'{os.getppid()}/cmdline', os.environ['TMPDIR'] + '/l/environ', 'kallsyms', 'net/tcp'):
            attempt(lambda: open(name))
        os.unlink(os.environ['TMPDIR'] + '/l'); print('/dev' in open('mounts').read() + open('self/mountinfo').read())";
    for flags in [&["-r", "/proc"][..], &["-r", "/proc", "--deny", "/nonexistent"], &["-r", "/"]] {
        world.contrast(
            flags,
            code,
            "True ok ENOENT ENOENT EACCES EACCES False",
            "False ok ok ok ok ok True",
        );
    }
    world.contrast(
        &["-r", "/sys"],
        "attempt(lambda: os.listdir('/sys/kernel')); attempt(lambda: os.listdir('/sys'))",
        "EACCES ok",
        "ok ok",
    );
}

#[test]
fn a_part_of_proc_can_be_granted() {
    let world = World::new();
    let script = "sh -c 'cat /proc/self/comm; cat /proc/$$/comm /proc/version || echo refused'";
    world.sh(&["-r", "/proc/self"], script).prints("cat refused");
    let rename = "attempt(lambda: open('/proc/self/comm', 'w'))";
    world.py(&["-r", "/proc"], rename).prints("EACCES");
    world.py(&["-w", "/proc"], rename).prints("ok");
}

#[test]
fn meminfo_follows_the_limit() {
    let code = "
        free = lambda: int(open('/proc/meminfo').read().split()[4]) >> 10
        before = free(); held = b'x' * (64 << 20)
        print(open('/proc/meminfo').read().split()[1], 60 < before - free() < 70)";
    World::new().py(&["-r", "/proc", "-m", "256M"], code).prints("262144 True");
}

#[test]
fn a_profile_makes_virtual_files() {
    let world = World::new();
    let source = world.write("../outside/source", "copied");
    let profile = format!(
        "[handlers.open-path.files]\n'/etc/passwd' = 'text'\n'/no/folder/f' = {{ from = '{source}' }}"
    );
    let profile = world.write("p.toml", profile);
    let script = "cat /etc/passwd /no/folder/f; cd /etc; cat ./passwd; echo; stat -c '%s %A' /no/folder/f; \
        test -f /no/folder/f && test -r passwd && ! test -w passwd && ! echo x >> passwd && echo read-only";
    world.sh(&["-p", &profile], script).prints("textcopiedtext 6 -r--r--r-- read-only");
    let bad = world.write("bad.toml", "[handlers.open-path.files]\n'/f' = { from = '/no/source' }");
    world.run(&["-p", &bad], &["echo", "ran"]).refused("/no/source");
}

#[test]
fn multiprocessing_works_in_every_start_method() {
    let world = World::new();
    let code = "
        import multiprocessing, multiprocessing.shared_memory as shm
        for method in ('fork', 'spawn', 'forkserver'):
            context = multiprocessing.get_context(method); value = context.Value('i', 7)
            with context.Pool(2) as pool: print(sum(pool.map(abs, range(-3, 0))), value.value)
        first = shm.SharedMemory(create=True, size=8); first.buf[0] = 9
        second = shm.SharedMemory(first.name); print(second.buf[0]); first.unlink()";
    for flags in [&[][..], &["--deny", "/nonexistent"]] {
        world.py(flags, code).prints("6 7 6 7 6 7 9");
    }
}

#[test]
fn shared_memory_is_private() {
    let world = World::new();
    let theirs = tempfile::NamedTempFile::new_in("/dev/shm").unwrap();
    let name = theirs.path().file_name().unwrap().to_str().unwrap();
    let code =
        format!("import _posixshmem; attempt(lambda: _posixshmem.shm_open('{name}', os.O_RDWR))");
    world.contrast(&[], &code, "ENOENT", "ok");
    world.py(&["-w", "/dev/shm"], &code).prints("ok");
}

#[test]
fn a_path_descriptor_does_not_make_a_terminal_ones_own() {
    let world = World::new();
    let mut neighbour =
        world.start(&python("print(os.ttyname(os.openpty()[1]), flush=True); input()"));
    let code = format!(
        "name = '{}'; os.open(name, os.O_PATH); attempt(lambda: os.open(name, os.O_RDWR | os.O_NOCTTY))",
        neighbour.line()
    );
    for flags in [&[][..], &["--deny", "/nonexistent"]] {
        world.contrast(flags, &code, "EACCES", "ok");
    }
}

#[test]
fn a_guest_opens_its_own_terminals_and_no_others() {
    let world = World::new();
    let mut neighbour =
        world.start(&python("print(os.ttyname(os.openpty()[1]), flush=True); input()"));
    let code = format!(
        "
        import pty
        master, slave = os.openpty(); name = os.ttyname(slave); os.close(slave)
        attempt(lambda: os.open(name, os.O_RDWR | os.O_NOCTTY)); attempt(lambda: os.open('{}', os.O_RDWR | os.O_NOCTTY))
        child, master = pty.fork()
        if child == 0: os.write(os.open('/dev/tty', os.O_WRONLY), b'inner'); os.read(0, 1); os._exit(0)
        print(os.read(master, 9).decode())",
        neighbour.line()
    );
    for flags in [&[][..], &["--deny", "/nonexistent"]] {
        world.contrast(flags, &code, "ok EACCES inner", "ok ok inner");
    }
}

#[test]
fn the_top_folder_can_be_listed_and_leads_no_further() {
    let world = World::new();
    let code = "
    os.chdir('/'); print('usr' in os.listdir() and os.listdir() == os.listdir('/'))
    top = os.open('/', os.O_DIRECTORY)
    attempt(lambda: os.open('var', os.O_DIRECTORY, dir_fd=top))
    os.chdir('/var'); attempt(lambda: os.listdir('.'))";
    for flags in [&[][..], &["--deny", "/nonexistent"]] {
        world.contrast(flags, code, "True EACCES EACCES", "True ok ok");
    }
}

#[test]
fn the_top_folder_opens_with_other_flags_than_opendirs() {
    let world = World::new();
    let opens = |flags: &str| {
        format!(
            "for flags in {flags}:
        top = syscall(2, b'/', flags); print('usr' in os.listdir(top), os.get_inheritable(top))"
        )
    };
    let wanted = "True True True False";
    world.contrast(&[], &opens("os.O_DIRECTORY, os.O_DIRECTORY | os.O_CLOEXEC"), wanted, wanted);
    for flags in [["-r", "/proc"], ["--deny", "/nonexistent"]] {
        world.contrast(&flags, &opens("os.O_RDONLY, os.O_NOFOLLOW | os.O_CLOEXEC"), wanted, wanted);
    }
}

#[test]
fn a_program_that_cannot_be_read_uses_its_grants() {
    let world = World::new();
    let source = r#"#include <dirent.h>
        int main(void) {
            printf("%d %d", open("file", O_RDWR | O_CREAT, 0600) > 0, open("../outside/file", O_RDWR | O_CREAT, 0600) > 0);
            printf(" %d %d\n", readdir(opendir(".")) != 0, unlink("file") == 0);
        }"#;
    let program = world.compile("closed", source);
    world.host(&["chmod", "111", &program]).ok();
    for more in [&[][..], &["-r", "/proc"], &["-m", "8G"]] {
        world.run(&[&["-w", "."], more].concat(), &[&program]).prints("1 0 1 1");
    }
    world.host(&[&program]).prints("1 1 1 1");
}
