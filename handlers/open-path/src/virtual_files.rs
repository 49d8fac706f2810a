//! Files that exist only for the guest.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::uio::pread;
use sbx_core::args::{Access, Decode, FileStatus, OpenHow, Stat};
use sbx_core::text::show;
use sbx_core::{Answer, Arg, Call, Errno, Interests, Result, Syscall as S};
use sbx_handler_broker::{Last, LockSafeFd, Target};
use sbx_plugin::{VirtualContent, VirtualFile};
use serde::Deserialize;

const MAX_SOURCE_BYTES: u64 = 64 << 20;

fn open_file(file: &VirtualFile, call: &Call, path: &Path, how: &OpenHow) -> Result<Answer> {
    if file.is_read_only() {
        check_flags(call, path, how)?;
    }
    match file.content(call)? {
        VirtualContent::Bytes(bytes) => serve(&bytes, how),
        VirtualContent::Descriptor(fd) => {
            Ok(Answer::Descriptor { fd, close_on_exec: how.flags & libc::O_CLOEXEC != 0 })
        }
    }
}

/// Fails where opening a read-only file would.
pub(crate) fn check_flags(call: &Call, path: &Path, how: &OpenHow) -> Result<()> {
    match how.flags {
        flags if flags & libc::O_CREAT != 0 && flags & libc::O_EXCL != 0 => {
            Err(Errno::EEXIST.into())
        }
        flags if flags & libc::O_DIRECTORY != 0 => Err(Errno::ENOTDIR.into()),
        flags if flags & (libc::O_ACCMODE | libc::O_TRUNC) != 0 => {
            Err(call.deny(Errno::EACCES, path.as_os_str().as_encoded_bytes()))
        }
        _ => Ok(()),
    }
}

/// Answers an open with a sealed memfd.
pub(crate) fn serve(content: &[u8], how: &OpenHow) -> Result<Answer> {
    let make = || {
        let mut file =
            File::from(memfd_create(c"sbx", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
        file.write_all(content)?;
        let seals = SealFlag::F_SEAL_WRITE
            | SealFlag::F_SEAL_GROW
            | SealFlag::F_SEAL_SHRINK
            | SealFlag::F_SEAL_SEAL;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o444))?;
        File::open(format!("/proc/thread-self/fd/{}", file.as_raw_fd()))
    };
    Ok(Answer::Descriptor { fd: make()?.into(), close_on_exec: how.flags & libc::O_CLOEXEC != 0 })
}

#[derive(Debug, Default)]
pub(crate) struct VirtualFiles(HashMap<PathBuf, VirtualFile>);

impl VirtualFiles {
    pub(crate) fn insert(&mut self, path: PathBuf, file: VirtualFile) {
        let in_real_folder = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        if let Some(real) = path.canonicalize().ok().or_else(in_real_folder) {
            self.0.insert(real, file.clone());
        }
        self.0.insert(path, file);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn add_interests(&self, interests: Interests) -> Interests {
        if !self.0.values().any(|file| file.has_status()) {
            return interests;
        }
        // glibc's `fstat` is one of these with an empty path.
        let by_name = |flags: u8| [Arg::int(flags).has_none(libc::AT_EMPTY_PATH)];
        interests
            .calls([S::stat, S::lstat, S::access, S::faccessat, S::faccessat2])
            .when(S::newfstatat, by_name(3))
            .when(S::statx, by_name(2))
    }

    /// Whether `spelled` ends like a virtual file's path, and so is worth resolving.
    pub(crate) fn has_name_of(&self, spelled: &Path) -> bool {
        self.0.keys().any(|path| path.file_name() == spelled.file_name())
    }

    /// This way finds a file whose folder does not exist either.
    pub(crate) fn open_by_spelling(
        &self,
        call: &Call,
        spelled: &Path,
        how: &OpenHow,
    ) -> Result<Option<Answer>> {
        let has_slash = spelled.as_os_str().as_encoded_bytes().ends_with(b"/");
        if how.resolve != 0 || has_slash { Ok(None) } else { self.open(call, spelled, how) }
    }

    pub(crate) fn open(&self, call: &Call, path: &Path, how: &OpenHow) -> Result<Option<Answer>> {
        self.0.get(path).map(|file| open_file(file, call, path, how)).transpose()
    }

    /// Answers `stat`, `access` and their kin.
    pub(crate) fn inspect(&self, call: &Call) -> Result<Answer> {
        let Some(path) = call.paths().next() else { return Ok(Answer::Pass) };
        let find = || {
            let spelled = path.read(call).ok().filter(|spelled| self.has_name_of(spelled))?;
            self.0.get(&spelled).or_else(|| {
                self.0.get(
                    &Target::resolve(call, path.dirfd, &spelled, Last::NoFollow)
                        .ok()?
                        .path()
                        .ok()?,
                )
            })
        };
        let Some(file) = find().filter(|file| file.has_status()) else {
            return Ok(Answer::PassDespiteRace);
        };
        if let Some(access) = Access::decode(call) {
            let allowed = access.mode & (libc::W_OK | libc::X_OK) == 0;
            return Ok(if allowed { Answer::Value(0) } else { Answer::Errno(Errno::EACCES) });
        }
        let VirtualContent::Bytes(content) = file.content(call)? else {
            return Ok(Answer::PassDespiteRace);
        };
        // The owner and the times are those of the guest's own entry in /proc.
        let mut status =
            FileStatus::from(&std::fs::metadata(format!("/proc/{}", call.sandbox().first_pid()))?);
        (status.device, status.inode, status.links, status.mode) = (0, 1, 1, libc::S_IFREG | 0o444);
        (status.size, status.block_size) = (content.len() as u64, 4096);
        status.blocks = status.size.div_ceil(512);
        call.args::<Stat>()?.write(call, &status)?;
        Ok(Answer::Value(0))
    }
}

/// The profile's `[handlers.open-path]` table.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(default)]
    files: BTreeMap<PathBuf, Source>,
}

#[derive(Debug, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected the file's text, or { from = \"a file on the host\" }"
)]
enum Source {
    Text(String),
    File { from: PathBuf },
}

impl Config {
    /// The virtual files that it describes. Those from the host are opened now, and read at each use.
    pub fn files(self) -> io::Result<Vec<(PathBuf, VirtualFile)>> {
        let make = |(path, source): (PathBuf, Source)| match source {
            _ if path.is_relative() => {
                Err(io::Error::other(format!("the path `{}` must be absolute", show(path))))
            }
            Source::Text(text) => Ok((path, VirtualFile::fixed(text))),
            Source::File { from } => {
                let file = following(&from).map_err(|error| {
                    io::Error::other(format!("cannot read {}: {error}", show(from)))
                });
                Ok((path, file?))
            }
        };
        self.files.into_iter().map(make).collect()
    }
}

fn following(source: &Path) -> io::Result<VirtualFile> {
    let status = source.metadata()?;
    if !status.is_file() || status.len() > MAX_SOURCE_BYTES {
        return Err(io::Error::other("it must be a plain file of 64 MiB at most"));
    }
    let file = LockSafeFd::from(OwnedFd::from(File::open(source)?));
    Ok(VirtualFile::generated(move |_| {
        let (mut content, mut piece) = (Vec::new(), vec![0; 1 << 16]);
        while (content.len() as u64) < MAX_SOURCE_BYTES {
            match pread(&file, &mut piece, content.len() as i64).map_err(io::Error::from)? {
                0 => break,
                length => content.extend_from_slice(&piece[..length]),
            }
        }
        Ok(content)
    }))
}
