//! What a guest holds gives it no more than the kernel would let it do with that.

use crate::world::{Background, World, python};

const POLICIES: [&[&str]; 3] = [&[], &["-r", "/proc"], &["--deny", "/nonexistent"]];

/// A terminal of another program's, and its path.
fn other_terminal(world: &World) -> (Background, String) {
    let mut owner = world.start(&python("print(os.ttyname(os.openpty()[1]), flush=True); input()"));
    let path = owner.line();
    (owner, path)
}

#[test]
fn access_mode_3_does_not_make_a_terminal_ones_own() {
    let world = World::new();
    let (_owner, path) = other_terminal(&world);
    // The flags of openat2 are out of the filter's sight.
    let code = format!(
        "
        how = (ctypes.c_long * 3)(3 | os.O_NOCTTY, 0, 0); os.chdir('/dev')
        try: syscall(437, -100, b'{path}'[5:], how, 24)
        except OSError: pass
        attempt(lambda: os.open('{path}', os.O_RDWR | os.O_NOCTTY))"
    );
    for flags in POLICIES {
        world.contrast(flags, &code, "EACCES", "ok");
    }
}

#[test]
fn access_mode_3_takes_the_rights_to_read_and_to_write() {
    let world = World::new();
    for name in ["own/file", "readable", "../outside/file"] {
        world.write(name, "x");
    }
    let code =
        "for name in 'own/file', 'readable', '../outside/file': attempt(lambda: os.open(name, 3))";
    for flags in POLICIES {
        let flags = [flags, &["-r", ".", "-w", "own"]].concat();
        world.contrast(&flags, code, "ok EACCES EACCES", "ok ok ok");
    }
}

#[test]
fn openat2_takes_the_same_rights_for_access_mode_3() {
    let world = World::new();
    for name in ["own/file", "readable", "../outside/file"] {
        world.write(name, "x");
    }
    let code = "
        for name in b'own/file', b'readable', b'../outside/file':
            attempt(lambda: syscall(437, -100, name, (ctypes.c_long * 3)(3, 0, 0), 24))";
    for flags in POLICIES {
        let flags = [flags, &["-r", ".", "-w", "own"]].concat();
        world.contrast(&flags, code, "ok EACCES EACCES", "ok ok ok");
    }
}

#[test]
fn a_descriptor_gives_no_hold_on_the_keys_and_extents_of_its_file_system() {
    // They are put to a pipe, so that they change nothing where they are allowed.
    let code = "
        for request in 0xc0506617, 0xc0406618, 0xc0c89425, 0xc0c09425, 0xc0189436:
            try: syscall(16, os.pipe()[1], request, ctypes.create_string_buffer(256))
            except OSError as error: print(error.errno == errno.EOPNOTSUPP)";
    World::new().contrast(&[], code, &"True ".repeat(5), &"False ".repeat(5));
}

#[test]
fn a_terminal_that_was_given_for_writing_cannot_be_read() {
    let world = World::new();
    let (_owner, path) = other_terminal(&world);
    let guest = python(&format!(
        "for mode in os.O_WRONLY, os.O_RDWR: attempt(lambda: os.open('{path}', mode | os.O_NOCTTY))"
    ));
    let given = ["sh", "-c", &format!("exec \"$@\" 2>{path}"), "sh"].map(String::from);
    world.host(&[&given[..], &guest].concat()).prints("ok ok");
    for flags in POLICIES {
        world.host(&[&given[..], &world.confined(flags, &guest)].concat()).prints("ok EACCES");
    }
}

#[test]
fn a_terminal_that_is_granted_for_reading_cannot_be_written_or_set_up() {
    let world = World::new();
    let (_owner, path) = other_terminal(&world);
    let code = format!(
        "
        import fcntl, termios
        os.open('{path}', os.O_NOCTTY)
        attempt(lambda: os.open('{path}', os.O_RDWR | os.O_NOCTTY))
        attempt(lambda: fcntl.ioctl(os.open('{path}', os.O_NOFOLLOW | os.O_NOCTTY), termios.TIOCSWINSZ, bytes(8)))"
    );
    world.contrast(&["-r", &path], &code, "EACCES EACCES", "ok ok");
}

#[test]
fn a_path_descriptor_gives_no_hold_on_a_file_that_is_deleted_later() {
    let world = World::new();
    let code = "
        held = os.open('../outside/file', os.O_PATH); print(flush=True); input()
        attempt(lambda: os.chmod(f'/proc/self/fd/{held}', 0o666))
        attempt(lambda: os.fchmod(os.memfd_create('m'), 0o600))";
    for (command, wanted) in
        [(world.confined(&[], &python(code)), "EACCES"), (python(code).into(), "ok")]
    {
        let file = world.write("../outside/file", "x");
        let mut run = world.start(&command);
        run.line();
        std::fs::remove_file(file).unwrap();
        run.say("");
        assert_eq!([run.line(), run.line()], [wanted, "ok"]);
    }
}

#[test]
fn a_denied_file_stays_denied_after_it_has_lost_that_name() {
    let world = World::new();
    let code = "
        held = os.open('secret', os.O_PATH); print(flush=True); input()
        attempt(lambda: open(f'/proc/self/fd/{held}'))";
    let confined = world.confined(&["-w", ".", "--deny", "secret"], &python(code));
    for (command, wanted) in [(confined, "EACCES"), (python(code).into(), "ok")] {
        let secret = world.write("secret", "s");
        std::fs::hard_link(&secret, format!("{}/{wanted}", world.outside)).unwrap();
        let mut run = world.start(&command);
        run.line();
        std::fs::remove_file(secret).unwrap();
        run.say("");
        assert_eq!(run.line(), wanted);
    }
}
