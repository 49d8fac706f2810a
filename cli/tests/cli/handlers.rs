//! `sbx-supervise handlers`.

use serde_json::Value;

use crate::world::World;

#[test]
fn every_shipped_handler_is_listed_with_its_calls_and_its_role() {
    let world = World::new();
    let list: Vec<Value> =
        serde_json::from_str(&world.cli(&["handlers", "--json"]).ok().out).unwrap();
    let table = world.cli(&["handlers"]).ok().out.clone();
    for (name, enforces, call) in [
        ("clone", true, Some("vfork")),
        ("memory", true, Some("mmap")),
        ("open-path", true, Some("openat")),
        ("connect", true, Some("connect")),
        ("bind", true, Some("listen")),
        ("clock", false, Some("clock_gettime")),
        ("random", false, Some("getrandom")),
        ("rules", true, None),
        ("trace", false, None),
        ("external", false, None),
    ] {
        let entry = list.iter().find(|entry| entry["name"] == name).expect(name);
        assert_eq!(entry["enforces"], enforces, "{name}");
        assert!(
            call.is_none_or(|call| entry["syscalls"].as_array().unwrap().contains(&call.into()))
        );
        let words = [name, if enforces { "enforces" } else { "advises" }];
        assert!(table.lines().any(|line| line.split_whitespace().take(2).eq(words)), "{table}");
    }
}

#[test]
fn a_table_for_an_unknown_handler_stops_the_launch() {
    let world = World::new();
    let profile = world.write("p.toml", "[handlers.rule]");
    world.sh(&["-p", &profile], "echo ran").refused("did you mean `rules`");
}
