//! What copy-on-write costs: working in a branch, a snapshot, and a commit.

use std::fs;
use std::os::fd::AsRawFd;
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
    fill(format!("/proc/self/fd/{}", root.as_raw_fd()).as_ref(), count, size);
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

/// Where an archive is unpacked.
#[derive(Clone, Copy)]
enum Place {
    Plain,
    /// This crate's overlayfs mount, with no sandbox.
    Overlay,
    /// A sandbox with this `--fs-isolation`.
    Sandbox(&'static str),
    FuseOverlayfs,
}

/// The milliseconds that `tar` itself takes.
fn untar(rig: &Rig, archive: &Path, place: Place, options: &str) -> f64 {
    let script = format!(
        "s=$(date +%s%N); tar {options} -xf '{}'; echo $(($(date +%s%N) - s))",
        archive.display()
    );
    let work = tempfile::tempdir_in(rig.folder()).unwrap().keep();
    let time = |command: &mut Command| {
        output(Command::new("sync").arg("-f").arg(&work));
        output(command).trim().parse::<f64>().unwrap() / 1e6
    };
    match place {
        Place::Plain => time(Command::new("sh").args(["-c", &script]).current_dir(&work)),
        Place::Overlay => {
            let (store, namespaces) = (
                Store::open(rig.folder().join("store")).unwrap(),
                Namespaces::new(&[Kind::Mount]).unwrap(),
            );
            let mut branch = store.create("unpack", &work, Options::new()).unwrap();
            let root = branch.mount_overlay(&namespaces).unwrap();
            let inside = format!("/proc/{}/fd/{}", std::process::id(), root.as_raw_fd());
            let taken = time(Command::new("sh").args(["-c", &script]).current_dir(inside));
            // Like the others, it leaves its files: ext4 is slow to reuse what has just been freed.
            branch.commit(Commit::new()).unwrap();
            taken
        }
        Place::Sandbox(isolation) => {
            let mut command = rig.supervise();
            command.env("XDG_STATE_HOME", rig.folder().join("state"));
            command.arg("-r").arg(archive).arg("--workdir").arg(&work);
            time(command.args(["--fs-isolation", isolation, "-e", &script]))
        }
        Place::FuseOverlayfs
            if Command::new("fuse-overlayfs").arg("--version").output().is_err() =>
        {
            0.0
        }
        Place::FuseOverlayfs => {
            time(&mut in_fuse_overlayfs(&folder(rig, "empty", 0), &work, &script))
        }
    }
}

pub(crate) fn unpack(rig: &Rig) {
    const AS_USER: &str = "--no-same-owner --no-same-permissions";
    const AS_ROOT: &str = "--same-owner --same-permissions";
    let (source, archive) = (folder(rig, "source", 0), rig.folder().join("archive.tar"));
    fill(&source, 8000, 4000);
    output(Command::new("tar").arg("-cf").arg(&archive).arg("-C").arg(&source).arg("."));
    let rows = [
        ("unconfined", Place::Plain, AS_USER),
        ("overlayfs alone", Place::Overlay, AS_USER),
        ("sbx, real folder", Place::Sandbox("none"), AS_USER),
        ("sbx, overlayfs", Place::Sandbox("overlayfs"), AS_USER),
        ("sbx, BranchFS", Place::Sandbox("branchfs"), AS_USER),
        ("fuse-overlayfs", Place::FuseOverlayfs, AS_USER),
        ("sbx, overlayfs, setting owners and modes", Place::Sandbox("overlayfs"), AS_ROOT),
    ];
    let archive = &archive;
    let runs = rows.map(|(_, place, options)| move || untar(rig, archive, place, options));
    let times = medians(5, runs.each_ref().map(|run| run as &dyn Fn() -> f64));
    for ((what, ..), time) in rows.into_iter().zip(times).filter(|(_, time)| *time > 0.0) {
        show(what, format!("{time:.0} ms, {:.2}x", time / times[0]));
    }
}

/// Whole runs in BranchFS beside fuse-overlayfs.
pub(crate) fn fuse(rig: &Rig) {
    if Command::new("fuse-overlayfs").arg("--version").output().is_err() {
        return show("BranchFS", "needs fuse-overlayfs to compare with");
    }
    let base = folder(rig, "project", 0);
    fill(&base.join("files"), 800, 6000);
    let works = [
        (
            "grep -rc, ten times",
            "for i in $(seq 10); do grep -rc x files > /dev/null || exit; done",
            0.5,
        ),
        ("cp -r, then rm -r", "cp -r files copy && rm -r copy", 0.8),
    ];
    for (what, script, target) in works {
        let ours = || {
            let mut command = rig.supervise();
            command.env("XDG_STATE_HOME", rig.folder().join("state")).arg("--workdir").arg(&base);
            command.args(["--fs-isolation", "branchfs", "--on-exit", "abort", "-e", script]);
            milliseconds(|| drop(output(&mut command)))
        };
        let peer = || {
            let work = tempfile::tempdir_in(rig.folder()).unwrap().keep();
            milliseconds(|| drop(output(&mut in_fuse_overlayfs(&base, &work, script))))
        };
        let [ours, peer] = medians(7, [&ours, &peer]);
        show(what, format!("{ours:.0} ms, {:.2}x fuse-overlayfs (target {target}x)", ours / peer));
    }
}

/// Runs `script` in a mount over `base`, which keeps its own folders in `work`.
fn in_fuse_overlayfs(base: &Path, work: &Path, script: &str) -> Command {
    let mount =
        r#"mkdir u w m && fuse-overlayfs -o "lowerdir=$0,upperdir=u,workdir=w" m 2> /dev/null"#;
    let mut command = Command::new("unshare");
    command.args(["-Urm", "sh", "-c", &format!("{mount} && (cd m; {script}) && umount m")]);
    command.arg(base).current_dir(work);
    command
}
