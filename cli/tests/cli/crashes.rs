//! What is left of a branch when its server dies, or its store fails.

use std::hash::{BuildHasher, RandomState};

use nix::sys::signal::Signal;

use crate::workdir::project;
use crate::world::python;

/// Writes numbered files, each announced once it is synced. `a` is replaced by a copy of each.
const WRITER: &str = "
    first = int(sys.argv[1])
    for n in range(first, first + 5000):
        for name in (f'd/{n}', 'draft'):
            with open(name, 'w') as file:
                file.write(f'{n}\\n' * 3000); file.flush(); os.fsync(file.fileno())
        os.rename('draft', 'a')
        print(n, flush=True)
";

#[test]
fn a_server_killed_at_a_random_moment_loses_nothing_synced_or_committed() {
    let Some(world) = project("branchfs") else { return };
    let (mut synced, mut committed) = (Vec::new(), "a".to_owned());
    for round in 0..6u64 {
        if round % 2 == 0 {
            world.cli(&["branch", "create", "top", "--base", "."]).ok();
        }
        let writer = [&python(WRITER)[..], &[(round * 5000).to_string()]].concat();
        let mut run = world.start(&world.confined(&["--branch", "top"], &writer));
        let dice = RandomState::new().hash_one(round);
        synced.extend((0..=dice % 20).map(|_| run.line().parse::<u64>().unwrap()));
        // It only spreads the kill over the steps of one turn.
        std::thread::sleep(std::time::Duration::from_micros((dice >> 32) % 5000));
        run.signal(Signal::SIGKILL);
        assert_eq!(run.code(), None);
        synced.extend(std::iter::from_fn(|| run.line().parse::<u64>().ok()));
        assert_eq!(world.read("a"), committed, "dice {dice}");
        if round % 2 == 0 {
            continue;
        }
        world.cli(&["branch", "commit", "top"]).ok();
        committed = world.read("a");
        let last: u64 = committed.lines().next().unwrap().parse().unwrap();
        assert!(Some(&last) >= synced.last(), "dice {dice}");
        assert_eq!(committed, format!("{last}\n").repeat(3000), "dice {dice}");
        for n in &synced {
            assert_eq!(world.read(&format!("d/{n}")), format!("{n}\n").repeat(3000), "dice {dice}");
        }
        assert_eq!([world.read("b"), world.read("d/f")], ["b", "d/f"]);
    }
}

#[test]
fn changes_that_the_store_took_only_in_part_are_not_committed() {
    // The limit fails the branch's log, as a full disk would, between the two halves of a move.
    let limited = ["sh", "-c", "trap '' XFSZ; ulimit -f 8; exec \"$@\"", "sh"].map(String::from);
    let script = "text=$(cat a); rm a; for i in $(seq 100); do touch d; done; echo $text > moved";
    for flags in [&["--workdir", "."][..], &["--branch", "top", "--on-error", "abort"]] {
        let Some(world) = project("branchfs") else { return };
        world.cli(&["branch", "create", "top", "--base", "."]).ok();
        let flags = [flags, &["--fs-isolation", "branchfs"]].concat();
        let ran =
            world.host(&[&limited[..], &world.confined(&flags, &["sh", "-c", script])].concat());
        ran.exits(125).says("may be missing").says("kept as branch `run-");
        assert_eq!(world.read("a"), "a");
        world.cli(&["branch", "diff", "top"]).prints("");
        world.sh(&flags, script).ok();
    }
}
