//! The `sbx-supervise` command as a library, so that a program with handlers of its own can offer it.
#![forbid(unsafe_code)]

mod agent;
mod branch;
mod check;
mod checkpoint;
mod flags;
mod foreground;
mod handlers;
mod help;
mod learn;
mod logging;
mod named;
mod profile;
mod report_file;
mod run;

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use clap::Command;
use sbx::Registry;

/// The exit status for a failure of the command itself.
const FAILED: u8 = 125;

/// A message for the user, and the status to exit with.
struct Failure {
    message: String,
    status: u8,
}

impl Failure {
    fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), status: FAILED }
    }
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if that is closed.
fn say(message: impl Display) {
    let _ = writeln!(std::io::stderr(), "{message}");
}

/// Writes `text` to standard output. A reader that has left is no failure.
fn print(text: impl Display) -> Result<u8, Failure> {
    match write!(std::io::stdout(), "{text}").and_then(|()| std::io::stdout().flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Failure::new(format!("cannot write the output: {error}")))
        }
        _ => Ok(0),
    }
}

fn top() -> Command {
    Command::new("sbx-supervise")
        .about("Run a program in an unprivileged sandbox")
        .version(env!("CARGO_PKG_VERSION"))
        .subcommand_required(true)
        .arg_required_else_help(true)
}

fn command() -> Command {
    top()
        .subcommands(help::commands())
        .subcommands([
            run::command(None),
            check::command(),
            profile::command(),
            branch::command(),
            learn::command(),
            handlers::command(),
            agent::command(),
        ])
        .subcommands(named::commands())
        .subcommands(checkpoint::commands())
}

/// Runs the command line of this process. Profiles can configure the handlers in `registry`.
///
/// Call it from the main thread before starting any other, because it takes over the process's signals.
pub fn main_with(registry: Registry) -> ExitCode {
    // Start-up time matters for `run`, so its parser gets only the flags that the command line seems to use. Help
    // and errors come from the full parser.
    let words: Vec<_> = std::env::args_os().collect();
    let quick = || top().subcommand(run::command(Some(&words))).try_get_matches_from(&words).ok();
    let quick = words.get(1).is_some_and(|word| word == "run").then(quick).flatten();
    let matches =
        match quick.map_or_else(|| help::by_topic(command()).try_get_matches_from(&words), Ok) {
            Ok(matches) => matches,
            Err(error) => {
                let _ = error.print();
                return if error.use_stderr() { FAILED } else { 0 }.into();
            }
        };
    if let Err(failure) = logging::start() {
        say(format_args!("error: {}", failure.message));
        return failure.status.into();
    }
    let result = match matches.subcommand() {
        Some(("run", matches)) => run::main(matches, registry),
        Some(("learn", matches)) => learn::main(matches),
        Some(("handlers", matches)) => handlers::main(matches, &registry),
        Some(("agent", matches)) => agent::main(matches, &registry),
        Some((
            name @ ("ps" | "inspect" | "pause" | "resume" | "kill" | "update" | "exec"),
            matches,
        )) => named::main(name, matches),
        Some(("checkpoint", matches)) => checkpoint::save(matches),
        Some(("restore", matches)) => checkpoint::restore(matches, registry),
        Some(("check", matches)) => check::main(matches),
        Some(("branch", matches)) => branch::main(matches),
        Some(("profile", matches)) => profile::main(matches),
        Some(("completions", matches)) => help::completions(command(), matches),
        Some(("man", _)) => help::man(command()),
        _ => Err(Failure::new("no such command; see --help")),
    };
    let report = |failure: Failure| {
        say(format_args!("error: {}", failure.message));
        failure.status
    };
    result.unwrap_or_else(report).into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_command_line_is_well_formed() {
        super::command().debug_assert();
    }
}
