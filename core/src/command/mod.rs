//! A command that is ready to start, and the reasons for which it may not.

mod error;

use std::ffi::{CString, OsStr, OsString};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

pub use error::{Gap, LaunchError};

use crate::sys::child::Plan;
use crate::text::show;

/// Returns true for the files that must not be executed.
pub(crate) type ProgramFilter = Box<dyn Fn(&Path) -> bool + Send>;

/// A program that is ready to start.
pub(crate) struct Program {
    pub(crate) name: OsString,
    pub(crate) plan: Plan,
    /// Where the listener arrives.
    pub(crate) socket: Option<OwnedFd>,
}

impl Program {
    /// Completes `plan`, which has the confinement.
    pub(crate) fn new(
        plan: Plan,
        command: &[OsString],
        env: &[(OsString, OsString)],
        stdio: [Option<OwnedFd>; 3],
        is_refused: &ProgramFilter,
    ) -> Result<Self, LaunchError> {
        let name = command
            .first()
            .ok_or_else(|| LaunchError::Invalid("no command to run".into()))?
            .clone();
        let pair =
            || UnixDatagram::pair().and_then(|pair| pair.0.set_nonblocking(true).map(|()| pair));
        let sockets = (plan.filter_flags & libc::SECCOMP_FILTER_FLAG_NEW_LISTENER != 0)
            .then(pair)
            .transpose();
        let (ours, theirs) = sockets.map_err(LaunchError::at("make a socket pair"))?.unzip();
        let assignment = |(name, value): &(OsString, OsString)| {
            c_string(&[name.as_os_str(), value].join(OsStr::new("=")))
        };
        // Executing a folder fails as a refused file would.
        let unless_refused =
            |path: &OsString| c_string(if is_refused(path.as_ref()) { "/".as_ref() } else { path });
        let [stdin, stdout, stderr] = stdio.map(|fd| fd.map(above_stdio).transpose());
        let plan = Plan {
            candidates: candidates(&name, env)
                .iter()
                .map(unless_refused)
                .collect::<Result<_, _>>()?,
            argv: command.iter().map(|arg| c_string(arg)).collect::<Result<_, _>>()?,
            envp: env.iter().map(assignment).collect::<Result<_, _>>()?,
            stdio: [stdin?, stdout?, stderr?],
            socket: theirs.map(|socket| above_stdio(socket.into())).transpose()?,
            ..plan
        };
        Ok(Self { name, plan, socket: ours.map(Into::into) })
    }
}

fn c_string(text: &OsStr) -> Result<CString, LaunchError> {
    CString::new(text.as_bytes())
        .map_err(|_| LaunchError::Invalid(format!("`{}` has a NUL byte in it", show(text))))
}

/// Moves `fd` out of the way of the child's `dup2` calls.
fn above_stdio(fd: OwnedFd) -> Result<OwnedFd, LaunchError> {
    if fd.as_raw_fd() > 2 {
        Ok(fd)
    } else {
        fd.try_clone().map_err(LaunchError::at("duplicate a descriptor"))
    }
}

fn candidates(program: &OsStr, env: &[(OsString, OsString)]) -> Vec<OsString> {
    if program.is_empty() || program.as_bytes().contains(&b'/') {
        return vec![program.to_owned()];
    }
    let path = env
        .iter()
        .find(|(name, _)| name == "PATH")
        .map_or(OsStr::new("/usr/local/bin:/usr/bin:/bin"), |(_, path)| path);
    std::env::split_paths(path).map(|folder| folder.join(program).into()).collect()
}
