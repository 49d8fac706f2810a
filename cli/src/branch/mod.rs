//! `sbx-supervise branch`, and what `run` says about a working folder.

mod binary_patch;
mod changes;
mod mount;

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use sbx::branch::{Commit, Error, Info, Options, Progress, Store};
use sbx::text::show;
use sbx::{Policy, Report};

use crate::{Failure, print, say};

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::new(error)
    }
}

const EXAMPLES: &str = "\
Examples:
  sbx-supervise branch create try --base . --max-disk 2G
  sbx-supervise run --branch try -- ./migrate.sh
  sbx-supervise branch diff try --patch
  sbx-supervise branch commit try";

pub(crate) fn command() -> Command {
    Command::new("branch").about("Keep copy-on-write branches of folders").defer(|branch| {
        let name = || Arg::new("name").value_name("NAME").required(true).help("The branch");
        let snapshot = || {
            Arg::new("snapshot").value_name("SNAPSHOT").required(true).help("The name of the state")
        };
        let flag = |name: &'static str, help: &'static str| {
            Arg::new(name).long(name).action(ArgAction::SetTrue).help(help)
        };
        let option = |name: &'static str, value: &'static str, help: &'static str| {
            Arg::new(name).long(name).value_name(value).help(help)
        };
        let about = |command: &'static str, about: &'static str| Command::new(command).about(about);
        let path = || value_parser!(PathBuf);
        branch
            .subcommand_required(true)
            .arg_required_else_help(true)
            .after_help(EXAMPLES)
            .subcommands([
                about("create", "Make a branch of a folder, or of another branch").args([
                    name(),
                    option("base", "DIR", "The folder")
                        .value_parser(path())
                        .required_unless_present("parent"),
                    option("parent", "NAME", "The branch, as it is now").conflicts_with("base"),
                    option(
                        "max-disk",
                        "SIZE",
                        "Disk space for its changes [default: the parent's, or any]",
                    ),
                ]),
                about("list", "List the branches").arg(flag("json", "Print JSON")),
                about("diff", "List the changes in a branch").args([
                    name(),
                    flag("json", "Print JSON"),
                    flag("patch", "Print a unified diff").short('p').conflicts_with("json"),
                ]),
                about(
                    "commit",
                    "Make the changes in the parent, or else in the folder, and remove the branch",
                )
                .args([
                    name(),
                    flag("force", "Overwrite what has changed there meanwhile, or is in use"),
                ]),
                about("abort", "Remove a branch and its changes").arg(name()),
                about("snapshot", "Name the present state of a branch").args([name(), snapshot()]),
                about("rollback", "Return a branch to a snapshot").args([name(), snapshot()]),
                about("mount", "Show a branch as a folder").args([
                    name(),
                    Arg::new("folder")
                        .value_name("DIR")
                        .required(true)
                        .value_parser(path())
                        .help("Where"),
                    flag("foreground", "Serve it from this process, until it is unmounted"),
                    flag("allow-other", "Let other users in, as the modes of the files allow"),
                    flag("detached", "").hide(true),
                ]),
                about("unmount", "End a mount")
                    .arg(name().value_name("NAME|DIR").help("The branch, or where it is")),
            ])
    })
}

pub(crate) fn main(matches: &ArgMatches) -> Result<u8, Failure> {
    let (action, matches) =
        matches.subcommand().ok_or_else(|| Failure::new("see branch --help"))?;
    let text = |id| matches.get_one::<String>(id).map_or("", String::as_str);
    let store = Store::open(Store::default_path()?)?;
    tell(store.notices());
    match action {
        "create" => create(&store, text("name"), matches)?,
        "list" if matches.get_flag("json") => {
            return print_json(serde_json::to_string_pretty(&store.list()?));
        }
        "list" => return print(store.list()?.iter().map(describe).collect::<String>()),
        "diff" => {
            let mut diff = store.diff(text("name"))?;
            return match (matches.get_flag("json"), matches.get_flag("patch")) {
                (true, _) => print_json(serde_json::to_string_pretty(diff.changes())),
                (_, true) => changes::print_patch(&mut diff),
                _ => print(changes::list(diff.changes(), &std::io::stdout())),
            };
        }
        "commit" => commit(&store, text("name"), matches.get_flag("force"))?,
        "abort" => store.branch(text("name"))?.abort()?,
        "snapshot" => store.branch(text("name"))?.snapshot(text("snapshot"))?,
        "rollback" => store.branch(text("name"))?.rollback(text("snapshot"))?,
        "mount" => return mount::mount(&store, text("name"), matches),
        _ => mount::unmount(&store, text("name"))?,
    }
    Ok(0)
}

fn print_json(text: serde_json::Result<String>) -> Result<u8, Failure> {
    print(text.map_err(Failure::new)? + "\n")
}

fn create(store: &Store, name: &str, matches: &ArgMatches) -> Result<(), Failure> {
    let mut policy = Policy::new();
    if let Some(size) = matches.get_one::<String>("max-disk") {
        policy
            .set("max_disk", size)
            .map_err(|error| Failure::new(format!("--max-disk: {}", error.problem())))?;
    }
    let options = Options::new().max_disk(policy.max_disk);
    match (matches.get_one::<String>("parent"), matches.get_one::<PathBuf>("base")) {
        (Some(parent), _) => store.branch(parent)?.fork(name, options)?,
        (None, base) => store.create(name, base.cloned().unwrap_or_default(), options)?,
    };
    Ok(())
}

fn describe(info: &Info) -> String {
    let facts = [
        info.parent.as_ref().map(|parent| format!("child of {parent}")),
        info.max_disk.map(|bytes| format!("at most {bytes} bytes")),
        (!info.snapshots.is_empty()).then(|| format!("snapshots: {}", info.snapshots.join(" "))),
        info.mounted_at
            .as_ref()
            .map(|at| format!("mounted at {}", show(at)))
            .or(info.in_use.then(|| "in use".into())),
    ];
    let facts: String = facts.into_iter().flatten().map(|fact| format!("  ({fact})")).collect();
    format!("{:18}  {}{facts}\n", info.name, show(&info.base))
}

fn commit(store: &Store, name: &str, force: bool) -> Result<(), Failure> {
    let mut show_progress = progress();
    let how = Commit::new().force(force).progress(move |progress| {
        show_progress(progress);
        Ok(())
    });
    match store.branch(name)?.commit(how) {
        Ok(notices) => tell(&notices),
        Err(error @ (Error::Conflict(_) | Error::Incomplete(_))) => {
            return Err(Failure::new(format!(
                "{error}\nbranch `{name}` is kept; --force commits it all the same"
            )));
        }
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

pub(crate) fn tell(notices: &[String]) {
    notices.iter().for_each(|notice| say(format_args!("sbx-supervise: {notice}")));
}

/// A line on the terminal, which is wiped on drop.
struct ProgressLine {
    next: Option<Instant>,
    is_shown: bool,
}

impl ProgressLine {
    fn show(&mut self, progress: Progress) {
        let now = Instant::now();
        if now >= *self.next.get_or_insert(now + Duration::from_millis(500))
            && std::io::stderr().is_terminal()
        {
            let percent = (progress.done * 100 / progress.total.max(1)).min(100);
            let _ = write!(std::io::stderr(), "\rsbx-supervise: committing: {percent}%");
            (self.next, self.is_shown) = (Some(now + Duration::from_millis(100)), true);
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        if self.is_shown {
            let _ = write!(std::io::stderr(), "\r\x1b[K");
        }
    }
}

/// Shows how far a commit has got, once it has taken a while.
pub(crate) fn progress() -> impl FnMut(Progress) + Send + 'static {
    let mut line = ProgressLine { next: None, is_shown: false };
    move |progress| line.show(progress)
}

/// Tells the user what became of a run's working folder, unless it is what they would expect.
pub(crate) fn account(report: &Report, is_dry_run: bool, stored: Option<&String>) {
    let Some(settlement) = &report.workdir else { return };
    tell(&settlement.notices);
    if let Some(error) = &settlement.error {
        say(format_args!("error: {error}"));
    } else if is_dry_run {
        let (count, list) =
            (report.changes.len(), changes::list(&report.changes, &std::io::stderr()));
        say(format_args!(
            "{list}sbx-supervise: dry run: {count} change{} discarded",
            if count == 1 { "" } else { "s" }
        ));
    }
    if let Some(name) =
        settlement.branch.as_ref().filter(|name| settlement.error.is_some() || stored != Some(name))
    {
        let force = if settlement.error.is_some() { " [--force]" } else { "" };
        say(format_args!(
            "sbx-supervise: the changes are kept as branch `{name}`:\n  sbx-supervise branch diff {name} [--patch]\n  \
             sbx-supervise branch commit {name}{force}\n  sbx-supervise branch abort {name}"
        ));
    }
}
