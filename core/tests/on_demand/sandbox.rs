//! Starting a guest in namespaces of its own, and talking to it.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, PipeReader, PipeWriter, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use sbx_core::*;
use sbx_namespaces::{Init, Kind, Namespaces};

pub(crate) const PYTHON: &str = "/usr/bin/python3";
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Passes every call that its interests select.
pub(crate) struct Passing(Interests);

impl Handler for Passing {
    fn interests(&self) -> Interests {
        self.0.clone()
    }
}

pub(crate) fn passing(interests: Interests) -> [AnyHandler; 1] {
    [AnyHandler::new("passing", Passing(interests))]
}

pub(crate) struct Sandbox {
    pub(crate) control: Control,
    input: PipeWriter,
    output: BufReader<PipeReader>,
    summary: Receiver<Summary>,
    _init: Init,
}

impl Sandbox {
    /// Starts `command`, which may read every file and write none, with what `adjust` adds to the launch.
    pub(crate) fn start(command: &[&str], adjust: impl FnOnce(Launch) -> Launch) -> Self {
        let namespaces = Namespaces::new(&[Kind::Mount, Kind::Net]).expect("user namespaces");
        namespaces.raise_loopback().unwrap();
        let init = namespaces.start_init().unwrap();
        let [own_proc, guest_proc] = [(); 2].map(|()| namespaces.new_proc(&init).unwrap());
        namespaces.attach(guest_proc, Path::new("/proc")).unwrap();
        let mut access = Access::new();
        access.grant(Access::open("/").unwrap(), &[Grant::Read]);
        access.grant(Access::open("/dev/null").unwrap(), &[Grant::Write]);
        access.bind(0..=0);
        let ((stdin, input), (output, stdout)) =
            (std::io::pipe().unwrap(), std::io::pipe().unwrap());
        let all = namespaces.descriptors().chain([init.as_fd()]);
        let launch = Launch::new(command)
            .env([("PATH".into(), "/usr/bin:/bin".into())])
            .namespaces(all.map(|fd| fd.try_clone_to_owned().unwrap()))
            .track_on_demand(own_proc.into())
            .access(access)
            .stdio([Some(stdin.into()), Some(stdout.into()), None]);
        let (ended, summary) = channel();
        let control = adjust(launch).start(move |summary| drop(ended.send(summary))).unwrap();
        Self { control, input, output: BufReader::new(output), summary, _init: init }
    }

    pub(crate) fn python(script: &str, adjust: impl FnOnce(Launch) -> Launch) -> Self {
        Self::start(&[PYTHON, "-uc", &with_prelude(script)], adjust)
    }

    pub(crate) fn line(&mut self) -> String {
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        line.trim_end().into()
    }

    /// Lets a guest that waits in `input()` go on.
    pub(crate) fn proceed(&mut self) {
        self.say("");
    }

    pub(crate) fn say(&mut self, line: &str) {
        writeln!(self.input, "{line}").unwrap();
    }

    pub(crate) fn join(&self, command: &[&str]) -> Joined {
        let command = command.iter().map(OsString::from).collect();
        self.control.join(command, Vec::new(), [None, None, None]).unwrap()
    }

    pub(crate) fn wait(&self) -> Summary {
        self.summary.recv_timeout(PATIENCE).expect("the end of the sandbox")
    }

    pub(crate) fn kill(&self) -> Summary {
        self.control.end(Ending::new(Reason::Request, "the test is over"));
        self.wait()
    }

    /// The processes of which the supervisor traces some thread.
    pub(crate) fn traced(&self) -> Vec<u32> {
        let is_traced = |thread: &Thread| {
            let status = procfs::read(thread.id(), "status").unwrap_or_default();
            procfs::field(&status, "TracerPid")
                .is_some_and(|tracer| Path::new("/proc/self/task").join(tracer).exists())
        };
        let threads = self.control.threads().into_iter().filter(is_traced);
        let mut pids: Vec<_> = threads.map(|thread| thread.process().id()).collect();
        pids.dedup();
        pids
    }
}

/// Init cannot end while a command is unreaped, so a test that fails ends its sandbox first.
impl Drop for Sandbox {
    fn drop(&mut self) {
        self.control.end(Ending::new(Reason::Request, "the test is over"));
        let _ = self.summary.recv_timeout(PATIENCE);
    }
}

/// `script` with the common imports and helpers before it.
fn with_prelude(script: &str) -> String {
    let prelude = "
import ctypes, errno, os, signal, socket, sys, threading, time
libc = ctypes.CDLL(None, use_errno=True)
def call(*args):
    result = libc.syscall(*map(ctypes.c_long, args))
    return 'ok' if result >= 0 else errno.errorcode[ctypes.get_errno()]
def burn(seconds):
    until = time.process_time() + seconds
    while time.process_time() < until: pass
def child(work):
    pid = os.fork()
    if not pid:
        work()
        os._exit(0)
    return pid
";
    format!("{prelude}{script}")
}

/// What `script` prints with no sandbox.
pub(crate) fn unconfined(script: &str) -> String {
    let output = Command::new(PYTHON).args(["-uc", &with_prelude(script)]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim_end().into()
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let nap = Duration::from_millis(2);
    let mut attempts = 0..PATIENCE.as_millis() / nap.as_millis();
    assert!(attempts.any(|_| holds() || (std::thread::sleep(nap), false).1), "never: {what}");
}

/// The state letter of the thread `tid`.
pub(crate) fn state(tid: u32) -> Option<char> {
    procfs::stat_field(&procfs::read(tid, "stat")?, 3)?.chars().next()
}

/// Whether every thread of `sandbox` is in a stop of some kind.
pub(crate) fn is_still(sandbox: &Control) -> bool {
    sandbox.threads().iter().all(|thread| matches!(state(thread.id()), Some('t' | 'T')))
}
