//! Seeded randomness, and the other settings for repeatable runs.

use crate::world::{World, python};

#[test]
fn a_seed_gives_these_bytes_in_every_release() {
    let world = World::new();
    let source = "#include <fcntl.h>\n#include <stdio.h>\n#include <sys/auxv.h>\n#include <unistd.h>\n\
        void show(unsigned char *b, int n) { while (n--) printf(\"%02x\", *b++); puts(\"\"); }\n\
        int main() { unsigned char b[8]; show((void *)getauxval(AT_RANDOM), 16);\
        read(open(\"/dev/urandom\", 0), b, 8); show(b, 8); }";
    let program = world.compile("bytes", source);
    world
        .run(&["-r", ".", "--random-seed", "42"], &[program])
        .prints("1f76e526510ae36a625c8b5c597febb4 242ed78a6122218a");
}

#[test]
fn every_source_repeats_and_no_two_agree() {
    let code = "
        import zlib
        for _ in range(2):
            if os.fork() == 0:
                devices = [os.read(os.open(name, 0), 1 << 20) for name in ('/dev/random', '/dev/urandom')]
                assert all(len(read) == 1 << 20 for read in devices)
                print(os.urandom(9).hex(), *map(zlib.crc32, devices), open('/proc/sys/kernel/random/uuid').read(), flush=True)
                os._exit(0)
            os.wait()
        open('/dev/urandom', 'w').write('x' * 999999); print(hash('x'))";
    let world = World::new();
    let [one, again, other] = ["1", "1", "2"]
        .map(|seed| world.py(&["-r", "/proc", "--random-seed", seed], code).ok().out.clone());
    assert_eq!(one, again);
    let distinct: std::collections::HashSet<_> =
        one.split_whitespace().chain(other.split_whitespace()).collect();
    assert_eq!(distinct.len(), 18, "{one}{other}");
}

#[test]
fn a_closed_device_gives_its_place_back() {
    let code = "print(sum(len(open('/dev/urandom', 'rb').read(1)) for _ in range(3000)))";
    World::new().contrast(&["--random-seed", "1"], code, "3000", "3000");
}

#[test]
fn the_vdso_has_no_randomness_of_its_own() {
    let code = "
        draw = getattr(ctypes.CDLL('linux-vdso.so.1'), '__vdso_getrandom', lambda *_: -errno.ENOSYS)
        print(draw(None, 0, 0, ctypes.create_string_buffer(64), ctypes.c_long(-1)))";
    World::new().py(&["--random-seed", "1"], code).prints("-38");
}

#[test]
fn addresses_repeat_and_the_guest_cannot_undo_that() {
    let world = World::new();
    let address = |flags: &[&str]| {
        world.py(flags, "print(id([])); attempt(lambda: syscall(135, 0))").ok().out.clone()
    };
    let fixed = address(&["--no-randomize-memory"]);
    assert!(fixed.ends_with("EPERM\n") && fixed == address(&["--no-randomize-memory"]));
    assert!(address(&[]).ends_with("ok\n") && address(&[]) != address(&[]));
}

#[test]
fn huge_pages_and_core_dumps_stay_off() {
    let code = "
        import resource
        print(syscall(157, 42, 0, 0, 0, 0), resource.getrlimit(resource.RLIMIT_CORE)[1] in (0, 1))
        attempt(lambda: syscall(157, 41, 0, 0, 0, 0))";
    let world = World::new();
    world.py(&["--no-huge-pages", "--no-coredump"], code).prints("1 True EPERM");
    let outside = world.run(&[], &python(code));
    assert!(outside.ok().out.starts_with("0 ") && outside.out.ends_with("ok\n"), "{outside}");
}
