//! The files that background processes are still writing when their sandbox ends.

use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::procfs;

/// The most descriptors and mappings that are looked at. The processes run on meanwhile.
const MAX_LOOKS: usize = 200_000;
/// The most bytes of paths that are kept.
const MAX_PATH_BYTES: usize = 4 << 20;
/// The kernel's `PF_EXITING` and `PF_SIGNALED`.
const EXITING: u32 = 0x404;

/// What the processes that outlived the first one had open for writing when they were killed.
#[doc(hidden)]
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Unfinished {
    /// The files that were open only for appending, by the guest's paths.
    pub appended: Vec<PathBuf>,
    /// The other files that were open or mapped for writing.
    pub written: Vec<PathBuf>,
    /// Whether a process could not be inspected, so that there may be more.
    pub is_partial: bool,
}

#[derive(Default)]
struct Search {
    found: Unfinished,
    looks: usize,
    path_bytes: usize,
}

pub(super) fn find(processes: impl Iterator<Item = u32>) -> Unfinished {
    let mut search = Search::default();
    for pid in processes {
        let searched = search.process(pid);
        search.found.is_partial |= searched.is_err_and(|error| !procfs::is_absent(&error));
    }
    search.found
}

impl Search {
    fn process(&mut self, pid: u32) -> io::Result<()> {
        // The first thread may have ended, and then it shows no descriptors.
        for thread in std::fs::read_dir(format!("/proc/{pid}/task"))? {
            self.count_look()?;
            let thread = thread?.path();
            if is_ending(&thread)? {
                continue;
            }
            match self.descriptors(&thread).and_then(|()| self.mappings(&thread)) {
                // The files in `/proc` of a thread that is exiting belong to root.
                Err(_) if is_ending(&thread)? => {}
                result => return result,
            }
        }
        Ok(())
    }

    fn descriptors(&mut self, thread: &Path) -> io::Result<()> {
        for entry in thread.join("fd").read_dir()? {
            self.count_look()?;
            let number = entry?.file_name();
            let described = std::fs::read_link(thread.join("fd").join(&number)).and_then(|path| {
                Ok((path, std::fs::read_to_string(thread.join("fdinfo").join(&number))?))
            });
            let (path, info) = match described {
                Err(error) if procfs::is_absent(&error) => continue,
                described => described?,
            };
            let flags = procfs::field(&info, "flags")
                .and_then(|flags| i32::from_str_radix(flags, 8).ok())
                .ok_or(io::ErrorKind::InvalidData)?;
            if flags & libc::O_ACCMODE != libc::O_RDONLY && path.is_absolute() {
                self.add(path, flags & libc::O_APPEND != 0)?;
            }
        }
        Ok(())
    }

    /// A line is `ADDRESSES RIGHTS OFFSET DEVICE INODE PATH`.
    fn mappings(&mut self, thread: &Path) -> io::Result<()> {
        for line in BufReader::new(std::fs::File::open(thread.join("maps"))?).split(b'\n') {
            self.count_look()?;
            let line = line?;
            let mut fields = line.splitn(6, |byte| *byte == b' ');
            if let (Some([_, b'w', _, b's']), Some(path)) = (fields.nth(1), fields.nth(3)) {
                self.add(OsStr::from_bytes(path.trim_ascii_start()).into(), false)?;
            }
        }
        Ok(())
    }

    fn count_look(&mut self) -> io::Result<()> {
        self.looks += 1;
        if self.looks > MAX_LOOKS { Err(io::ErrorKind::QuotaExceeded.into()) } else { Ok(()) }
    }

    fn add(&mut self, path: PathBuf, is_appended: bool) -> io::Result<()> {
        self.path_bytes += path.as_os_str().len();
        if self.path_bytes > MAX_PATH_BYTES {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        if is_appended { &mut self.found.appended } else { &mut self.found.written }.push(path);
        Ok(())
    }
}

/// Whether a thread is exiting, or the program has already sent it a signal that will end it, as a script
/// does with `kill $!`. Such an end is the program's own doing.
fn is_ending(thread: &Path) -> io::Result<bool> {
    let read = |name| std::fs::read(thread.join(name));
    // A signal goes from pending, to the tracker, to the exit, so they are read in that order.
    let (status, stat) = match read("status").and_then(|status| Ok((status, read("stat")?))) {
        Err(error) if procfs::is_absent(&error) => return Ok(true),
        both => both?,
    };
    let (status, stat) = (String::from_utf8_lossy(&status), String::from_utf8_lossy(&stat));
    let set = |key| procfs::field(&status, key).and_then(|set| u64::from_str_radix(set, 16).ok());
    let number = |field| procfs::stat_field(&stat, field).and_then(|text| text.parse::<u32>().ok());
    let [own, shared, blocked, ignored, caught] =
        ["SigPnd", "ShdPnd", "SigBlk", "SigIgn", "SigCgt"].map(|key| set(key).unwrap_or(0));
    let is_fatal = |signal: i32| {
        let bit = 1 << (signal - 1);
        // In a stop for the tracker, the exit code is the signal that is being delivered.
        ((own | shared) & bit != 0 || number(52) == Some(signal as u32))
            && (blocked | ignored | caught) & bit == 0
    };
    Ok(number(9).is_some_and(|flags| flags & EXITING != 0)
        || [libc::SIGHUP, libc::SIGINT, libc::SIGKILL, libc::SIGTERM].into_iter().any(is_fatal))
}
