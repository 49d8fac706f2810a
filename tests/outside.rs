//! Builds the crate in `outside/`, which is no part of the workspace, and uses its command line.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (folder, target) =
        (root.join("tests/outside"), Path::new(env!("CARGO_TARGET_TMPDIR")).join(".."));
    // With the workspace's versions, every dependency is at hand and most are built.
    std::fs::copy(root.join("Cargo.lock"), folder.join("Cargo.lock")).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--offline", "--target-dir"]).arg(&target).current_dir(folder);
    assert!(cargo.status().unwrap().success());
    target.join("debug/sbx-outside")
});

/// The exit code and all output of `args`, in a folder where `p.toml` holds `profile`.
fn outside(profile: &str, args: &[&str]) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("p.toml"), profile).unwrap();
    let mut command = Command::new(&*BINARY);
    let output = command.args(args).current_dir(&folder).env("LC_ALL", "C").output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn a_profile_configures_its_own_handler() {
    let run = |profile| {
        outside(profile, &["run", "-w", ".", "-p", "p.toml", "-e", "mkdir a b c; echo */"])
    };
    assert_eq!(run(""), (0, "a/ b/ c/\n".into()));
    let (_, text) = run("[handlers.quota]\nfolders = 2");
    assert!(text.starts_with("a/ b/\n") && text.contains("quota exceeded"), "{text}");
    let (code, text) = run("[handlers.quota]\nfodlers = 2");
    assert!(code == 125 && text.contains("[handlers.quota]") && text.contains("fodlers"), "{text}");
}

#[test]
fn a_replacement_gets_the_flag_of_the_shipped_handler() {
    let code = "import os; print(os.urandom(4).hex())";
    let ran = outside("", &["run", "--random-seed", "7", "--", "/usr/bin/python3", "-c", code]);
    assert_eq!(ran, (0, "07070707\n".into()));
}

#[test]
fn the_flag_of_a_handler_that_is_left_out_is_refused() {
    assert_eq!(outside("", &["run", "-e", "echo ran"]), (0, "ran\n".into()));
    let (code, text) = outside("", &["run", "--time-freeze", "-e", "echo ran"]);
    assert!(code == 125 && text.contains("`clock` handler is left out"), "{text}");
}

#[test]
fn the_list_and_the_agent_follow_the_registry() {
    let (_, text) = outside("", &["handlers"]);
    let row = |name| {
        let line = text.lines().find(|line| line.starts_with(name));
        line.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
    };
    assert_eq!(row("quota").as_deref(), Some("quota enforces mkdir mkdirat"), "{text}");
    assert_eq!(row("random").as_deref(), Some("random advises getrandom"), "{text}");
    assert_eq!(row("clock"), None);
    let (code, text) =
        outside("[handlers.quota]", &["agent", "--listen", "s", "--print", "-p", "p.toml"]);
    assert!(code == 0 && text.contains("mkdirat"), "{text}");
}

#[test]
fn a_plugin_reads_its_table_and_adds_a_file_and_a_report_field() {
    let args = ["run", "-p", "p.toml", "--report", "/dev/stdout", "-e", "cat /motd || echo off"];
    let (code, text) = outside("[handlers.motd]\ntext = \"hello\\n\"", &args);
    let report = text.strip_prefix("hello\n").unwrap_or_else(|| panic!("{text}"));
    let report: serde_json::Value = serde_json::from_str(report).unwrap();
    assert_eq!((code, &report["plugins"]["motd"]["length"]), (0, &6.into()));
    assert!(outside("", &args).1.starts_with("off\n"));
    let (code, text) = outside("[handlers.motd]\ntxet = ''", &args);
    assert!(code == 125 && text.contains("[handlers.motd]") && text.contains("txet"), "{text}");
}
