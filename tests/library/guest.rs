//! The ways to run a guest and read what it said.

use std::time::Duration;

use sbx::{Policy, Report, Sandbox, Stdio};

/// Longer than anything should take, even on a loaded machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(20);

/// `call(number, ...)` gives the result of a system call, or the name of the errno.
const PRELUDE: &str = "import ctypes, errno, os, signal, socket, sys, threading, time
libc = ctypes.CDLL(None, use_errno=True)
libc.syscall.restype = ctypes.c_long
def call(*args):
    result = libc.syscall(*[ctypes.c_long(a) if isinstance(a, int) else a for a in args])
    return result if result >= 0 else errno.errorcode[ctypes.get_errno()]
if True:
";

/// The command for `code`, which is indented as a block.
pub(crate) fn python(code: &str) -> [String; 3] {
    let indent = if code.starts_with('\n') { "" } else { " " };
    ["/usr/bin/python3".into(), "-uc".into(), format!("{PRELUDE}{indent}{code}")]
}

pub(crate) fn sh(script: &str) -> [&str; 3] {
    ["/bin/sh", "-c", script]
}

/// A sandbox that cannot hang a test, with its output piped.
pub(crate) fn sandbox(policy: Policy) -> Sandbox {
    let policy = policy.timeout(PATIENCE).clean_env(true).env("PATH", "/usr/bin:/bin").cwd("/");
    Sandbox::new(policy).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped())
}

/// The words that a successful run printed.
#[track_caller]
pub(crate) fn said(report: &Report) -> String {
    let [out, err] = [&report.stdout, &report.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(report.success(), "{:?}, {:?}\n{out}\n{err}", report.outcome, report.exit_code);
    out.split_whitespace().collect::<Vec<_>>().join(" ")
}
