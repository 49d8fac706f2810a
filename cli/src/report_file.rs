//! The file behind `--report`, which may lie where the guest can write.

use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{AtFlags, OFlag, open, openat};
use nix::sys::stat::{Mode, fstatat};
use nix::unistd::{UnlinkatFlags, unlinkat};
use sbx::Report;
use sbx::text::show;

use crate::{Failure, say};

/// It is opened before the run, so a bad path stops the launch and no link of the guest's is followed.
pub(crate) struct ReportFile {
    path: PathBuf,
    file: File,
    /// Its folder, if the path names the file directly. A name like /dev/stdout does not.
    folder: Option<File>,
}

impl ReportFile {
    pub(crate) fn create(path: &Path) -> Result<Self, Failure> {
        let create = || {
            let is_direct = path.symlink_metadata().map_or(true, |status| status.is_file());
            let is_stream = path.starts_with("/dev") && !is_direct || path.starts_with("/proc");
            let file = File::options().append(true).create(true).open(path)?;
            if !is_stream && file.metadata()?.is_file() {
                file.set_len(0)?;
            }
            let parent =
                Path::new(".").join(path).parent().map(Path::to_owned).filter(|_| is_direct);
            let folder = parent
                .map(|parent| open(&parent, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty()))
                .transpose()?;
            Ok(Self { path: path.to_owned(), file, folder: folder.map(File::from) })
        };
        create().map_err(|error| failure(path, &error))
    }

    pub(crate) fn write(self, report: &Report) -> Result<(), Failure> {
        let path = self.path.clone();
        let write = || {
            let mut text = serde_json::to_vec_pretty(report)?;
            text.push(b'\n');
            // The supervisor may have no descriptor to spare, so the file is not duplicated.
            let mut file = self.reclaim()?.unwrap_or(self.file);
            file.write_all(&text)?;
            if self.folder.is_some() && !is_at(&file, &self.path) {
                say(format_args!(
                    "sbx-supervise: the report is not at {}, because its folder was moved during the run",
                    show(&self.path)
                ));
            }
            // On NFS, this is where a full disk shows.
            Ok(nix::unistd::close(file)?)
        };
        write().map_err(|error| failure(&path, &error))
    }

    /// Removes whatever the guest has put in the file or in its place. Returns the new file if one had to be
    /// created.
    fn reclaim(&self) -> io::Result<Option<File>> {
        let (Some(folder), Some(name)) = (&self.folder, self.path.file_name()) else {
            return Ok(None);
        };
        let own = self.file.metadata()?;
        if fstatat(folder, name, AtFlags::AT_SYMLINK_NOFOLLOW)
            .is_ok_and(|now| (now.st_dev, now.st_ino) == (own.dev(), own.ino()))
        {
            self.file.set_len(0)?;
            return Ok(None);
        }
        let _ = unlinkat(folder, name, UnlinkatFlags::NoRemoveDir);
        let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
        Ok(Some(openat(folder, name, flags, Mode::from_bits_truncate(0o666))?.into()))
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    let id = |status: io::Result<Metadata>| status.ok().map(|status| (status.dev(), status.ino()));
    id(file.metadata()) == id(path.symlink_metadata())
}

fn failure(path: &Path, error: &io::Error) -> Failure {
    Failure::new(format!("cannot write the report to {}: {error}", show(path)))
}
