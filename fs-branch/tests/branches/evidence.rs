//! Conflicts that no file time shows, and file times that show no conflict.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::fs::{FlockOperation, fcntl_lock};
use sbx_fs_branch::{Branch, Commit, Error, Options};

use crate::world::{Backend, World, sh};

const PROJECT: &str = "rm -rf ./*; mkdir d; echo base > a; echo base > d/f";
/// Python's own `mmap` keeps a descriptor.
pub(crate) const MAP: &str = "libc = ctypes.CDLL(None); libc.mmap.restype = ctypes.c_void_p
fd = os.open(path, os.O_RDWR); page = libc.mmap(None, 4096, 3, 1, fd, 0); os.close(fd); ctypes.memset(page, 66, 1)";

/// A program outside the branch that runs `before` on `path`, and `after` when it is dropped.
pub(crate) struct Neighbour(Child);

impl Neighbour {
    pub(crate) fn start(path: &Path, before: &str, after: &str) -> Self {
        let code = format!(
            "import ctypes, fcntl, os, sys\npath = sys.argv[1]\n{before}\nprint(flush=True); input()\n{after}"
        );
        let mut command = Command::new("/usr/bin/python3");
        command.args(["-c", &code]).arg(path).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        assert_eq!(
            BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap(),
            ""
        );
        Self(child)
    }
}

impl Drop for Neighbour {
    fn drop(&mut self) {
        self.0.stdin.take().unwrap().write_all(b"\n").unwrap();
        assert!(self.0.wait().unwrap().success());
    }
}

#[track_caller]
fn conflicts(branch: Branch, how: Commit<'_>) -> Vec<PathBuf> {
    match branch.commit(how) {
        Ok(_) => Vec::new(),
        Err(Error::Conflict(paths)) => paths,
        Err(error) => panic!("{error}"),
    }
}

#[test]
fn a_file_in_use_outside_is_neither_replaced_nor_removed() {
    let uses = [
        "file = open(path, 'a')",
        MAP,
        "file = open(path); fcntl.flock(file, fcntl.LOCK_SH)",
        "file = open(path); fcntl.lockf(file, fcntl.LOCK_SH, 1, 1 << 30)",
    ];
    for world in World::each() {
        for (before, script) in uses.into_iter().flat_map(|before| {
            ["echo x >> d/f", "rm d/f", "rm -r d"].map(|script| (before, script))
        }) {
            sh(&world.base, PROJECT);
            let neighbour = Neighbour::start(&world.base.join("d/f"), before, "");
            let found = conflicts(world.edited("work", script), Commit::new());
            assert_eq!(found, [Path::new("d/f")], "{before} / {script}");
            drop(neighbour);
            assert!(conflicts(world.store.branch("work").unwrap(), Commit::new()).is_empty());
        }
    }
}

#[test]
fn a_reader_is_no_conflict_and_nor_is_a_writer_whose_file_stays() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    for (mode, script) in
        [("r", "echo x > d/f"), ("a", "mv d e"), ("a", "mv d/f g; rmdir d"), ("a", "chmod 600 d/f")]
    {
        sh(&world.base, PROJECT);
        let _neighbour =
            Neighbour::start(&world.base.join("d/f"), &format!("file = open(path, '{mode}')"), "");
        assert!(conflicts(world.edited("work", script), Commit::new()).is_empty(), "{script}");
    }
}

#[test]
fn a_file_that_is_opened_during_the_commit_undoes_it() {
    for world in World::each() {
        sh(&world.base, PROJECT);
        let mut neighbour = None;
        let how = Commit::new().progress(|_| {
            neighbour.get_or_insert_with(|| {
                Neighbour::start(
                    &world.base.join("a"),
                    "file = open(path, 'a')",
                    "file.write('late'); file.close()",
                )
            });
            Ok(())
        });
        assert_eq!(conflicts(world.edited("work", "echo x > a"), how), [Path::new("a")]);
        drop(neighbour);
        sh(&world.base, "grep -q base a; grep -q late a");
    }
}

#[test]
fn the_callers_own_lock_conflicts_and_is_kept() {
    for world in World::each() {
        sh(&world.base, PROJECT);
        let file = File::open(world.base.join("a")).unwrap();
        fcntl_lock(&file, FlockOperation::LockShared).unwrap();
        let branch = world.edited("work", "touch -r a d/time; echo BASE > a; touch -r d/time a");
        assert_eq!(conflicts(branch, Commit::new()), [Path::new("a")]);
        world.store.branch("work").unwrap().diff().unwrap().versions("a".as_ref(), 99).unwrap();
        assert!(conflicts(world.edited("mode", "chmod 600 a"), Commit::new()).is_empty());
        let take = "import fcntl; fcntl.lockf(open('a', 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)";
        sh(&world.base, &format!("/usr/bin/python3 -c \"{take}\" 2>&1 | grep -q BlockingIOError"));
    }
}

#[test]
fn a_write_through_a_mapping_conflicts_after_the_mapping_has_gone() {
    for world in World::each() {
        for script in ["echo x >> d/f", "echo x > d/f", "sed -i s/a/e/ d/f", "rm d/f", "rm -r d"] {
            sh(&world.base, PROJECT);
            let neighbour =
                Neighbour::start(&world.base.join("d/f"), MAP, "ctypes.memset(page, 67, 2)");
            let branch = world.edited("work", script);
            drop(neighbour);
            assert_eq!(conflicts(branch, Commit::new()), [Path::new("d/f")], "{script}");
            world.store.branch("work").unwrap().abort().unwrap();
        }
    }
}

#[test]
fn a_write_through_a_mapping_conflicts_between_a_read_and_a_change() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    for (after, count) in [("ctypes.memset(page, 67, 2)", 1), ("", 0)] {
        sh(&world.base, PROJECT);
        let neighbour = Neighbour::start(&world.base.join("d/f"), MAP, after);
        let mut branch = world.edited(&format!("work{count}"), "cp d/f read");
        drop(neighbour);
        world.edit(&mut branch, "echo x >> read; mv read d/f");
        assert_eq!(conflicts(branch, Commit::new()).len(), count);
    }
}

#[test]
fn copying_a_file_of_the_base_keeps_the_callers_lock() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    sh(&world.base, &format!("{PROJECT}; ln a ../twin"));
    let file = File::open(world.base.join("a")).unwrap();
    fcntl_lock(&file, FlockOperation::LockShared).unwrap();
    let mut branch = world.edited("work", "chmod 600 a; mv d e");
    branch.duplicate("checkpoint", Options::new()).unwrap();
    branch.commit(Commit::new().force(true)).unwrap();
    let take = "import fcntl; fcntl.lockf(open('twin', 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)";
    sh(&world.root, &format!("/usr/bin/python3 -c \"{take}\" 2>&1 | grep -q BlockingIOError"));
}

#[test]
fn a_removed_hard_link_is_no_edit_but_one_that_keeps_size_and_time_is() {
    let disguised = "touch -r a ../time; echo BASE > a; touch -r ../time a; rm ../twin";
    for world in World::each() {
        for (theirs, count) in [("rm ../twin", 0), (disguised, 1)] {
            sh(&world.base, &format!("{PROJECT}; ln a ../twin"));
            let mut branch = world.create("work");
            sh(&world.mount(&mut branch).path, "echo x >> a");
            sh(&world.base, theirs);
            assert_eq!(conflicts(branch, Commit::new()).len(), count, "{theirs}");
        }
    }
}

#[test]
fn a_folder_that_is_swapped_and_then_changed_conflicts() {
    for world in World::each() {
        sh(&world.base, &format!("{PROJECT}; mkdir other; echo only > other/f"));
        let mut branch = world.create("work");
        sh(&world.mount(&mut branch).path, "echo x >> d/f");
        sh(&world.base, "mv d old; mv other d; touch d/new");
        assert_eq!(conflicts(branch, Commit::new())[0], Path::new("d"));
    }
}

#[test]
fn a_change_that_changes_nothing_is_not_listed_and_replaces_nothing() {
    let scripts = [
        ": >> a",
        "cp -p a t; mv t a",
        "cp -p a t; cat t > a; touch -r t a; rm t",
        "mv a t; mv t a",
        "chmod u+r a",
    ];
    for world in World::each() {
        for script in scripts {
            sh(&world.base, PROJECT);
            let writer = Neighbour::start(
                &world.base.join("a"),
                "file = open(path, 'a')",
                "file.write('late'); file.close()",
            );
            let mut branch = world.edited("work", script);
            assert_eq!(branch.diff().unwrap().changes(), [], "{script}");
            assert!(conflicts(branch, Commit::new()).is_empty(), "{script}");
            drop(writer);
            sh(&world.base, "grep -q late a");
        }
    }
}

#[test]
fn a_file_that_was_only_opened_for_writing_does_not_conflict_with_what_the_base_adds() {
    for world in World::each() {
        sh(&world.base, "echo base > a; touch -d yesterday a");
        let mut branch = world.create("work");
        sh(&world.mount(&mut branch).path, ": >> a; touch new");
        sh(&world.base, "echo more >> a");
        assert!(conflicts(branch, Commit::new()).is_empty());
        sh(&world.base, "grep -q more a; test -e new");
    }
}

#[test]
fn the_same_contents_on_both_sides_are_no_conflict() {
    let script = "echo same > a; echo new > b; ln -s a link";
    for world in World::each() {
        sh(&world.base, PROJECT);
        let branch = world.edited("work", script);
        sh(&world.base, script);
        let inode = || world.base.join("a").metadata().unwrap().ino();
        let before = inode();
        assert!(conflicts(branch, Commit::new()).is_empty());
        assert_eq!(inode(), before);
    }
    let Some(world) = World::new(Backend::Fuse) else { return };
    let mut parent = world.create("parent");
    let mut child = parent.fork("child", Options::new()).unwrap();
    world.edit(&mut child, script);
    world.edit(&mut parent, script);
    drop(parent);
    assert!(conflicts(child, Commit::new()).is_empty());
}

/// Reading the holes would take hours.
#[test]
fn a_huge_sparse_file_is_compared_and_committed_by_its_data() {
    let poke =
        "touch -r disk t; printf x | dd of=disk bs=1 seek=500G conv=notrunc; touch -r t disk; rm t";
    let is_poked =
        "test $(dd if=disk bs=1 skip=500G count=1) = x; test $(stat -c %b disk) -lt 9999";
    for world in World::each() {
        sh(&world.base, "truncate -s 1T disk; echo end >> disk");
        for (script, count, check) in [
            (": >> disk", 0, "test -f disk"),
            (poke, 1, is_poked),
            ("rm disk", 1, "test ! -e disk"),
        ] {
            let mut branch = world.edited("work", script);
            assert_eq!(branch.diff().unwrap().changes().len(), count, "{script}");
            branch.commit(Commit::new()).unwrap();
            sh(&world.base, check);
        }
    }
}
