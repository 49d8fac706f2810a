//! Telling the user about handlers: `sbx-supervise handlers`, and their failures.

use std::collections::BTreeSet;
use std::fmt::Write;

use clap::{Arg, ArgAction, ArgMatches, Command};
use sbx::{HandlerInfo, Registry, Report};
use serde_json::{Value, json};

use crate::{Failure, print, say};

const WIDTH: usize = 76;

pub(crate) fn command() -> Command {
    let json = Arg::new("json").long("json").action(ArgAction::SetTrue).help("Print JSON");
    Command::new("handlers")
        .about("List the handlers, their calls, and whether each enforces or only advises")
        .arg(json)
}

pub(crate) fn main(matches: &ArgMatches, registry: &Registry) -> Result<u8, Failure> {
    let handlers = sbx::handlers(registry).map_err(Failure::new)?;
    let names =
        |info: &HandlerInfo| info.syscalls.iter().map(|call| call.name()).collect::<Vec<_>>();
    if matches.get_flag("json") {
        let entry =
            |info| json!({"syscalls": names(info), "name": info.name, "enforces": info.enforces});
        return print(format_args!("{:#}\n", handlers.iter().map(entry).collect::<Value>()));
    }
    let mut text = String::new();
    for info in &handlers {
        let role = info
            .enforces
            .map_or("depends", |enforces| if enforces { "enforces" } else { "advises" });
        let mut lines = vec![String::new()];
        for name in if info.syscalls.is_empty() {
            vec!["(the calls that it is configured for)"]
        } else {
            names(info)
        } {
            match lines.last_mut() {
                Some(line) if line.len() + name.len() < WIDTH => line.extend([" ", name]),
                _ => lines.push(format!(" {name}")),
            }
        }
        let _ = writeln!(text, "{:12} {role:8}{}", info.name, lines.join(&format!("\n{:21}", "")));
    }
    print(text)
}

/// Says why each handler first failed. The guest saw only `EPERM`, which looks like a decision.
pub(crate) fn name_failures(report: &Report) {
    let mut named = BTreeSet::new();
    for denial in &report.denials {
        if let Some(cause) = denial.subject.strip_prefix("the handler failed: ")
            && named.insert(&denial.handler)
        {
            say(format_args!(
                "sbx-supervise: the `{}` handler failed, so {} was refused: {cause}",
                denial.handler, denial.syscall
            ));
        }
    }
}
