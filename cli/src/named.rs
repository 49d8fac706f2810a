//! The commands for named sandboxes.

use std::ffi::OsString;
use std::fmt::Write;
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use nix::sys::signal::{SigSet, Signal};
use sbx::{Error, Policy, Remote, Status};
use serde_json::{Value, json};

use crate::{Failure, flags, print, run, say};

const UPDATABLE: [&str; 8] = [
    "max-memory",
    "max-processes",
    "max-threads",
    "max-cpu",
    "net-connect",
    "net-allow-host",
    "net-deny",
    "net-allow-private",
];

pub(crate) fn commands() -> [Command; 7] {
    let json = || Arg::new("json").long("json").action(ArgAction::SetTrue).help("Print JSON");
    let on = |command: &'static str, about: &'static str| {
        Command::new(command).about(about).arg(Arg::new("name").value_name("NAME").required(true))
    };
    let reset = Arg::new("net-reset")
        .long("net-reset")
        .action(ArgAction::SetTrue)
        .help("Drop all rules for connecting first");
    let env = Arg::new("env")
        .long("env")
        .value_name("K=V")
        .action(ArgAction::Append)
        .help("Set a variable");
    [
        Command::new("ps").about("List the named sandboxes").arg(json()),
        on("inspect", "Show a named sandbox's usage, ports and policy").arg(json()),
        on("pause", "Hold every process of a named sandbox still"),
        on("resume", "Let a paused sandbox run again"),
        on("kill", "Kill every process of a named sandbox"),
        on("update", "Change a named sandbox's limits or network rules")
            .args(flags::some(&UPDATABLE))
            .arg(reset),
        on("exec", "Run another command in a named sandbox")
            .arg(env.value_parser(value_parser!(OsString)))
            .args(run::command_args()),
    ]
}

fn failure(error: Error) -> Failure {
    Failure { message: error.to_string(), status: error.exit_status() }
}

pub(crate) fn main(command: &str, matches: &ArgMatches) -> Result<u8, Failure> {
    if command == "ps" {
        return list(matches.get_flag("json"));
    }
    let remote = Remote::new(matches.get_one::<String>("name").map_or("", String::as_str))
        .map_err(failure)?;
    let done = match command {
        "inspect" => return inspect(&remote.status().map_err(failure)?, matches.get_flag("json")),
        "exec" => return exec(&remote, matches),
        "pause" => remote.pause(),
        "resume" => remote.resume(),
        "kill" => remote.kill(),
        _ => {
            // A bad value is blamed on its flag here, before the sandbox hears of it.
            flags::policy(matches)?;
            let (changes, resets) = (flags::changes(matches), matches.get_flag("net-reset"));
            if changes.is_empty() && !resets {
                return Err(Failure::new("nothing to update; see --help for the flags"));
            }
            remote.update(changes, resets)
        }
    };
    done.map(|()| 0).map_err(failure)
}

/// The status, with its policy as an object.
fn to_json(status: &Status) -> Value {
    let mut value = json!(status);
    let policy =
        sbx::handler::Settings::from_toml(&status.policy).and_then(|policy| policy.parse());
    value["policy"] = policy.unwrap_or(Value::Null);
    value
}

fn state(status: &Status) -> &'static str {
    if status.paused { "paused" } else { "running" }
}

fn list(as_json: bool) -> Result<u8, Failure> {
    let measure = |remote: Remote| {
        remote.status().inspect_err(|error| say(format_args!("sbx-supervise: {error}"))).ok()
    };
    let all: Vec<_> = Remote::list().map_err(failure)?.into_iter().filter_map(measure).collect();
    if as_json {
        return print(format_args!("{:#}\n", all.iter().map(to_json).collect::<Value>()));
    }
    let mut text = format!(
        "{:20} {:>8} {:8} {:>6} {:>9} {:>9}  COMMAND\n",
        "NAME", "PID", "STATE", "PROCS", "MEMORY", "CPU"
    );
    for status in &all {
        let (name, Status { pid, processes, cpu_seconds, .. }) =
            (status.name.as_deref().unwrap_or_default(), status);
        let (memory, command) = (status.memory_bytes.div_ceil(1 << 20), status.command.join(" "));
        let _ = writeln!(
            text,
            "{name:20} {pid:>8} {:8} {processes:>6} {memory:>8}M {cpu_seconds:>8.1}s  {command:.60}",
            state(status)
        );
    }
    print(text)
}

fn inspect(status: &Status, as_json: bool) -> Result<u8, Failure> {
    if as_json {
        return print(format_args!("{:#}\n", to_json(status)));
    }
    let mut text = format!(
        "command    {}\npid        {}\nstate      {}\n",
        status.command.join(" "),
        status.pid,
        state(status)
    );
    let _ = writeln!(
        text,
        "time       {:.1} s, with {:.1} s of CPU",
        status.wall_seconds, status.cpu_seconds
    );
    let _ = writeln!(text, "memory     {} MiB", status.memory_bytes.div_ceil(1 << 20));
    let _ = writeln!(text, "processes  {}, with {} threads", status.processes, status.threads);
    for port in &status.ports {
        let _ = writeln!(
            text,
            "port       {}/{}, on the host {}",
            port.port, port.protocol, port.host_port
        );
    }
    print(format_args!("{text}\n{}", status.policy))
}

fn exec(remote: &Remote, matches: &ArgMatches) -> Result<u8, Failure> {
    use Signal::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH};
    let mut variables = Policy::new();
    matches
        .get_many::<OsString>("env")
        .into_iter()
        .flatten()
        .try_for_each(|text| variables.set("env", text))
        .map_err(Failure::new)?;
    // The command is in another session, so the terminal's signals reach it only through this process.
    let signals = SigSet::from_iter([SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH]);
    signals.thread_block().map_err(Failure::new)?;
    let (stdin, stdout, stderr) = (std::io::stdin(), std::io::stdout(), std::io::stderr());
    let started = remote.exec(
        run::command_line(matches),
        variables.env.into_iter().collect(),
        [stdin.as_fd(), stdout.as_fd(), stderr.as_fd()],
    );
    let command = std::sync::Arc::new(started.map_err(failure)?);
    run::let_go_of_streams(&[]);
    let theirs = command.clone();
    let pass_on =
        move || while signals.wait().is_ok_and(|signal| theirs.signal(signal as i32).is_ok()) {};
    std::thread::Builder::new().spawn(pass_on).map_err(Failure::new)?;
    let status = command.wait();
    command.failure().inspect(|cause| say(format_args!("sbx-supervise: {cause}")));
    Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(125) as u8)
}
