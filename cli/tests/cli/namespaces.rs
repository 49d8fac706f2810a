//! The optional namespace layer.

use crate::lab::Lab;
use crate::workdir::only_the_refusal;
use crate::world::{PYTHON, World, binary, eventually, python};

const ALL: [&str; 2] = ["--unshare", "all"];

/// Unless this host refuses the namespaces. Then the refusal is checked.
fn can_unshare(world: &World) -> bool {
    let ran = world.sh(&ALL, "echo ran");
    if ran.out != "ran\n" {
        assert!(
            ran.err.contains("user.max_user_namespaces") || ran.err.contains("a fresh /proc"),
            "{ran}"
        );
        only_the_refusal(&ran.err);
    }
    ran.out == "ran\n"
}

pub(crate) fn with_namespaces(test: impl FnOnce(&World)) {
    Some(&World::new()).filter(|world| can_unshare(world)).map(test);
}

/// The flags for a root with a file `marker`, into which the host's programs are bound.
pub(crate) fn chroot<'a>(world: &World, more: &[&'a str]) -> Vec<&'a str> {
    world.write("root/marker", "inside");
    let system = ["/usr", "/bin", "/lib", "/lib64"]
        .into_iter()
        .filter(|path| std::fs::exists(path).unwrap());
    system
        .flat_map(|path| ["-r", path])
        .chain(["--chroot", "root"])
        .chain(more.iter().copied())
        .collect()
}

#[test]
fn each_namespace_is_new_only_if_named() {
    with_namespaces(|world| {
        let script = "cd /proc/self/ns; readlink user pid mnt net uts ipc";
        let outside = world.host(&["sh", "-c", script]).ok().out.clone();
        for (list, new) in [
            ("user", "user"),
            ("pid", "user pid mnt"),
            ("mount,uts", "user mnt uts"),
            ("net,ipc", "user net ipc"),
        ] {
            let inside = world.sh(&["--unshare", list], script).ok().out.clone();
            let changed = inside.lines().filter(|line| !outside.contains(line));
            assert_eq!(
                Vec::from_iter(changed.map(|line| line.split(':').next().unwrap())).join(" "),
                new
            );
        }
        world
            .sh(&["--hostname", "inside"], "uname -n; pwd")
            .prints(&format!("inside {}", world.work));
    });
}

#[test]
fn bad_values_are_refused() {
    let world = World::new();
    world.sh(&["--unshare", "pid,time"], "echo ran").refused("`time`");
    world.sh(&["--hostname", "a b"], "echo ran").refused("host name");
    world.sh(&["--chroot-layer"], "echo ran").refused("needs a chroot");
    with_namespaces(|world| {
        world.sh(&["--chroot", "missing"], "echo ran").refused("missing");
        world.sh(&["--chroot", "/"], "echo ran").refused("the root already");
        world.sh(&chroot(world, &["-r", "/"]), "echo ran").refused("cover the new root");
    });
}

#[test]
fn init_reaps_orphans_and_proc_goes_by_the_inner_ids() {
    with_namespaces(|world| {
        let code = "
    me = os.getpid()
    print(me < 10, open('/proc/self/stat').read().split()[0] == str(me), [p for p in os.listdir('/proc') if p.isdigit()] == [str(me)])
    attempt(lambda: open('/proc/1/cmdline'))
    attempt(lambda: os.sched_setaffinity(me, os.sched_getaffinity(0)))
    attempt(lambda: os.setpriority(os.PRIO_PROCESS, 1, 5))
    r, w = os.pipe()
    if os.fork() == 0:
        os.write(w, b'%9d' % (os.fork() or os._exit(0))); os._exit(0)
    os.wait(); orphan = int(os.read(r, 9))
    for _ in range(1000):
        if os.path.exists(f'/proc/{orphan}'): time.sleep(0.01)
    print(os.path.exists(f'/proc/{orphan}'))
    os.write(w, b'x'); print(open(f'/dev/fd/{r}').read(1)); sys.exit(7)";
        let ran = world.py(&["--unshare", "pid"], code);
        ran.exits(7);
        assert_eq!(
            Vec::from_iter(ran.out.split_whitespace()).join(" "),
            "True True True ENOENT ok EPERM False x"
        );
    });
}

#[test]
fn init_and_guest_go_with_a_killed_supervisor() {
    with_namespaces(|world| {
        let mut run = world.start(&world.confined(&ALL, &["sh", "-c", "echo ran; exec cat"]));
        assert_eq!(run.line(), "ran");
        let tasks = std::fs::read_dir(format!("/proc/{}/task", run.child.id())).unwrap().flatten();
        let children: String =
            tasks.flat_map(|task| std::fs::read_to_string(task.path().join("children"))).collect();
        let children: Vec<u32> = children.split_whitespace().flat_map(str::parse).collect();
        assert_eq!(children.len(), 2);
        run.child.kill().unwrap();
        run.child.wait().unwrap();
        // Init stays in its last step until the host has reaped the guest.
        let has_ended = |pid: &u32| {
            std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default().is_empty()
        };
        assert!(eventually(|| children.iter().all(has_ended)));
    });
}

#[test]
fn root_inside_has_no_more_rights() {
    with_namespaces(|world| {
        let secret = world.write("../outside/secret", "s");
        let code = format!(
            "
    open('own', 'w'); print(os.getuid(), os.getgid(), os.stat('own').st_uid)
    print([line.split()[1] for line in open('/proc/self/status') if line.startswith('CapEff')][0].strip('0') or 'none')
    attempt(lambda: os.chown('own', 0, 0))
    attempt(lambda: open('{secret}'))
    attempt(lambda: socket.sethostname('other'))"
        );
        world
            .py(&["--privileged", "--unshare", "all", "-w", "."], &code)
            .prints("0 0 0 none ok EACCES EPERM");
        world.host(&["cat", &secret]).prints("s");
    });
}

#[test]
fn a_network_of_its_own_keeps_to_the_grants() {
    with_namespaces(|_| {
        let lab = Lab::new();
        let code = "for port in PORT, OTHER: attempt(lambda: socket.create_connection(('127.0.0.1', port)))";
        lab.contrast("--unshare net --net-connect PORT", code, "ok EACCES", "ok ok");
        lab.contrast("--unshare net", code, "EACCES EACCES", "ok ok");
        let own = "s = socket.create_server(('127.0.0.1', 80)); attempt(lambda: socket.create_connection(('127.0.0.1', 80))); print(*dict(socket.if_nameindex()).values())";
        assert!(lab.py("--unshare net --port-remap", own).ok().out.starts_with("ok\nlo"));
    });
}

#[test]
fn system_v_ipc_works_in_a_namespace_of_its_own() {
    with_namespaces(|world| {
        let code = "attempt(lambda: syscall(29, 0, 4096, 0o600))";
        world.py(&["--unshare", "ipc"], code).prints("ok");
        world.py(&["--unshare", "ipc", "-m", "1G"], code).prints("EPERM");
    });
}

#[test]
fn a_root_shows_itself_and_the_grants_and_is_left_unchanged() {
    with_namespaces(|world| {
        let (seen, hidden) = (world.write("seen/file", "s"), world.write("hidden", "h"));
        world.write("root/out/kept", "");
        world.write("root/secret", "");
        let code = format!(
            "
    print(open('marker').read(), open('{seen}').read(), len(open('/dev/urandom', 'rb').read(3)), len(os.openpty()))
    for path in '{hidden}', '/../etc/passwd', '/secret': attempt(lambda: open(path))
    for path in '/marker', '/new', '{seen}', '/out/new', os.environ['TMPDIR'] + '/new': attempt(lambda: open(path, 'w'))"
        );
        let flags = chroot(world, &["-r", "seen", "-w", "root/out", "--deny", "root/secret"]);
        world
            .py(&flags, &code)
            .prints("inside s 3 2 ENOENT ENOENT EACCES EACCES EACCES EROFS ok ok");
        let flags = [&flags[..], &["--chroot-layer"]].concat();
        world.py(&flags, &code).prints("inside s 3 2 ENOENT ENOENT EACCES ok ok EROFS ok ok");
        world
            .host(&["sh", "-c", "cd root; cat marker; echo; ls . out"])
            .prints("inside .: marker out secret out: kept new");
        world.sh(&chroot(world, &["-w", "root"]), "printf changed > /marker").ok();
        assert_eq!(world.read("root/marker"), "changed");
    });
}

#[test]
fn a_link_in_the_root_leads_no_mount_point_out_of_it() {
    with_namespaces(|world| {
        let flags = chroot(world, &[]);
        std::os::unix::fs::symlink(&world.outside, world.path("root/dev")).unwrap();
        world.sh(&flags, "echo ran").refused("/dev");
        assert_eq!(std::fs::read_dir(&world.outside).unwrap().count(), 0);
    });
}

#[test]
fn a_throw_away_layer_opens_no_read_only_socket_and_counts_as_memory() {
    with_namespaces(|world| {
        world.write("seen/file", "");
        let socket = world.path("seen/socket");
        let _server = std::os::unix::net::UnixListener::bind(&socket).unwrap();
        let code = format!(
            "attempt(lambda: socket.socket(socket.AF_UNIX).connect('{}'))",
            socket.display()
        );
        world.contrast(&chroot(world, &["--chroot-layer", "-r", "seen"]), &code, "EACCES", "ok");
        let ran = world.sh(
            &chroot(world, &["--chroot-layer", "-m", "32M"]),
            "echo ran; head -c 64M /dev/zero > /big",
        );
        assert!(ran.out == "ran\n" && ran.code != Some(0), "{ran}");
    });
}

#[test]
fn a_writable_root_leaves_dev_and_proc_read_only() {
    with_namespaces(|world| {
        let code = "
    attempt(lambda: open('/dev/new', 'w'))
    print(all(os.statvfs(path).f_flag & os.ST_RDONLY for path in ['/dev/null', '/proc']))
    print(open('/dev/null', 'w').write('x'), len(os.openpty()), open('/proc/self/comm').read()[:6])
    attempt(lambda: os.open('/dev/shm/own', os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW))";
        for proc in [["-r", "/proc"], ["--unshare", "pid"]] {
            let flags = chroot(world, &["--chroot-layer", proc[0], proc[1]]);
            world.py(&flags, code).prints("EROFS True 1 2 python ok");
        }
    });
}

#[test]
fn the_private_tmp_opens_no_read_only_socket_beneath_it() {
    with_namespaces(|world| {
        let folder = tempfile::tempdir_in("/tmp").unwrap();
        let seen = folder.path().to_str().unwrap();
        let _server = std::os::unix::net::UnixListener::bind(format!("{seen}/socket")).unwrap();
        let code =
            format!("attempt(lambda: socket.socket(socket.AF_UNIX).connect('{seen}/socket'))");
        world.py(&chroot(world, &["-r", seen]), &code).prints("EACCES");
        world.py(&chroot(world, &["-w", seen]), &code).prints("ok");
    });
}

#[test]
fn a_relative_denial_holds_where_the_program_starts_in_its_root() {
    with_namespaces(|world| {
        world.write("root/secret", "");
        world.write("root/inner/secret", "");
        let code = "attempt(lambda: open('secret'))";
        for start in [&[][..], &["--cwd", "/inner"]] {
            world
                .py(&chroot(world, &[start, &["--deny", "secret"]].concat()), code)
                .prints("EACCES");
            world.py(&chroot(world, start), code).prints("ok");
        }
    });
}

#[test]
fn a_denial_holds_where_a_grant_shows_the_root_again() {
    with_namespaces(|world| {
        let flags = chroot(world, &["-r", ".", "--deny", "/secret"]);
        let (secret, other) = (world.write("root/secret", ""), world.write("root/other", ""));
        let code =
            format!("for path in '/secret', '{secret}', '{other}': attempt(lambda: open(path))");
        world.py(&flags, &code).prints("EACCES EACCES ok");
    });
}

#[test]
fn a_kept_folder_is_refused_under_another_root() {
    with_namespaces(|world| {
        let run = world.confined(&chroot(world, &["--keep-fd", "7"]), &["echo", "ran"]);
        let shell = ["sh", "-c", "exec \"$@\" 7< .", "sh"].map(String::from);
        world.host(&[&shell[..], &run].concat()).refused("descriptor 7 is a folder");
    });
}

#[test]
fn a_writable_root_does_not_cover_an_inherited_file() {
    with_namespaces(|world| {
        let file = world.write("seen/file", "");
        let code = "attempt(lambda: os.fchmod(0, 0o600)); attempt(lambda: os.fchmod(os.open(os.environ['TMPDIR'] + '/own', os.O_CREAT), 0o600))";
        let given = |argv: &[String]| {
            let input = std::fs::File::open(&file).unwrap();
            String::from_utf8(world.command(argv).stdin(input).output().unwrap().stdout).unwrap()
        };
        for more in [&["--chroot-layer"][..], &["--chroot-layer", "-r", "seen"]] {
            assert_eq!(given(&world.confined(&chroot(world, more), &python(code))), "EACCES\nok\n");
        }
        assert_eq!(given(&python(code)), "ok\nok\n");
    });
}

#[test]
fn a_further_command_joins_the_namespaces() {
    with_namespaces(|world| {
        let flags = chroot(world, &["--name", "box", "--unshare", "all", "--hostname", "inside"]);
        let mut run = world.start(&world.confined(&flags, &["sh", "-c", "echo $$; exec cat"]));
        let script = format!("uname -n; cat marker /proc/{0}/comm; kill {0}", run.line());
        let ran = world.cli(&["exec", "box", "--", "sh", "-c", &script]);
        assert_eq!(
            (&*ran.out, run.child.wait().unwrap().code()),
            ("inside\ninsidecat\n", Some(143))
        );
    });
}

#[test]
fn every_handler_works_with_a_branch_and_all_namespaces() {
    with_namespaces(|_| {
        let lab = Lab::new().zone("echo.test 60 127.0.0.1");
        let world = &lab.world;
        world.write("project/.env", "secret");
        let answers = "import json, sys\nprint(json.dumps({'syscalls': ['getpgid']}), flush=True)\n\
            for line in sys.stdin: print(json.dumps({'id': json.loads(line)['id'], 'return': 77}), flush=True)";
        let external = world.write("external", format!("#!{PYTHON}\n{answers}"));
        world.host(&["chmod", "+x", &external]).ok();
        world
            .host(&[binary().to_str().unwrap(), "branch", "create", "work", "--base", "project"])
            .ok();
        let flags = format!(
            "--unshare all --hostname inside --privileged --branch work --deny **/.env -m 200M -P 2 -t 60 \
             --net-allow-host echo.test:PORT --net-allow-private --port-remap --time-start 2001-02-03 \
             --random-seed 1 --rule getsid:errno=EIO --trace trace --trace-syscalls chdir --external {external}"
        );
        let code = "print(os.getpid() < 10, os.getuid(), socket.gethostname(), time.gmtime().tm_year, os.getpgid(0))
    attempt(lambda: os.getsid(0)); attempt(lambda: open('.env')); os.chdir('.')
    print(open('/proc/meminfo').read().split()[1])
    s = socket.create_connection(('echo.test', PORT)); s.send(b'hi'); print(len(s.recv(99)) > 0)
    own = socket.create_server(('127.0.0.1', 80)); attempt(lambda: socket.create_connection(('127.0.0.1', 80)))
    os.fork() or signal.pause(); attempt(lambda: os.fork() or os._exit(0))
    print(os.urandom(8).hex(), file=open('random', 'a'))";
        for _ in 0..2 {
            lab.py(&flags, code).prints("True 0 inside 2001 77 EIO EACCES 204800 True ok EAGAIN");
        }
        assert!(world.read("trace").contains("chdir") && !world.path("project/random").exists());
        world
            .run(&["--branch", "work"], &python("a, b = open('random'); print(a == b)"))
            .prints("True");
    });
}

#[test]
fn a_copy_on_write_folder_keeps_noexec() {
    with_namespaces(|world| {
        for (options, wanted) in [("exec", "0"), ("noexec", "126")] {
            let script = format!(
                "mount -t tmpfs -o {options} none . && cd $PWD && cp /bin/true . && \
                 $0 run --workdir . -e './true; echo $?'"
            );
            world
                .host(&["unshare", "-Urm", "sh", "-c", &script, binary().to_str().unwrap()])
                .prints(wanted);
        }
    });
}

#[test]
fn a_layer_has_no_more_room_for_attributes_than_for_files() {
    with_namespaces(|world| {
        let code = "
        def fill():
            for n in range(1000): open(f'/{n}', 'w').close(); os.setxattr(f'/{n}', 'user.a', bytes(60_000))
        attempt(fill)";
        for (limit, wanted) in [("32M", "ENOSPC"), ("256M", "ok")] {
            world.py(&chroot(world, &["--chroot-layer", "-m", limit]), code).prints(wanted);
        }
    });
}
