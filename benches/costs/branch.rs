//! What copy-on-write costs: working in a branch, a snapshot, and a commit.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use sbx::branch::namespaces::{Kind, Namespaces};
use sbx::branch::{Branch, Commit, Options, Site, Store};

use crate::rig::{Rig, median, medians, output, show};

fn milliseconds(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64() * 1e3
}

/// Makes `count` files of `size` bytes, a hundred to a folder.
fn fill(top: &Path, count: usize, size: usize) {
    for number in 0..count {
        let folder = top.join((number / 100).to_string());
        if number % 100 == 0 {
            fs::create_dir_all(&folder).unwrap();
        }
        fs::write(folder.join(number.to_string()), vec![b'x'; size]).unwrap();
    }
}

fn folder(rig: &Rig, name: &str, files: usize) -> PathBuf {
    let path = rig.folder().join(name);
    if fs::create_dir(&path).is_ok() {
        fill(&path, files, 0);
        output(Command::new("sync").arg("-f").arg(&path));
    }
    path
}

/// A new branch in which `count` files have been written.
fn changed(store: &Store, name: &str, base: &Path, count: usize, size: usize) -> Branch {
    let (mut branch, namespaces) = (
        store.create(name, base, Options::new()).unwrap(),
        Namespaces::new(&[Kind::Mount]).unwrap(),
    );
    let root = branch.mount(Site::Private(&namespaces), base).unwrap();
    fill(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&root)).as_ref(), count, size);
    branch.unmount().unwrap();
    branch
}

pub(crate) fn snapshot(rig: &Rig) {
    let store = Store::open(rig.folder().join("store")).unwrap();
    for files in [1000, 100_000] {
        let name = format!("snapshots{files}");
        drop(changed(&store, &name, &folder(rig, &format!("base{files}"), files), files, 0));
        let open = || Store::open(store.path()).unwrap().branch(&name).unwrap();
        let snapshots =
            (0..21).map(|round| milliseconds(|| open().snapshot(&format!("s{round}")).unwrap()));
        let snapshot = median(snapshots.collect());
        let children = (0..5).map(|round| {
            milliseconds(|| drop(open().fork(&format!("{name}-{round}"), Options::new()).unwrap()))
        });
        show(
            &format!("{files} files, all changed"),
            format!("snapshot {snapshot:.2} ms, child {:.2} ms", median(children.collect())),
        );
    }
}

pub(crate) fn commit(rig: &Rig) {
    let store = Store::open(rig.folder().join("store")).unwrap();
    for changes in [10, 1000] {
        for files in [1000, 100_000] {
            let base = folder(rig, &format!("base{files}"), files);
            let time = |_| {
                let branch = changed(&store, "commit", &base, changes, 4096);
                milliseconds(|| drop(branch.commit(Commit::new()).unwrap()))
            };
            show(
                &format!("{changes} changes to {files} files"),
                format!("{:.1} ms", median((0..5).map(time).collect())),
            );
        }
    }
}

pub(crate) fn unpack(rig: &Rig) {
    let (source, archive) = (folder(rig, "source", 0), rig.folder().join("archive.tar"));
    fill(&source, 8000, 4000);
    output(Command::new("tar").arg("-cf").arg(&archive).arg("-C").arg(&source).arg("."));
    let script =
        format!("s=$(date +%s%N); tar -xf '{}'; echo $(($(date +%s%N) - s))", archive.display());
    let wholes = [(); 4].map(|()| std::cell::RefCell::new(Vec::new()));
    let run = |contender: usize, isolation: &str| {
        let work = tempfile::tempdir_in(rig.folder()).unwrap().keep();
        let mut command = rig.supervise();
        command
            .env("XDG_STATE_HOME", rig.folder().join("state"))
            .arg("-r")
            .arg(&archive)
            .arg("--workdir")
            .arg(&work);
        command.args(["--fs-isolation", isolation, "-e", &script]);
        if contender == 0 {
            command = Command::new("sh");
            command.args(["-c", &script]).current_dir(&work);
        }
        if contender == 3 {
            let mount = "mkdir l u w m && fuse-overlayfs -o lowerdir=l,upperdir=u,workdir=w m";
            command = Command::new("unshare");
            command
                .args(["-Urm", "sh", "-c", &format!("{mount} && (cd m; {script}) && umount m")])
                .current_dir(&work);
        }
        output(Command::new("sync").arg("-f").arg(&work));
        let mut nanos = String::new();
        wholes[contender].borrow_mut().push(milliseconds(|| nanos = output(&mut command)));
        nanos.trim().parse::<f64>().unwrap() / 1e6
    };
    let has_peer = Command::new("fuse-overlayfs").arg("--version").output().is_ok();
    let peer = || if has_peer { run(3, "none") } else { 0.0 };
    let times =
        medians(3, [&|| run(0, "none"), &|| run(1, "overlayfs"), &|| run(2, "branchfs"), &peer]);
    let labels = ["unconfined", "sbx, overlayfs", "sbx, BranchFS", "fuse-overlayfs"];
    rig.plot("Unpacking 8,000 files, copy-on-write", Vec::from_iter(labels.into_iter().zip(times)));
    for ((what, time), whole) in
        labels.into_iter().zip(times).zip(wholes).filter(|((_, time), _)| *time > 0.0)
    {
        show(
            what,
            format!(
                "{time:.0} ms, {:.2}x; the whole run {:.0} ms",
                time / times[0],
                median(whole.into_inner())
            ),
        );
    }
}
