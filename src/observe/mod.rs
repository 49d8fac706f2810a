//! Watching what a guest reaches for beyond its grants, to explain a refusal or to learn a profile.
//!
//! The kernel does not say what Landlock refuses, so this works it out from the grants. It only advises:
//! nothing is enforced by what it finds.

mod explain;
mod learn;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use explain::hints;
use learn::learned;
pub(crate) use learn::permissive;
use nix::unistd::{AccessFlags, access};
use sbx_core::{
    Answer, Arg, Call, Event, Family, Handler, Interests, Result, Syscall as S, args, lock,
};
use sbx_handler_broker::socket::{Address, Kind, Message, Socket};
use sbx_handler_broker::{Last, Operation, Request, Target, attribute_interests};
use sbx_plugin::{AddressNames, Nesting, Plugin, Setup};

use crate::{Policy, Report};

const MAX_NEEDS: usize = 50_000;

/// Why a sandbox is observed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Explain,
    Learn,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    Read(PathBuf),
    /// A file to write, or whose metadata to change.
    Write(PathBuf),
    /// A name to make or remove in its folder.
    Entry(PathBuf),
    Reach(SocketAddr),
    Bind(u16),
    Listen,
    Signal,
    AbstractSocket,
}

impl Need {
    fn path(&self) -> Option<&Path> {
        match self {
            Self::Read(path) | Self::Write(path) | Self::Entry(path) => Some(path),
            _ => None,
        }
    }
}

/// The plug-in that watches the guest. It offers its [`Observer`].
pub(crate) fn plugin(purpose: Purpose) -> Plugin {
    let build = move |setup: &mut Setup<'_>| {
        let has_read_only_mounts = setup.files().is_private;
        let observer = Arc::new(Observer {
            has_read_only_mounts,
            ..Observer::new(setup.access().grants(), purpose)
        });
        setup.handler(observer.clone());
        setup.offer(observer);
        Ok(())
    };
    Plugin::new("observer", build).nesting(Nesting::Rebuilt)
}

#[derive(Debug, Default)]
pub(crate) struct Findings {
    pub(crate) needs: BTreeSet<Need>,
    pub(crate) is_incomplete: bool,
    /// The live processes that were forked, which the first was not.
    forked: usize,
    pub(crate) most_processes: usize,
}

pub(crate) struct Observer {
    /// Paths, and whether each may be read, written and have entries made in it.
    grants: Vec<(PathBuf, [bool; 3])>,
    purpose: Purpose,
    /// Whether all that is not granted for writing is mounted read-only.
    has_read_only_mounts: bool,
    findings: Mutex<Findings>,
}

impl Observer {
    pub(crate) fn new(mut grants: Vec<(PathBuf, [bool; 3])>, purpose: Purpose) -> Self {
        grants.retain(|(path, _)| purpose == Purpose::Explain || path != Path::new("/"));
        Self { grants, purpose, has_read_only_mounts: false, findings: Mutex::default() }
    }

    /// Whether a grant is all that this use of `file` could lack. The kernel looks at the mount after the permissions.
    fn is_permitted(&self, file: BorrowedFd<'_>, mode: AccessFlags) -> bool {
        let permitted = access(format!("/proc/thread-self/fd/{}", file.as_raw_fd()).as_str(), mode);
        permitted.is_ok() || self.has_read_only_mounts && permitted == Err(nix::Error::EROFS)
    }

    fn note(&self, need: Need) {
        let (path, right) = match &need {
            Need::Read(path) => (Some(path.as_path()), 0),
            Need::Write(path) => (Some(path.as_path()), 1),
            Need::Entry(path) => (path.parent(), 2),
            _ => (None, 0),
        };
        let is_granted = |path: &Path| {
            self.grants.iter().any(|(root, rights)| rights[right] && path.starts_with(root))
        };
        if path.is_none_or(|path| path.is_absolute() && !is_granted(path)) {
            let mut findings = lock(&self.findings);
            findings.is_incomplete |= findings.needs.len() >= MAX_NEEDS;
            if !findings.is_incomplete {
                findings.needs.insert(need);
            }
        }
    }

    /// Notes the use of a file, unless its permissions refuse that whatever is granted.
    fn note_use(&self, call: &Call, target: &Target, mode: AccessFlags) -> Result<()> {
        let Some(file) = target.file() else { return Ok(()) };
        let mut path = target.path()?;
        if let Ok(own) = path.strip_prefix(format!("/proc/{}", call.process().id())) {
            path = Path::new("/proc/self").join(own);
        }
        // The base policy has other ways to provide these, and files with no name need no grant.
        let is_provided = path.starts_with("/dev/pts")
            || is_shared_memory(&path)
            || path.to_string_lossy().starts_with("/memfd:");
        if !is_provided && self.is_permitted(file, mode) {
            self.note(if mode.contains(AccessFlags::W_OK) {
                Need::Write(path)
            } else {
                Need::Read(path)
            });
        }
        Ok(())
    }

    fn note_entry(&self, target: &Target) -> Result<()> {
        let may_change = |(folder, _)| self.is_permitted(folder, AccessFlags::W_OK);
        let path = target.path()?;
        if target.entry().is_some_and(may_change) && !is_shared_memory(&path) {
            self.note(Need::Entry(path));
        }
        Ok(())
    }

    fn look_at_paths(&self, call: &Call) -> Result<()> {
        let request = Request::of(call)?;
        let (target, exists) = (request.target(), request.target().file().is_some());
        match request.operation() {
            _ if meets_a_taken_name(call, &request) => Ok(()),
            Operation::Open(how) if how.flags & libc::O_PATH != 0 => Ok(()),
            Operation::Open(how) if how.flags & libc::O_CREAT != 0 && !exists => {
                self.note_entry(target)
            }
            Operation::Open(how)
                if how.flags & libc::O_DIRECTORY != 0
                    && !target.metadata().is_some_and(|file| file.is_dir()) =>
            {
                Ok(())
            }
            Operation::Open(how) if how.flags & (libc::O_ACCMODE | libc::O_TRUNC) == 0 => {
                self.note_use(call, target, AccessFlags::R_OK)
            }
            Operation::Exec => {
                self.note_use(call, target, AccessFlags::X_OK)?;
                let Some(path) = interpreter_of(target) else { return Ok(()) };
                let interpreter = Target::resolve(call, libc::AT_FDCWD, &path, Last::Follow)?;
                self.note_use(call, &interpreter, AccessFlags::X_OK)
            }
            Operation::Remove | Operation::Rename | Operation::Exchange if !exists => Ok(()),
            Operation::Make
            | Operation::Symlink
            | Operation::Remove
            | Operation::Rename
            | Operation::Exchange
            | Operation::Link => [target]
                .into_iter()
                .chain(request.destination())
                .try_for_each(|end| self.note_entry(end)),
            _ => self.note_use(call, target, AccessFlags::W_OK),
        }
    }

    /// Puts what it was for into `report`.
    pub(crate) fn conclude(
        &self,
        report: &mut Report,
        policy: &Policy,
        names: Option<Arc<dyn AddressNames>>,
        plugins: &[Plugin],
    ) {
        let findings = lock(&self.findings);
        match self.purpose {
            Purpose::Explain => report.hints = hints(&findings, &report.denials, policy, plugins),
            Purpose::Learn => {
                report.learned = Some(learned(&findings, report, |ip| names.as_ref()?.name_of(ip)))
            }
        }
    }

    fn look_at_socket(&self, call: &Call) -> Result<()> {
        let kind = Socket::of(call)?.kind();
        call.shared(|| Ok(IsUnix(matches!(kind, Kind::UnixStream | Kind::UnixPackets))))?;
        let is_inet = matches!(kind, Kind::Tcp | Kind::Udp);
        let address = match call.syscall() {
            S::listen => {
                is_inet.then(|| self.note(Need::Listen));
                return Ok(());
            }
            S::sendto => Message::of_sendto(call)?.address().clone(),
            S::sendmsg | S::sendmmsg => Message::of_header(call, call.arg(1))?.address().clone(),
            _ => Address::read(call, call.arg(1), call.arg(2))?,
        };
        match (call.syscall() == S::bind, address.path()) {
            (true, Some(path)) => {
                self.note_entry(&Target::resolve(call, libc::AT_FDCWD, path, Last::Entry)?)?
            }
            (false, Some(path)) => {
                let target = Target::resolve(call, libc::AT_FDCWD, path, Last::Follow)?;
                if target.metadata().is_some_and(|file| file.file_type().is_socket()) {
                    self.note_use(call, &target, AccessFlags::W_OK)?;
                }
            }
            (true, None) if is_inet => self.note(Need::Bind(address.inet()?.port())),
            (false, None) if is_inet => self.note(Need::Reach(address.inet_destination()?)),
            _ => {}
        }
        Ok(())
    }
}

/// What is still known of a call's socket once the call is answered.
struct IsUnix(bool);

/// Whether the call fails because its new name is in use. Programs find things out that way: `mv FILE FOLDER`
/// first tries to rename the file to the folder, which is no reason to grant the folder's parent.
fn meets_a_taken_name(call: &Call, request: &Request) -> bool {
    const EXCLUSIVE: i32 = libc::O_CREAT | libc::O_EXCL;
    let Some(taken) = request.destination().unwrap_or(request.target()).metadata() else {
        return false;
    };
    match request.operation() {
        Operation::Make | Operation::Symlink | Operation::Link => true,
        Operation::Open(how) => how.flags & EXCLUSIVE == EXCLUSIVE,
        Operation::Rename => {
            call.args::<args::Rename>()
                .is_ok_and(|rename| rename.flags & libc::RENAME_NOREPLACE != 0)
                || request.target().metadata().is_some_and(|moved| moved.is_dir() != taken.is_dir())
        }
        _ => false,
    }
}

/// What the `#!` line of a script names.
fn interpreter_of(script: &Target) -> Option<PathBuf> {
    let file = script.file().filter(|_| script.metadata().is_some_and(|file| file.is_file()))?;
    let link = format!("/proc/thread-self/fd/{}", file.as_raw_fd());
    let mut head = Vec::new();
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(link).ok()?;
    file.take(256).read_to_end(&mut head).ok()?;
    let name =
        head.strip_prefix(b"#!")?.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
    Some(OsStr::from_bytes(name).into())
}

/// The narrowest grant for a path in /proc that another run could use, whose process ids are different.
fn proc_grant(path: &Path) -> PathBuf {
    let part = path.iter().nth(2).and_then(|name| name.to_str());
    part.filter(|name| name.parse::<u32>().is_err())
        .map_or("/proc".into(), |part| Path::new("/proc").join(part))
}

fn is_shared_memory(path: &Path) -> bool {
    path.parent() == Some(Path::new("/dev/shm"))
}

impl Handler for Observer {
    fn interests(&self) -> Interests {
        use Family::{Exec, Link, Mkdir, Mknod, Open, Remove, Rename, Symlink};
        let interests = [Open, Exec, Link, Mkdir, Mknod, Remove, Rename, Symlink]
            .into_iter()
            .fold(Interests::new(), Interests::family);
        attribute_interests(interests)
            .calls([
                S::truncate,
                S::connect,
                S::bind,
                S::listen,
                S::sendmsg,
                S::sendmmsg,
                S::kill,
                S::tgkill,
            ])
            .when(S::sendto, [Arg::long(4).is_not(0)])
            .allowed_only()
            .advisory()
            .lifecycle()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        // A call that cannot be resolved fails by itself, and no grant would help it.
        let _ = match call.syscall() {
            S::kill | S::tgkill => {
                let pid = call.sandbox().host_id(call.arg(0)).unwrap_or(0) as i32;
                let is_alive = || {
                    sbx_core::procfs::read(pid as u32, "stat")
                        .is_some_and(|stat| sbx_core::procfs::stat_field(&stat, 3) != Some("Z"))
                };
                if pid > 0 && !call.sandbox().contains(pid as u32) && is_alive() {
                    self.note(Need::Signal);
                }
                Ok(())
            }
            S::connect | S::bind | S::listen | S::sendto | S::sendmsg | S::sendmmsg => {
                self.look_at_socket(call)
            }
            _ => self.look_at_paths(call),
        };
        Ok(Answer::PassDespiteRace)
    }

    fn answered(&self, call: &Call, outcome: &sbx_core::Outcome<'_>) {
        let is_unix = || call.shared(|| Ok(IsUnix(false))).is_ok_and(|is_unix| is_unix.0);
        if call.syscall() == S::connect
            && outcome.verdict == sbx_core::Verdict::Errno(sbx_core::Errno::EPERM)
            && is_unix()
        {
            self.note(Need::AbstractSocket);
        }
    }

    fn event(&self, event: &Event<'_>) {
        match event {
            // The kernel opens a program and its interpreter by itself.
            Event::Executed { process, .. } => {
                let mappings = std::fs::read_dir(format!("/proc/{}/map_files", process.id()));
                let paths =
                    mappings.into_iter().flatten().flatten().map(|entry| entry.path().read_link());
                paths.flatten().for_each(|path| self.note(Need::Read(path)));
            }
            Event::Forked { .. } => {
                let mut findings = lock(&self.findings);
                findings.forked += 1;
                findings.most_processes = findings.most_processes.max(findings.forked + 1);
            }
            Event::Exited { .. } => {
                let mut findings = lock(&self.findings);
                findings.forked = findings.forked.saturating_sub(1);
            }
            _ => {}
        }
    }
}
