//! What `--private` gives, on both routes.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::routes::{Route, on_both_routes, on_the_kernel};
use crate::world::{PYTHON, World, binary, eventually, has_ended, python};

/// A folder beneath the host's `/tmp`, with a file `f`.
fn in_tmp() -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir_in("/tmp").unwrap();
    std::fs::write(folder.path().join("f"), "host").unwrap();
    let path = folder.path().to_str().unwrap().to_owned();
    (folder, path)
}

/// The host's ids of the processes whose command line has `marker` in it.
fn processes_with(marker: &str) -> Vec<String> {
    let has_marker = |pid: &String| {
        let line = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        line.starts_with(b"sleep") && String::from_utf8_lossy(&line).contains(marker)
    };
    let names = std::fs::read_dir("/proc").unwrap().flatten();
    names.filter_map(|entry| entry.file_name().into_string().ok()).filter(has_marker).collect()
}

#[test]
fn the_report_and_check_name_the_route() {
    on_both_routes(|world, route| {
        let name = if route == Route::Kernel { "kernel" } else { "supervisor" };
        assert_eq!(world.reported(&[], &["true"]).1["private"]["route"], name);
        assert!(
            world.reported(&["-p", "build", "--no-private"], &["true"]).1.get("private").is_none()
        );
        let facts: serde_json::Value =
            serde_json::from_str(&world.cli(&["check", "--json"]).ok().out).unwrap();
        assert_eq!(
            (&facts["private"]["route"], &facts["user_namespaces"]),
            (&name.into(), &(route == Route::Kernel).into())
        );
    });
}

#[test]
fn the_folders_are_the_guests_own_and_go_with_it() {
    on_both_routes(|world, _| {
        let (_folder, hosts) = in_tmp();
        let name = format!("{}-made", Path::new(&hosts).file_name().unwrap().display());
        let runtime = format!("{}/run", world.home);
        world.write(&format!("{runtime}/old"), "host");
        world.write(&format!("{}/.npm/old", world.home), "host");
        let places = format!("/tmp /dev/shm {runtime} $TMPDIR ~/.cache ~/.npm");
        let script = format!(
            "set -e; for d in {places}; do python3 -c \"open('$d/{name}', 'w+').write('own ')\"; done
             mkdir -p ~/.cache/a/b /tmp/a/b; cd /tmp/a; cat ../{name} $TMPDIR/{name} ~/.cache/{name} {runtime}/{name}
             test ! -e {hosts}/f -a ! -e {runtime}/old -a ! -e ~/.npm/old"
        );
        world
            .sh(&["--env", &format!("XDG_RUNTIME_DIR={runtime}")], &script)
            .prints("own own own own");
        let left =
            format!("for d in {places}; do test ! -e $d/{name} || echo $d; done; cat {hosts}/f");
        world.host(&["sh", "-c", &left]).prints("host");
        world
            .sh(
                &[],
                &format!("test ! -e /tmp/{name} -a ! -e ~/.cache/{name} -a -w $XDG_RUNTIME_DIR"),
            )
            .ok();
    });
}

#[test]
fn a_home_that_is_not_there_still_gets_caches() {
    on_both_routes(|world, _| {
        let script = "mkdir -p $XDG_CACHE_HOME/x $XDG_RUNTIME_DIR/x $npm_config_cache && echo made";
        world.sh(&["--clean-env", "--env", "HOME=/nonexistent"], script).prints("made");
    });
}

#[test]
fn a_grant_wins_over_a_private_folder() {
    on_both_routes(|world, _| {
        let ((_a, project), (_b, data)) = (in_tmp(), in_tmp());
        let link = format!("{data}/link");
        std::os::unix::fs::symlink(&project, &link).unwrap();
        let script = format!(
            "set -e; mkdir -p {project}/x/y; echo new > {project}/x/y/f; cat {data}/f; echo; echo own > /tmp/own"
        );
        world.sh(&["-w", &project, "-r", &data, "--cwd", &project], &script).prints("host");
        assert_eq!(world.read(&format!("{project}/x/y/f")), "new\n");
        world.sh(&["-r", &link], &format!("cat {link}/f")).prints("host");
        world
            .sh(
                &["-r", &format!("{data}/f"), "--cwd", &project],
                &format!("cat {data}/f; echo; ! cat f"),
            )
            .prints("host");

        let code = format!(
            "
    attempt(lambda: open('{data}/f', 'a')); attempt(lambda: os.chmod('{data}/f', 0o644))
    attempt(lambda: socket.socket(socket.AF_UNIX).connect('{data}/socket'))"
        );
        let _listener = std::os::unix::net::UnixListener::bind(format!("{data}/socket")).unwrap();
        world.contrast(&["-r", &data], &code, "EACCES EACCES EACCES", "ok ok ok");
        world.host(&["mkfifo", &format!("{data}/fifo")]).ok();
        let code = format!("attempt(lambda: os.open('{data}/fifo', os.O_RDWR))");
        world.contrast(&["-r", &data], &code, "EACCES", "ok");

        world.sh(&["-w", "/tmp"], &format!("echo all > {data}/g; echo x > $TMPDIR/x")).ok();
        world
            .sh(&["-r", "/tmp"], &format!("cat {data}/g; echo x > $TMPDIR/x; ! touch {data}/h"))
            .prints("all");
        let cache = format!("{}/.cache", world.home);
        std::fs::create_dir_all(&cache).unwrap();
        world.sh(&["-w", &cache], "echo kept > ${XDG_CACHE_HOME:-~/.cache}/f").ok();
        assert_eq!(world.read(&format!("{cache}/f")), "kept\n");
    });
}

#[test]
fn no_write_that_is_meant_for_the_host_lands_in_a_private_folder() {
    on_both_routes(|world, _| {
        let (_folder, top) = in_tmp();
        let name = Path::new(&top).file_name().unwrap().display();
        world.host(&["sh", "-c", &format!("mkdir -p {name}/empty; ln -s f {name}/link")]).ok();
        world.sh(&["-r", ".", "-w", &top], &format!("cp -r {name} /tmp/")).ok();
        world.host(&["sh", "-c", &format!("test -d {top}/empty -a -L {top}/link")]).ok();

        let real = world.write("../outside/real", "old");
        world
            .host(&["sh", "-c", &format!("ln -s {real} {top}/second; ln -s {top}/second first")])
            .ok();
        world.sh(&["-r", "/", "-w", "first"], "printf new > first").ok();
        assert_eq!(world.read(&real), "new");

        for flags in [&["--cwd", &top][..], &["-r", "/", "--cwd", &top]] {
            world.sh(flags, "echo x > output || echo refused").prints("refused");
        }
    });
}

#[test]
fn a_denial_beneath_tmp_holds_when_the_folders_above_it_move() {
    on_both_routes(|world, _| {
        let (_folder, top) = in_tmp();
        let secret = world.write(&format!("{top}/project/secret"), "key");
        let script =
            format!("mv {top} /tmp/moved; cat /tmp/moved/project/secret {secret}; echo ran");
        for flag in ["--deny", "--hide"] {
            world.sh(&["-w", &format!("{top}/project"), flag, &secret], &script).prints("ran");
        }
        assert_eq!(world.read(&secret), "key");
    });
}

#[test]
fn nothing_outside_the_grants_can_be_read_or_changed() {
    on_both_routes(|world, route| {
        let file = world.write("../outside/f", "secret");
        let code = format!("
    attempt(lambda: open('{file}')); attempt(lambda: os.listdir('../outside')); attempt(lambda: os.listdir(os.environ['HOME']))
    attempt(lambda: open('{file}', 'a')); attempt(lambda: open('../outside/new', 'w'))
    attempt(lambda: os.chmod('{file}', 0o600)); attempt(lambda: os.utime('{file}', (1, 1)))
    open('own', 'w'); attempt(lambda: os.chmod('own', 0o600))");
        let refused = format!("{} ", route.write_error()).repeat(4);
        world.contrast(
            &["-w", "."],
            &code,
            &format!("EACCES EACCES EACCES {refused} ok"),
            &"ok ".repeat(8),
        );
    });
}

#[test]
fn an_inherited_file_keeps_its_metadata() {
    on_both_routes(|world, _| {
        let file = world.write("../outside/f", "text");
        let change = python(
            "attempt(lambda: os.fchmod(FD, 0o777)); attempt(lambda: os.chmod('/proc/self/fd/FD', 0o777))",
        );
        let with = |number: &str, flags: &[&str]| {
            let command =
                world.confined(flags, &change.clone().map(|word| word.replace("FD", number)));
            let shell =
                ["sh", "-c", &format!("exec \"$@\" {number}<{file}"), "sh"].map(String::from);
            world.host(&[&shell[..], &command].concat()).prints("EACCES EACCES");
        };
        with("0", &[]);
        with("7", &["--keep-fd", "7"]);
        with("7", &["--no-close-fds"]);
        assert_ne!(std::fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o777);
        world
            .host(&["sh", "-c", &format!("{PYTHON} -c 'import os; os.fchmod(0, 0o777)' < {file}")])
            .ok();
    });
}

#[test]
fn the_callers_terminal_has_a_name_and_keeps_its_mode_and_new_ones_work() {
    on_both_routes(|world, route| {
        let guest = python("
    attempt(lambda: os.fchmod(0, 0o666)); print(os.path.samestat(os.stat(os.ttyname(0)), os.fstat(0)) if os.path.exists('/dev/console') else True)
    master, slave = os.openpty(); os.write(os.open(os.ttyname(slave), os.O_WRONLY), b'hi'); print(os.read(master, 9).decode())");
        let on_a_terminal =
            python("import subprocess; subprocess.run(sys.argv[1:], stdin=os.openpty()[1])");
        let run = |command: &[String]| world.host(&[&on_a_terminal[..], command].concat());
        run(&world.confined(&[], &guest)).prints(&format!("{} True hi", route.write_error()));
        run(&guest).prints("ok True hi");
    });
}

#[test]
fn an_interactive_shell_ends_with_its_own_status() {
    on_both_routes(|world, _| {
        let session = python("
    import pty
    child, master = pty.fork()
    if not child: os.execv(sys.argv[1], sys.argv[1:])
    os.write(master, b'/bin/true\\nexit 7\\n'); print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))");
        world.host(&[&session[..], &world.confined(&[], &["/bin/sh", "-i"])].concat()).prints("7");
    });
}

#[test]
fn a_joining_command_never_shows_the_supervisors_command_line() {
    on_both_routes(|world, _| {
        let watcher = "
    print(flush=True); seen, end = set(), time.time() + 60
    while not os.path.exists('done') and time.time() < end:
        last = max(int(name) for name in os.listdir('/proc') if name.isdigit())
        for pid in range(last, last + 3):
            try: seen.add(open(f'/proc/{pid}/cmdline').read().split('\\0')[0])
            except OSError: pass
        if 'sh' in seen: open('seen', 'w')
    print(any(name.endswith('supervise') for name in seen))";
        let mut run = world.start(&world.confined(&["--name", "box", "-w", "."], &python(watcher)));
        run.line();
        (0..40).for_each(|_| _ = world.cli(&["exec", "box", "--", "true"]).ok());
        world.cli(&["exec", "box", "--", "sh", "-c", "until [ -e seen ]; do :; done"]).ok();
        world.write("done", "");
        assert_eq!(run.line(), "False");
    });
}

#[test]
fn proc_shows_the_sandbox_and_nothing_of_the_host() {
    on_both_routes(|world, _| {
        let _server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let code = "
    def text(path):
        try: return open(path).read()
        except OSError: return ''
    print([pid for pid in os.listdir('/proc') if pid.isdigit() and text(f'/proc/{pid}/cmdline')] == [str(os.getpid())])
    print(any(text('/proc/' + name) for name in ['cmdline', 'kallsyms', '1/cmdline', 'slabinfo']), '0100007F' in text('/proc/net/tcp'))
    print(text('/proc/meminfo').split()[1] == '262144', 'lo' in dict(map(reversed, socket.if_nameindex())))
    for path in 'sys/kernel/hostname', 'sys/kernel/pid_max', 'sys/vm/swappiness':
        try: os.open('/proc/' + path, os.O_WRONLY); print(path)
        except OSError: pass";
        world.py(&["-m", "256M"], code).prints("True False False True True");
        assert!(world.host(&python(code)).ok().out.starts_with("False\nTrue True\n"));
    });
}

#[test]
fn the_priority_of_the_callers_session_is_out_of_reach() {
    let setting = std::fs::read_to_string("/proc/sys/kernel/sched_autogroup_enabled");
    let is_heeded = setting.is_ok_and(|setting| setting.starts_with('1'));
    on_both_routes(|world, _| {
        let opens = python("attempt(lambda: os.open('/proc/self/autogroup', os.O_WRONLY))");
        let is_open = |ran: crate::world::Ran| ran.ok().out == "ok\n";
        assert!(!is_heeded || is_open(world.host(&opens)));
        assert!(!(is_heeded && is_open(world.run(&[], &opens))));
    });
}

#[test]
fn a_refused_write_is_explained() {
    on_both_routes(|world, _| {
        let file = world.write("../outside/f", "");
        let ran = world.sh(&["--explain"], "echo x >> ../outside/f; mkdir ../home/new; echo ran");
        ran.prints("ran").says(&format!("-w {file}")).says(&format!("-w {}", world.home));
    });
}

#[test]
fn the_kernels_route_traces_nothing_and_has_ipc() {
    on_the_kernel(|world| {
        let script = "mkdir d; chmod 700 d; find /usr/include/linux /tmp > d/list; rm -r d; grep -h TracerPid /proc/$$/status /proc/self/status
                      ipcmk -M 4096 > /dev/null; wc -l < /proc/sysvipc/shm; test $$ -lt 10";
        for flags in [
            &["-w", "."][..],
            &["-p", "build"],
            &["-p", "build", "--net-allow-host", "example.test"],
        ] {
            world.sh(flags, script).prints("TracerPid: 0 TracerPid: 0 2");
        }
    });
}

#[test]
fn tasks_are_bounded() {
    const SPAWN: &str = "
    static void *idle(void *none) { pause(); return none; }
    int main(int argc, char **argv) {
        int tasks = 1; pthread_t thread; pthread_attr_t small;
        pthread_attr_init(&small); pthread_attr_setstacksize(&small, 1 << 16);
        for (pid_t pid; tasks < 1200; tasks++)
            if (argc > 1 ? pthread_create(&thread, &small, idle, 0) : (pid = fork()) < 0 || (!pid && pause())) break;
        printf(\"%d\\n\", tasks);
    }";
    on_both_routes(|world, _| {
        let spawn = world.compile("spawn", SPAWN);
        let count = |flags: &[&str], command: &[&str]| -> usize {
            world.run(&[&["-r", "."], flags].concat(), command).ok().out.trim().parse().unwrap()
        };
        assert_eq!(count(&["--max-threads", "20"], &[&spawn]), 20);
        assert_eq!(count(&["--max-threads", "20"], &[&spawn, "threads"]), 20);
        // The launch has used up an id, which matters where the limit is one on ids.
        assert!((1099..=1100).contains(&count(&["--max-threads", "1100"], &[&spawn, "threads"])));
        assert_eq!(count(&["-P", "64"], &[&spawn]), 64);
        assert_eq!(count(&["-P", "2"], &[&spawn, "threads"]), 1200);
    });
}

#[test]
fn nothing_outlives_the_run_or_a_killed_supervisor() {
    on_both_routes(|world, route| {
        for (is_killed, marker) in [(false, 71), (true, 72)] {
            let marker = format!("{marker}.{}{}", std::process::id(), route as u8);
            let mut run = world.start(&world.confined(
                &["-p", "build"],
                &["sh", "-c", &format!("setsid sleep {marker} & read x")],
            ));
            assert!(eventually(|| processes_with(&marker).len() == 1));
            let sleeper = processes_with(&marker).remove(0);
            if is_killed {
                run.child.kill().unwrap()
            } else {
                run.say("")
            }
            assert!(eventually(|| has_ended(&sleeper)));
        }
    });
}

#[test]
fn a_named_sandbox_can_be_joined_paused_updated_and_reached() {
    on_both_routes(|world, _| {
        let server = "
    open('/tmp/f', 'w').write('shared'); listener = socket.create_server(('127.0.0.1', 80)); print(flush=True)
    while True: listener.accept()[0].sendall(b'hello')";
        let mut run =
            world.start(&world.confined(&["-p", "build", "--name", "box"], &python(server)));
        run.line();
        world.cli(&["exec", "box", "--", "cat", "/tmp/f"]).prints("shared");
        world
            .cli(&[
                "exec",
                "box",
                "--",
                "sh",
                "-c",
                "until cat /proc/[0-9]*/comm | grep python; do [ $((i+=1)) -lt 999 ] || exit; done",
            ])
            .prints("python3");
        let status = || -> serde_json::Value {
            serde_json::from_str(&world.cli(&["inspect", "box", "--json"]).ok().out).unwrap()
        };
        let port = &status()["ports"][0]["host_port"];
        world
            .host(&python(&format!(
                "print(socket.create_connection(('127.0.0.1', {port})).recv(9).decode())"
            )))
            .prints("hello");
        world.cli(&["pause", "box"]).ok();
        assert_eq!(status()["paused"], true);
        world.cli(&["resume", "box"]).ok();
        let fork = python("attempt(lambda: os.fork() or os._exit(0))");
        let fork = [&["exec", "box", "--"][..], &fork.each_ref().map(String::as_str)].concat();
        world.cli(&fork).prints("ok");
        world.cli(&["update", "box", "-P", "2"]).ok();
        world.cli(&fork).prints("EAGAIN");
    });
}

#[test]
fn a_checkpoint_is_restored_with_fresh_folders() {
    on_both_routes(|world, _| {
        let (_folder, project) = in_tmp();
        let code = "print(flush=True); input(); open('/tmp/new', 'w'); print(open('f').read(), flush=True); input()";
        let mut run = world.start(
            &world.confined(&["--name", "box", "-w", &project, "--cwd", &project], &python(code)),
        );
        run.line();
        let saved = format!("{}/saved", world.outside);
        world.cli(&["checkpoint", "box", &saved]).ok();
        run.say("");
        assert_eq!(run.line(), "host");
        world.cli(&["checkpoint", "box", &saved]).refused("it uses a private folder");
        let mut restored = world.start(&world.cli_command(&["restore", &saved]));
        restored.say("");
        assert_eq!(restored.line(), "host");
    });
}

#[test]
fn a_debugger_reaches_the_sandboxs_processes_and_no_others() {
    on_the_kernel(|world| {
        let code = "
    child = os.fork() or time.sleep(20) or os._exit(0)
    attempt(lambda: syscall(101, 0x4206, child, 0, 0)); attempt(lambda: open(f'/proc/{child}/mem', 'r+b')); os.kill(child, 9)
    attempt(lambda: syscall(101, 0x4206, 1, 0, 0)); attempt(lambda: open('/proc/1/mem', 'rb'))";
        world.py(&["-p", "build", "-w", "/proc"], code).prints("ok ok EPERM EACCES");
        assert!(world.py(&["-p", "build"], code).ok().out.starts_with("ok"));
        assert!(world.py(&["-p", "build", "--no-private"], code).ok().out.starts_with("EPERM"));
    });
}

#[test]
fn what_mounts_cannot_express_takes_the_supervisors_route() {
    on_the_kernel(|world| {
        for (flag, cause) in [
            ("--no-isolate-ipc", "IPC"),
            ("--no-isolate-signals", "signals"),
            ("--no-close-fds", "descriptors"),
        ] {
            let (ran, report) =
                world.reported(&[flag], &["sh", "-c", "echo x > /tmp/f; cat $TMPDIR/f"]);
            ran.prints("x");
            assert!(report["private"]["reason"].as_str().unwrap().contains(cause), "{report}");
        }
    });
}

#[test]
fn without_the_flag_process_ids_are_the_hosts() {
    let world = World::outside_tmp();
    let own = std::fs::read_link("/proc/self/ns/pid").unwrap();
    let command = [
        binary().to_str().unwrap(),
        "run",
        "-p",
        "build",
        "--no-private",
        "--",
        "readlink",
        "/proc/self/ns/pid",
    ]
    .map(String::from);
    world.host(&command).prints(own.to_str().unwrap());
}
