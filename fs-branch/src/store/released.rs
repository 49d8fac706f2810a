//! A store that the first release wrote, which has no lock files and no checksums.
//!
//! Its base had the files `a`, `b` and `d/f`. The branch `old` has the snapshot `first` and the child `child`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::{Commit, Error, Store};

macro_rules! files {
    ($($path:literal,)*) => {
        [$(($path, include_bytes!(concat!("../../tests/released-store/", $path)).as_slice())),*]
    };
}

/// Unpacks the store in `root`, and points its branches to a new base there.
fn unpack(root: &Path) -> (Store, PathBuf) {
    let write = |path: PathBuf, bytes: &[u8]| {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        fs::set_permissions(path, PermissionsExt::from_mode(0o644)).unwrap();
    };
    let files = files![
        "branches/child/record",
        "branches/old/record",
        "format",
        "layers/042da4b3d48bd464/log",
        "layers/6603230bd7db7c0e/000000000098e038",
        "layers/6603230bd7db7c0e/log",
        "layers/954895fc5fdbc9c3/log",
    ];
    files.into_iter().for_each(|(path, bytes)| write(root.join("store").join(path), bytes));
    let base = root.canonicalize().unwrap().join("base");
    for (path, text) in [("a", "a\n"), ("b", "b\n"), ("d/f", "f\n")] {
        write(base.join(path), text.as_bytes());
    }
    let store = Store::open(root.join("store")).unwrap();
    for name in ["old", "child"] {
        let mut branch = store.branch(name).unwrap();
        branch.record.base = base.clone().into();
        branch.save().unwrap();
    }
    (store, base)
}

#[test]
fn its_branches_are_listed_and_committed() {
    let root = tempfile::tempdir().unwrap();
    let (store, base) = unpack(root.path());
    let old = store.branch("old").unwrap().info();
    assert_eq!((old.max_disk, old.snapshots), (Some(1 << 20), vec!["first".to_owned()]));
    assert_eq!(store.diff("child").unwrap().changes()[0].path, Path::new("child"));
    store.branch("child").unwrap().commit(Commit::new()).unwrap();
    // The files of the base are not the ones that the branch saw.
    let refused = store.branch("old").unwrap().commit(Commit::new());
    assert!(matches!(refused, Err(Error::Conflict(_))), "{refused:?}");
    store.branch("old").unwrap().commit(Commit::new().force(true)).unwrap();
    let read = |path| fs::read_to_string(base.join(path)).unwrap();
    let texts = ["link", "new/small", "d/f", "d/later", "child"].map(read);
    assert_eq!(texts, ["a\nmore\n", "small\n", "f\n", "later\n", "child\n"]);
    assert!(!base.join("b").exists() && store.list().unwrap().is_empty());
}

#[test]
fn its_snapshot_is_rolled_back_to() {
    let root = tempfile::tempdir().unwrap();
    let mut old = unpack(root.path()).0.branch("old").unwrap();
    old.rollback("first").unwrap();
    let diff = old.diff().unwrap();
    let has = |path| diff.changes().iter().any(|change| change.path == Path::new(path));
    assert!(has("new/small") && !has("d/later"));
}
