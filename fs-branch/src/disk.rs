//! Work on real files, by descriptor and never through a link.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags, SeekFrom};
use rustix::io::Errno;

use crate::inode::Xattrs;

/// The longest path within a branch that can be compared and committed.
pub(crate) const MAX_PATH: usize = 4095;
/// Beyond this many files, one sync of their file system is quicker than one of each.
const MAX_SINGLE_SYNCS: usize = 48;
pub(crate) const PRIVATE_FILE: Mode = Mode::RUSR.union(Mode::WUSR);

pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(())
}

pub(crate) fn hex(id: u64) -> String {
    format!("{id:016x}")
}

/// A path that leads to the file behind `fd`, for the calls that take no `O_PATH` descriptor.
pub(crate) fn link_to(fd: impl AsFd) -> PathBuf {
    format!("/proc/thread-self/fd/{}", fd.as_fd().as_raw_fd()).into()
}

pub(crate) fn join(folder: impl AsRef<Path>, name: &OsStr) -> io::Result<PathBuf> {
    let path = folder.as_ref().join(name);
    if path.as_os_str().len() > MAX_PATH {
        return Err(Errno::NAMETOOLONG.into());
    }
    Ok(path)
}

/// The empty path is `root` itself.
pub(crate) fn open(root: &File, path: impl AsRef<Path>, flags: OFlags) -> io::Result<File> {
    let path = Some(path.as_ref()).filter(|path| !path.as_os_str().is_empty());
    let mode = if flags.contains(OFlags::CREATE) { PRIVATE_FILE } else { Mode::empty() };
    let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW;
    let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
    Ok(fs::openat2(root, path.unwrap_or(".".as_ref()), flags, mode, resolve)?.into())
}

pub(crate) fn pin(root: &File, path: impl AsRef<Path>) -> io::Result<File> {
    open(root, path, OFlags::PATH)
}

pub(crate) fn folder(root: &File, path: impl AsRef<Path>) -> io::Result<File> {
    open(root, path, OFlags::DIRECTORY)
}

pub(crate) fn ensure_folder(root: &File, name: impl AsRef<Path>) -> io::Result<File> {
    match fs::mkdirat(root, name.as_ref(), Mode::RWXU) {
        Ok(()) | Err(Errno::EXIST) => folder(root, name),
        Err(error) => Err(error.into()),
    }
}

/// The folder that holds `path`, and the name in it.
pub(crate) fn parent<'a>(root: &File, path: &'a OsStr) -> io::Result<(File, &'a OsStr)> {
    let path = Path::new(path);
    let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
    Ok((open(root, parent, OFlags::PATH | OFlags::DIRECTORY)?, name))
}

/// Turns "nothing is there" into `None`. A link or a file on the way means that too.
pub(crate) fn optional<T>(result: Result<T, impl Into<io::Error>>) -> io::Result<Option<T>> {
    match result.map_err(Into::into) {
        Err(error)
            if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP)) =>
        {
            Ok(None)
        }
        result => result.map(Some),
    }
}

/// Turns "the caller has no permission" into `None`.
pub(crate) fn if_permitted<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(None),
        result => result.map(Some),
    }
}

pub(crate) fn exists(folder: &File, name: impl AsRef<Path>) -> io::Result<bool> {
    Ok(optional(fs::statat(folder, name.as_ref(), AtFlags::SYMLINK_NOFOLLOW))?.is_some())
}

pub(crate) fn names(folder: &File) -> io::Result<Vec<OsString>> {
    let mut names = Vec::new();
    for entry in fs::Dir::new(self::folder(folder, "")?)? {
        match entry?.file_name().to_bytes() {
            b"." | b".." => {}
            name => names.push(OsStr::from_bytes(name).to_owned()),
        }
    }
    Ok(names)
}

pub(crate) fn chmod(file: &File, mode: u32) -> io::Result<()> {
    Ok(fs::chmod(link_to(file), Mode::from_raw_mode(mode & 0o7777))?)
}

/// Replaces the file `name`, so that a reader finds all of the old or all of the new.
pub(crate) fn replace(folder: &File, name: &str, bytes: &[u8], durable: bool) -> io::Result<File> {
    let draft = format!("{name}.new");
    let mut file = open(folder, &draft, OFlags::RDWR | OFlags::CREATE | OFlags::TRUNC)?;
    let written =
        file.write_all(bytes).and_then(|()| if durable { file.sync_all() } else { Ok(()) });
    if let Err(error) = written {
        let _ = fs::unlinkat(folder, &draft, AtFlags::empty());
        return Err(error);
    }
    fs::renameat(folder, &draft, folder, name)?;
    if durable {
        folder.sync_all()?;
    }
    Ok(file)
}

/// Makes the files and folders at `paths` durable, those that still exist.
pub(crate) fn sync(root: &File, paths: &[impl AsRef<Path>]) -> io::Result<()> {
    let one =
        |path| optional(open(root, path, OFlags::NONBLOCK))?.map_or(Ok(()), |file| file.sync_all());
    if paths.len() <= MAX_SINGLE_SYNCS {
        match paths.iter().try_for_each(one) {
            // What cannot be opened or synced by itself: a closed file, a socket or a FIFO.
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::EACCES | libc::ENXIO | libc::EINVAL)
                ) => {}
            result => return result,
        }
    }
    Ok(fs::syncfs(root)?)
}

/// Removes `name` and all beneath it, however deep and whatever its modes. It stays on one mount.
pub(crate) fn remove_all(parent: &File, name: impl AsRef<OsStr>) -> io::Result<()> {
    let (mut here, mut left) = (parent.try_clone()?, vec![name.as_ref().to_owned()]);
    let mut above = Vec::new();
    loop {
        if let Some(name) = left.pop() {
            match fs::unlinkat(&here, &name, AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => continue,
                Err(Errno::ISDIR) => {}
                Err(error) => return Err(error.into()),
            }
            if fs::unlinkat(&here, &name, AtFlags::REMOVEDIR).is_ok() {
                continue;
            }
            let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let inner =
                File::from(fs::openat2(&here, &name, flags, Mode::empty(), ResolveFlags::NO_XDEV)?);
            let _ = chmod(&inner, 0o700);
            above.push((
                here.metadata()?.ino(),
                name,
                std::mem::replace(&mut left, names(&inner)?),
            ));
            here = inner;
        } else if let Some((ino, name, rest)) = above.pop() {
            here = fs::openat(&here, "..", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?.into();
            if here.metadata()?.ino() != ino {
                return Err(io::Error::other("a folder was moved while it was being removed"));
            }
            fs::unlinkat(&here, &name, AtFlags::REMOVEDIR)?;
            left = rest;
        } else {
            return Ok(());
        }
    }
}

/// Copies up to `length` bytes, and returns how many there were.
pub(crate) fn copy_range(
    from: &File,
    mut at: u64,
    to: &File,
    mut to_at: u64,
    length: u64,
) -> io::Result<u64> {
    let mut left = length;
    while left > 0 {
        let count =
            match fs::copy_file_range(from, Some(&mut at), to, Some(&mut to_at), left as usize) {
                Err(Errno::XDEV | Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => {
                    let bytes = read_at(from, at, left.min(1 << 20) as usize)?;
                    to.write_all_at(&bytes, to_at)?;
                    (at, to_at) = (at + bytes.len() as u64, to_at + bytes.len() as u64);
                    bytes.len()
                }
                Err(Errno::INTR) => continue,
                result => result?,
            };
        if count == 0 {
            break;
        }
        left -= count as u64;
    }
    Ok(length - left)
}

/// The first run of data at or after `at`.
pub(crate) fn next_data(file: &File, at: u64) -> io::Result<Option<(u64, u64)>> {
    match fs::seek(file, SeekFrom::Data(at)) {
        Err(Errno::NXIO) => Ok(None),
        start => Ok(Some((start?, fs::seek(file, SeekFrom::Hole(start?))?))),
    }
}

/// Fills the empty `to` with at most `limit` bytes of `from`. Holes stay holes.
pub(crate) fn copy(from: &File, to: &File, limit: u64) -> io::Result<()> {
    let whole = from.metadata()?.len();
    if whole <= limit && fs::ioctl_ficlone(to, from).is_ok() {
        return Ok(());
    }
    let (size, mut at) = (whole.min(limit), 0);
    while at < size
        && let Some((start, end)) = next_data(from, at)?.filter(|(start, _)| *start < size)
    {
        at = end.clamp(start + 1, size);
        if copy_range(from, start, to, start, at - start)? < at - start {
            return Err(io::Error::other("the file shrank while it was being copied"));
        }
    }
    if at < size { to.set_len(size) } else { Ok(()) }
}

/// It is short only at the end of the file.
pub(crate) fn read_at(file: &File, at: u64, length: usize) -> io::Result<Vec<u8>> {
    let (mut bytes, mut filled) = (vec![0; length], 0);
    while filled < length {
        match file.read_at(&mut bytes[filled..], at + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    bytes.truncate(filled);
    Ok(bytes)
}

pub(crate) fn is_user_xattr(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b"user.")
}

pub(crate) fn xattr(file: &File, name: &OsStr) -> io::Result<Option<Vec<u8>>> {
    let mut value = Vec::with_capacity(1 << 16);
    match fs::getxattr(link_to(file), name, rustix::buffer::spare_capacity(&mut value)) {
        Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(None),
        result => Ok(result.map(|_| Some(value.to_vec()))?),
    }
}

/// The attributes in the `user` namespace.
pub(crate) fn xattrs(file: &File) -> io::Result<Xattrs> {
    let mut list = Vec::with_capacity(1 << 16);
    match fs::listxattr(link_to(file), rustix::buffer::spare_capacity(&mut list)) {
        Ok(_) | Err(Errno::OPNOTSUPP) => {}
        Err(error) => return Err(error.into()),
    }
    let mut all = Xattrs::new();
    for name in
        list.split(|byte| *byte == 0).map(OsStr::from_bytes).filter(|name| is_user_xattr(name))
    {
        all.extend(xattr(file, name)?.map(|value| (name.to_owned(), value)));
    }
    Ok(all)
}

/// Makes `wanted` the attributes in the `user` namespace.
pub(crate) fn set_xattrs(file: &File, wanted: &Xattrs) -> io::Result<()> {
    let present = xattrs(file)?;
    for name in present.keys().filter(|name| !wanted.contains_key(*name)) {
        fs::removexattr(link_to(file), name)?;
    }
    for (name, value) in wanted.iter().filter(|(name, value)| present.get(*name) != Some(value)) {
        fs::setxattr(link_to(file), name, value, fs::XattrFlags::empty())?;
    }
    Ok(())
}
