//! It changes the current folder, so it has a process of its own.
#![cfg(feature = "open-path")]
#![allow(missing_docs)]

use sbx::{Policy, Sandbox, Stdio};

#[test]
fn a_nested_sandbox_keeps_a_relative_denial_after_the_caller_has_moved() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["open", "secret"] {
        std::fs::write(folder.path().join(name), name).unwrap();
    }
    let policy = Policy::new().fs_readable(folder.path());
    let script = format!("cd {:?}; cat open secret", folder.path());
    std::env::set_current_dir(&folder).unwrap();
    let parent = Sandbox::new(policy.clone().fs_denied("secret")).stdin(Stdio::piped());
    let parent = parent.spawn(["cat"]).unwrap();
    std::env::set_current_dir("/").unwrap();
    assert_eq!(parent.sandbox(policy.clone()).shell(&script).unwrap().stdout, b"open");
    assert_eq!(Sandbox::new(policy).shell(&script).unwrap().stdout, b"opensecret");
}
