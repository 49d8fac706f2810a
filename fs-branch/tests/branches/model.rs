//! Random work is done both in a branch and in a plain folder, and the two must agree throughout.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FallocateFlags, FileType, Mode, OFlags, RenameFlags, XattrFlags};
use sbx_fs_branch::{Branch, ChangeKind, Commit, Options};

use crate::world::{Backend, World, assert_same, mirror, picture};

struct Dice(u64);

impl Dice {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 =
            self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) % bound
    }

    fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len() as u64) as usize].clone()
    }
}

/// `SBX_SEEDS=N` tries more.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SBX_SEEDS").map_or(4, |count| count.parse().unwrap())
}

#[derive(Debug)]
struct Operation {
    kind: u64,
    paths: [PathBuf; 3],
    number: u64,
}

impl Operation {
    /// On two paths that exist in `plain`, and one in a folder that does.
    fn random(dice: &mut Dice, plain: &Path) -> Self {
        let all: Vec<_> = picture(plain).into_keys().collect();
        let folders: Vec<_> =
            all.iter().filter(|path| plain.join(path).is_dir()).cloned().collect();
        let new = dice.pick(&folders).join(dice.pick(&["a", "b", "c", ".wh.a", "log", "é \n"]));
        let mut existing = || {
            Some(dice.pick(&all)).filter(|path| path.file_name().is_some()).unwrap_or(new.clone())
        };
        let paths = [existing(), existing(), new];
        Self { kind: dice.below(20), paths, number: dice.below(20_000) }
    }

    fn apply(&self, top: &Path) -> Result<(), Option<i32>> {
        let [old, other, new] = self.paths.each_ref().map(|path| top.join(path));
        let number = self.number;
        let is_plain = |path: &Path| {
            path.symlink_metadata().map_or(true, |status| status.is_file() || status.is_dir())
        };
        let open = |path: &Path, flags| {
            io::Result::Ok(File::from(rustix::fs::open(
                path,
                OFlags::WRONLY | flags,
                Mode::from(0o644),
            )?))
        };
        let bytes = vec![number as u8; number as usize % 5000];
        let rename = |to: &Path, flags| Ok(rustix::fs::renameat_with(CWD, &old, CWD, to, flags)?);
        let result = match self.kind {
            0..=2 if is_plain(&new) => open(&new, OFlags::CREATE | OFlags::TRUNC)
                .and_then(|file| file.write_all_at(&bytes, 0)),
            3 | 4 => fs::create_dir(&new),
            5 => fs::remove_file(&old),
            6 => fs::remove_dir(&old),
            7 if number.is_multiple_of(4) && old.is_dir() => fs::remove_dir_all(&old).or(Ok(())),
            8 | 9 => rename(
                &new,
                if number.is_multiple_of(3) {
                    RenameFlags::NOREPLACE
                } else {
                    RenameFlags::empty()
                },
            ),
            10 => rename(&other, RenameFlags::empty()),
            11 => rename(&other, RenameFlags::EXCHANGE),
            12 => fs::hard_link(&old, &new),
            13 if number.is_multiple_of(2) => symlink(format!("nowhere/{number}"), &new),
            13 => rustix::fs::mknodat(CWD, &new, FileType::Fifo, Mode::from(0o600), 0)
                .map_err(Into::into),
            _ if !is_plain(&old) => Ok(()),
            14 => {
                let modes = if old.is_dir() {
                    [0o755, 0o700, 0o750, 0o555]
                } else {
                    [0o644, 0o600, 0o755, 0o444]
                };
                fs::set_permissions(&old, Permissions::from_mode(modes[number as usize % 4]))
            }
            15 if number.is_multiple_of(3) => {
                rustix::fs::lremovexattr(&old, "user.note").map_err(Into::into)
            }
            15 => {
                rustix::fs::lsetxattr(&old, "user.note", &number.to_le_bytes(), XattrFlags::empty())
                    .map_err(Into::into)
            }
            16 => open(&old, OFlags::empty()).and_then(|file| file.set_len(number)),
            17 => open(&old, OFlags::empty()).and_then(|file| {
                Ok(rustix::fs::fallocate(
                    file,
                    FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                    number / 4,
                    6000,
                )?)
            }),
            _ => open(&old, OFlags::empty()).and_then(|file| file.write_all_at(&bytes, number)),
        };
        result.map_err(|error| error.raw_os_error())
    }

    /// What `remove_dir_all` leaves after a refusal depends on the order of the listing.
    fn is_repeatable(&self, plain: &Path) -> bool {
        let top = plain.join(&self.paths[0]);
        self.kind != 7
            || !top.is_dir()
            || picture(&top).values().all(|facts| !facts.starts_with("40555"))
    }
}

fn work(dice: &mut Dice, count: u64, plain: &Path, twin: Option<&Path>, seed: u64) {
    for _ in 0..count {
        let operation = Operation::random(dice, plain);
        if operation.is_repeatable(plain) {
            let wanted = operation.apply(plain);
            assert_eq!(
                twin.map_or(wanted, |twin| operation.apply(twin)),
                wanted,
                "seed {seed}: {operation:?}"
            );
        }
    }
    twin.inspect(|twin| {
        assert_same(&picture(twin), &picture(plain), format!("seed {seed}, in the mount"))
    });
}

/// Checks the diff and the commit of a branch that should look like `wanted`.
fn commit(world: &World, mut branch: Branch, wanted: &crate::world::Picture, seed: u64) {
    let (before, diff) = (picture(&world.base), branch.diff().unwrap());
    let listed = |kind| {
        diff.changes().iter().filter(move |change| change.kind == kind).map(|change| &change.path)
    };
    assert!(
        listed(ChangeKind::Added).eq(wanted.keys().filter(|path| !before.contains_key(*path))),
        "seed {seed}"
    );
    assert!(
        listed(ChangeKind::Deleted).eq(before.keys().filter(|path| !wanted.contains_key(*path))),
        "seed {seed}"
    );
    branch.commit(Commit::new()).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    assert_same(&picture(&world.base), wanted, format!("seed {seed}, after the commit"));
}

#[test]
fn branchfs_with_snapshots_children_and_commits_matches_a_plain_folder() {
    for seed in seeds() {
        let Some(world) = World::new(Backend::Fuse) else { return };
        let (mut dice, plain) = (Dice(seed), world.root.join("plain"));
        work(&mut dice, 80, &world.base, None, seed);
        mirror(&world.base, &plain);
        let (mut branch, mut snapshots) = (world.create("main"), Vec::<String>::new());
        for round in 0..12 {
            let mount = world.mount(&mut branch);
            work(&mut dice, 20, &plain, Some(&mount.path), seed);
            match dice.below(6) {
                0 | 1 => {
                    let name = format!("s{round}");
                    branch.snapshot(&name).unwrap();
                    mirror(&plain, &world.root.join(&name));
                    snapshots.push(name);
                    work(&mut dice, 10, &plain, Some(&mount.path), seed);
                }
                2 if !snapshots.is_empty() => {
                    let name = dice.pick(&snapshots);
                    branch.rollback(&name).unwrap();
                    mirror(&world.root.join(name), &plain);
                }
                3 => {
                    let mut child = branch.fork("child", Options::new()).unwrap();
                    // A parent that moves on takes a merge, and its child must not see what it does.
                    let extra = (dice.below(2) == 0).then(|| format!("extra{round}"));
                    extra.iter().for_each(|name| fs::write(mount.path.join(name), name).unwrap());
                    work(&mut dice, 20, &plain, Some(&world.mount(&mut child).path), seed);
                    extra.iter().for_each(|name| fs::write(plain.join(name), name).unwrap());
                    drop(branch);
                    child
                        .commit(Commit::new())
                        .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
                    branch = world.store.branch("main").unwrap();
                }
                4 => {
                    commit(&world, branch, &picture(&plain), seed);
                    (branch, snapshots) = (world.create("main"), Vec::new());
                }
                _ => {}
            }
            branch.unmount().unwrap();
        }
        commit(&world, branch, &picture(&plain), seed);
        assert_eq!(world.store.path().join("layers").read_dir().unwrap().count(), 0);
    }
}

/// overlayfs refuses some renames and splits hard links, so it is its own model.
#[test]
fn a_commit_from_overlayfs_makes_the_base_what_the_mount_showed() {
    for seed in seeds() {
        let Some(world) = World::new(Backend::Overlay) else { return };
        let mut dice = Dice(seed);
        work(&mut dice, 80, &world.base, None, seed);
        for _ in 0..4 {
            let mut branch = world.create("main");
            let mount = world.mount(&mut branch);
            work(&mut dice, 40, &mount.path, None, seed);
            let wanted = picture(&mount.path);
            branch.unmount().unwrap();
            branch.commit(Commit::new()).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
            // The last word names the first hard link.
            let unlinked = |picture: crate::world::Picture| {
                picture
                    .into_iter()
                    .map(|(path, facts)| (path, facts.split(" \"").next().unwrap().to_owned()))
                    .collect()
            };
            assert_same(&unlinked(picture(&world.base)), &unlinked(wanted), format!("seed {seed}"));
        }
    }
}
