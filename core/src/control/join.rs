//! Starting a further program in a running sandbox.

use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};

use super::{Control, Process};
use crate::command::{LaunchError, Program, ProgramFilter};
use crate::lock;
use crate::sys::child::Plan;
use crate::sys::process;

/// The state of a sandbox that further programs can join.
#[derive(Default)]
pub(crate) struct Joins {
    pub(crate) template: Mutex<Option<JoinTemplate>>,
    /// The launches that the tracker has yet to make. This is `None` if the sandbox takes none.
    pub(crate) requests: Mutex<Option<Vec<JoinRequest>>>,
    /// How many of the programs that were launched or have joined are still running.
    pub(crate) running: AtomicUsize,
}

/// What a sandbox keeps of its launch, in order to repeat it.
pub(crate) struct JoinTemplate {
    pub(crate) plan: Plan,
    pub(crate) env: Vec<(OsString, OsString)>,
    pub(crate) is_refused: ProgramFilter,
}

/// A launch for the tracker thread to make.
pub(crate) struct JoinRequest {
    pub(crate) program: Program,
    pub(crate) started: mpsc::Sender<Result<Process, LaunchError>>,
    pub(crate) ended: mpsc::Sender<ExitStatus>,
}

/// A program that has joined a sandbox. It goes on running if this is dropped.
#[derive(Debug)]
pub struct Joined {
    control: Control,
    process: Process,
    ended: Mutex<mpsc::Receiver<ExitStatus>>,
}

impl Control {
    /// Starts `command` under the same rules and handlers, in a session of its own, with `env` added to the
    /// first program's environment. The launch must have been [joinable](crate::Launch::joinable).
    ///
    /// Its Landlock domain is a sibling of the first program's, so neither can signal or inspect the other.
    pub fn join(
        &self,
        command: Vec<OsString>,
        env: Vec<(OsString, OsString)>,
        stdio: [Option<OwnedFd>; 3],
    ) -> Result<Joined, LaunchError> {
        let closed = || {
            LaunchError::Invalid("the sandbox has ended, or does not take further commands".into())
        };
        let program = {
            let template = lock(&self.0.joins.template);
            let template = template.as_ref().ok_or_else(closed)?;
            let plan = Plan {
                has_own_session: true,
                ..template.plan.try_clone().map_err(LaunchError::at("duplicate a descriptor"))?
            };
            let kept = template
                .env
                .iter()
                .filter(|(name, _)| !env.iter().any(|(own, _)| own == name))
                .cloned();
            Program::new(
                plan,
                &command,
                &kept.chain(env.iter().cloned()).collect::<Vec<_>>(),
                stdio,
                &template.is_refused,
            )?
        };
        let ((started, start), (ended, end)) = (mpsc::channel(), mpsc::channel());
        lock(&self.0.joins.requests).as_mut().ok_or_else(closed)?.push(JoinRequest {
            program,
            started,
            ended,
        });
        self.interrupt([]);
        let process = start.recv().map_err(|_| closed())??;
        Ok(Joined { control: self.clone(), process, ended: end.into() })
    }

    /// How many of the programs that were launched or have joined are still running.
    pub fn running_commands(&self) -> usize {
        self.0.joins.running.load(SeqCst)
    }

    /// Sends `signal` to the process `pid`. It is `ESRCH` unless that is one of the sandbox's.
    pub fn signal_process(&self, pid: u32, signal: i32) -> io::Result<()> {
        let table = lock(&self.0.table);
        if let Some(census) = table.census.as_ref().filter(|_| !table.commands.contains(&pid)) {
            census.signal(pid, signal)
        } else if table.processes.contains_key(&pid) {
            process::signal(pid, signal)
        } else {
            Err(crate::Errno::ESRCH.into())
        }
    }
}

impl Joined {
    /// Its process id.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Sends `signal` to its process group, as a terminal would, unless it has ended.
    pub fn signal(&self, signal: i32) -> io::Result<()> {
        let table = lock(&self.control.0.table);
        let is_alive =
            table.processes.get(&self.id()).is_some_and(|process| process.is(&self.process));
        if is_alive { process::signal_group(self.id(), signal) } else { Ok(()) }
    }

    /// Waits for its end. Only the first call learns the status, and later ones give `None`.
    pub fn wait(&self) -> Option<ExitStatus> {
        lock(&self.ended).recv().ok()
    }
}
