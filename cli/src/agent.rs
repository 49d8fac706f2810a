//! `sbx-supervise agent`: serving the listeners that an OCI runtime hands over.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use nix::sys::socket::{getsockopt, sockopt};
use nix::sys::stat::{Mode, umask};
use sbx::handler::Settings;
use sbx::text::{escape, show};
use sbx::{HandlerInfo, Policy, Registry, Service, Syscall};
use serde_json::{Value, json};

use crate::{Failure, flags, handlers, print, say};

const MAX_STATE: usize = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) fn command() -> Command {
    let listen = Arg::new("listen")
        .long("listen")
        .value_name("SOCKET")
        .required(true)
        .help("The socket to give as linux.seccomp.listenerPath");
    let only_print = Arg::new("print")
        .long("print")
        .action(ArgAction::SetTrue)
        .help("Print the seccomp section and exit");
    Command::new("agent")
        .about("Serve containers' seccomp listeners with a profile's handlers")
        .after_help("It prints the linux.seccomp section that the containers' config.json needs.")
        .args([listen.value_parser(value_parser!(PathBuf)), only_print])
        .args(flags::handler_args())
}

pub(crate) fn main(matches: &ArgMatches, registry: &Registry) -> Result<u8, Failure> {
    let policy = flags::policy(matches)?;
    let path =
        std::path::absolute(matches.get_one::<PathBuf>("listen").cloned().unwrap_or_default())
            .map_err(Failure::new)?;
    // With a trace, this must not cut short the file of an earlier container.
    let handlers = Service::new(&with_trace_file(&policy, |_| "/dev/null".into()), registry)
        .map_err(Failure::new)?
        .handlers();
    let section = section(&handlers, &path)?;
    let unusable = |error| Failure::new(format!("cannot listen on {}: {error}", show(&path)));
    let socket =
        (!matches.get_flag("print")).then(|| listen(&path)).transpose().map_err(unusable)?;
    print(format_args!("{section:#}\n"))?;
    for stream in socket.iter().flat_map(UnixListener::incoming) {
        let (policy, registry) = (policy.clone(), registry.clone());
        let serve = move |stream| {
            serve(stream, &policy, &registry)
                .unwrap_or_else(|failure| say(format_args!("sbx-supervise: {}", failure.message)))
        };
        if let Err(error) =
            stream.and_then(|stream| std::thread::Builder::new().spawn(move || serve(stream)))
        {
            say(format_args!("sbx-supervise: cannot take a container: {error}"));
            std::thread::sleep(Duration::from_millis(100));
        }
    }
    Ok(0)
}

/// The `linux.seccomp` section that sends the calls of `handlers` to the socket at `path`.
fn section(handlers: &[HandlerInfo], path: &Path) -> Result<Value, Failure> {
    // A runtime hands the listener over from under the filter, and refuses to have that intercepted.
    for info in handlers.iter().filter(|info| info.syscalls.contains(&Syscall::write)) {
        let problem = format!(
            "the `{}` handler wants `write`, which runtimes do not let an agent have",
            info.name
        );
        if info.name != "trace" {
            return Err(Failure::new(problem));
        }
        say(format_args!("sbx-supervise: note: {problem}"));
    }
    let mut calls: BTreeSet<_> =
        handlers.iter().flat_map(|info| info.syscalls.iter().map(|call| call.name())).collect();
    // These do the work of other calls where no handler sees it. On ENOSYS, programs fall back.
    let mut absent = vec!["io_uring_setup"];
    absent.extend(calls.contains("clone").then_some("clone3"));
    calls.retain(|name| *name != "write" && !absent.contains(name));
    if calls.is_empty() {
        return Err(Failure::new(
            "no handler wants any call; give -p with [handlers.NAME] tables, or --rule",
        ));
    }
    Ok(json!({
        "defaultAction": "SCMP_ACT_ALLOW",
        "architectures": ["SCMP_ARCH_X86_64"],
        "listenerPath": path.to_string_lossy(),
        "syscalls": [
            {"names": calls, "action": "SCMP_ACT_NOTIFY"},
            {"names": absent, "action": "SCMP_ACT_ERRNO", "errnoRet": libc::ENOSYS},
        ],
    }))
}

/// Only the owner can connect. A socket that nobody listens on is replaced.
fn listen(path: &Path) -> io::Result<UnixListener> {
    let is_stale = || {
        UnixStream::connect(path).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    };
    if path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket()) && is_stale() {
        std::fs::remove_file(path)?;
    }
    let before = umask(Mode::from_bits_truncate(0o177));
    let socket = UnixListener::bind(path);
    umask(before);
    socket
}

/// Each container has a trace of its own.
fn with_trace_file(policy: &Policy, rename: impl FnOnce(&str) -> String) -> Policy {
    let settings = policy
        .handlers
        .iter()
        .find(|(name, _)| name == "trace")
        .and_then(|(_, settings)| settings.parse::<Value>().ok());
    let file = settings.and_then(|settings| Some(rename(settings.get("file")?.as_str()?)));
    match file.and_then(|file| Settings::of(json!({"file": file})).ok()) {
        Some(settings) => policy.clone().handler("trace", settings),
        None => policy.clone(),
    }
}

fn serve(stream: UnixStream, policy: &Policy, registry: &Registry) -> Result<(), Failure> {
    let (listener, state) =
        receive(&stream).map_err(|error| Failure::new(format!("a hand-over failed: {error}")))?;
    drop(stream);
    let pid = state["pid"].as_u64().and_then(|pid| u32::try_from(pid).ok());
    let pid = pid.ok_or_else(|| Failure::new("a hand-over failed: it has no pid"))?;
    let name = escape(state["state"]["id"].as_str().unwrap_or("?"));
    let failed = |error| Failure::new(format!("container {name}: {error}"));
    let policy = with_trace_file(policy, |file| {
        let is_stream = file.starts_with("/dev/") && !file.starts_with("/dev/shm/");
        if is_stream { file.into() } else { format!("{file}.{pid}") }
    });
    // If this fails the listener is closed, and the kernel then fails the container's intercepted calls.
    let service = Service::new(&policy, registry).map_err(failed)?;
    say(format_args!("sbx-supervise: container {name}: serving process {pid}"));
    let report = service.serve(listener, pid).map_err(failed)?;
    handlers::name_failures(&report);
    let refused =
        report.denials.iter().map(|denial| denial.count).sum::<u64>() + report.denials_omitted;
    say(format_args!(
        "sbx-supervise: container {name}: {}, with {refused} calls refused",
        report.message.as_deref().unwrap_or("ended")
    ));
    Ok(())
}

/// Reads the runtime's "container process state", and the descriptor that it calls `seccompFd`.
fn receive(stream: &UnixStream) -> io::Result<(OwnedFd, Value)> {
    let peer = getsockopt(stream, sockopt::PeerCredentials)?.uid();
    if peer != 0 && peer != nix::unistd::geteuid().as_raw() {
        return Err(io::Error::other(format!("user {peer} is not the agent's")));
    }
    stream.set_read_timeout(Some(PATIENCE))?;
    let (mut text, mut fds, mut buffer) = (Vec::new(), Vec::new(), vec![0; 1 << 16]);
    let state: Value = loop {
        let (length, more) = sbx::handler::receive_descriptors(stream.as_fd(), &mut buffer)?;
        text.extend_from_slice(&buffer[..length]);
        fds.extend(more.into_iter().take(16 - fds.len()));
        match serde_json::from_slice(&text) {
            Err(error) if error.is_eof() && length > 0 && text.len() < MAX_STATE => {}
            state => break state?,
        }
    };
    let index =
        state["fds"].as_array().and_then(|names| names.iter().position(|name| name == "seccompFd"));
    let listener = index
        .and_then(|index| fds.into_iter().nth(index))
        .ok_or_else(|| io::Error::other("it has no seccompFd"))?;
    Ok((listener, state))
}
