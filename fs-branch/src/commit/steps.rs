//! The steps of a commit that touch the base, and their inverses.
//!
//! The contents of the staging folder show whether a step has been made, so undoing can start from any point.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, Gid, RenameFlags, Timespec, Timestamps, UTIME_OMIT, Uid};
use rustix::io::Errno;

use super::displaced::Displaced;
use super::journal::{Journal, Phase, Put};
use super::{Commit, piecewise, rescue};
use crate::error::about;
use crate::filesystem::{FileSystem, Lifetime};
use crate::inode::{Meta, Stamp, Status, Xattrs};
use crate::record::Record;
use crate::{disk, sys};

pub(super) struct Site {
    pub(super) base: File,
    /// The folder with the journal.
    pub(super) home: File,
    pub(super) kind: FileSystem,
}

/// What undoing leaves for the user to deal with.
pub(super) enum Remains {
    Nothing,
    /// Someone has edited what the commit had put in place, and those files are in the folder of this name.
    Rescued(String),
    /// Someone has removed the stage, with the old files in it.
    Lost,
}

/// Sets a file's metadata. An owner or a time that the caller may not set is left as it is.
pub(super) fn set_metadata(file: &File, meta: Meta, xattrs: Option<&Xattrs>) -> io::Result<()> {
    let now = Status::of(file, "")?.stamp.meta;
    let if_allowed = |result| match result {
        Err(Errno::PERM | Errno::ACCESS | Errno::INVAL) => Ok(()),
        result => result,
    };
    let is_new_owner = (meta.uid, meta.gid) != (now.uid, now.gid);
    if is_new_owner {
        let (uid, gid) = (Uid::from_raw_unchecked(meta.uid), Gid::from_raw_unchecked(meta.gid));
        let chown = |uid| fs::chownat(file, "", uid, Some(gid), AtFlags::EMPTY_PATH);
        if_allowed(chown(Some(uid)).or_else(|_| chown(None)))?;
    }
    let opens = xattrs.is_some() && now.mode & 0o600 != 0o600;
    if opens {
        disk::chmod(file, now.mode | 0o600)?;
    }
    xattrs.map_or(Ok(()), |xattrs| disk::set_xattrs(file, xattrs))?;
    if meta.kind() != libc::S_IFLNK && (opens || meta.mode != now.mode) {
        disk::chmod(file, meta.mode)?;
    }
    if meta.mtime != now.mtime {
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            last_modification: Timespec { tv_sec: meta.mtime.0, tv_nsec: meta.mtime.1.into() },
        };
        if_allowed(fs::utimensat(CWD, disk::link_to(file), &times, AtFlags::empty()))?;
    }
    Ok(())
}

/// A rename that replaces nothing.
pub(super) fn move_to(from: (&File, &OsStr), to: (&File, &OsStr)) -> io::Result<()> {
    match fs::renameat_with(from.0, from.1, to.0, to.1, RenameFlags::NOREPLACE) {
        // The file system does not know the flag.
        Err(Errno::INVAL) if !disk::exists(to.0, to.1)? => {
            Ok(fs::renameat(from.0, from.1, to.0, to.1)?)
        }
        result => Ok(result?),
    }
}

fn name(slot: u64) -> OsString {
    slot.to_string().into()
}

/// The name in the stage of a folder that is being taken entry by entry.
fn partial(slot: &OsStr) -> PathBuf {
    Path::new(slot).with_added_extension("part")
}

fn in_slot(stage: &File, slot: u64) -> io::Result<Option<Stamp>> {
    Ok(disk::optional(Status::of(stage, name(slot)))?.map(|status| status.stamp))
}

impl Site {
    pub(super) fn new(record: &Record, home: &File) -> io::Result<Self> {
        let base = record.open_base()?;
        Ok(Self { kind: FileSystem::of(&base)?, base, home: disk::folder(home, "")? })
    }

    /// Sets the mode of the base folder itself, unless it belongs to another user.
    pub(super) fn set_root_mode(&self, mode: u32) -> io::Result<()> {
        let now = Status::of(&self.base, "")?.stamp.meta;
        let user = rustix::process::geteuid();
        if now.mode == mode || now.uid != user.as_raw() && !user.is_root() {
            Ok(())
        } else {
            disk::chmod(&self.base, mode)
        }
    }

    fn take(&self, path: &OsStr, stage: &File, slot: &OsStr) -> io::Result<()> {
        let (folder, name) = disk::parent(&self.base, path)?;
        match move_to((&folder, name), (stage, slot)) {
            Err(error) if error.raw_os_error() == Some(libc::EXDEV) && self.kind.is_overlay() => {
                piecewise::move_folder((&folder, name.as_ref()), (stage, &partial(slot)))?;
                move_to((stage, partial(slot).as_ref()), (stage, slot))
            }
            moved => moved,
        }
    }

    fn put(&self, path: &OsStr, stage: &File, slot: &OsStr, exchange: bool) -> io::Result<()> {
        let (folder, name) = disk::parent(&self.base, path)?;
        match exchange {
            true => Ok(fs::renameat_with(stage, slot, &folder, name, RenameFlags::EXCHANGE)?),
            false => move_to((stage, slot), (&folder, name)),
        }
    }

    /// Syncs the stage, and the folders that hold `paths`.
    fn sync<'a>(
        &self,
        journal: &'a Journal,
        paths: impl Iterator<Item = &'a OsString>,
    ) -> io::Result<()> {
        // A folder that was moved entry by entry has changed at every depth.
        if self.kind.is_overlay() && journal.takes.iter().any(|take| take.old.meta.is_dir()) {
            return Ok(fs::syncfs(&self.base)?);
        }
        let folders: BTreeSet<_> = paths
            .filter_map(|path| Path::new(path).parent())
            .chain([journal.stage.as_ref()])
            .collect();
        disk::sync(&self.base, &Vec::from_iter(folders))
    }

    /// Goes from a full stage to the phase *done*. It stops short of that if someone has edited one of the
    /// `watched` files since the plan was made, or is using one, and returns those.
    pub(super) fn apply(
        &self,
        journal: &mut Journal,
        watched: Option<&Displaced>,
        how: &mut Commit<'_>,
    ) -> io::Result<Vec<PathBuf>> {
        let stage = disk::folder(&self.base, &journal.stage)?;
        how.step()?;
        let raced = watched.map_or(Ok(Vec::new()), |files| files.edited_in_base(self))?;
        if !raced.is_empty() {
            return Ok(raced);
        }
        journal.phase = Phase::Taking;
        journal.write(&self.home)?;
        for (path, old) in &journal.unlocks {
            how.step()?;
            disk::pin(&self.base, path)
                .and_then(|folder| disk::chmod(&folder, old.meta.mode | 0o700))
                .map_err(about(path))?;
        }
        for take in &journal.takes {
            how.step()?;
            self.take(&take.path, &stage, &name(take.slot)).map_err(about(&take.path))?;
        }
        how.step()?;
        self.sync(journal, journal.takes.iter().map(|take| &take.path))?;
        journal.enter(Phase::Putting, &self.home)?;
        for put in &journal.puts {
            how.step()?;
            self.put(&put.path, &stage, &name(put.slot), put.replaces.is_some())
                .map_err(about(&put.path))?;
        }
        let raced = watched.map_or(Ok(Vec::new()), |files| files.edited_in_stage(self, journal))?;
        if !raced.is_empty() {
            return Ok(raced);
        }
        for adjustment in &journal.adjustments {
            how.step()?;
            let (path, (meta, xattrs)) = (&adjustment.path, &adjustment.new);
            disk::pin(&self.base, path)
                .and_then(|file| set_metadata(&file, *meta, xattrs.as_ref()))
                .map_err(about(path))?;
        }
        how.step()?;
        self.sync(journal, journal.puts.iter().map(|put| &put.path))?;
        let adjusted =
            Vec::from_iter(journal.adjustments.iter().map(|adjustment| &adjustment.path));
        match journal.adjustments.iter().any(|adjustment| adjustment.new.0.is_file()) {
            // The caller may have a lock on such a file.
            true => sys::run_apart([self.base.as_fd()], |[base]| disk::sync(&base, &adjusted))?,
            false => disk::sync(&self.base, &adjusted)?,
        }
        journal.enter(Phase::Done, &self.home).map(|()| Vec::new())
    }

    /// Removes the stage of a commit that is done. Returns the cause if it can never be removed.
    pub(super) fn clean_up(&self, journal: &Journal) -> io::Result<Option<io::Error>> {
        let mtime = journal
            .adjustments
            .last()
            .filter(|last| last.path.is_empty())
            .map(|root| root.new.0.mtime);
        let left = disk::remove_all(&self.base, &journal.stage).err();
        let now = Status::of(&self.base, "")?.stamp.meta;
        set_metadata(&self.base, Meta { mtime: mtime.unwrap_or(now.mtime), ..now }, None)?;
        self.set_root_mode(journal.root_modes.1)?;
        self.base.sync_all().map(|()| left)
    }

    /// Restores the base.
    pub(super) fn undo(&self, journal: &mut Journal, how: &mut Commit<'_>) -> io::Result<Remains> {
        let stage = disk::optional(disk::folder(&self.base, &journal.stage))?;
        let is_lost = stage.is_none() && journal.phase != Phase::Staging;
        if let Some(stage) = &stage {
            if journal.phase == Phase::Putting {
                self.undo_adjustments(journal, how)?;
                for put in journal.puts.iter().rev() {
                    how.step()?;
                    self.undo_put(put, stage).map_err(about(&put.path))?;
                }
                self.sync(journal, journal.puts.iter().map(|put| &put.path))?;
                journal.enter(Phase::Taking, &self.home)?;
            }
            if journal.phase == Phase::Taking {
                self.undo_takes(journal, stage, how)?;
                rescue::run(&self.base, stage, journal)?;
                self.sync(journal, journal.takes.iter().map(|take| &take.path))?;
                journal.enter(Phase::Staging, &self.home)?;
            }
            how.step()?;
            disk::remove_all(&self.base, &journal.stage)?;
        }
        let rescued = rescue::folder_name(journal);
        let remains = match disk::exists(&self.base, &rescued)? {
            true => Remains::Rescued(rescued),
            false if is_lost => Remains::Lost,
            false => Remains::Nothing,
        };
        self.set_root_mode(journal.root_modes.0)?;
        self.base.sync_all().map(|()| remains)
    }

    fn undo_adjustments(&self, journal: &Journal, how: &mut Commit<'_>) -> io::Result<()> {
        let made: HashMap<_, _> =
            journal.puts.iter().filter_map(|put| Some((&put.path, put.new?))).collect();
        for adjustment in journal.adjustments.iter().rev() {
            how.step()?;
            let Some(file) = disk::optional(disk::pin(&self.base, &adjustment.path))? else {
                continue;
            };
            let now = Status::of(&file, "")?.stamp;
            let staged = made.get(&adjustment.path).filter(|staged| staged.ino == now.ino);
            // On overlayfs, the commit itself may have given the file another number.
            let is_renumbered = self.kind.is_overlay()
                && now.meta.kind() == adjustment.new.0.kind()
                && (staged.is_some() || !made.contains_key(&adjustment.path));
            match (&adjustment.old, staged) {
                (Some((ino, meta, xattrs)), _) if *ino == now.ino || is_renumbered => {
                    // Any other modification time comes from someone's edit, and must stay.
                    let is_ours = now.meta.mtime == adjustment.new.0.mtime;
                    let mtime = if is_ours { meta.mtime } else { now.meta.mtime };
                    set_metadata(&file, Meta { mtime, ..*meta }, xattrs.as_ref())?;
                }
                (_, Some(staged)) => set_metadata(&file, staged.meta, None)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn undo_put(&self, put: &Put, stage: &File) -> io::Result<()> {
        let slot = name(put.slot);
        match in_slot(stage, put.slot)? {
            None => disk::optional(self.take(&put.path, stage, &slot)).map(drop),
            Some(held) if self.is_displaced(put, held)? => {
                let is_there = Status::at(&self.base, &put.path)?.is_some();
                self.put(&put.path, stage, &slot, is_there)
            }
            Some(_) => Ok(()),
        }
    }

    /// Whether `held`, which is in the slot of `put`, came there by the exchange.
    fn is_displaced(&self, put: &Put, held: Stamp) -> io::Result<bool> {
        let Some((_, old)) = &put.replaces else { return Ok(false) };
        // An inode number cannot be reused while its file exists, so an equal number means the same file.
        if old.ino == held.ino {
            return Ok(true);
        }
        // The file that the plan saw may have been replaced just before. The staged file is then in place.
        let placed = Status::at(&self.base, &put.path)?.map(|placed| placed.stamp.ino);
        Ok(put.new.is_some_and(|new| new.ino != held.ino && placed == Some(new.ino)))
    }

    fn undo_takes(&self, journal: &Journal, stage: &File, how: &mut Commit<'_>) -> io::Result<()> {
        for take in journal.takes.iter().rev() {
            how.step()?;
            let part = partial(&name(take.slot));
            if disk::exists(stage, &part)? {
                disk::optional(piecewise::move_back(
                    (stage, &part),
                    (&self.base, take.path.as_ref()),
                ))
                .map_err(about(&take.path))?;
            }
            if in_slot(stage, take.slot)?.is_some() {
                let aside = format!("{}.new", take.slot);
                disk::optional(self.take(&take.path, stage, aside.as_ref()))?;
                // If its folder has been removed meanwhile, it stays in the stage and is rescued.
                disk::optional(self.put(&take.path, stage, &name(take.slot), false))
                    .map_err(about(&take.path))?;
            }
        }
        for (path, old) in journal.unlocks.iter().rev() {
            how.step()?;
            // A folder that cannot be reached has already had its old mode restored.
            if let Some(folder) = disk::if_permitted(disk::optional(disk::open(
                &self.base,
                path,
                fs::OFlags::PATH | fs::OFlags::DIRECTORY,
            )))?
            .flatten()
                && (Status::of(&folder, "")?.stamp.ino == old.ino || self.kind.is_overlay())
            {
                disk::chmod(&folder, old.meta.mode)?;
            }
        }
        Ok(())
    }

    /// Notes the change times that an undone commit has caused, so that they are not taken for edits.
    /// What cannot be inspected is not noted, and so counts as edited.
    pub(super) fn note_undone(&self, journal: &Journal, edited: &[PathBuf], record: &mut Record) {
        let before = record.undone.clone();
        if self.kind.is_overlay() {
            for take in journal.takes.iter().filter(|take| take.old.meta.is_dir()) {
                let _ = self.note_moved_back(take.path.as_ref(), record);
            }
        }
        for (path, old) in &journal.touched {
            if let Ok(Some(Status { stamp: now, .. })) = Status::at(&self.base, path)
                && self.kind.is_intact_after_move(old, &now)
            {
                let first = before.get(&(old.ino, old.ctime)).copied().unwrap_or(old.ctime);
                record.undone.insert((now.ino, now.ctime), first);
            }
        }
        // The change time may be the only sign of these edits, and the next attempt must see it too.
        for path in edited {
            if let Ok(Some(Status { stamp: now, .. })) = Status::at(&self.base, path) {
                record.undone.remove(&(now.ino, now.ctime));
            }
        }
    }

    /// Moving a folder entry by entry has changed the time of each file in it. Only their modification times are
    /// left to tell an edit by.
    fn note_moved_back(&self, top: &Path, record: &mut Record) -> io::Result<()> {
        let (lifetime, mut pending) = (Lifetime::on_our_clock(record), vec![top.to_owned()]);
        while let Some(path) = pending.pop() {
            let folder = disk::pin(&self.base, &path)?;
            for name in disk::names(&folder)? {
                let now = Status::of(&folder, &name)?.stamp;
                if now.meta.is_dir() {
                    pending.push(disk::join(&path, &name)?);
                } else if !lifetime.contains(now.meta.mtime) {
                    record.undone.insert((now.ino, now.ctime), now.meta.mtime);
                }
            }
        }
        Ok(())
    }
}
