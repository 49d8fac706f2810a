//! `branch mount` and `branch unmount`.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use clap::ArgMatches;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{dup2_stderr, dup2_stdout, setsid};
use sbx::branch::{Site, Store};

use crate::{FAILED, Failure, print, say};

const READY: &str = "mounted\n";

pub(super) fn mount(store: &Store, name: &str, matches: &ArgMatches) -> Result<u8, Failure> {
    let is_detached = matches.get_flag("detached");
    if !is_detached && !matches.get_flag("foreground") {
        return start_server()
            .map_err(|error| Failure::new(format!("cannot start the server: {error}")));
    }
    let endings = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    endings.thread_block().map_err(Failure::new)?;
    let site = if matches.get_flag("allow-other") { Site::HostForAll } else { Site::Host };
    let mut branch = store.branch(name)?;
    branch.mount(site, matches.get_one::<PathBuf>("folder").cloned().unwrap_or_default())?;
    let (store, name) = (store.clone(), name.to_owned());
    let end_on_signal = move || {
        if let Err(error) = endings.wait().map_or(Ok(()), |_| store.unmount(&name)) {
            // The log has all that was done, and the mount goes with this process.
            say(format_args!("error: {error}"));
            std::process::exit(FAILED.into());
        }
    };
    std::thread::Builder::new().spawn(end_on_signal).map_err(Failure::new)?;
    if is_detached {
        let null = File::options().write(true).open("/dev/null").map_err(Failure::new)?;
        let _ = (setsid(), std::env::set_current_dir("/"));
        print(READY)?;
        dup2_stderr(&null).and_then(|()| dup2_stdout(&null)).map_err(Failure::new)?;
    }
    branch.wait_for_unmount();
    Ok(branch.unmount().map(|()| 0)?)
}

/// Repeats this command in a process that stays, and returns once that has mounted or failed.
fn start_server() -> std::io::Result<u8> {
    // It gets none of our streams, so that no reader of them waits for it to end.
    let (mut reader, writer) = std::io::pipe()?;
    let mut arguments: Vec<_> = std::env::args_os().skip(1).collect();
    arguments.insert(
        arguments.iter().position(|word| word == "--").unwrap_or(arguments.len()),
        "--detached".into(),
    );
    let mut server = Command::new(std::env::current_exe()?)
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(writer)
        .stderr(Stdio::piped())
        .spawn()?;
    let mut text = String::new();
    reader.read_to_string(&mut text)?;
    if text == READY {
        return Ok(0);
    }
    server
        .stderr
        .take()
        .map(|mut stderr| std::io::copy(&mut stderr, &mut std::io::stderr()))
        .transpose()?;
    server.wait().map(|_| FAILED)
}

pub(super) fn unmount(store: &Store, name_or_folder: &str) -> Result<(), Failure> {
    let (branches, folder) = (store.list()?, Path::new(name_or_folder).canonicalize().ok());
    let by_name = branches.iter().find(|info| info.name == name_or_folder);
    let by_folder = branches.iter().find(|info| folder.is_some() && info.mounted_at == folder);
    match by_name.or(by_folder) {
        Some(info) => Ok(store.unmount(&info.name)?),
        None => Err(Failure::new(format!(
            "`{}` is no branch, and no branch is mounted there",
            sbx::text::escape(name_or_folder)
        ))),
    }
}
