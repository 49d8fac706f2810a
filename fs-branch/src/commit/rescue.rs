//! Saving other programs' edits that are left in the staging folder after a commit has been undone.
//!
//! That is a new file that someone edited after it was put in place, or an old file whose place has gone.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::journal::Journal;
use super::steps::move_to;
use crate::inode::Status;
use crate::{disk, writers};

/// How many other names are tried for a file whose own is taken.
const MAX_ATTEMPTS: usize = 100;

/// The name of the folder in the base that gets the rescued files.
pub(super) fn folder_name(journal: &Journal) -> String {
    journal.stage.replace(".sbx-commit", "sbx-rescued")
}

/// Moves each such file to the rescue folder, under the path that it had in the base.
pub(super) fn run(base: &File, stage: &File, journal: &Journal) -> io::Result<()> {
    let staged: HashMap<OsString, _> = journal
        .puts
        .iter()
        .filter_map(|put| Some((put.slot.to_string().into(), put.new?)))
        .collect();
    let (mut foreign, mut unedited) = (Vec::new(), Vec::new());
    for name in disk::names(stage)? {
        let now = Status::of(stage, &name)?.stamp;
        if !staged.get(&name).is_some_and(|new| new.is_intact(&now))
            || now.meta.is_dir() && !disk::names(&disk::pin(stage, &name)?)?.is_empty()
        {
            foreign.push(name);
        } else if now.meta.is_file() && now.links == 1 {
            unedited.push(name);
        }
    }
    // A program that opened a new file for writing while it was in the base may still write to it.
    let in_use = writers::find(stage, &Vec::from_iter(unedited.iter().map(Path::new)))?;
    foreign.extend(in_use.into_iter().map(|index| unedited[index].clone()));
    if foreign.is_empty() {
        return Ok(());
    }

    let puts = journal.puts.iter().map(|put| (put.slot, &put.path));
    let paths: HashMap<_, _> =
        puts.chain(journal.takes.iter().map(|take| (take.slot, &take.path))).collect();
    // A name in the stage is the number of a slot, with or without a suffix.
    let path_of = |name: &OsStr| {
        let slot = name.to_str()?.split('.').next()?.parse::<u64>().ok()?;
        paths.get(&slot).map(PathBuf::from)
    };
    let mut moves = Vec::from_iter(
        foreign.into_iter().map(|name| (path_of(&name).unwrap_or(name.clone().into()), name)),
    );
    // A folder must arrive before the files that belong in it.
    moves.sort();
    let rescued = disk::ensure_folder(base, folder_name(journal))?;
    for (path, name) in moves {
        let mut folder = rescued.try_clone()?;
        for part in path.parent().into_iter().flatten() {
            folder = under_free_name(part, |part| disk::ensure_folder(&folder, part))?;
        }
        let last = path.file_name().unwrap_or(&name);
        under_free_name(last, |last| move_to((stage, &name), (&folder, last)))?;
    }
    Ok(rustix::fs::syncfs(&rescued)?)
}

/// Calls `place` with `name`, and while that is taken with `name.1`, `name.2` and so on.
fn under_free_name<T>(name: &OsStr, place: impl Fn(&OsStr) -> io::Result<T>) -> io::Result<T> {
    for attempt in 0..MAX_ATTEMPTS {
        let mut candidate = name.to_owned();
        if attempt > 0 {
            // The suffix must fit within the longest name.
            candidate = format!("{:.60}.{attempt}", name.to_string_lossy()).into();
        }
        let is_taken = |code| matches!(code, libc::EEXIST | libc::ENOTDIR | libc::ELOOP);
        match place(&candidate) {
            Err(error) if error.raw_os_error().is_some_and(is_taken) => {}
            result => return result,
        }
    }
    Err(Errno::EXIST.into())
}
