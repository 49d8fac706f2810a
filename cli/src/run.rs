//! `sbx-supervise run`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::fd::{AsFd, RawFd};
use std::path::{Path, PathBuf};

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use nix::fcntl::{FcntlArg, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::Signal;
use sbx::{Error, LaunchError, Registry, Report, Sandbox};

use crate::foreground::Foreground;
use crate::report_file::ReportFile;
use crate::{Failure, branch, flags, handlers, say};

const EXAMPLES: &str = "\
Examples:
  sbx-supervise run -w /tmp -m 512M -P 20 -t 30 -- python3 -c 'print(\"hi\")'
  sbx-supervise run -w . --clean-env -e 'make && make test'

Exit status: the program's; 128+N after signal N or a limit's kill; 124 on timeout;
125 if sbx-supervise fails; 126 if the program is not executable; 127 if it is not found.";

/// Builds the subcommand. If `words` is given, most flags that they do not use are left out, to start faster.
pub(crate) fn command(words: Option<&[OsString]>) -> Command {
    let interactive = Arg::new("interactive")
        .short('i')
        .help("Accepted for habit's sake: a terminal works without it");
    let report = Arg::new("report")
        .long("report")
        .value_name("FILE")
        .help("Write an account of the run as JSON");
    let explain = Arg::new("explain")
        .long("explain")
        .help("Afterwards, print what was denied and the flag that would allow it");
    Command::new("run")
        .about("Run a program under a policy")
        .override_usage("sbx-supervise run [OPTIONS] -- COMMAND...\n       sbx-supervise run [OPTIONS] -e SCRIPT")
        .after_help(EXAMPLES)
        .args_override_self(true)
        .args([interactive.action(ArgAction::SetTrue), report.value_parser(value_parser!(PathBuf)), explain.action(ArgAction::SetTrue)])
        .arg(Arg::new("name").long("name").value_name("NAME").help("Let ps, pause, update, exec and the like find this sandbox"))
        .arg(Arg::new("keep-open").long("keep-open").value_name("DURATION").requires("name").help("Stay open for exec until no command has run for this long"))
        .args(command_args())
        .args(flags::args(words))
}

/// `-e SCRIPT` and `COMMAND...`.
pub(crate) fn command_args() -> [Arg; 2] {
    let script = Arg::new("script")
        .short('e')
        .value_name("SCRIPT")
        .help("Run /bin/sh -c SCRIPT; COMMAND becomes its $1, $2, ...")
        .value_parser(OsStringValueParser::new().try_map(script));
    let command = Arg::new("command").value_name("COMMAND").help("The program and its arguments");
    let command = command.num_args(1..).trailing_var_arg(true).required_unless_present("script");
    [script, command.value_parser(value_parser!(OsString))]
}

/// `-e NAME=VALUE` is a habit from Docker. As a script it would succeed, and run nothing.
fn script(text: OsString) -> Result<OsString, &'static str> {
    let is_name = |name: &str| {
        !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    let is_plain =
        |value: &str| !value.contains(|c: char| c.is_whitespace() || ";&|<>`(".contains(c));
    match text.to_str().and_then(|text| text.split_once('=')) {
        Some((name, value)) if is_name(name) && is_plain(value) => {
            Err("-e runs a script; to set a variable, use --env")
        }
        _ => Ok(text),
    }
}

pub(crate) fn command_line(matches: &ArgMatches) -> Vec<OsString> {
    let shell = matches
        .get_one::<OsString>("script")
        .map(|script| ["/bin/sh".into(), "-c".into(), script.clone(), "sh".into()]);
    shell
        .into_iter()
        .flatten()
        .chain(matches.get_many("command").into_iter().flatten().cloned())
        .collect()
}

pub(crate) fn main(matches: &ArgMatches, registry: Registry) -> Result<u8, Failure> {
    let policy = flags::policy(matches)?;
    // This comes before the process opens anything, because a new file could take the number of a descriptor that
    // the user named and that is not open.
    if let Some(fd) = policy
        .keep_fds
        .iter()
        .find(|fd| std::fs::symlink_metadata(format!("/proc/self/fd/{fd}")).is_err())
    {
        return Err(Failure::new(format!("cannot keep descriptor {fd}: it is not open")));
    }
    let report_file =
        matches.get_one::<PathBuf>("report").map(|path| ReportFile::create(path)).transpose()?;
    // Other handlers may start processes of their own.
    let is_alone = policy.handlers.is_empty() && registry.names().next().is_none();
    let mut sandbox = Sandbox::new(policy).registry(registry).exact_peak(report_file.is_some());
    let explains = matches.get_flag("explain");
    if let Some(name) = matches.get_one::<String>("name") {
        sandbox = sandbox.name(name);
    }
    if let Some(text) = matches.get_one::<String>("keep-open") {
        let bad = || {
            Failure::new(format!(
                "--keep-open: `{}` is not a duration such as 30 or 10m",
                sbx::text::escape(text)
            ))
        };
        sandbox = sandbox.keep_open(sbx::text::duration(text).ok_or_else(bad)?);
    }
    let sandbox = if explains { sandbox.explain() } else { sandbox };
    let (report, foreground) = attend(sandbox.alone_in_process(is_alone), &command_line(matches))?;
    for hint in &report.hints {
        say(format_args!(
            "sbx-supervise: denied: {}\n    allowed by: {}",
            hint.denied, hint.remedy
        ));
    }
    if explains && report.hints.is_empty() {
        say("sbx-supervise: nothing was denied");
    }
    report_file.map_or(Ok(()), |file| file.write(&report))?;
    foreground.share_fate(&report);
    Ok(report.exit_status())
}

/// Runs `command` in the foreground, and says what ended it if the program did not.
pub(crate) fn attend(
    sandbox: Sandbox,
    command: &[OsString],
) -> Result<(Report, Foreground), Failure> {
    // Growing the descriptor table takes milliseconds once there is a second thread, so it is done first.
    let _ = fcntl(std::io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(255)).map(nix::unistd::close);
    attend_to(sandbox, |sandbox| sandbox.spawn(command))
}

/// Like [`attend`], for whatever `start` starts.
pub(crate) fn attend_to(
    sandbox: Sandbox,
    start: impl FnOnce(Sandbox) -> Result<sbx::Child, Error>,
) -> Result<(Report, Foreground), Failure> {
    let (timeout, kept) = (sandbox.policy().timeout, sandbox.policy().keep_fds.clone());
    let mut foreground = Foreground::take_over(timeout)
        .map_err(|error| Failure::new(format!("cannot take over signals: {error}")))?;
    let (is_dry_run, stored) = (sandbox.policy().dry_run, sandbox.policy().branch.clone());
    let sandbox = sandbox
        .on_stop(foreground.stop_listener())
        .on_progress(branch::progress())
        .on_gap(|gap| say(format_args!("sbx-supervise: not enforced: {gap}")));
    let child = start(sandbox).map_err(explain)?;
    branch::tell(child.notices());
    let_go_of_streams(&kept);
    let report = foreground.attend(child);
    handlers::name_failures(&report);
    if is_stderr_stalled(&report) {
        return Ok((report, foreground));
    }
    branch::tell(&report.notices);
    if let Some(message) = &report.message {
        say(format_args!("sbx-supervise: killed: {message}"));
    } else if let Some(Ok(signal)) = report.signal.map(Signal::try_from)
        && !matches!(signal, Signal::SIGINT | Signal::SIGPIPE)
        && std::io::stderr().is_terminal()
    {
        // The shell would have said so, had the program been its own child.
        say(format_args!("sbx-supervise: the program died of {signal}"));
    }
    branch::account(&report, is_dry_run, stored.as_ref());
    Ok((report, foreground))
}

/// Whether the run has given up on a slow reader, and that reader has standard error too. A message would
/// then block, and undo the kill or the timeout.
fn is_stderr_stalled(report: &Report) -> bool {
    let stderr = std::io::stderr();
    let mut fds = [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)];
    !report.notices.is_empty() && !report.success() && poll(&mut fds, 1000u16) == Ok(0)
}

/// Closes this process's copies of the guest's streams. A peer sees the guest close one only if that
/// was the last copy.
pub(crate) fn let_go_of_streams(kept: &[RawFd]) {
    if let Ok(null) = std::fs::File::options().read(true).write(true).open("/dev/null") {
        let _ = nix::unistd::dup2_stdin(&null).and_then(|()| nix::unistd::dup2_stdout(&null));
    }
    for fd in kept.iter().filter(|fd| **fd > 2).collect::<BTreeSet<_>>() {
        let _ = nix::unistd::close(*fd);
    }
}

/// Adds a remedy to the message of an error.
fn explain(error: Error) -> Failure {
    let advice = match &error {
        Error::Launch(LaunchError::Unsupported(_)) => {
            "\n--best-effort runs without these protections"
        }
        Error::Launch(LaunchError::NotExecutable { cause, .. })
            if cause.kind() == std::io::ErrorKind::PermissionDenied =>
        {
            "\nthe program and its interpreter must be executable, and under a grant: see -r"
        }
        Error::Launch(LaunchError::NotFound(program))
            if program.as_encoded_bytes().contains(&b'/') && Path::new(program).is_file() =>
        {
            "\nthe file exists, so its interpreter may not: check its #! line, and for CRLF line ends"
        }
        _ => "",
    };
    Failure { message: format!("{error}{advice}"), status: error.exit_status() }
}
