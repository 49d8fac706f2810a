//! Running a program under a policy.

mod assemble;
mod base;
mod child;
mod files;
pub(crate) mod network;
mod relay;
mod repeatable;
mod scratch;
mod stdio;

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;

pub use child::Child;
use sbx_core::{AnyHandler, Gap, Handler, Host, Registry};
pub use stdio::Stdio;

use crate::{Error, Policy, Report, VirtualFile};

/// One run of one program, before it starts.
///
/// A sandbox has threads of its own, so it can be started from any thread, even one that then ends.
/// While it runs, the embedding program must not wait for "any child" (`wait`, `waitpid(-1)`): that
/// would take reports that are meant for the sandbox.
pub struct Sandbox {
    policy: Policy,
    registry: Registry,
    handlers: Vec<AnyHandler>,
    virtual_files: Vec<(PathBuf, VirtualFile)>,
    stdio: [Stdio; 3],
    host: Option<Host>,
    on_stop: Option<Box<dyn Fn(i32) + Send>>,
}

impl Sandbox {
    /// A sandbox under `policy`, which inherits the standard streams.
    pub fn new(policy: Policy) -> Self {
        let stdio = [Stdio::inherit(), Stdio::inherit(), Stdio::inherit()];
        Self {
            policy,
            registry: Registry::new(),
            handlers: Vec::new(),
            virtual_files: Vec::new(),
            stdio,
            host: None,
            on_stop: None,
        }
    }

    /// Sets standard input.
    pub fn stdin(self, stdin: impl Into<Stdio>) -> Self {
        self.stream(0, stdin.into())
    }

    /// Sets standard output.
    pub fn stdout(self, stdout: impl Into<Stdio>) -> Self {
        self.stream(1, stdout.into())
    }

    /// Sets standard error.
    pub fn stderr(self, stderr: impl Into<Stdio>) -> Self {
        self.stream(2, stderr.into())
    }

    fn stream(mut self, number: usize, stream: Stdio) -> Self {
        self.stdio[number] = stream;
        self
    }

    /// Adds a handler. These are asked first, then those that the policy names, then the shipped ones.
    pub fn handler(mut self, name: &str, handler: impl Handler) -> Self {
        self.handlers.push(AnyHandler::new(name, handler));
        self
    }

    /// Puts `file` at `path`, which must be absolute. It needs no grant.
    pub fn virtual_file(mut self, path: impl Into<PathBuf>, file: VirtualFile) -> Self {
        self.virtual_files.push((path.into(), file));
        self
    }

    /// Sets the factories for the handlers that the policy names.
    pub fn registry(self, registry: Registry) -> Self {
        Self { registry, ..self }
    }

    /// Uses no more than `host` offers.
    pub fn host(self, host: Host) -> Self {
        Self { host: Some(host), ..self }
    }

    /// Calls `notify` with the signal whenever job control stops the program. It must not block.
    pub fn on_stop(self, notify: impl Fn(i32) + Send + 'static) -> Self {
        Self { on_stop: Some(Box::new(notify)), ..self }
    }

    /// What the host cannot enforce of this sandbox. Nothing is run.
    pub fn gaps(self) -> Result<Vec<Gap>, Error> {
        let host = self.host.unwrap_or_else(Host::probe);
        Ok(assemble::assemble(self, Vec::new(), false)?.launch.gaps(&host))
    }

    /// Starts `command`, the program and then its arguments, and returns once it has been executed.
    pub fn spawn(
        self,
        command: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Child, Error> {
        self.start(command, false)
    }

    /// Runs `command` to its end. What it writes to [piped](Stdio::piped) streams is in the report,
    /// up to `max_output`, or 256 MiB without one.
    pub fn run(
        self,
        command: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Report, Error> {
        Ok(self.start(command, true)?.wait())
    }

    /// Like [`run`](Self::run), under any executor. The launch itself blocks for about a millisecond.
    /// Dropping the future kills the sandbox.
    pub async fn run_async(
        self,
        command: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Report, Error> {
        let mut child = self.start(command, true)?;
        Ok(child.wait_async().await)
    }

    fn start(
        self,
        command: impl IntoIterator<Item = impl Into<OsString>>,
        capture: bool,
    ) -> Result<Child, Error> {
        Child::start(assemble::assemble(
            self,
            command.into_iter().map(Into::into).collect(),
            capture,
        )?)
    }
}

impl fmt::Debug for Sandbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sandbox")
            .field("policy", &self.policy)
            .field("handlers", &self.handlers)
            .finish_non_exhaustive()
    }
}
