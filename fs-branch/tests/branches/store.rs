//! Locking, damage and the format.

use std::fs;

use sbx_fs_branch::{Commit, Error, Options, Store};

use crate::world::{Backend, World, assert_same, picture, sh};

#[test]
fn a_branch_has_one_holder_and_a_plain_name() {
    let folder = tempfile::tempdir().unwrap();
    let (store, base) =
        (Store::open(folder.path().join("store")).unwrap(), folder.path().join("base"));
    fs::create_dir(&base).unwrap();
    let held = store.create("work", &base, Options::new()).unwrap();
    assert!(
        matches!(store.branch("work"), Err(Error::InUse(_))) && store.list().unwrap()[0].in_use
    );
    assert!(store.diff("work").unwrap().changes().is_empty());
    drop(held);
    std::thread::scope(|scope| {
        for name in ["one", "two", "three"] {
            let store = Store::open(store.path()).unwrap();
            scope.spawn(move || {
                let child = store.branch("work").unwrap().fork(name, Options::new()).unwrap();
                child.abort().unwrap();
            });
        }
    });
    for name in ["work", "", "..", "a/b", "-a", "\x1b"] {
        let error = store.create(name, &base, Options::new()).unwrap_err();
        assert!(
            matches!(error, Error::Invalid(_)) && !error.to_string().contains('\x1b'),
            "{name}"
        );
    }
    assert!(
        store
            .create("all", folder.path(), Options::new())
            .unwrap_err()
            .to_string()
            .contains("overlaps")
    );
    drop(store.create("brief", &base, Options::new().disposable(true)).unwrap());
    store.branch("work").unwrap().abort().unwrap();
    assert_eq!(store.list().unwrap(), []);
}

/// NFS passes on the locks on regular files alone, so those are all that another client sees.
#[test]
fn a_branch_is_held_by_a_lock_on_either_its_folder_or_its_lock_file() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path().join("store")).unwrap();
    fs::create_dir(folder.path().join("base")).unwrap();
    drop(store.create("work", folder.path().join("base"), Options::new()).unwrap());
    // An earlier version made no lock file.
    fs::remove_file(store.path().join("branches/work/lock")).unwrap();
    for name in ["branches/work", "branches/work/lock"] {
        let held = store.branch("work").unwrap();
        let other = fs::File::open(store.path().join(name)).unwrap();
        assert!(other.try_lock().is_err(), "{name}");
        drop(held);
        other.lock().unwrap();
        assert!(store.list().unwrap()[0].in_use, "{name}");
        other.unlock().unwrap();
        assert!(!store.list().unwrap()[0].in_use, "{name}");
    }
}

#[test]
fn damage_and_later_formats_are_refused_and_left_untouched() {
    let cases = [
        ("echo sbx-branch-store 2 > format", "format version 2"),
        ("echo rubbish > format", "`format`"),
        ("rm format", "`format`"),
        ("echo x >> branches/work/record", "branches/work"),
        ("truncate -s -1 layers/*/log", "/log"),
        (
            "for log in layers/*/log; do printf xx | dd of=$log bs=1 seek=20 conv=notrunc; done",
            "/log",
        ),
        ("rm layers/*/0*", "missing"),
    ];
    for (damage, cause) in cases {
        let Some(world) = World::new(Backend::Fuse) else { return };
        drop(world.edited("work", "echo x > a; echo y >> a"));
        sh(world.store.path(), damage);
        let before = picture(&world.root);
        let error = Store::open(world.store.path())
            .and_then(|store| store.branch("work")?.commit(Commit::new()))
            .unwrap_err();
        assert!(
            matches!(error, Error::Damaged { .. } | Error::LaterFormat { .. }),
            "{damage}: {error}"
        );
        assert!(error.to_string().contains(cause), "{damage}: {error}");
        assert_same(&picture(&world.root), &before, damage);
    }
}

#[test]
fn a_tree_too_deep_to_commit_is_refused_and_can_be_aborted() {
    for world in World::each() {
        let mut branch = world.create("work");
        let script = "n=$(printf %0200d 0); mkdir $n; for i in $(seq 25); do mkdir up; mv $n up; mv up $n; done; chmod 0 $n";
        sh(&world.mount(&mut branch).path, script);
        assert!(branch.commit(Commit::new()).unwrap_err().to_string().contains("too long"));
        // The work is in the branch, where it can be moved within reach.
        if let Some(fuse) = World::new(Backend::Fuse) {
            let mut branch = world.store.branch("work").unwrap();
            sh(&fuse.mount(&mut branch).path, "chmod 700 0*; test $(find . -type d | wc -l) = 27");
        }
        world.store.branch("work").unwrap().abort().unwrap();
        sh(&world.root, "test -z \"$(find base store/*/ -mindepth 1)\"");
    }
}

#[test]
fn after_a_crash_only_what_was_never_synced_may_be_torn() {
    for (place, is_damage) in [("20", true), ("$(($(stat -c %s $log) - 2))", false)] {
        let Some(world) = World::new(Backend::Fuse) else { return };
        let mut branch = world.create("work");
        sh(&world.mount(&mut branch).path, "echo x > a; sync a; echo y > b");
        // A copy of a store that is in use is what a crash would leave.
        sh(&world.root, "cp -r store crashed");
        let alter = format!(
            "for log in crashed/layers/*/log; do printf xx | dd of=$log bs=1 seek={place} conv=notrunc; done"
        );
        sh(&world.root, &alter);
        let store = Store::open(world.root.join("crashed")).unwrap();
        match store.branch("work").and_then(|branch| branch.commit(Commit::new())) {
            Err(Error::Damaged { .. }) if is_damage => {}
            Ok(_) if !is_damage => sh(&world.base, "grep -q x a"),
            other => panic!("{place}: {other:?}"),
        }
    }
}
