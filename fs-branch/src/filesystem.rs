//! What differs between the file systems that a base can lie on: their clocks, and how they identify files.

use std::fs::File;
use std::io;
use std::time::Duration;

use rustix::fs::{self, AtFlags, OFlags, StatVfsMountFlags};
use rustix::time::{ClockId, clock_gettime};

use crate::disk;
use crate::inode::{Stamp, Status, Time, now};
use crate::record::Record;

const SECOND: i128 = 1_000_000_000;
/// The longest step of the kernel's coarse clock, which dates files.
const JIFFY: i128 = SECOND / 100;
/// A change time further ahead than this is from a clock that was wrong, and says nothing.
const MAX_AHEAD: i128 = 3600 * SECOND;

// The types that statfs(2) reports.
const OVERLAY: u32 = 0x794c_7630;
const FAT: u32 = 0x4d44;
const EXFAT: u32 = 0x2011_bab0;
/// ext2 to ext4, XFS, Btrfs, tmpfs, ramfs, F2FS, ZFS and bcachefs.
const OTHER_LOCAL: [u32; 8] = [
    0xef53,
    0x5846_5342,
    0x9123_683e,
    0x0102_1994,
    0x8584_58f6,
    0xf2f5_2010,
    0x2fc1_2fc1,
    0xca45_1a4e,
];

#[derive(Debug, Clone, Copy)]
pub(crate) struct FileSystem(u32);

impl FileSystem {
    pub(crate) fn of(file: &File) -> io::Result<Self> {
        Ok(Self(fs::fstatfs(file)?.f_type as u32))
    }

    /// overlayfs copies a file of a lower layer when it is first changed, even by a rename. The copy has a new
    /// birth time, and may have a new inode number.
    pub(crate) fn is_overlay(self) -> bool {
        self.0 == OVERLAY
    }

    /// Whether it is known that only this kernel dates, opens and locks its files.
    pub(crate) fn is_local(self) -> bool {
        [OVERLAY, FAT, EXFAT].contains(&self.0) || OTHER_LOCAL.contains(&self.0)
    }

    /// Whether two stamps are of one file.
    pub(crate) fn is_same_file(self, was: &Stamp, now: &Stamp) -> bool {
        // overlayfs may also number a folder anew when it has left the cache, but then the birth time stays.
        let is_same_folder = was.meta.is_dir() && was.born == now.born && was.born != (0, 0);
        was.identity() == now.identity()
            || self.is_overlay()
                && was.meta.kind() == now.meta.kind()
                && (was.ino == now.ino || is_same_folder)
    }

    /// Like [`Stamp::is_intact`], for a file that a commit has renamed or linked in between.
    pub(crate) fn is_intact_after_move(self, was: &Stamp, now: &Stamp) -> bool {
        match self.is_overlay() {
            true => was.is_intact(&Stamp { ino: was.ino, born: was.born, ..*now }),
            false => was.is_intact(now),
        }
    }

    /// When, on our clock, file times that go in `step`s are sure to have passed `since`.
    fn next_file_time(self, since: i128, step: i128) -> i128 {
        // A server's seconds need not begin when ours do.
        step + if self.is_local() { since - since.rem_euclid(step) } else { since }
    }

    /// The step of its file times in nanoseconds, judged by one `sample` of them.
    fn time_step(self, sample: Time) -> i128 {
        match self.0 {
            FAT => 2 * SECOND,
            EXFAT => JIFFY,
            _ if sample.1 == 0 => SECOND,
            _ => 1,
        }
    }
}

fn nanoseconds(time: Time) -> i128 {
    i128::from(time.0) * SECOND + i128::from(time.1)
}

/// Waits until every edit to `base` gets a time later than `since`. That takes a few milliseconds at most, or
/// up to one step of a file system that counts in seconds.
pub(crate) fn wait_for_later_times(base: &File, since: Time) -> io::Result<()> {
    let (kind, since) = (FileSystem::of(base)?, nanoseconds(since));
    let is_read_only = fs::fstatvfs(base)?.f_flag.contains(StatVfsMountFlags::RDONLY);
    let step = if is_read_only { 1 } else { kind.time_step(Status::of(base, "")?.stamp.ctime) };
    let until = kind.next_file_time(since, step);
    let left = || {
        let coarse = clock_gettime(ClockId::RealtimeCoarse);
        until - nanoseconds((coarse.tv_sec, coarse.tv_nsec as u32))
    };
    // If the clock has been set back, waiting does not help.
    if (JIFFY..=step + JIFFY).contains(&left()) {
        std::thread::sleep(Duration::from_nanos(left().max(0) as u64));
    }
    for _ in (0..50).take_while(|_| left() > 0) {
        std::thread::sleep(Duration::from_micros(250));
    }
    Ok(())
}

/// The time from the making of a branch until now, on the clock that dates the files of its base.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Lifetime {
    start: i128,
    /// How far that clock is ahead of ours.
    offset: i128,
}

impl Lifetime {
    /// On a network file system this makes and removes a file in `base`, to read the server's clock.
    pub(crate) fn of(record: &Record, base: &File) -> io::Result<Self> {
        let kind = FileSystem::of(base)?;
        let offset = match kind.is_local() || record.stand_in.is_some() {
            true => 0,
            // No commit can change a base that takes no new file.
            false => match clock_offset(base, kind) {
                Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => 0,
                offset => disk::if_permitted(offset)?.unwrap_or(0),
            },
        };
        Ok(Self { start: nanoseconds(record.since) + offset, offset })
    }

    pub(crate) fn on_our_clock(record: &Record) -> Self {
        Self { start: nanoseconds(record.since), offset: 0 }
    }

    pub(crate) fn began_after(&self, time: Time) -> bool {
        nanoseconds(time) < self.start - JIFFY
    }

    pub(crate) fn contains(&self, time: Time) -> bool {
        let time = nanoseconds(time);
        time > self.start && time < nanoseconds(now()) + self.offset + MAX_AHEAD
    }
}

fn clock_offset(base: &File, kind: FileSystem) -> io::Result<i128> {
    let (name, before) = (format!(".sbx-clock-{}", disk::hex(disk::random())), now());
    let probe = disk::open(base, &name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
    let (status, after) = (Status::of(&probe, ""), now());
    drop(probe);
    fs::unlinkat(base, &name, AtFlags::empty())?;
    let dated = status?.stamp.ctime;
    Ok(least_offset([before, after], dated, kind.time_step(dated)))
}

/// The offset of a clock that gave the time `dated` between two readings of ours. It errs towards a clock that
/// is behind, which makes more edits count as recent.
fn least_offset(ours: [Time; 2], dated: Time, step: i128) -> i128 {
    let ([before, after], dated) = (ours.map(nanoseconds), nanoseconds(dated));
    if (before - step - JIFFY..=after).contains(&dated) { 0 } else { dated - after }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_servers_clock_is_told_from_ours() {
        let ours = [(100, 500), (100, 900)];
        assert_eq!(least_offset(ours, (100, 600), 1), 0);
        assert_eq!(least_offset(ours, (100, 0), SECOND), 0);
        assert_eq!(least_offset(ours, (40, 900), 1), -60 * SECOND);
        assert_eq!(least_offset(ours, (7300, 900), 1), 7200 * SECOND);
    }

    #[test]
    fn coarse_file_times_are_waited_out() {
        const NFS: u32 = 0x6969;
        let wait = |kind: u32, sample: Time| {
            let (kind, since) = (FileSystem(kind), nanoseconds((100, 250)));
            kind.next_file_time(since, kind.time_step(sample)) - since
        };
        assert_eq!(wait(OTHER_LOCAL[0], (7, 1234)), 1);
        assert_eq!(wait(OTHER_LOCAL[0], (7, 0)), SECOND - 250);
        assert_eq!(wait(FAT, (8, 0)), 2 * SECOND - 250);
        assert_eq!(wait(NFS, (7, 0)), SECOND);
    }

    #[test]
    fn the_clock_of_a_base_is_read_without_leaving_a_file() {
        let folder = tempfile::tempdir().unwrap();
        let base = File::open(folder.path()).unwrap();
        assert!(clock_offset(&base, FileSystem::of(&base).unwrap()).unwrap() <= 0);
        assert_eq!(disk::names(&base).unwrap().len(), 0);
    }
}
