//! Describing one run of one program.

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use sbx_core::{AnyHandler, Gap, Handler, Host, Registry};
use sbx_plugin::{Plugin, VirtualFile};

use super::{Child, Handle};
use crate::fs::workdir;
use crate::observe::{self, Purpose};
use crate::{Error, Policy, Report, Stdio};

type OnGap = dyn Fn(&Gap) + Send;

/// One run of one program, before it starts.
///
/// A sandbox has threads of its own, so it can be started from any thread, even one that then ends.
/// While it runs, the embedding program must not wait for "any child" (`wait`, `waitpid(-1)`): that
/// would take reports that are meant for the sandbox.
pub struct Sandbox {
    pub(super) policy: Policy,
    pub(super) registry: Registry,
    pub(super) handlers: Vec<AnyHandler>,
    pub(super) virtual_files: Vec<(PathBuf, VirtualFile)>,
    pub(super) name: Option<String>,
    pub(super) idle_time: Option<Duration>,
    pub(super) is_adjustable: bool,
    pub(super) reads_peak: bool,
    pub(super) is_alone_in_process: bool,
    pub(super) parent: Option<Handle>,
    pub(super) stdio: [Stdio; 3],
    pub(super) host: Option<Host>,
    pub(super) on_stop: Option<Box<dyn Fn(i32) + Send>>,
    pub(super) on_gap: Option<Box<OnGap>>,
    pub(super) on_progress: Option<workdir::OnProgress>,
    pub(super) purpose: Option<Purpose>,
    pub(super) resumed: Option<crate::checkpoint::Surroundings>,
}

impl Sandbox {
    /// A sandbox under `policy`, which inherits the standard streams.
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            registry: Registry::new(),
            handlers: Vec::new(),
            virtual_files: Vec::new(),
            name: None,
            idle_time: None,
            is_adjustable: false,
            reads_peak: true,
            is_alone_in_process: false,
            parent: None,
            stdio: Self::inherited_streams(),
            host: None,
            on_stop: None,
            on_gap: None,
            on_progress: None,
            purpose: None,
            resumed: None,
        }
    }

    pub(super) fn inherited_streams() -> [Stdio; 3] {
        [Stdio::inherit(), Stdio::inherit(), Stdio::inherit()]
    }

    /// A sandbox that allows nearly everything, and reports in [`Report::learned`] the policy that the run
    /// needed. It is for programs that you trust.
    pub fn learning() -> Self {
        Self { purpose: Some(Purpose::Learn), ..Self::new(observe::permissive()) }
    }

    /// Fills [`Report::hints`]. Every call that names a file or an address is then intercepted.
    pub fn explain(self) -> Self {
        Self { purpose: Some(Purpose::Explain), ..self }
    }

    /// Lets its [`Handle`] update limits and start further commands. That costs a little, because calls are
    /// intercepted for limits that are not set yet.
    pub fn adjustable(self) -> Self {
        Self { is_adjustable: true, ..self }
    }

    /// Makes it adjustable, and lets the user's other processes find it as a [`Remote`](crate::Remote).
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Makes it adjustable, and keeps it open after its program has ended, until no command has been running
    /// for `idle_time`. Background processes last until then.
    pub fn keep_open(self, idle_time: Duration) -> Self {
        Self { idle_time: Some(idle_time), ..self }
    }

    /// Whether [`Report::peak_memory_bytes`] must be right even for a short run, as it is by default. Without
    /// that, a run ends a little sooner.
    pub fn exact_peak(self, reads_peak: bool) -> Self {
        Self { reads_peak, ..self }
    }

    /// Says that this process does nothing but run this sandbox, and starts no other process. Under `cpu_pinning`,
    /// all of its threads may then be kept on one CPU during the launch.
    #[doc(hidden)]
    pub fn alone_in_process(self, is_alone_in_process: bool) -> Self {
        Self { is_alone_in_process, ..self }
    }

    pub(crate) fn within(self, parent: Handle) -> Self {
        Self { parent: Some(parent), ..self }
    }

    /// The policy.
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Changes the policy.
    pub fn map_policy(self, change: impl FnOnce(Policy) -> Policy) -> Self {
        Self { policy: change(self.policy), ..self }
    }

    /// Calls `notify` before the launch with each protection that the run goes without.
    pub fn on_gap(self, notify: impl Fn(&Gap) + Send + 'static) -> Self {
        Self { on_gap: Some(Box::new(notify)), ..self }
    }

    /// Runs a Python snippet with no input, and collects its output.
    ///
    /// ```
    /// let report = sbx::Sandbox::new(sbx::Policy::new()).python("print(6 * 7)")?;
    /// assert_eq!(report.stdout, b"42\n");
    /// # Ok::<(), sbx::Error>(())
    /// ```
    pub fn python(self, code: &str) -> Result<Report, Error> {
        self.snippet(["python3", "-c", code])
    }

    /// Runs a shell snippet in the same way.
    pub fn shell(self, script: &str) -> Result<Report, Error> {
        self.snippet(["/bin/sh", "-c", script])
    }

    fn snippet(mut self, command: [&str; 3]) -> Result<Report, Error> {
        let defaults = [Stdio::null(), Stdio::piped(), Stdio::piped()];
        self.stdio
            .iter_mut()
            .zip(defaults)
            .filter(|(own, _)| own.is_inherited())
            .for_each(|(own, default)| *own = default);
        self.run(command)
    }

    pub(crate) fn handler_list(self) -> Result<Vec<AnyHandler>, Error> {
        Ok(self.assemble(Vec::new(), false)?.launch.handler_list().to_vec())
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

    /// Adds a handler. Within a stage, these are asked first, then those that the policy names, then the shipped ones.
    pub fn handler(mut self, name: &str, handler: impl Handler) -> Self {
        self.handlers.push(AnyHandler::new(name, handler));
        self
    }

    /// Puts `file` at `path`, which must be absolute. It needs no grant.
    #[cfg(feature = "open-path")]
    pub fn virtual_file(mut self, path: impl Into<PathBuf>, file: VirtualFile) -> Self {
        self.virtual_files.push((path.into(), file));
        self
    }

    /// Sets the factories for the handlers that the policy names. One with the name of a shipped handler
    /// replaces that, and gets its policy keys among its settings.
    pub fn registry(self, registry: Registry) -> Self {
        Self { registry, ..self }
    }

    /// Adds a plug-in to the [registry](Self::registry), as [`Registry::plugin`] does.
    pub fn plugin(self, plugin: Plugin) -> Self {
        Self { registry: self.registry.plugin(plugin), ..self }
    }

    /// Uses no more than `host` offers.
    pub fn host(self, host: Host) -> Self {
        Self { host: Some(host), ..self }
    }

    /// Calls `notify` with the signal whenever job control stops the program. It must not block.
    pub fn on_stop(self, notify: impl Fn(i32) + Send + 'static) -> Self {
        Self { on_stop: Some(Box::new(notify)), ..self }
    }

    /// Calls `notify` at each step of the commit of a working folder.
    #[cfg(feature = "branchfs")]
    pub fn on_progress(self, notify: impl FnMut(crate::branch::Progress) + Send + 'static) -> Self {
        Self { on_progress: Some(Box::new(notify)), ..self }
    }

    /// What the host cannot enforce of this sandbox. Nothing is run.
    pub fn gaps(self) -> Result<Vec<Gap>, Error> {
        let host = self.host.unwrap_or_else(Host::probe);
        Ok(self.assemble(Vec::new(), false)?.launch.gaps(&host))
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
        Child::start(self.assemble(command.into_iter().map(Into::into).collect(), capture)?)
    }
}

impl From<Policy> for Sandbox {
    fn from(policy: Policy) -> Self {
        Self::new(policy)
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
