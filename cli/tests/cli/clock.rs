//! The virtual clock.

use crate::world::{World, binary, eventually, python};

const PAST: [&str; 2] = ["--time-start", "2000-01-01"];

#[test]
fn every_way_to_read_the_clock_agrees() {
    let code = "
        import struct
        buffer = ctypes.create_string_buffer(256); word = lambda at=0: struct.unpack_from('q', buffer, at * 8)[0]
        raw = lambda number, *args: (syscall(number, *args), word())[1]
        walls = [time.time(), libc.time(None), syscall(201, 0), raw(96, buffer, 0), (libc.gettimeofday(buffer, None), word())[1]]
        walls += [read for id in (0, 5, 11) for read in (time.clock_gettime(id), raw(228, id, buffer))]
        ups = [raw(99, buffer), float(open('/proc/uptime').read().split()[0])]
        ups += [read for id in (1, 4, 6, 7) for read in (time.clock_gettime(id), raw(228, id, buffer))]
        ctypes.memset(buffer, 0, 256); syscall(159, buffer); walls.append(word(9))
        walls.append(int(open('/proc/stat').read().split('btime')[1].split()[0]) + 2)
        print(all(0 <= wall - 946684800 < 60 for wall in walls), all(0 < up < 60 for up in ups), 0 < time.process_time() < 9)";
    let world = World::new();
    for limit in [&[][..], &["-m", "1G"]] {
        world.contrast(
            &[&PAST[..], &["-r", "/proc"], limit].concat(),
            code,
            "True True True",
            "False False True",
        );
    }
}

#[test]
fn the_clocks_adjustment_can_be_read_but_not_set() {
    let code =
        "print(libc.adjtime(None, ctypes.create_string_buffer(16)), libc.adjtime(bytes(16), None))";
    World::new().py(&PAST, code).prints("0 -1");
}

#[test]
fn reading_the_clock_makes_no_call_even_in_a_static_program() {
    let world = World::new();
    let source = "#include <stdio.h>\n#include <sys/time.h>\n#include <time.h>\n\
        int main() { struct timespec a; struct timeval b; clock_gettime(0, &a); gettimeofday(&b, 0);\
        printf(\"%ld %ld %ld %ld %ld\", a.tv_sec, a.tv_nsec, b.tv_sec, b.tv_usec, time(0)); }";
    world.write("s.c", source);
    world.host(&["cc", "-static", "s.c", "-o", "s"]).ok();
    let flags =
        ["-r", ".", "--time-start", "5.25", "--time-freeze", "--deny-syscall", "time,gettimeofday"];
    world.sh(&flags, "sh -c ./s").prints("5 250000000 5 250000 5");
}

#[test]
fn deadlines_are_translated_and_left_as_they_were() {
    let world = World::new();
    let program = world.compile("deadlines", include_str!("deadlines.c"));
    let clocks =
        [&PAST[..], &["--time-start", "2200-01-01"], &["--time-start", "0", "--time-freeze"]];
    std::thread::scope(|scope| {
        for clock in clocks {
            let flags =
                [clock, &["-r", ".", "-t", "60", "--no-isolate-ipc", "--keep-fd", "3"]].concat();
            let command = [vec![program.clone()], world.confined(&flags, &[&program])].concat();
            let world = &world;
            scope.spawn(move || _ = world.host(&command).prints(&"ok ".repeat(15)));
        }
    });
}

#[test]
fn signals_do_not_prolong_a_sleep_on_a_frozen_clock() {
    let code = "
        import struct
        signal.signal(signal.SIGALRM, signal.SIG_IGN); signal.setitimer(signal.ITIMER_REAL, 0.07, 0.07)
        for _ in range(2):
            began = time.monotonic()
            syscall(230, 0, 1, struct.pack('qq', *divmod(time.time_ns() + 300_000_000, 10**9)), 0)
            print(time.monotonic() - began > 0.29)";
    World::new().contrast(&["--time-freeze", "-t", "20"], code, "True True", "True True");
}

#[test]
fn a_forbidden_call_stays_forbidden_after_translation() {
    let code = "attempt(lambda: syscall(230, 1, 1, bytes(16), 0)); attempt(lambda: syscall(230, 1, 1, 8, 0))";
    let world = World::new();
    world.contrast(
        &[&PAST[..], &["--deny-syscall", "clock_nanosleep"]].concat(),
        code,
        "EPERM EPERM",
        "ok EFAULT",
    );
    world.py(&PAST, code).prints("ok EFAULT");
}

#[test]
fn files_keep_real_times_so_that_their_order_holds() {
    let world = World::new();
    world.write("source", "");
    let flags = [&PAST[..], &["--time-freeze", "-w", "."]].concat();
    assert!(eventually(|| world.sh(&flags, "touch built; test built -nt source").code == Some(0)));
    world
        .run(&flags, &python("print(os.stat('built').st_mtime > 1.7e9, time.time())"))
        .prints("True 946684800.0");
}

#[test]
fn the_example_builds_the_same_bytes_twice() {
    let worlds = [World::new(), World::new()];
    let archives = worlds.each_ref().map(|world| {
        let mut command = world.command(&[
            "sh",
            "-c",
            include_str!("../../../examples/reproducible.sh"),
            "sh",
            &world.work,
        ]);
        assert!(command.env("SBX_SUPERVISE", binary()).status().unwrap().success());
        world.host(&["./stamp"]).prints("Jan 1 2000 12:00:00");
        std::fs::read(world.path("stamp.tar.gz")).unwrap()
    });
    assert_eq!(archives[0], archives[1]);
}

#[test]
fn a_bad_time_is_refused_with_an_example() {
    for bad in ["yesterday", "1960-01-01", "9999-01-01"] {
        World::new()
            .run(&["--time-start", bad], &["echo", "ran"])
            .refused("such as 2000-01-01T12:00:00Z");
    }
}
