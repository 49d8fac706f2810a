//! Hidden files in nested sandboxes.

use std::path::Path;

use sbx::{FsIsolation, Policy, Sandbox, Stdio};

use crate::live::{has_own_store, says, waiting};

/// A folder with `open`, `a.key`, `.ssh/id`, and `inner/alias`, which is a hard link to `a.key`.
fn project() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    [".ssh", "inner"].iter().for_each(|name| std::fs::create_dir(path(name)).unwrap());
    for (name, text) in [("open", "open\n"), ("a.key", "secret\n"), (".ssh/id", "secret\n")] {
        std::fs::write(path(name), text).unwrap();
    }
    std::fs::hard_link(path("a.key"), path("inner/alias")).unwrap();
    folder
}

fn hiding() -> Policy {
    Policy::new().hide("**/*.key").hide("**/.ssh")
}

fn read_all(folder: &Path) -> String {
    format!("for name in open a.key .ssh/id inner/alias; do cat {folder:?}/$name || echo no; done")
}

#[test]
fn a_nested_sandbox_does_not_see_what_its_parent_hides() {
    let folder = project();
    let (script, whole) = (read_all(folder.path()), Policy::new().fs_readable(folder.path()));
    let parent = waiting(Sandbox::new(hiding().fs_readable(folder.path())));
    assert_eq!(says(parent.sandbox(whole.clone()), &script), "open no no no");
    assert_eq!(says(Sandbox::new(whole.clone()), &script), "open secret secret secret");

    let part = Policy::new().fs_readable(folder.path().join("inner"));
    assert_eq!(says(parent.sandbox(part.clone()), &script), "no no no no");
    assert_eq!(says(Sandbox::new(part), &script), "no no no secret");

    let error = parent.sandbox(whole.reveal("**/a.key")).shell("").unwrap_err().to_string();
    assert!(error.contains("reveal") && error.contains("parent sandbox"), "{error}");
}

#[test]
fn a_nested_sandbox_does_not_see_what_its_parents_working_folder_hides() {
    if !has_own_store() {
        return;
    }
    for isolation in [FsIsolation::Overlayfs, FsIsolation::Branchfs] {
        let folder = project();
        let policy = hiding().workdir(folder.path()).fs_isolation(isolation);
        let parent = Sandbox::new(policy).stdin(Stdio::piped()).spawn(["cat"]);
        let is_private =
            |parent: &sbx::Child| parent.handle().policy().cwd.as_deref() == Some(folder.path());
        let Some(mut parent) = parent.ok().filter(is_private) else {
            std::io::Write::write_all(
                &mut std::io::stderr(),
                b"not tested: no private mounts here\n",
            )
            .unwrap();
            continue;
        };
        let nested = parent.sandbox(Policy::new().dry_run(isolation == FsIsolation::Overlayfs));
        let script = read_all(folder.path()) + "; rm -rf a.key .ssh; true";
        let report = nested.shell(&script).unwrap();
        assert_eq!(report.stdout, b"open\nno\nno\nno\n", "{isolation:?}: {report:?}");
        parent.wait();
        let free = Sandbox::new(Policy::new().fs_readable(folder.path()));
        assert_eq!(says(free, &read_all(folder.path())), "open secret secret secret");
    }
}
