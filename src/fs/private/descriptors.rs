//! Inherited descriptors. They belong to the host's mounts, so the guest's read-only ones do not guard their files.
//!
//! A terminal or a device like `/dev/null` is opened anew on a read-only mount. A regular file cannot be, because it
//! would lose its position and its right to write. For such a file, changes to metadata are intercepted.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use sbx_namespaces::{Made, Plan, Planned, Use};

use crate::Policy;
use crate::fs::base::{flags_of, link_to};
use crate::fs::files::Files;

/// Standard input, output and error, where they are not inherited.
pub(crate) type Streams = [Option<OwnedFd>; 3];

/// Where the host's terminal is put, as in a container, because `/dev/pts` is the guest's own.
const CONSOLE: &str = "/dev/console";

/// The supervisor's numbers for what the guest gets, starting with the three streams.
pub(crate) fn inherited<'a>(
    policy: &'a Policy,
    streams: &'a Streams,
) -> impl Iterator<Item = RawFd> + 'a {
    let own = (0..).zip(streams).map(|(number, fd)| fd.as_ref().map_or(number, AsRawFd::as_raw_fd));
    own.chain(policy.keep_fds.iter().copied())
}

/// The streams that a plan opens anew.
#[derive(Default)]
pub(super) struct Reopened {
    streams: Vec<(usize, Planned)>,
    /// Whether some descriptor stays as it is although its file could be changed through it.
    pub(super) leaves_exposed: bool,
}

impl Reopened {
    /// The mounts must be read-only by this step of the `plan`, and `/dev/pts` still the host's.
    pub(super) fn plan(plan: &mut Plan, policy: &Policy, files: &Files, streams: &Streams) -> Self {
        let (mut reopened, mut console) = (Self::default(), None);
        for (index, fd) in inherited(policy, streams).enumerate() {
            let Some((path, file)) = named(fd).filter(|(path, file)| is_exposed(path, file, files))
            else {
                continue;
            };
            let Some(flags) = flags_to_reopen(fd, &path, &file).filter(|_| index < streams.len())
            else {
                reopened.leaves_exposed = true;
                continue;
            };
            if console.is_none() && path.starts_with("/dev/pts") && is_device(CONSOLE.as_ref()) {
                let terminal = plan.copy(&path, Use::Read);
                plan.attach(terminal, CONSOLE.as_ref());
                console = Some(path.clone());
            }
            let path =
                if console.as_ref() == Some(&path) { CONSOLE.as_ref() } else { path.as_path() };
            reopened.streams.push((index, plan.open(path, flags)));
        }
        reopened
    }

    pub(super) fn replace(self, made: &Made, streams: &mut Streams) -> io::Result<()> {
        for (index, opened) in self.streams {
            streams[index] = Some(made.take(opened)?.into());
        }
        Ok(())
    }
}

fn is_device(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|file| file.file_type().is_char_device())
}

/// Pipes, sockets and deleted files have no name, and are nobody's but their holders'.
fn named(fd: RawFd) -> Option<(PathBuf, Metadata)> {
    let (path, file) = (link_to(fd).read_link().ok()?, link_to(fd).metadata().ok()?);
    (path.is_absolute() && file.nlink() > 0).then_some((path, file))
}

fn is_exposed(path: &Path, file: &Metadata, files: &Files) -> bool {
    let is_mirrored = files.mirror.as_ref().is_some_and(|mirror| path.starts_with(&mirror.real));
    let is_writable =
        files.grants.writable.iter().any(|root| path.starts_with(root)) && !is_mirrored;
    // A device has no extended attributes for users, so only its owner can change more than its times.
    let is_safe_device =
        file.file_type().is_char_device() && file.uid() != nix::unistd::geteuid().as_raw();
    !is_writable && !is_safe_device
}

/// The flags for opening `path` in the place of `fd`, if that gives the same thing.
fn flags_to_reopen(fd: RawFd, path: &Path, file: &Metadata) -> Option<i32> {
    // Memory devices, consoles and pseudo-terminals keep no state in the open file. See the kernel's devices.txt.
    let is_stateless = matches!(
        (libc::major(file.rdev()), libc::minor(file.rdev())),
        (1, 3 | 5 | 7..=9) | (4, 1..=63) | (136..=143, _)
    );
    let flags = flags_of(fd).filter(|flags| {
        file.file_type().is_char_device() && is_stateless && flags & libc::O_PATH == 0
    })?;
    let flags = flags & (libc::O_ACCMODE | libc::O_APPEND | libc::O_NONBLOCK) | libc::O_NOCTTY;
    let mode = flags & libc::O_ACCMODE;
    let trial = File::options()
        .read(mode != libc::O_WRONLY)
        .write(mode != libc::O_RDONLY)
        .custom_flags(flags)
        .open(path);
    let found = trial.and_then(|trial| trial.metadata()).ok()?;
    ((found.dev(), found.ino()) == (file.dev(), file.ino())).then_some(flags)
}
