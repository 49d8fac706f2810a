//! The memory budget. Every guest stops growing by itself, at a few times its budget.

use crate::world::{World, python};

const MODES: [&str; 2] = ["requests", "used"];

#[test]
fn in_the_mode_used_a_request_is_free_until_its_pages_are_touched() {
    let code = "
        import mmap
        attempt(lambda: mmap.mmap(-1, 200 << 20, mmap.MAP_PRIVATE))
        attempt(lambda: mmap.mmap(-1, 200 << 20, mmap.MAP_SHARED))";
    let world = World::new();
    world.py(&["-m", "64M", "--memory-mode", "used"], code).prints("ok ok");
    world.py(&["-m", "64M", "--memory-mode", "requests"], code).prints("ENOMEM ENOMEM");
}

#[test]
fn a_request_that_cannot_fit_gets_enomem() {
    let code = "
        import mmap
        attempt(lambda: mmap.mmap(-1, 200 << 20, mmap.MAP_PRIVATE))
        attempt(lambda: mmap.mmap(-1, 200 << 20, mmap.MAP_SHARED))
        small = mmap.mmap(-1, 8 << 20, mmap.MAP_PRIVATE)
        attempt(lambda: small.resize(200 << 20))
        attempt(lambda: small.resize(16 << 20))
        libc.sbrk.restype = ctypes.c_long
        for size in 200 << 20, 1 << 20:
            print('ok' if libc.sbrk(ctypes.c_long(size)) != -1 else errno.errorcode[ctypes.get_errno()])
        attempt(lambda: syscall(31, syscall(29, 0, 200 << 20, 0o600), 0, 0))";
    let (flags, refused) =
        (["-m", "64M", "--no-isolate-ipc"], "ENOMEM ENOMEM ENOMEM ok ENOMEM ok ENOMEM");
    World::new().contrast(&flags, code, refused, &"ok ".repeat(7));
}

#[test]
fn the_budget_is_for_the_whole_tree_and_is_given_back() {
    let code = "
        import mmap
        ask = lambda: attempt(lambda: mmap.mmap(-1, 80 << 20))
        r, w = os.pipe()
        child = os.fork()
        if child == 0:
            held = b'x' * (80 << 20); os.write(w, b'.'); time.sleep(60); os._exit(0)
        os.close(w); os.read(r, 1); ask()
        os.kill(child, 9); os.wait(); ask()";
    World::new().contrast(&["-m", "128M"], code, "ENOMEM ok", "ok ok");
}

#[test]
fn freed_memory_can_be_used_again() {
    World::new()
        .py(&["-m", "64M"], "print(sum(len(b'x' * (30 << 20)) >> 20 for _ in range(8)))")
        .prints("240");
}

#[test]
fn reserved_address_space_is_free() {
    let code = "
        import mmap
        NORESERVE = 0x4000
        a = mmap.mmap(-1, 64 << 30, mmap.MAP_PRIVATE, 0)
        b = mmap.mmap(-1, 1 << 30, mmap.MAP_PRIVATE | NORESERVE); b[0] = 1
        time.sleep(0.1); print('alive')";
    World::new().py(&["-m", "64M"], code).prints("alive");
}

#[test]
fn pages_that_processes_share_count_once() {
    let code = "
        import mmap
        private, shared = b'x' * (30 << 20), mmap.mmap(-1, 30 << 20)
        shared.write(private)
        r, w = os.pipe()
        for _ in range(6):
            if os.fork() == 0:
                shared.find(b'y', 0); os.write(w, b'.'); time.sleep(60); os._exit(0)
        for _ in range(6): os.read(r, 1)
        attempt(lambda: b'x' * (20 << 20))";
    World::new().py(&["-m", "128M"], code).prints("ok");
}

#[test]
fn a_mapped_memfd_counts_once() {
    let code = "
        import mmap
        fd = os.memfd_create('m'); os.ftruncate(fd, 60 << 20)
        libc.mmap.restype = ctypes.c_void_p
        pages = libc.mmap(None, ctypes.c_size_t(60 << 20), 3, mmap.MAP_SHARED, fd, ctypes.c_long(0))
        os.close(fd); ctypes.memset(pages, 1, 60 << 20); time.sleep(0.3); print('alive')";
    for mode in MODES {
        World::new().py(&["-m", "100M", "--memory-mode", mode], code).prints("alive");
    }
}

#[test]
fn sysinfo_shows_the_budget() {
    let code = "print(os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') >> 20)";
    World::new().py(&["-m", "96M"], code).prints("96");
}

/// `grow` takes about 160 MiB in a way that no call announces.
#[track_caller]
fn is_caught(grow: &str) {
    let world = World::new();
    let guest = world.compile(
        "grow",
        &format!(
            "#include <sys/socket.h>
            #include <sys/stat.h>
            #define MIB (1 << 20)
            #define MAP(size, flags) mmap(0, size, PROT_READ | PROT_WRITE, MAP_ANONYMOUS | flags, -1, 0)
            char zeros[MIB];
            {grow}
            int main(int argc, char **argv) {{ puts(\"began\"); fflush(0); grow(); sleep(atoi(argv[1])); }}"
        ),
    );
    for mode in MODES {
        let flags = |limit| ["-r", ".", "--memory-mode", mode, "-m", limit];
        let (ran, report) = world.reported(&flags("48M"), &[&guest, "20"]);
        assert_eq!(ran.exits(137).says("memory").out, "began\n");
        assert_eq!(report["outcome"], "memory");
        assert!(report["peak_memory_bytes"].as_u64().unwrap() > 48 << 20, "{report}");
        world.run(&flags("8G"), &[&guest, "0"]).prints("began");
    }
}

#[test]
fn the_watchdog_catches_touched_pages() {
    is_caught(
        "void grow(void) { memset(MAP(160 * MIB, MAP_PRIVATE | MAP_NORESERVE), 1, 160 * MIB); }",
    );
}

#[test]
fn the_watchdog_catches_many_small_mappings() {
    is_caught(
        "void grow(void) { for (int i = 0; i < 2560; i++) memset(MAP(65536, MAP_PRIVATE), 1, 65536); }",
    );
}

#[test]
fn the_watchdog_catches_stacks() {
    is_caught(
        "void *dig(void *unused) {
            volatile char frame[4 * MIB];
            for (int i = 0; i < sizeof frame; i += 4096) frame[i] = 1;
            sleep(60);
            return 0;
        }
        void grow(void) {
            pthread_t thread;
            pthread_attr_t roomy;
            pthread_attr_init(&roomy);
            pthread_attr_setstacksize(&roomy, 5 * MIB);
            for (int i = 0; i < 40; i++) pthread_create(&thread, &roomy, dig, 0);
        }",
    );
}

#[test]
fn the_watchdog_catches_copies_on_write() {
    is_caught(
        "void grow(void) {
            char *pages = memset(MAP(20 * MIB, MAP_PRIVATE), 1, 20 * MIB);
            for (int i = 0; i < 7; i++)
                if (!fork()) { memset(pages, 2, 20 * MIB); sleep(60); _exit(0); }
        }",
    );
}

#[test]
fn the_watchdog_catches_a_memfd() {
    is_caught(
        "void grow(void) { int fd = memfd_create(\"m\", 0); for (int i = 0; i < 160; i++) write(fd, zeros, MIB); }",
    );
}

#[test]
fn the_watchdog_catches_memfds_hidden_in_a_socket() {
    is_caught(
        "void grow(void) {
            int pair[2];
            socketpair(AF_UNIX, SOCK_STREAM, 0, pair);
            for (int i = 0; i < 20; i++) {
                struct { struct cmsghdr header; int fd; } rights =
                    {{CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}, memfd_create(\"m\", 0)};
                for (int j = 0; j < 8; j++) write(rights.fd, zeros, MIB);
                struct iovec byte = {zeros, 1};
                if (sendmsg(pair[0], &(struct msghdr){0, 0, &byte, 1, &rights, sizeof rights}, 0) != 1) exit(1);
                close(rights.fd);
            }
        }",
    );
}

#[test]
fn the_watchdog_catches_memfds_that_are_only_mapped() {
    is_caught(
        "void grow(void) {
            for (int i = 0; i < 160; i++) {
                int fd = memfd_create(\"m\", 0);
                write(fd, zeros, MIB), mmap(0, MIB, PROT_READ, MAP_SHARED, fd, 0), close(fd);
            }
        }",
    );
}

#[test]
fn the_watchdog_catches_shared_anonymous_memory() {
    is_caught(
        "void grow(void) { memset(MAP(160 * MIB, MAP_SHARED | MAP_NORESERVE), 1, 160 * MIB); }",
    );
}

#[test]
fn a_closed_memfd_is_given_back() {
    let code = "
        for _ in range(12):
            fd = os.memfd_create('m')
            for _ in range(16): os.write(fd, bytes(1 << 20))
            os.close(fd)
        print('alive')";
    for mode in MODES {
        World::new().py(&["-m", "64M", "--memory-mode", mode], code).prints("alive");
    }
}

#[test]
fn the_peak_is_reported_without_a_limit() {
    let (ran, report) = World::new().reported(&[], &python("print(len(b'x' * (50 << 20)) >> 20)"));
    ran.prints("50");
    assert!((50..100).contains(&(report["peak_memory_bytes"].as_u64().unwrap() >> 20)), "{report}");
}

#[test]
fn the_watchdog_catches_processes_whose_first_threads_have_ended() {
    is_caught(
        "pid_t child;
        int linger;
        void *go_on(void *unused) {
            if (child) waitpid(child, 0, 0), exit(0);
            usleep(100000);
            memset(MAP(160 * MIB, MAP_PRIVATE | MAP_NORESERVE), 1, 160 * MIB);
            sleep(linger);
            exit(0);
        }
        __attribute__((constructor)) void note(int argc, char **argv) { linger = atoi(argv[1]); }
        void grow(void) { pthread_t thread; child = fork(); pthread_create(&thread, 0, go_on, 0); pthread_exit(0); }",
    );
}

#[test]
fn the_watchdog_catches_a_file_in_a_threads_own_descriptor_table() {
    is_caught(
        "int filled[2];
        void *fill(void *unused) {
            unshare(CLONE_FILES);
            int fd = shm_open(\"/m\", O_RDWR | O_CREAT, 0600);
            shm_unlink(\"/m\");
            for (int i = 0; i < 160; i++) write(fd, zeros, MIB);
            write(filled[1], zeros, 1);
            pause();
        }
        void grow(void) { pthread_t thread; pipe(filled); pthread_create(&thread, 0, fill, 0); read(filled[0], zeros, 1); }",
    );
}

#[test]
fn the_watchdog_catches_the_files_of_a_program_that_cannot_be_read() {
    let opens =
        ["memfd_create(\"m\", 0)", "shm_open(\"/m\", O_RDWR | O_CREAT, 0600); shm_unlink(\"/m\")"];
    for open in opens {
        let world = World::new();
        let source = format!(
            "char zeros[1 << 20];
            int main(int argc, char **argv) {{
                if (argc == 2) {{ int fd = {open}; dup2(fd, 9); execl(\"closed\", \"closed\", argv[1], \"again\", NULL); }}
                puts(\"began\"); fflush(0);
                for (int i = 0; i < 160; i++) write(9, zeros, sizeof zeros);
                sleep(atoi(argv[1]));
            }}"
        );
        let [guest, closed] = ["open", "closed"].map(|name| world.compile(name, &source));
        world.host(&["chmod", "111", &closed]).ok();
        for mode in MODES {
            let (ran, report) =
                world.reported(&["-r", ".", "-m", "48M", "--memory-mode", mode], &[&guest, "20"]);
            assert_eq!(
                (ran.out.as_str(), &report["outcome"]),
                ("began\n", &"memory".into()),
                "{ran}"
            );
        }
        world.run(&["-r", ".", "-m", "8G"], &[&guest, "0"]).prints("began");
    }
}

#[test]
fn the_watchdog_catches_files_in_a_folder_that_is_too_deep_to_search() {
    is_caught(
        "void grow(void) {
            char link[64], path[4096] = {0};
            sprintf(link, \"/proc/self/fd/%d\", shm_open(\"/m\", O_RDWR | O_CREAT, 0600));
            readlink(link, path, sizeof path - 1);
            *strrchr(path, '/') = 0;
            if (chdir(path)) exit(1);
            for (int i = 0; i < 70; i++) mkdir(\"d\", 0700), chdir(\"d\");
            int fd = creat(\"file\", 0600);
            for (int i = 0; i < 160; i++) write(fd, zeros, MIB);
        }",
    );
}

#[test]
fn a_process_that_hidepid_hides_does_not_grow_unseen() {
    // The mount is made in namespaces of the test's own, as a user who has no capability in them after exec.
    let mounter = python(
        "
        user, group = os.getuid(), os.getgid(); syscall(272, 0x30020000)
        for name, text in ('setgroups', 'deny'), ('uid_map', f'1 {user} 1'), ('gid_map', f'1 {group} 1'):
            with open('/proc/self/' + name, 'w') as file: file.write(text)
        if os.fork(): sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
        syscall(165, b'proc', b'/proc', b'proc', 14, b'hidepid=ptraceable')
        os.execv(sys.argv[1], sys.argv[1:])",
    );
    let source = r#"int main(int argc, char **argv) {
        printf("%d\n", open("file", O_RDWR | O_CREAT, 0600) > 0); fflush(0);
        int size = 160 << 20, flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
        memset(mmap(0, size, PROT_READ | PROT_WRITE, flags, -1, 0), 1, size);
        sleep(atoi(argv[1])); puts("held");
    }"#;
    crate::namespaces::with_namespaces(|world| {
        let guest = world.compile("closed", source);
        world.host(&["chmod", "111", &guest]).ok();
        let run = |flags: &[&str], seconds: &str| {
            world.host(&[&mounter[..], &world.confined(flags, &[&guest, seconds])].concat())
        };
        run(&["-w", "."], "0").prints("1 held");
        let ran = run(&["-w", ".", "-m", "48M"], "20");
        assert!(!ran.says("cannot measure memory").out.contains("held"), "{ran}");
        run(&["-w", ".", "--deny", "other"], "0").says("cannot be read");
    });
}
