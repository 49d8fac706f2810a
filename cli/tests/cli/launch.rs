//! What the guest starts with: files, ports, credentials, descriptors and environment.

use std::net::TcpListener;

use crate::world::{World, python};

#[test]
fn files_are_reached_only_as_granted() {
    let world = World::new();
    world.write("file", "text");
    let code = "
        attempt(lambda: open('file').read())
        attempt(lambda: os.listdir('.'))
        attempt(lambda: open('file', 'a'))
        attempt(lambda: os.truncate('file', 1))
        attempt(lambda: (os.mkdir('new'), os.rmdir('new')))
        attempt(lambda: open('../outside/file', 'w'))";
    let all = "ok ok ok ok ok ok";
    world.contrast(&[], code, "EACCES EACCES EACCES EACCES EACCES EACCES", all);
    world.contrast(&["-r", "."], code, "ok ok EACCES EACCES EACCES EACCES", all);
    world.contrast(&["-w", "file"], code, "ok EACCES ok ok EACCES EACCES", all);
    world.contrast(&["-w", "."], code, "ok ok ok ok ok EACCES", all);
}

#[test]
fn a_link_does_not_extend_a_grant() {
    let world = World::new();
    std::os::unix::fs::symlink(world.write("../outside/secret", "x"), world.path("link")).unwrap();
    world.contrast(&["-w", "."], "attempt(lambda: open('link'))", "EACCES", "ok");
}

#[test]
fn files_move_between_folders_of_a_grant() {
    let script = "mkdir a b && echo hi > a/f && ln a/f b/g && cat b/g";
    World::new().sh(&["-w", "."], script).prints("hi");
}

#[test]
fn the_base_policy_has_programs_and_devices_but_no_home() {
    let world = World::new();
    let code = "
        attempt(lambda: open('/etc/passwd').read())
        attempt(lambda: open('/dev/null', 'w').write('x'))
        attempt(lambda: open('/dev/urandom', 'rb').read(1))
        attempt(lambda: open(os.environ['TMPDIR'] + '/file', 'w'))
        attempt(lambda: os.listdir(os.environ['HOME']))";
    world.contrast(&[], code, "ok ok ok ok EACCES", "ok ok ok ok ok");
    world.sh(&["--no-base"], "echo hi").exits(126);
    world.sh(&["--no-base", "-r", "/"], "echo hi").prints("hi");
}

#[test]
fn a_compiler_works_under_limits() {
    let world = World::new();
    world.write("hi.c", "int puts(const char *); int main(void) { puts(\"hi\"); }");
    world.sh(&["-w", ".", "-m", "512M", "-P", "20", "-t", "60"], "cc hi.c && ./a.out").prints("hi");
}

#[test]
fn tcp_connects_only_to_granted_ports() {
    let servers = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [a, b] = servers.each_ref().map(|server| server.local_addr().unwrap().port());
    let code = format!(
        "for port in {a}, {b}: attempt(lambda: socket.socket().connect(('127.0.0.1', port)))"
    );
    let world = World::new();
    world.contrast(&[], &code, "EACCES EACCES", "ok ok");
    world.py(&["--net-connect", &a.to_string()], &code).prints("ok EACCES");
    world.py(&["--net-connect", &format!("{a},{b}")], &code).prints("ok ok");
    world.py(&["--net-connect", &format!("{}-{}", a.min(b), a.max(b))], &code).prints("ok ok");
    world.py(&["--net-bind", &a.to_string()], &code).prints("EACCES EACCES");
}

#[test]
fn tcp_binds_only_granted_ports() {
    // The port is held on one loopback address, so that nothing is given it on the other.
    let held = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = held.local_addr().unwrap().port().to_string();
    let code = format!("attempt(lambda: socket.create_server(('127.0.0.2', {port})))");
    let world = World::new();
    world.contrast(&["--net-connect", &port], &code, "EACCES", "ok");
    world.py(&["--net-bind", &port], &code).prints("ok");
}

#[test]
fn abstract_sockets_of_the_host_are_out_of_reach() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixListener};
    let world = World::new();
    let address = SocketAddr::from_abstract_name(&world.work).unwrap();
    let _server = UnixListener::bind_addr(&address).unwrap();
    let code =
        format!("attempt(lambda: socket.socket(socket.AF_UNIX).connect('\\0{}'))", world.work);
    world.contrast(&[], &code, "EPERM", "ok");
    world.py(&["--no-isolate-ipc"], &code).prints("ok");
}

#[test]
fn no_capability_is_left_or_can_be_regained() {
    let code = "
        sets = (ctypes.c_uint32 * 6)()
        syscall(125, (ctypes.c_uint32 * 2)(0x20080522, 0), sets)
        prctl = lambda option, value=0: syscall(157, option, value, 0, 0, 0)
        GET_NO_NEW_PRIVS, GET_SECUREBITS, CAPBSET_READ, NOROOT_AND_ITS_LOCK = 39, 27, 23, 3
        print(any(sets), prctl(GET_NO_NEW_PRIVS))
        print(prctl(GET_SECUREBITS) & NOROOT_AND_ITS_LOCK, any(prctl(CAPBSET_READ, c) for c in range(38)))";
    let world = World::new();
    let outside = world.host(&python(code));
    // A caller without capabilities can change neither its securebits nor its bounding set.
    let (sets, bits) = outside.ok().out.split_once('\n').unwrap();
    let bits = if sets.starts_with("True") { "3 False" } else { bits };
    world.py(&[], code).prints(&format!("False 1 {bits}"));
}

#[test]
fn inherited_descriptors_are_closed_unless_kept() {
    let world = World::new();
    let list = python("print(*[fd for fd in range(256) if libc.fcntl(fd, 1) >= 0])");
    let with_two_more = |command: &[String]| {
        let shell =
            ["/bin/sh", "-c", "exec \"$@\" 7</dev/null 8</dev/null", "sh"].map(String::from);
        world.host(&[&shell, command].concat())
    };
    let outside = with_two_more(&list);
    assert!(outside.out.contains(" 7 8"), "{outside}");
    with_two_more(&world.confined(&[], &list)).prints("0 1 2");
    with_two_more(&world.confined(&["--keep-fd", "8"], &list)).prints("0 1 2 8");
    with_two_more(&world.confined(&["--no-close-fds"], &list)).prints(&outside.out);
}

#[test]
fn the_environment_is_inherited_cleaned_and_set() {
    let world = World::new();
    let show = |flags: &[&str]| {
        let argv = world.confined(flags, &["/bin/sh", "-c", "echo ${TOKEN-unset} $LANG $NEW"]);
        crate::world::Ran::from(world.command(&argv).env("TOKEN", "secret").output().unwrap())
    };
    show(&[]).prints("secret C.UTF-8");
    show(&["--clean-env"]).prints("unset C.UTF-8");
    show(&["--clean-env", "--env", "NEW=a=b", "--env", "LANG=C"]).prints("unset C a=b");
}

#[test]
fn the_folder_is_kept_or_chosen_but_not_granted() {
    let world = World::new();
    world.sh(&[], "pwd -P").prints(&world.work);
    let code = "print(os.getcwd()); attempt(os.listdir)";
    world.py(&["--cwd", &world.outside], code).prints(&format!("{} EACCES", world.outside));
}

#[test]
fn streams_and_arguments_reach_the_program() {
    let world = World::new();
    let mut echo = world.start(&world.confined(&[], &["/bin/sh", "-c", "read x; echo got $x"]));
    echo.say("it");
    assert_eq!(echo.line(), "got it");
    world
        .cli(&["run", "-i", "-e", "echo $2 $1; echo oops >&2", "a", "b"])
        .prints("b a")
        .says("oops");
}

#[test]
fn a_variable_after_dash_e_is_not_taken_for_a_script() {
    let world = World::new();
    world.run(&["-e", "NAME=value"], &["true"]).refused("use --env");
    world.cli(&["run", "-e", "NAME=value printenv NAME"]).prints("value");
}
