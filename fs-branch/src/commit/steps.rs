//! The steps of a commit that touch the base, and their inverses.
//!
//! Whether a step has been made is read off the stage, so undoing can start from any point.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, Gid, RenameFlags, Timespec, Timestamps, UTIME_OMIT, Uid};
use rustix::io::Errno;

use super::Commit;
use super::journal::{Journal, Phase, Put};
use crate::disk;
use crate::error::about;
use crate::inode::{Meta, Stamp, Status, Time, Xattrs};
use crate::record::Record;

pub(super) struct Site {
    pub(super) base: File,
    /// The folder with the journal.
    pub(super) home: File,
    began: Time,
}

/// What undoing leaves for the user to deal with.
pub(super) enum Remains {
    Nothing,
    /// Someone has edited what the commit had put in place, so the stage is kept under this name.
    Rescued(String),
    /// Someone has removed the stage, with the old files in it.
    Lost,
}

/// An owner or a time that is not the caller's to set is left as it is.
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
fn move_to(from: (&File, &OsStr), to: (&File, &OsStr)) -> io::Result<()> {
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

fn in_slot(stage: &File, slot: u64) -> io::Result<Option<Stamp>> {
    Ok(disk::optional(Status::of(stage, name(slot)))?.map(|status| status.stamp))
}

impl Site {
    pub(super) fn new(record: &Record, home: &File) -> io::Result<Self> {
        Ok(Self {
            base: record.open_base()?,
            home: disk::folder(home, "")?,
            began: crate::inode::now(),
        })
    }

    /// Does nothing to a base that is someone else's.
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
        disk::parent(&self.base, path)
            .and_then(|(folder, name)| move_to((&folder, name), (stage, slot)))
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
        let folders: BTreeSet<_> = paths
            .filter_map(|path| Path::new(path).parent())
            .chain([journal.stage.as_ref()])
            .collect();
        disk::sync(&self.base, &Vec::from_iter(folders))
    }

    /// Goes from a full stage to the phase *done*. It stops short of that if someone has edited a file
    /// since the plan was made, and returns those.
    pub(super) fn apply(
        &self,
        journal: &mut Journal,
        how: &mut Commit<'_>,
    ) -> io::Result<Vec<PathBuf>> {
        let stage = disk::folder(&self.base, &journal.stage)?;
        how.step()?;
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
        let raced = if how.force { Vec::new() } else { raced(journal, &stage, self.began)? };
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
        disk::sync(
            &self.base,
            &journal.adjustments.iter().map(|adjustment| &adjustment.path).collect::<Vec<_>>(),
        )?;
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
        let (mut remains, kept) =
            (Remains::Nothing, journal.stage.replace(".sbx-commit", "sbx-rescued"));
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
                if holds_foreign_work(journal, stage)? {
                    move_to((&self.base, journal.stage.as_ref()), (&self.base, kept.as_ref()))?;
                    remains = Remains::Rescued(kept);
                }
                self.sync(journal, journal.takes.iter().map(|take| &take.path))?;
                journal.enter(Phase::Staging, &self.home)?;
            }
            how.step()?;
            disk::remove_all(&self.base, &journal.stage)?;
        } else if disk::exists(&self.base, &kept)? {
            remains = Remains::Rescued(kept);
        } else if journal.phase != Phase::Staging {
            remains = Remains::Lost;
        }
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
            match (&adjustment.old, staged) {
                (Some((ino, meta, xattrs)), _) if *ino == now.ino => {
                    // Any other time is that of an edit, and must stay.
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
            // The displaced file is told by its number, which is not free for another while it exists.
            Some(held)
                if put.replaces.as_ref().is_some_and(|(_, old)| {
                    old.ino == held.ino || is_displaced(self, put, held)
                }) =>
            {
                let is_there = Status::at(&self.base, &put.path)?.is_some();
                self.put(&put.path, stage, &slot, is_there)
            }
            Some(_) => Ok(()),
        }
    }

    fn undo_takes(&self, journal: &Journal, stage: &File, how: &mut Commit<'_>) -> io::Result<()> {
        for take in journal.takes.iter().rev() {
            how.step()?;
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
            // One that is out of reach has been locked again already.
            if let Ok(folder) = disk::pin(&self.base, path)
                && Status::of(&folder, "")?.stamp.ino == old.ino
            {
                disk::chmod(&folder, old.meta.mode)?;
            }
        }
        Ok(())
    }

    /// Notes the change times that an undone commit has caused, so that they are not taken for edits.
    pub(super) fn note_undone(&self, journal: &Journal, record: &mut Record) {
        for (path, old) in &journal.touched {
            if let Ok(Some(Status { stamp: now, .. })) = Status::at(&self.base, path)
                && old.is_intact(&now)
            {
                let first = record.undone.get(&(old.ino, old.ctime)).copied().unwrap_or(old.ctime);
                record.undone.insert((now.ino, now.ctime), first);
            }
        }
    }
}

/// Whether an exchange has put `held` in the slot, although it is not the file that the plan saw: that
/// one was replaced just before. The staged file is then in place.
fn is_displaced(site: &Site, put: &Put, held: Stamp) -> bool {
    let placed = Status::at(&site.base, &put.path).ok().flatten();
    put.new.is_some_and(|new| {
        new.ino != held.ino && placed.is_some_and(|placed| placed.stamp.ino == new.ino)
    })
}

/// The paths whose displaced files are not as the plan saw them, or were written since it `began`.
fn raced(journal: &Journal, stage: &File, began: Time) -> io::Result<Vec<PathBuf>> {
    let taken = journal.takes.iter().map(|take| (&take.path, take.slot, take.old));
    let exchanged = journal
        .puts
        .iter()
        .filter_map(|put| put.replaces.as_ref().map(|(path, old)| (path, put.slot, *old)));
    let mut raced = Vec::new();
    for (path, slot, old) in taken.chain(exchanged) {
        raced.extend(in_slot(stage, slot)?.filter(|now| !old.is_intact(now)).map(|_| path.into()));
    }
    let moved: HashSet<_> = journal.puts.iter().map(|put| put.slot).collect();
    let removed =
        journal.takes.iter().filter(|take| take.old.meta.is_dir() && !moved.contains(&take.slot));
    let mut folders: Vec<_> =
        removed.map(|take| (PathBuf::from(name(take.slot)), PathBuf::from(&take.path))).collect();
    while let Some((place, path)) = folders.pop() {
        let folder = disk::pin(stage, &place)?;
        for name in disk::names(&folder).map_err(about(&path))? {
            match Status::of(&folder, &name)?.stamp {
                now if now.meta.is_dir() => folders.push((place.join(&name), path.join(&name))),
                // The change time alone also moves when the commit gives the file a new name.
                now if now.meta.mtime.min(now.ctime) > began => raced.push(path.join(name)),
                _ => {}
            }
        }
    }
    Ok(raced)
}

/// Whether the stage has anything but what the commit made for it.
fn holds_foreign_work(journal: &Journal, stage: &File) -> io::Result<bool> {
    let staged: HashMap<_, _> =
        journal.puts.iter().filter_map(|put| Some((name(put.slot), put.new?))).collect();
    for name in disk::names(stage)? {
        let now = Status::of(stage, &name)?.stamp;
        if !staged.get(&name).is_some_and(|new| new.is_intact(&now))
            || now.meta.is_dir() && !disk::names(&disk::pin(stage, &name)?)?.is_empty()
        {
            return Ok(true);
        }
    }
    Ok(false)
}
