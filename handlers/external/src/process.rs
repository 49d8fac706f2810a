//! Starting and ending the other process.

use std::ffi::CString;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::spawn::{PosixSpawnAttr, PosixSpawnFileActions, PosixSpawnFlags as Flags, posix_spawn};
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::Pid;

/// How long the process may keep running after its input has been closed.
const EXIT_TIME: Duration = Duration::from_millis(500);

/// The external handler's process. Dropping this kills its process group.
#[derive(Debug)]
pub(crate) struct Process(Pid);

impl Process {
    /// Runs `script`, and returns its input and output too.
    pub(crate) fn start(script: &str) -> io::Result<(Self, PipeWriter, PipeReader)> {
        let ((stdin, input), (output, stdout)) = (io::pipe()?, io::pipe()?);
        let mut actions = PosixSpawnFileActions::init()?;
        actions.add_dup2(stdin.as_raw_fd(), 0)?;
        actions.add_dup2(stdout.as_raw_fd(), 1)?;

        // In a group of its own, it is spared the Ctrl-C that is meant for the guest. `Command` would
        // leave it the signals that the supervisor blocks, and then not even SIGTERM would reach it.
        let mut attributes = PosixSpawnAttr::init()?;
        attributes.set_flags(
            Flags::POSIX_SPAWN_SETPGROUP
                | Flags::POSIX_SPAWN_SETSIGMASK
                | Flags::POSIX_SPAWN_SETSIGDEF,
        )?;
        attributes.set_sigmask(&SigSet::empty())?;
        attributes.set_sigdefault(&Signal::SIGPIPE.into())?;

        let variable = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            CString::new([name.as_encoded_bytes(), b"=", value.as_encoded_bytes()].concat())
        };
        let environment = std::env::vars_os().map(variable).collect::<Result<Vec<_>, _>>()?;
        let argv = [c"/bin/sh", c"-c", &CString::new(script)?];
        let pid = posix_spawn("/bin/sh", &actions, &attributes, &argv, &environment)?;
        Ok((Self(pid), input, output))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let began = Instant::now();
        // It stays unreaped until the kill, so that its group's id cannot have been reused.
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        let peek = || waitid(Id::Pid(self.0), flags);
        while peek() == Ok(WaitStatus::StillAlive) && began.elapsed() < EXIT_TIME {
            std::thread::sleep(Duration::from_millis(2));
        }
        if peek() != Err(nix::Error::ECHILD) {
            let _ = killpg(self.0, Signal::SIGKILL);
            while waitpid(self.0, None) == Err(nix::Error::EINTR) {}
        }
    }
}
