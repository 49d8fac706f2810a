//! A commit is stopped at each of its steps, and must leave the base all old or all new.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

use rustix::process::{Signal, getpid, kill_process};
use sbx_fs_branch::{Commit, Store};

use crate::world::{Backend, Picture, World, assert_same, picture, sh};

const PROJECT: &str = "mkdir -p d/sub gone/deep closed; for f in a b swap mode d/sub/f gone/deep/old closed/f; do echo $f > $f; done
    chmod 555 closed gone/deep";
const EDITS: &str = "echo more >> a; mv b c; chmod 700 mode; mv d/sub e; chmod 755 gone/deep; rm -r d gone swap; mkdir -p swap/in; echo new > e/new
    ln -s a gone; chmod 755 closed; echo more >> closed/f; chmod 500 closed swap";
const ORDERS: &str = "SBX_FAULT";

/// Fills the base anew, and returns its pictures before and after the commit of the branch `work`.
fn prepare(world: &World) -> [Picture; 2] {
    sh(&world.base, &format!("chmod -R u+w .; rm -rf ./*; {PROJECT}"));
    crate::on_overlay::sink_base(world);
    sh(&world.base, "ln a twin");
    let mut branch = world.create("work");
    let mount = world.mount(&mut branch);
    sh(&mount.path, EDITS);
    [picture(&world.base), picture(&mount.path)]
}

/// Commits `work`. The disk is full at step `full_at`, and the process is killed at `killed_at`.
fn commit(store: &Store, full_at: u64, killed_at: u64) -> bool {
    let how = Commit::new().progress(|progress| match progress.done {
        step if step == killed_at => Ok(kill_process(getpid(), Signal::KILL)?),
        step if step == full_at => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
        _ => Ok(()),
    });
    let error = store.branch("work").unwrap().commit(how).err();
    error.inspect(|error| assert!(error.to_string().contains("no space"), "{error}")).is_none()
}

/// Does that in another process, and returns whether it was killed.
fn commit_apart(world: &World, full_at: u64, killed_at: u64) -> bool {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", "faults::after_a_kill_at_any_step_the_base_is_all_old_or_all_new"]);
    command.env(ORDERS, format!("{full_at} {killed_at} {}", world.store.path().display()));
    let status = command.stdout(Stdio::null()).status().unwrap();
    assert!(status.success() || status.signal() == Some(libc::SIGKILL), "{status}");
    !status.success()
}

/// Acts as the next command, and returns whether the commit has taken effect.
#[track_caller]
fn recover(world: &World, [old, new]: &[Picture; 2], step: u64) -> bool {
    let is_done = Store::open(world.store.path()).unwrap().list().unwrap().is_empty();
    assert_same(&picture(&world.base), if is_done { new } else { old }, format!("step {step}"));
    is_done
}

/// Each attempt follows the undoing of the last, so this also shows that undoing causes no conflict.
fn at_each_step(world: &World, attempt: impl Fn(u64) -> bool) -> u64 {
    let mut pictures = prepare(world);
    for step in 0..500 {
        let was_stopped = attempt(step);
        let is_done = recover(world, &pictures, step);
        if !was_stopped {
            if !is_done {
                assert!(
                    commit(&world.store, u64::MAX, u64::MAX) && recover(world, &pictures, step)
                );
            }
            return step;
        }
        if is_done {
            pictures = prepare(world);
        }
    }
    panic!("the commit does not end");
}

#[test]
fn after_a_kill_at_any_step_the_base_is_all_old_or_all_new() {
    if let Ok(orders) = std::env::var(ORDERS) {
        let words: Vec<_> = orders.splitn(3, ' ').collect();
        commit(
            &Store::open(words[2]).unwrap(),
            words[0].parse().unwrap(),
            words[1].parse().unwrap(),
        );
        return;
    }
    for world in World::each() {
        assert!(at_each_step(&world, |step| commit_apart(&world, u64::MAX, step)) > 25);
    }
}

#[test]
fn a_full_disk_at_any_step_and_a_kill_while_undoing_lose_nothing() {
    for world in World::each() {
        let steps = at_each_step(&world, |step| !commit(&world.store, step, u64::MAX));
        // The last two steps tidy up, so this is the last one that leads to undoing.
        let last = steps - 3;
        assert!(at_each_step(&world, |step| commit_apart(&world, last, last + 1 + step)) > 15);
    }
}

#[test]
fn a_request_to_end_at_any_step_leaves_the_base_all_old_or_all_new_at_once() {
    if let Ok(orders) = std::env::var(ORDERS) {
        let (step, store) = orders.split_once(' ').unwrap();
        let how = Commit::new().progress(|progress| {
            if progress.done.to_string() == step {
                // To this thread, as the test harness has another that does not block it.
                nix::sys::signal::raise(nix::sys::signal::SIGTERM)?;
            }
            Ok(())
        });
        Store::open(store).unwrap().branch("work").unwrap().commit(how).unwrap();
        return;
    }
    let Some(world) = World::new(Backend::Fuse) else { return };
    let attempt = |step| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([
            "--exact",
            "faults::a_request_to_end_at_any_step_leaves_the_base_all_old_or_all_new_at_once",
        ]);
        command.env(ORDERS, format!("{step} {}", world.store.path().display()));
        let status = command.stdout(Stdio::null()).status().unwrap();
        assert!(status.success() || status.signal() == Some(libc::SIGTERM), "{status}");
        // Nothing is left for a later command to repair.
        sh(&world.root, "test -z \"$(find . -name journal -o -name '.sbx-commit-*')\"");
        !status.success()
    };
    assert!(at_each_step(&world, attempt) > 25);
}

#[test]
fn a_forced_commit_after_a_lost_stage_keeps_what_was_moved() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    let pictures = prepare(&world);
    let is_moved = |step| {
        commit_apart(&world, u64::MAX, step);
        world.base.join("e/new").exists() || recover(&world, &pictures, step)
    };
    assert!((0..100).any(is_moved));
    sh(&world.base, "chmod -R u+w .sbx-commit-*; rm -r .sbx-commit-*");
    let store = Store::open(world.store.path()).unwrap();
    assert!(store.notices()[0].contains("a forced commit"), "{:?}", store.notices());
    store.branch("work").unwrap().commit(Commit::new().force(true)).unwrap();
    sh(&world.base, "grep -q d/sub/f e/f; grep -q new e/new; grep -q b c; test -d swap/in");
}

#[test]
fn an_edit_between_a_crash_and_its_repair_is_rescued() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    let pictures = prepare(&world);
    let is_new = |step| {
        commit_apart(&world, u64::MAX, step);
        world.base.join("e/new").exists() || recover(&world, &pictures, step)
    };
    assert!((0..100).any(is_new));
    sh(&world.base, "echo precious > e/new");
    let store = Store::open(world.store.path()).unwrap();
    assert!(store.notices()[0].contains("sbx-rescued-"), "{:?}", store.notices());
    sh(
        &world.base,
        "grep -q precious sbx-rescued-*/e/new; test $(find sbx-rescued-* -type f | wc -l) = 1; rm -r sbx-rescued-*",
    );
    assert!(!recover(&world, &pictures, 0));
}

#[test]
fn an_edit_during_a_commit_undoes_it() {
    for (world, path) in ["swap", "gone/deep/old"]
        .into_iter()
        .flat_map(|path| World::each().map(move |world| (world, path)))
    {
        prepare(&world);
        let edit = Commit::new().progress(|progress| {
            if progress.done == 2 {
                // File times are coarse.
                sh(&world.base, &format!("sleep 0.02; touch -r {path} ../time; printf edit | dd of={path} conv=notrunc; touch -r ../time {path}"));
            }
            Ok(())
        });
        let error = world.store.branch("work").unwrap().commit(edit).unwrap_err();
        assert!(error.to_string().ends_with(&format!("\n  {path}")), "{error}");
        sh(&world.base, &format!("grep -q edit {path}; test -e b; test ! -e c"));
        assert!(world.store.branch("work").unwrap().commit(Commit::new()).is_err(), "{path}");
    }
}
