//! `sbx-supervise checkpoint` and `restore`.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgMatches, Command, value_parser};
use sbx::text::show;
use sbx::{Checkpoint, Registry, Remote, Sandbox};

use crate::report_file::ReportFile;
use crate::{Failure, run};

pub(crate) fn commands() -> [Command; 2] {
    let path = |id: &'static str| Arg::new(id).value_parser(value_parser!(PathBuf));
    let option = |id, help: &'static str| path(id).long(id).value_name("FILE").help(help);
    let saved = || path("saved").value_name("SAVED").required(true).help("The checkpoint's file");
    let name = || Arg::new("name").value_name("NAME");
    [
        Command::new("checkpoint")
            .about("Save the program of a named sandbox, which runs on")
            .args([name().required(true), saved(), option("data", "Store this file's bytes too")]),
        Command::new("restore").about("Run a saved program on, under its saved policy").args([
            saved(),
            name().long("name").help("Let ps, checkpoint and the like find this sandbox"),
            option("data", "First write the bytes that were stored with --data to this file"),
            option("report", "Write an account of the run as JSON"),
        ]),
    ]
}

fn path<'a>(matches: &'a ArgMatches, id: &str) -> Option<&'a Path> {
    matches.get_one::<PathBuf>(id).map(PathBuf::as_path)
}

pub(crate) fn save(matches: &ArgMatches) -> Result<u8, Failure> {
    let mut data = Vec::new();
    if let Some(path) = path(matches, "data") {
        File::open(path)
            .and_then(|file| file.take(Checkpoint::MAX_DATA as u64 + 1).read_to_end(&mut data))
            .map_err(|error| Failure::new(format!("cannot read {}: {error}", show(path))))?;
    }
    let remote = Remote::new(matches.get_one::<String>("name").map_or("", String::as_str));
    let saved = path(matches, "saved").unwrap_or(Path::new(""));
    remote.and_then(|remote| remote.checkpoint(saved, &data)).map(|()| 0).map_err(Failure::new)
}

pub(crate) fn restore(matches: &ArgMatches, registry: Registry) -> Result<u8, Failure> {
    let saved = path(matches, "saved").unwrap_or(Path::new(""));
    let checkpoint = Checkpoint::open(saved).map_err(Failure::new)?;
    if let Some(path) = path(matches, "data") {
        std::fs::write(path, checkpoint.data())
            .map_err(|error| Failure::new(format!("cannot write {}: {error}", show(path))))?;
    }
    let report_file = path(matches, "report").map(ReportFile::create).transpose()?;
    let sandbox = Sandbox::new(checkpoint.policy().clone()).registry(registry);
    let sandbox = matches.get_one::<String>("name").into_iter().fold(sandbox, Sandbox::name);
    let (report, foreground) = run::attend_to(sandbox, |sandbox| sandbox.restore(&checkpoint))?;
    report_file.map_or(Ok(()), |file| file.write(&report))?;
    foreground.share_fate(&report);
    Ok(report.exit_status())
}
