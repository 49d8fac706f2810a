//! What a commit refuses, and what it never does.

use std::path::PathBuf;

use sbx_fs_branch::{Commit, Error, Options};

use crate::world::{Backend, World, assert_same, picture, sh};

const PROJECT: &str = "mkdir -p d/sub; for f in a b d/f d/sub/f; do echo $f > $f; done";

#[test]
fn a_change_to_the_base_conflicts_only_where_the_branch_changed_too() {
    let cases = [
        ("echo x > a", "echo y > a", "a"),
        ("echo x >> a", "rm a", "a"),
        ("rm a", "echo y >> a", "a"),
        ("echo x > new", "echo y > new", "new"),
        ("chmod 600 a", "echo y > a", "a"),
        ("rm -r d", "echo y > d/sub/new", "d/sub/new"),
        ("mv d e", "echo y > d/f", "d/f"),
        ("echo x > d/new", "rm -r d", "d"),
        ("chmod 700 d", "chmod 750 d", "d"),
        ("echo x > a", "echo y > b", ""),
        ("echo x > d/f", "echo y > d/new", ""),
        ("rm a", "rm a", ""),
    ];
    for world in World::each() {
        for (is_during, (ours, theirs, path)) in
            cases.into_iter().flat_map(|case| [(true, case), (false, case)])
        {
            sh(&world.base, &format!("rm -rf ./*; {PROJECT}"));
            let mut branch = world.create("work");
            sh(&world.mount(&mut branch).path, ours);
            if !is_during {
                branch.unmount().unwrap();
            }
            sh(&world.base, theirs);
            let before = picture(&world.base);
            match branch.commit(Commit::new()) {
                Ok(_) => assert_eq!(path, "", "{ours} / {theirs}"),
                Err(Error::Conflict(paths)) => {
                    assert_eq!(paths, [PathBuf::from(path)], "{ours} / {theirs}");
                    assert_same(&picture(&world.base), &before, ours);
                    world.store.branch("work").unwrap().commit(Commit::new().force(true)).unwrap();
                }
                Err(error) => panic!("{ours} / {theirs}: {error}"),
            }
            assert_ne!(picture(&world.base) == before, ours != theirs, "{ours} / {theirs}");
        }
    }
}

#[test]
fn a_folder_that_is_swapped_under_a_mount_conflicts() {
    for world in World::each() {
        sh(&world.base, &format!("{PROJECT}; mkdir -p other/sub; echo only > other/sub/f"));
        let mut branch = world.create("work");
        sh(&world.mount(&mut branch).path, "echo x >> d/sub/f");
        sh(&world.base, "mv d old; mv other d");
        let result = branch.commit(Commit::new());
        assert!(
            matches!(&result, Err(Error::Conflict(paths)) if paths[0] == PathBuf::from("d").as_path()),
            "{result:?}"
        );
        sh(&world.base, "grep -q only d/sub/f");
    }
}

#[test]
fn branches_side_by_side_can_change_one_folder() {
    for world in World::each() {
        sh(&world.base, PROJECT);
        let (first, mut second) = (world.edited("first", "echo 1 > d/new"), world.create("second"));
        sh(&world.mount(&mut second).path, "echo 2 > d/f");
        first.commit(Commit::new()).and(second.commit(Commit::new())).unwrap();
        sh(&world.base, "grep -q 1 d/new; grep -q 2 d/f");
    }
}

#[test]
fn even_a_forced_commit_stays_within_the_base() {
    for world in World::each() {
        sh(
            &world.base,
            &format!("{PROJECT}; mkdir ../outside; ln a ../outside/a; ln b ../outside/b"),
        );
        let outside = picture(&world.root.join("outside"));
        let branch = world.edited("work", "echo x > d/new; echo x >> a; chmod 600 b");
        sh(&world.base, "rm -r d; ln -s ../outside d");
        branch.commit(Commit::new().force(true)).unwrap();
        assert_same(&picture(&world.root.join("outside")), &outside, "outside");
        sh(&world.base, "test ! -L d; grep -q x d/new; grep -q x a");
    }
}

#[test]
fn set_id_bits_and_devices_are_not_carried_over() {
    for world in World::each() {
        sh(&world.base, PROJECT);
        // Only root can make a device, and only in BranchFS.
        let script = "echo x > new; chmod 6755 new a d; test -u new -a -g a; mknod null c 1 3 2>/dev/null || true";
        world.edited("work", script).commit(Commit::new()).unwrap();
        sh(&world.base, "test -x new -a -x a -a ! -e null; test -z \"$(find . -perm /6000)\"");
    }
}

#[test]
fn siblings_merge_unless_they_changed_the_same_path() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    sh(&world.base, PROJECT);
    let mut parent = world.edited("parent", "echo parent > a");
    let scripts = [
        ("one", "mv d e; echo one > a"),
        ("two", "mv b c; mkdir n"),
        ("three", "echo 3 > a; echo 3 > d/new"),
    ];
    for (name, script) in scripts {
        world.edit(&mut parent.fork(name, Options::new()).unwrap(), script);
    }
    assert!(parent.abort().unwrap_err().to_string().contains("one, three, two"));
    let commit = |name, force| world.store.branch(name).unwrap().commit(Commit::new().force(force));
    commit("one", false).and(commit("two", false)).unwrap();
    assert!(commit("three", false).unwrap_err().to_string().ends_with("\n  a\n  d/new"));
    commit("three", true).and(commit("parent", false)).unwrap();
    sh(
        &world.base,
        "test \"$(echo $(cat a c d/* e/sub/f))\" = '3 b 3 d/sub/f'; test -d n -a ! -e b",
    );
}

#[test]
fn a_base_that_is_swapped_under_a_mount_conflicts() {
    for world in World::each() {
        sh(&world.root, "mkdir other; echo ours > base/f; echo only > other/f");
        let mut branch = world.create("work");
        sh(&world.mount(&mut branch).path, "echo x >> f");
        sh(&world.root, "mv base old; mv other base");
        let result = branch.commit(Commit::new());
        assert!(matches!(&result, Err(Error::Conflict(_))), "{result:?}");
        sh(&world.base, "grep -qx only f");
    }
}

#[test]
fn a_merged_child_shares_no_writable_file_with_a_snapshot() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    let mut parent = world.edited("parent", "head -c 100000 /dev/zero > f");
    parent.snapshot("before").unwrap();
    let mut child = parent.fork("child", Options::new()).unwrap();
    world.edit(&mut child, "chmod +x f");
    world.edit(&mut parent, "touch other");
    drop(parent);
    child.commit(Commit::new()).unwrap();
    let mut parent = world.store.branch("parent").unwrap();
    world.edit(&mut parent, "echo new | dd of=f conv=notrunc");
    parent.rollback("before").unwrap();
    world.edit(&mut parent, "head -c 100000 /dev/zero | cmp - f");
}

#[test]
fn a_changed_file_does_not_inherit_the_default_acl_of_the_base() {
    // The version, then a tag, rights and an id for each of: owner, user 1, group, mask and others.
    let entries: [(u16, u16, u32); 5] =
        [(1, 7, !0), (2, 7, 1), (4, 5, !0), (0x10, 7, !0), (0x20, 0, !0)];
    let mut acl = 2u32.to_le_bytes().to_vec();
    for (tag, rights, id) in entries {
        acl.extend([&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    for world in World::each() {
        let has_acl = |name| {
            rustix::fs::getxattr(world.base.join(name), "system.posix_acl_access", &mut [0; 99])
                .is_ok()
        };
        sh(&world.base, PROJECT);
        let branch = world.edited("work", "echo x >> d/f");
        rustix::fs::setxattr(
            &world.base,
            "system.posix_acl_default",
            &acl,
            rustix::fs::XattrFlags::empty(),
        )
        .unwrap();
        branch.commit(Commit::new()).unwrap();
        sh(&world.base, "grep -q x d/f; touch direct");
        assert_eq!(["d/f", "direct"].map(has_acl), [false, true]);
    }
}
