//! What programs expect of a file system, and the quota.

use std::fs::{self, File};
use std::io::ErrorKind::StorageFull;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, statvfs};
use sbx_fs_branch::{Commit, Options};

use crate::world::{Backend, World, sh};

const MIB: usize = 1 << 20;

fn free(path: &Path) -> usize {
    statvfs(path).map(|fs| (fs.f_bavail * fs.f_frsize) as usize).unwrap()
}

#[test]
fn a_copy_up_changes_neither_identity_nor_metadata() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    sh(&world.base, "mkdir d; echo old > d/a; ln d/a unseen; chmod 640 d/a; touch -d @1000 d/a d");
    let mut branch = world.create("work");
    let mount = world.mount(&mut branch);
    let path = mount.path.join("d/a");
    let (reader, before) = (File::open(&path).unwrap(), path.metadata().unwrap());
    sh(
        &mount.path,
        "chmod 600 d/a; test $(stat -c %Y d/a) = 1000; echo new >> d/a; test $(stat -c %Y%a d) = 1000755",
    );
    assert_eq!(std::io::read_to_string(&reader).unwrap(), "old\nnew\n");
    let listed = mount.path.join("d").read_dir().unwrap().next().unwrap().unwrap().ino();
    assert_eq!([listed, path.metadata().unwrap().ino()], [before.ino(); 2]);
    branch.commit(Commit::new()).unwrap();
    sh(&world.base, "test d/a -ef unseen; grep -q new unseen");
}

#[test]
fn removed_files_locks_sockets_and_holes_work() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    sh(&world.base, "echo old > gone; truncate -s 1G sparse");
    let mut branch =
        world.store.create("work", &world.base, Options::new().max_disk(Some(MIB as u64))).unwrap();
    let mount = world.mount(&mut branch);
    let open = |name| File::options().read(true).write(true).open(mount.path.join(name)).unwrap();

    let (gone, rival) = (open("gone"), open("gone"));
    fs::remove_file(mount.path.join("gone")).unwrap();
    gone.write_all_at(b"n", 0).unwrap();
    assert_eq!(
        (std::io::read_to_string(&rival).unwrap().as_str(), gone.metadata().unwrap().nlink()),
        ("nld\n", 0)
    );
    assert!(gone.try_lock().is_ok() && rival.try_lock().is_err() && gone.sync_all().is_ok());

    let _listener = UnixListener::bind(mount.path.join("socket")).unwrap();
    UnixStream::connect(mount.path.join("socket")).unwrap();

    open("sparse").write_all_at(b"x", 1 << 29).unwrap();
    assert_eq!(rustix::fs::seek(open("sparse"), SeekFrom::Data(0)), Ok(1 << 29));
    branch.commit(Commit::new()).unwrap();
    let sparse = world.base.join("sparse").metadata().unwrap();
    assert!(sparse.len() == 1 << 30 && sparse.blocks() < 1000);
}

#[test]
fn the_quota_counts_all_that_takes_space_and_gives_it_back() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    for name in ["large", "other"] {
        fs::write(world.base.join(name), vec![1; 3 * MIB]).unwrap();
    }
    let mut branch = world
        .store
        .create("work", &world.base, Options::new().max_disk(Some(2 * MIB as u64)))
        .unwrap();
    branch.snapshot("empty").unwrap();
    let mount = world.mount(&mut branch);
    let (path, whole) = (|name: &str| mount.path.join(name), free(&mount.path));
    assert_eq!(whole, 2 * MIB);

    let large = File::options().write(true).open(path("large")).unwrap();
    assert_eq!(large.write_all_at(b"x", 0).unwrap_err().kind(), StorageFull);
    sh(&mount.path, "mv large moved; chmod 600 moved; echo short > other");

    let file = File::create(path("reserved")).unwrap();
    assert!(fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 3 * MIB as u64).is_err());
    fallocate(&file, FallocateFlags::empty(), 0, 3 * MIB as u64 / 2).unwrap();
    assert!(free(&mount.path) < MIB / 2);
    file.write_all_at(&vec![1; 3 * MIB / 2], 0).unwrap();
    let refused = (0..1000).find_map(|number| File::create(path(&number.to_string())).err());
    assert_eq!(refused.unwrap().kind(), StorageFull);

    fs::remove_file(path("reserved")).unwrap();
    assert_eq!(
        fs::write(path("0"), vec![1; MIB]).unwrap_err().kind(),
        StorageFull,
        "it is still open"
    );
    drop(file);
    fs::write(path("0"), vec![1; MIB]).unwrap();

    branch.unmount().unwrap();
    assert!(free(&world.mount(&mut branch).path) < MIB);
    branch.rollback("empty").unwrap();
    assert_eq!(free(&world.mount(&mut branch).path), whole);
}

#[test]
fn endless_changes_do_not_grow_the_log() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    let mut branch = world.edited("work", "echo kept > kept");
    let mount = world.mount(&mut branch);
    let long = mount.path.join("n".repeat(250));
    for _ in 0..1500 {
        File::create(&long).and_then(|_| fs::remove_file(&long)).unwrap();
    }
    branch.unmount().unwrap();
    sh(world.store.path(), "test $(cat layers/*/log | wc -c) -lt 300000");
    branch.commit(Commit::new()).unwrap();
    sh(&world.base, "test $(cat ./*) = kept");
}

#[test]
fn a_mount_catches_up_with_edits_to_the_base() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    sh(&world.base, "echo old > a; echo old > b; echo old > own");
    let mut branch = world.create("work");
    let mount = world.mount(&mut branch);
    sh(&mount.path, "echo own > own; cat ./*; test ! -e c");
    sh(&world.base, "echo new > a; rm b; echo new > c; echo new > own");
    let deadline = Instant::now() + Duration::from_secs(20);
    let read = |name| fs::read_to_string(mount.path.join(name)).unwrap_or_default();
    while ["a", "b", "c"].map(read) != ["new\n", "", "new\n"] && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(50));
    }
    sh(&mount.path, "test \"$(echo * $(cat ./*))\" = 'a c own new new own'");
}

#[test]
fn a_full_branch_can_rewrite_what_it_has_paid_for() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    let options = Options::new().max_disk(Some(MIB as u64));
    let mut branch = world.store.create("work", &world.base, options).unwrap();
    let mount = world.mount(&mut branch);
    fs::write(mount.path.join("small"), [1; 20_000]).unwrap();
    fs::write(mount.path.join("large"), vec![1; 600_000]).unwrap();
    branch.snapshot("before").unwrap();
    assert_eq!(fs::write(mount.path.join("rest"), vec![1; MIB]).unwrap_err().kind(), StorageFull);
    sh(&mount.path, "for name in small large; do echo x | dd of=$name conv=notrunc; done");
}

#[test]
fn a_child_pays_for_its_copy_of_a_parents_file() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    let mut parent = world.edited("parent", "head -c 3M /dev/zero > large");
    let mut child = parent.fork("child", Options::new().max_disk(Some(MIB as u64))).unwrap();
    world.edit(
        &mut child,
        "echo x > small; ! echo x >> large || exit 1; rm large; ! head -c 2M /dev/zero > new",
    );
}

#[test]
fn what_a_live_mapping_has_written_is_no_hole_and_is_in_a_snapshot() {
    let Some(world) = World::new(Backend::Fuse) else { return };
    let mut branch = world.create("work");
    let mount = world.mount(&mut branch);
    let code = "import mmap, os\n\
        fd = os.open('db', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 8 << 20)\n\
        pages = mmap.mmap(fd, 0); pages[:] = b'x' * len(pages)\n\
        print(os.lseek(fd, 0, os.SEEK_DATA), os.lseek(fd, 0, os.SEEK_HOLE), flush=True); input()";
    let mut python = Command::new("/usr/bin/python3");
    python.args(["-c", code]).current_dir(&mount.path).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut writer = python.stderr(Stdio::null()).spawn().unwrap();
    let line = BufReader::new(writer.stdout.take().unwrap()).lines().next();
    let mut copy = branch.duplicate("copy", Options::new()).unwrap();
    writer.wait().unwrap();
    assert_eq!(line.unwrap().unwrap(), format!("0 {}", 8 * MIB));
    world.edit(&mut copy, "test $(tr -d '\\0' < db | wc -c) = 8388608");
}
