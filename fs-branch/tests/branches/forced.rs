//! A forced commit overwrites what the branch has changed, and nothing that it has only moved.

use sbx_fs_branch::{Commit, Error, Options};

use crate::world::{Backend, World, assert_same, picture, sh};

const PROJECT: &str = "rm -rf ./*; mkdir -p src/sub other; for f in a b src/f src/sub/g other/h; do echo $f > $f; done";

#[test]
fn making_the_same_changes_on_both_sides_loses_nothing() {
    let scripts = [
        "mv src lib; echo d > lib/d",
        "mv src lib; echo x >> lib/sub/g; rm lib/f",
        "mv src lib; mkdir src; echo n > src/n",
        "mkdir -p new/in; mv src new/in/lib; mv a new/a",
        "mv src t; mv other src; mv t other",
        "mv a t; mv b a; mv t b",
        "rm -r other; mv src other",
        "mv src/sub t; rm -r src; mkdir src; mv t src/sub",
        "mv src lib; mv lib/sub top; mv lib/f top/f",
    ];
    for world in World::each() {
        for script in scripts {
            sh(&world.base, PROJECT);
            let branch = world.edited("work", script);
            sh(&world.base, script);
            let wanted = picture(&world.base);
            branch
                .commit(Commit::new().force(true))
                .unwrap_or_else(|error| panic!("{script}: {error}"));
            assert_same(&picture(&world.base), &wanted, script);
        }
    }
}

#[test]
fn what_the_branch_never_saw_stays() {
    let cases = [
        ("mv src lib", "cp -r src lib; rm -r src", "cat lib/f lib/sub/g"),
        ("mv src lib", "mv src lib; mkdir src; touch src/new lib/new", "cat lib/f lib/new src/new"),
        ("mv src lib; touch lib/d", "mv src elsewhere", "cat elsewhere/f lib/d"),
        ("mv src lib; rm -r other", "mv src other/src", "cat lib/f; test ! -e other"),
        ("mkdir new; touch new/ours", "mkdir new; touch new/theirs", "cat new/ours new/theirs"),
    ];
    let Some(world) = World::new(Backend::Fuse) else { return };
    for (ours, theirs, check) in cases {
        sh(&world.base, PROJECT);
        let branch = world.edited("work", ours);
        sh(&world.base, theirs);
        assert!(
            matches!(branch.commit(Commit::new()), Err(Error::Conflict(_))),
            "{ours} / {theirs}"
        );
        world.store.branch("work").unwrap().commit(Commit::new().force(true)).unwrap();
        sh(&world.base, check);
    }
}

#[test]
fn a_duplicate_keeps_what_was_moved_even_if_the_base_moved_it_first() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    for is_moved_first in [false, true] {
        sh(&world.base, PROJECT);
        let script = "mv src lib; mv a c; ln c lib/twin";
        let mut branch = world.edited("work", script);
        let wanted = picture(&world.mount(&mut branch).path);
        if is_moved_first {
            sh(&world.base, script);
        }
        let mut copy = branch.duplicate("copy", Options::new()).unwrap();
        branch.abort().unwrap();
        if !is_moved_first {
            sh(&world.base, "rm -r src a");
        }
        assert_same(&picture(&world.mount(&mut copy).path), &wanted, is_moved_first);
        copy.abort().unwrap();
    }
}
