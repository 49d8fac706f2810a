//! Further commands in a running sandbox.

use std::ffi::OsString;
use std::io::{self, PipeReader, PipeWriter};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Output};
use std::sync::OnceLock;

use sbx_core::Joined;

use super::Handle;
use crate::sandbox::stdio::{Streams, read_both};
use crate::{Error, Stdio};

/// A command that is about to join a sandbox. It inherits the standard streams unless told otherwise.
#[derive(Debug)]
pub struct Exec {
    sandbox: Handle,
    command: Vec<OsString>,
    env: Vec<(OsString, OsString)>,
    stdio: [Stdio; 3],
}

impl Exec {
    pub(super) fn new(sandbox: Handle, command: Vec<OsString>) -> Self {
        Self {
            sandbox,
            command,
            env: Vec::new(),
            stdio: [Stdio::inherit(), Stdio::inherit(), Stdio::inherit()],
        }
    }

    /// Adds to the sandbox's environment.
    pub fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    /// Sets standard input, output and error.
    pub fn stdio(
        self,
        stdin: impl Into<Stdio>,
        stdout: impl Into<Stdio>,
        stderr: impl Into<Stdio>,
    ) -> Self {
        Self { stdio: [stdin.into(), stdout.into(), stderr.into()], ..self }
    }

    /// Starts it. Under `max_output`, it has that much output of its own.
    pub fn spawn(self) -> Result<Running, Error> {
        self.sandbox.require_adjustable().and_then(|()| self.sandbox.require_room())?;
        let (control, max_output) = (self.sandbox.control(), self.sandbox.policy().max_output);
        let (streams, ends) = Streams::connect(self.stdio, max_output, false)?;
        let joined = control.join(self.command, self.env, ends)?;
        let (stdin, [stdout, stderr], relay) =
            streams.start(control).map_err(Error::system("relay the command's output"))?;
        Ok(Running {
            stdin,
            stdout,
            stderr,
            shared: Shared { joined, status: OnceLock::new(), relay: relay.into() },
        })
    }

    /// Runs it with no input, and collects up to 256 MiB of its output.
    pub fn output(self) -> Result<Output, Error> {
        let mut running = self.stdio(Stdio::null(), Stdio::piped(), Stdio::piped()).spawn()?;
        let [stdout, stderr] = read_both([running.stdout.take(), running.stderr.take()])
            .map_err(Error::system("read the command's output"))?;
        Ok(Output { status: running.wait(), stdout, stderr })
    }
}

/// A command that has joined a sandbox. Dropping it kills the command's process group, if it still runs.
#[derive(Debug)]
#[non_exhaustive]
pub struct Running {
    /// The other end of a piped standard input.
    pub stdin: Option<PipeWriter>,
    /// The other end of a piped standard output.
    pub stdout: Option<PipeReader>,
    /// The other end of a piped standard error.
    pub stderr: Option<PipeReader>,
    shared: Shared,
}

struct Shared {
    joined: Joined,
    status: OnceLock<ExitStatus>,
    relay: std::sync::Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl std::fmt::Debug for Shared {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.joined.fmt(f)
    }
}

impl Running {
    /// Its process id.
    pub fn id(&self) -> u32 {
        self.shared.joined.id()
    }

    /// Sends `signal` to its process group, unless it has ended.
    pub fn signal(&self, signal: i32) -> io::Result<()> {
        self.shared.joined.signal(signal)
    }

    /// Waits for its end. What it has left in the background runs on.
    pub fn wait(&self) -> ExitStatus {
        *self.shared.status.get_or_init(|| {
            let status = self.shared.joined.wait().unwrap_or(ExitStatus::from_raw(libc::SIGKILL));
            sbx_core::lock(&self.shared.relay).take().into_iter().for_each(|finish| finish());
            status
        })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        (self.stdout, self.stderr) = (None, None);
        let _ = self.signal(libc::SIGKILL);
    }
}
