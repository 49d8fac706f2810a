//! Commits to a base that lies in a lower layer of overlayfs, as in a container.

use std::ffi::CString;
use std::io::Write;
use std::process::Command;

use rustix::mount::{MountFlags, UnmountFlags};
use sbx_fs_branch::{Commit, Error, Options, Store};

use crate::evidence::{MAP, Neighbour};
use crate::world::{World, assert_same, picture, sh};

/// It is set in a test process that has a mount namespace of its own.
const IS_INSIDE: &str = "SBX_BASE_ON_OVERLAY";
const REFUSED: i32 = 77;
const ENTER: &str = "import ctypes, os, sys
uid, gid = os.getuid(), os.getgid()
try:
    if ctypes.CDLL(None).unshare(0x10020000): raise OSError
    for name, text in ('setgroups', 'deny'), ('uid_map', f'0 {uid} 1'), ('gid_map', f'0 {gid} 1'):
        with open('/proc/self/' + name, 'w') as file: file.write(text)
except OSError: sys.exit(77)
os.execv(sys.argv[1], sys.argv[1:])";

fn is_inside() -> bool {
    std::env::var_os(IS_INSIDE).is_some()
}

/// Runs the tests that match `filter` again, in a user and mount namespace.
fn run_inside(filter: &str) {
    let mut command = Command::new("/usr/bin/python3");
    command.args(["-c", ENTER]).arg(std::env::current_exe().unwrap()).arg(filter);
    let output = command.env(IS_INSIDE, "1").output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    if output.status.code() == Some(REFUSED) {
        // Not `eprintln!`, which the test harness would swallow.
        let _ = writeln!(std::io::stderr(), "not tested on overlayfs: no user namespaces");
        return;
    }
    assert!(output.status.success() && !text.contains(" 0 passed"), "{text}");
}

/// Inside the namespace, moves all that is in the base to the lower layer of a new mount there.
pub(crate) fn sink_base(world: &World) {
    if !is_inside() {
        return;
    }
    sh(&world.root, "cp -a base next");
    unmount_base(world);
    sh(&world.root, "rm -rf lower upper work; mv next lower; mkdir upper work");
    let root = world.root.display();
    let options =
        format!("lowerdir={root}/lower,upperdir={root}/upper,workdir={root}/work,userxattr");
    let options = CString::new(options).unwrap();
    rustix::mount::mount("overlay", &world.base, "overlay", MountFlags::empty(), &*options)
        .unwrap();
}

pub(crate) fn unmount_base(world: &World) {
    if is_inside() {
        // There is no mount before the first `sink_base`.
        let _ = rustix::mount::unmount(&world.base, UnmountFlags::DETACH);
    }
}

#[test]
fn a_commit_that_is_stopped_at_any_step_leaves_the_base_all_old_or_all_new() {
    run_inside("faults::");
}

#[test]
fn every_kind_of_change_commits() {
    if !is_inside() {
        return run_inside("on_overlay::every_kind_of_change_commits");
    }
    let project = "rm -rf ./*; mkdir -p d/sub/closed e; for f in a b d/f d/sub/closed/f e/f; do echo $f > $f; done
        ln -s f d/link; chmod 555 d/sub/closed; ln b e/twin";
    let scripts = [
        "echo x > a; chmod 600 e/f",
        "rm b; mv a e/a",
        "rm -r d e",
        "mv d n; echo x >> n/f",
        "mv d/sub s; rm -r d; touch d",
    ];
    for world in World::each() {
        for script in scripts {
            sh(&world.base, project);
            sink_base(&world);
            let mut branch = world.create("work");
            let mount = world.mount(&mut branch);
            sh(&mount.path, script);
            let wanted = picture(&mount.path);
            // This copies the folder to the upper layer, which is no conflict.
            sh(&world.base, "touch other; rm other");
            branch.commit(Commit::new()).unwrap_or_else(|error| panic!("{script}: {error}"));
            assert_same(&picture(&world.base), &wanted, script);
        }
    }
}

#[test]
fn a_branch_in_a_store_in_a_lower_layer_can_be_removed() {
    if !is_inside() {
        return run_inside("on_overlay::a_branch_in_a_store_in_a_lower_layer_can_be_removed");
    }
    for world in World::each() {
        drop(world.edited("work", "seq 99999 > a"));
        sh(&world.root, "cp -a store base/store");
        sink_base(&world);
        let store = Store::open(world.base.join("store")).unwrap();
        store.branch("work").unwrap().abort().unwrap();
        sh(&world.base, "test -z \"$(find store/*/ -mindepth 1)\"");
        store.create("work", world.root.join("lower"), Options::new()).unwrap();
    }
}

#[test]
fn a_mapped_file_conflicts() {
    if !is_inside() {
        return run_inside("on_overlay::a_mapped_file_conflicts");
    }
    for world in World::each() {
        sh(&world.base, "echo base > a");
        sink_base(&world);
        let _neighbour = Neighbour::start(&world.base.join("a"), MAP, "");
        let result = world.edited("work", "echo x > a").commit(Commit::new());
        assert!(matches!(result, Err(Error::Conflict(_))), "{result:?}");
    }
}
