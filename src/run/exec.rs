//! Further commands in a running sandbox.

use std::ffi::OsString;
use std::io::{self, PipeReader, PipeWriter};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Output};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use sbx_core::{Control, Joined, lock};

use super::Handle;
use super::interruption::Interruptions;
use crate::io::stdio::{Finish, Streams, read_both};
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
        // The list is held from before the start, so that the sandbox's end cannot miss this command.
        let mut running = lock(&self.sandbox.live.commands.running);
        // Until its exec, the new process shares the supervisor's memory, and /proc would show that command line.
        let private = self.sandbox.hooks().private.upgrade();
        let hide = |is_hidden| {
            private.iter().try_for_each(|namespaces| namespaces.hide_untraceable(is_hidden))
        };
        hide(true).map_err(Error::system("hide the new process while it starts"))?;
        let joined = control.join(self.command, self.env, ends);
        // If this fails, commands only stay hidden from each other.
        let _ = hide(false);
        let joined = joined?;
        let command = Arc::new(Command {
            joined,
            end: OnceLock::new(),
            interruptions: Interruptions::default(),
        });
        self.sandbox.live.commands.forget_ended(&mut running, control);
        running.push(command.clone());
        drop(running);
        let (stdin, [stdout, stderr], relay) = streams
            .start(control)
            .inspect_err(|_| _ = command.joined.signal(libc::SIGKILL))
            .map_err(Error::system("relay the command's output"))?;
        let (sandbox, relay, outcome) = (self.sandbox, relay.into(), OnceLock::new());
        Ok(Running {
            stdin,
            stdout,
            stderr,
            shared: CommandState { sandbox, command, relay, outcome },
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
    shared: CommandState,
}

/// What is needed to signal a joined command and to wait for it.
struct CommandState {
    sandbox: Handle,
    command: Arc<Command>,
    relay: Mutex<Option<Finish>>,
    /// The status once the output is delivered, and why some of it was lost, if it was.
    outcome: OnceLock<(ExitStatus, Option<String>)>,
}

struct Command {
    joined: Joined,
    /// Its status, and whether it was killed or interrupted.
    end: OnceLock<(ExitStatus, bool)>,
    interruptions: Interruptions,
}

impl Command {
    fn wait(&self) -> ExitStatus {
        self.end().0
    }

    fn was_cut_short(&self) -> bool {
        self.end().1
    }

    fn end(&self) -> (ExitStatus, bool) {
        *self.end.get_or_init(|| {
            let status = self.joined.wait().unwrap_or(ExitStatus::from_raw(libc::SIGKILL));
            (status, was_ended_from_outside(status) || self.interruptions.explain(Instant::now()))
        })
    }
}

/// Whether `status` shows one of the signals by which a user or a supervisor ends a program.
pub(crate) fn was_ended_from_outside(status: ExitStatus) -> bool {
    use libc::{SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM};
    matches!(status.signal(), Some(SIGHUP | SIGINT | SIGQUIT | SIGTERM | SIGKILL))
}

/// Remembers whether any command of a sandbox was killed, because its files may then be half-written.
#[derive(Default)]
pub(super) struct Commands {
    running: Mutex<Vec<Arc<Command>>>,
    was_any_killed: AtomicBool,
}

impl Commands {
    fn forget_ended(&self, running: &mut Vec<Arc<Command>>, sandbox: &Control) {
        for ended in running.extract_if(.., |command| !sandbox.contains(command.joined.id())) {
            self.was_any_killed.fetch_or(ended.was_cut_short(), SeqCst);
        }
    }

    /// It waits for the commands that are still running.
    pub(super) fn was_any_killed(&self) -> bool {
        let running = std::mem::take(&mut *lock(&self.running));
        running.iter().any(|command| command.was_cut_short()) || self.was_any_killed.load(SeqCst)
    }
}

impl std::fmt::Debug for CommandState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.command.joined.fmt(f)
    }
}

impl Running {
    /// Its process id.
    pub fn id(&self) -> u32 {
        self.shared.command.joined.id()
    }

    /// Sends `signal` to its process group, unless it has ended.
    pub fn signal(&self, signal: i32) -> io::Result<()> {
        let Command { joined, interruptions, .. } = &*self.shared.command;
        match signal {
            _ if !self.shared.sandbox.control().contains(joined.id()) => {}
            // A client passes on what was typed too, and an interactive command goes on after that.
            libc::SIGINT | libc::SIGQUIT => interruptions.note_ctrl_c(),
            _ => interruptions.note_signal(signal),
        }
        joined.signal(signal)
    }

    /// Waits for its end. What it has left in the background runs on.
    ///
    /// If its output could not be written, the status is exit code 125, and [`failure`](Self::failure) says why.
    pub fn wait(&self) -> ExitStatus {
        let CommandState { sandbox, command, relay, outcome } = &self.shared;
        let conclude = || {
            let status = command.wait();
            let finish = lock(relay).take();
            finish.map_or((status, None), |finish| finish(status, &|| sandbox.is_urgent()))
        };
        outcome.get_or_init(conclude).0
    }

    /// Why some of its output was lost, if [`wait`](Self::wait) has found that it was.
    pub fn failure(&self) -> Option<&str> {
        self.shared.outcome.get()?.1.as_deref()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        (self.stdout, self.stderr) = (None, None);
        let _ = self.signal(libc::SIGKILL);
    }
}
