//! Profiles, and the `profile` command.

use crate::world::World;

fn store(world: &World, name: &str, text: &str) {
    world.write(&format!("../home/.config/sbx/profiles/{name}.toml"), text);
}

#[test]
fn a_stored_profile_is_listed_and_applied() {
    let world = World::new();
    store(&world, "small", "max_open_files = 20\n[env]\nWHO = 'small'");
    store(&world, "empty", "");
    world.cli(&["profile", "list"]).prints("agent build empty judge small");
    world.sh(&["-p", "small", "-p", "empty"], "ulimit -n; echo $WHO").prints("20 small");
}

#[test]
fn flags_override_values_and_add_to_lists() {
    let world = World::new();
    world.write("a", "one\n");
    world.write("b", "two\n");
    store(&world, "p", "max_open_files = 20\nfs_readable = ['a']");
    let flags = ["--max-open-files", "30", "-r", "b", "-p", "p"];
    world.sh(&flags, "ulimit -n; cat a b").prints("30 one two");
}

#[test]
fn what_is_shown_loads_again_unchanged() {
    let world = World::new();
    store(
        &world,
        "p",
        "max_memory = '1.5g'\ntimeout = 90\nnet_bind = [80, '90-99']\nsyscalls = 'strict'",
    );
    let shown = world.cli(&["profile", "show", "p"]);
    assert!(
        ["max_memory", "timeout", "90-99", "strict"].iter().all(|s| shown.out.contains(s)),
        "{shown}"
    );
    world.cli(&["profile", "show", &world.write("again.toml", &shown.out)]).prints(&shown.out);
}

#[test]
fn any_usual_encoding_loads_like_a_clean_file() {
    let world = World::new();
    world.write("../home/café/file", "found");
    let clean = "# A comment\nfs_readable = ['~/café']\n";
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
    for bytes in [
        clean.into(),
        marked.clone().into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        world.sh(&["-p", &world.write("p.toml", bytes)], "cat ~/café/file").prints("found");
    }
}

#[test]
fn a_bad_profile_is_refused_with_its_place_and_cause() {
    let world = World::new();
    let cases: [(&[u8], &str); 7] = [
        (b"\nmax_memroy = '1G'", "p.toml:2: unknown key `max_memroy`; did you mean `max_memory`?"),
        (b"max_memory = 'lots'", "lots"),
        (b"clean_env = 3", "clean_env"),
        (b"deny_syscalls = ['opne']", "opne"),
        (b"[handlers.absent]", "absent"),
        (b"timeout = ", "p.toml:1"),
        (b"\x80\x81\x00", "p.toml"),
    ];
    for (text, cause) in cases {
        world.sh(&["-p", &world.write("p.toml", text)], "echo ran").refused(cause);
    }
    world.sh(&["-p", "/dev/zero"], "echo ran").refused("/dev/zero");
}
