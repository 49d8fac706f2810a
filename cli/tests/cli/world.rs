//! One test's files, and the ways to run a guest among them.
#![allow(dead_code)]

use std::fmt;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::routes::{Route, WITHOUT_NAMESPACES};

pub(crate) const PYTHON: &str = "/usr/bin/python3";

/// `attempt(action)` prints `ok`, or the name of the errno.
const PRELUDE: &str = "import ctypes, errno, os, signal, socket, sys, threading, time
def attempt(action):
    try:
        action(); print('ok', flush=True)
    except OSError as e:
        print(errno.errorcode.get(e.errno, e.errno), flush=True)
libc = ctypes.CDLL(None, use_errno=True)
def syscall(*args):
    result = libc.syscall(*[ctypes.c_long(a) if isinstance(a, int) else a for a in args])
    if result < 0: raise OSError(ctypes.get_errno(), '')
    return result
if True:
";

/// The command for `code`, which is indented as a block.
pub(crate) fn python(code: &str) -> [String; 3] {
    let code = if code.starts_with('\n') { code.to_owned() } else { format!(" {code}") };
    [PYTHON.into(), "-c".into(), format!("{PRELUDE}{code}")]
}

pub(crate) fn binary() -> PathBuf {
    std::env::var_os("SBX_SUPERVISE")
        .map_or(env!("CARGO_BIN_EXE_sbx-supervise").into(), PathBuf::from)
}

/// Polls for up to ten seconds.
pub(crate) fn eventually(mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + Duration::from_secs(10);
    while Instant::now() < deadline {
        if condition() {
            return true;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    false
}

/// The one-letter state of a process, as `ps` shows it, or `None` once it has been reaped.
pub(crate) fn state(pid: &str) -> Option<char> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit_once(") ")?.1.chars().next()
}

/// A zombie counts, as the host's init may be slow to reap it.
pub(crate) fn has_ended(pid: &str) -> bool {
    assert!(pid.parse::<u32>().is_ok(), "`{pid}` is no process id");
    matches!(state(pid), None | Some('Z' | 'X'))
}

/// What every C guest starts with.
const C_PRELUDE: &str = r#"#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>
"#;

/// Commands start in `work`, which is there to be granted. `outside` never is.
pub(crate) struct World {
    root: tempfile::TempDir,
    pub(crate) work: String,
    pub(crate) outside: String,
    pub(crate) home: String,
    /// If there is one, guests are run with `--private`.
    route: Option<Route>,
}

impl World {
    pub(crate) fn new() -> Self {
        Route::from_environment().map_or_else(|| Self::within(&std::env::temp_dir()), Self::private)
    }

    /// A private `/tmp` would cover what is outside the grants.
    pub(crate) fn outside_tmp() -> Self {
        Self::within("/var/tmp".as_ref())
    }

    pub(crate) fn private(route: Route) -> Self {
        let world = Self { route: Some(route), ..Self::outside_tmp() };
        if route == Route::Supervisor {
            let source = world.write("../launcher.c", WITHOUT_NAMESPACES);
            world.host(&["cc", &source, "-o", "../launcher"]).ok();
        }
        world
    }

    fn within(parent: &Path) -> Self {
        let root = tempfile::tempdir_in(parent).unwrap();
        let [work, outside, home, _] = ["work", "outside", "home", "tmp"].map(|name| {
            let path = root.path().canonicalize().unwrap().join(name);
            std::fs::create_dir(&path).unwrap();
            path.to_str().unwrap().to_owned()
        });
        Self { root, work, outside, home, route: None }
    }

    /// `name`, relative to `work`.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        Path::new(&self.work).join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path.canonicalize().unwrap().to_str().unwrap().to_owned()
    }

    pub(crate) fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Builds a C program in `work`, and returns its path.
    pub(crate) fn compile(&self, name: &str, source: &str) -> String {
        let source = self.write(&format!("{name}.c"), format!("{C_PRELUDE}{source}"));
        self.host(&["cc", "-O1", "-pthread", &source, "-o", name]).ok();
        format!("{}/{name}", self.work)
    }

    pub(crate) fn command(&self, argv: &[impl AsRef<str>]) -> Command {
        let mut command = Command::new(argv[0].as_ref());
        command
            .args(argv[1..].iter().map(AsRef::as_ref))
            .current_dir(&self.work)
            .stdin(Stdio::null())
            .env_clear();
        command
            .env("PATH", "/usr/bin:/bin")
            .env("HOME", &self.home)
            .env("TMPDIR", self.root.path().join("tmp"));
        command.env("XDG_RUNTIME_DIR", &self.home).env("LANG", "C.UTF-8");
        command
    }

    /// The whole command line that runs `argv` under `flags`.
    pub(crate) fn confined(&self, flags: &[&str], argv: &[impl AsRef<str>]) -> Vec<String> {
        let private = self.route.map(|_| "--private");
        let words = ["run"].into_iter().chain(private).chain(flags.iter().copied()).chain(["--"]);
        self.cli_command(&Vec::from_iter(words.chain(argv.iter().map(AsRef::as_ref))))
    }

    /// The whole command line for the command with `args`.
    pub(crate) fn cli_command(&self, args: &[&str]) -> Vec<String> {
        let launcher =
            (self.route == Some(Route::Supervisor)).then(|| self.root.path().join("launcher"));
        let programs =
            launcher.into_iter().chain([binary()]).map(|path| path.to_str().unwrap().to_owned());
        programs.chain(args.iter().map(|arg| arg.to_string())).collect()
    }

    /// Runs `argv` unconfined.
    pub(crate) fn host(&self, argv: &[impl AsRef<str>]) -> Ran {
        Ran::from(self.command(argv).output().unwrap())
    }

    pub(crate) fn cli(&self, args: &[&str]) -> Ran {
        self.host(&self.cli_command(args))
    }

    pub(crate) fn run(&self, flags: &[&str], argv: &[impl AsRef<str>]) -> Ran {
        self.host(&self.confined(flags, argv))
    }

    pub(crate) fn sh(&self, flags: &[&str], script: &str) -> Ran {
        self.run(flags, &["/bin/sh", "-c", script])
    }

    pub(crate) fn py(&self, flags: &[&str], code: &str) -> Ran {
        self.run(flags, &python(code))
    }

    /// Checks what `code` prints under `flags`, and then that it prints `unconfined` outside.
    #[track_caller]
    pub(crate) fn contrast(&self, flags: &[&str], code: &str, confined: &str, unconfined: &str) {
        self.py(flags, code).prints(confined);
        self.host(&python(code)).prints(unconfined);
    }

    pub(crate) fn reported(
        &self,
        flags: &[&str],
        argv: &[impl AsRef<str>],
    ) -> (Ran, serde_json::Value) {
        let path = format!("{}/report.json", self.home);
        let ran = self.run(&[&["--report", &path], flags].concat(), argv);
        let report = serde_json::from_slice(&std::fs::read(&path).unwrap_or_default());
        let report = report.unwrap_or_else(|error| panic!("no report ({error}): {ran}"));
        (ran, report)
    }

    /// Starts `argv` with piped input and output.
    pub(crate) fn start(&self, argv: &[impl AsRef<str>]) -> Background {
        let mut child =
            self.command(argv).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Background { stdout: BufReader::new(child.stdout.take().unwrap()), child }
    }
}

/// A process that is killed when the test is over.
pub(crate) struct Background {
    pub(crate) child: Child,
    stdout: BufReader<std::process::ChildStdout>,
}

impl Background {
    pub(crate) fn line(&mut self) -> String {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    pub(crate) fn signal(&self, signal: nix::sys::signal::Signal) {
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// Waits for the exit code, for up to ten seconds.
    #[track_caller]
    pub(crate) fn code(&mut self) -> Option<i32> {
        assert!(eventually(|| self.child.try_wait().unwrap().is_some()), "it is still running");
        self.child.wait().unwrap().code()
    }

    pub(crate) fn say(&mut self, line: &str) {
        std::io::Write::write_all(
            self.child.stdin.as_mut().unwrap(),
            format!("{line}\n").as_bytes(),
        )
        .unwrap();
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A finished command.
pub(crate) struct Ran {
    pub(crate) code: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl From<std::process::Output> for Ran {
    fn from(output: std::process::Output) -> Self {
        // A test that is written for any route takes a read-only mount's refusal for Landlock's.
        let has_mounts = Route::from_environment() == Some(Route::Kernel);
        let text = |bytes: &[u8]| match String::from_utf8_lossy(bytes) {
            text if has_mounts => text
                .replace("EROFS", "EACCES")
                .replace("Read-only file system", "Permission denied"),
            text => text.into_owned(),
        };
        Self { code: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) }
    }
}

impl fmt::Display for Ran {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "exit {:?}\n--- stdout\n{:.2000}\n--- stderr\n{:.2000}",
            self.code, self.out, self.err
        )
    }
}

impl Ran {
    #[track_caller]
    pub(crate) fn exits(&self, code: i32) -> &Self {
        assert_eq!(self.code, Some(code), "{self}");
        self
    }

    #[track_caller]
    pub(crate) fn ok(&self) -> &Self {
        self.exits(0)
    }

    /// It succeeded and printed these words, however spaced.
    #[track_caller]
    pub(crate) fn prints(&self, words: &str) -> &Self {
        let spaced = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
        assert_eq!(spaced(&self.out), spaced(words), "{self}");
        self.ok()
    }

    /// Its standard error has `text` in it.
    #[track_caller]
    pub(crate) fn says(&self, text: &str) -> &Self {
        assert!(self.err.contains(text), "wanted `{text}`: {self}");
        self
    }

    /// It was refused before anything ran, with a message that has `cause` in it.
    #[track_caller]
    pub(crate) fn refused(&self, cause: &str) {
        assert!(self.err.contains(cause) && self.out.is_empty(), "wanted `{cause}`: {self}");
        self.exits(125);
    }
}
