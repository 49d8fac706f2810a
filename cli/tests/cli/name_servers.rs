//! Which of the host's name servers hear a name, compared with what glibc does unconfined.

use crate::world::{PYTHON, World, python};

const SERVERS: &str = include_str!("name_servers.py");
const THREE: &str =
    "nameserver 127.0.0.11 ; inner|nameserver 127.0.0.12 # outer|nameserver 127.0.0.13";
const LOOK_UP: &str = "
    def look_up(name='a.test'):
        try: print(socket.gethostbyname(name + '.'))
        except OSError: print('none')
";

/// Checks that `code` prints `wanted` both unconfined and confined. In `resolv_conf`, `|` ends a line.
#[track_caller]
fn same(resolv_conf: &str, behaviours: &str, code: &str, wanted: &str) {
    let (world, guest) = (World::new(), python(&format!("{LOOK_UP}    {code}")));
    let servers = [PYTHON, "-c", SERVERS, resolv_conf, behaviours].map(String::from);
    let flags = ["--net-allow-host", "*.test", "--net-allow-private"];
    for argv in [&guest[..], &world.confined(&flags, &guest)] {
        world.host(&[&servers, argv].concat()).prints(wanted);
    }
}

#[test]
fn a_later_server_hears_nothing_that_the_first_can_answer() {
    same(THREE, "slow answer answer", "look_up()", "127.0.1.1 asked 1");
    same(THREE, "unknown answer answer", "look_up()", "none asked 1");
}

#[test]
fn a_server_that_cannot_answer_is_passed_over() {
    same(THREE, "refuse fail answer", "look_up()", "127.0.1.3 asked 1 2 3");
    same(THREE, "closed refer answer", "look_up()", "127.0.1.3 asked 2 3");
    let impatient = format!("{THREE}|options timeout:1 attempts:1");
    same(&impatient, "silent answer answer", "look_up()", "127.0.1.2 asked 1 2");
}

#[test]
fn an_address_of_another_name_is_no_answer() {
    let world = World::new();
    let guest = python(&format!(
        "{LOOK_UP}    look_up(); attempt(lambda: socket.socket().connect(('127.0.1.1', 1)))"
    ));
    let servers = [PYTHON, "-c", SERVERS, THREE, "stray"].map(String::from);
    let confined = world.confined(&["--net-allow-host", "a.test", "--net-allow-private"], &guest);
    world.host(&[&servers, &confined[..]].concat()).prints("none EACCES asked 1");
    let unconfined = world.host(&[&servers, &guest[..]].concat());
    assert!(unconfined.ok().out.contains("ECONNREFUSED"), "{unconfined}");
}

#[test]
fn a_file_that_is_replaced_during_the_run_is_followed() {
    let code = "look_up(); print('replace nameserver 127.0.0.12', flush=True); input(); look_up()";
    same(THREE, "answer answer", code, "127.0.1.1 127.0.1.2 asked 1 2");
}
