//! The stored plan of a commit: one byte for its phase, then a frame.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use rustix::fs::{AtFlags, OFlags};
use serde::{Deserialize, Serialize};

use crate::error::damage;
use crate::inode::{Meta, Stamp, Xattrs};
use crate::{disk, frame};

pub(crate) const JOURNAL: &str = "journal";

/// Undoing goes back through the phases, so that it can be cut short too. The byte has no checksum, so any
/// two values differ in four bits.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Phase {
    /// No file of the base has been moved to the staging folder.
    #[default]
    Staging = 0x0f,
    Taking = 0x33,
    Putting = 0x55,
    Done = 0x66,
}

/// The steps of one commit. All paths are relative to the base.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Journal {
    #[serde(skip)]
    pub(super) phase: Phase,
    /// The name of the staging folder. Each entry in it is named by a number, its slot.
    pub(super) stage: String,
    /// The mode of the base itself, before and after.
    pub(super) root_modes: (u32, u32),
    /// The folders that must be made accessible to their owner, by their old paths, from the top down.
    pub(super) unlocks: Vec<(OsString, Stamp)>,
    /// The moves out of the base, by their old paths, from the bottom up.
    pub(super) takes: Vec<Take>,
    /// The moves into the base, by their new paths, from the top down.
    pub(super) puts: Vec<Put>,
    /// The changes of metadata, by their new paths, from the bottom up.
    pub(super) adjustments: Vec<Adjustment>,
    /// The files of the base whose change time the commit will alter.
    pub(super) touched: Vec<(OsString, Stamp)>,
}

/// A move of a file or folder from the base to the staging folder.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Take {
    pub(super) path: OsString,
    pub(super) slot: u64,
    pub(super) old: Stamp,
}

/// A move of a file or folder from the staging folder to the base.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Put {
    pub(super) path: OsString,
    pub(super) slot: u64,
    /// What was staged. `None` for a folder that comes from a take.
    pub(super) new: Option<Stamp>,
    /// The file that it is exchanged with, and that file's old path.
    pub(super) replaces: Option<(OsString, Stamp)>,
}

/// A change of metadata, made in place.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Adjustment {
    pub(super) path: OsString,
    /// The inode, and its metadata before. `None` for a folder that the commit makes.
    pub(super) old: Option<(u64, Meta, Option<Xattrs>)>,
    pub(super) new: (Meta, Option<Xattrs>),
}

impl Journal {
    pub(super) fn is_empty(&self) -> bool {
        self.takes.is_empty() && self.puts.is_empty() && self.adjustments.is_empty()
    }

    pub(super) fn step_count(&self) -> u64 {
        (self.unlocks.len() + self.takes.len() + 2 * self.puts.len() + self.adjustments.len() + 7)
            as u64
    }

    pub(super) fn read(home: &File) -> io::Result<Option<Self>> {
        let Some(mut file) = disk::optional(disk::open(home, JOURNAL, OFlags::RDONLY))? else {
            return Ok(None);
        };
        let mut byte = [0];
        let count = file.read(&mut byte)?;
        let phases = [Phase::Staging, Phase::Taking, Phase::Putting, Phase::Done];
        let phase = phases.into_iter().find(|phase| byte[..count] == [*phase as u8]);
        let phase = phase.ok_or_else(|| damage("its journal has no phase"))?;
        Ok(Some(Self { phase, ..frame::read(&file)? }))
    }

    pub(super) fn write(&self, home: &File) -> io::Result<()> {
        disk::replace(home, JOURNAL, &[vec![self.phase as u8], frame::encode(self)?].concat(), true)
            .map(drop)
    }

    /// Records a new phase. This overwrites one byte, which is atomic and on most file systems needs no free space.
    pub(super) fn enter(&mut self, phase: Phase, home: &File) -> io::Result<()> {
        let file = disk::open(home, JOURNAL, OFlags::WRONLY)?;
        file.write_all_at(&[phase as u8], 0)?;
        file.sync_data()?;
        self.phase = phase;
        Ok(())
    }

    pub(super) fn remove(home: &File) -> io::Result<()> {
        rustix::fs::unlinkat(home, JOURNAL, AtFlags::empty())?;
        home.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// If this fails, commits that were cut short can no longer be undone. Add a format version instead.
    #[test]
    fn version_1_is_frozen() {
        let meta = Meta::default();
        let stamp = Stamp { ino: 1, born: (0, 0), meta, size: 0, links: 0, ctime: (0, 0) };
        let journal = Journal {
            phase: Phase::Taking,
            stage: "s".into(),
            root_modes: (2, 3),
            unlocks: vec![("u".into(), stamp)],
            takes: vec![Take { path: "t".into(), slot: 4, old: stamp }],
            puts: vec![Put {
                path: "p".into(),
                slot: 5,
                new: Some(stamp),
                replaces: Some(("r".into(), stamp)),
            }],
            adjustments: vec![Adjustment {
                path: "a".into(),
                old: Some((6, meta, None)),
                new: (meta, None),
            }],
            touched: vec![("o".into(), stamp)],
        };
        assert_eq!(frame::encode(&journal).unwrap()[..8], [105, 0, 0, 0, 24, 166, 234, 10]);
    }
}
