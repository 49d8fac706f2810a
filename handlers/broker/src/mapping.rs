//! Showing the guest its files under other paths.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use sbx_core::args::{self, AddressArg};
use sbx_core::{Answer, Call, Errno, Result, Syscall as S};

use crate::socket::Address;

const PATH_MAX: usize = libc::PATH_MAX as usize;
/// The kernel's `MAXSYMLINKS`.
const MAX_LINKS: usize = 40;

/// Puts every path of `call` through a mapping, and answers the call.
///
/// `inward` turns an absolute path that the guest uses into the real one, and `outward` turns it back. Both give
/// `None` for a path that stays as it is. The handler must be of [`Stage::Rewrite`](sbx_core::Stage::Rewrite), and
/// ask for [`Interests::paths`](sbx_core::Interests::paths). The guards judge the real path, so that needs a grant.
///
/// It covers relative paths, `..`, socket files, the text of new symbolic links, and what `getcwd` and `readlink`
/// return. The kernel follows links and `#!` lines by itself, so those that exist beforehand must name real paths.
/// The real paths stay usable, and show in the files of `/proc` and in the names of sockets.
pub async fn map_paths(
    call: &Call,
    inward: impl Fn(&Path) -> Option<PathBuf> + Sync,
    outward: impl Fn(&Path) -> Option<PathBuf> + Sync,
) -> Result<Answer> {
    let mapping = Mapping { call, inward: &inward, outward: &outward };
    mapping.rewrite_paths()?;
    match call.syscall() {
        S::getcwd => mapping.current_folder().await,
        S::readlink | S::readlinkat => mapping.link_text().await,
        _ => Ok(Answer::Pass),
    }
}

type Map<'a> = &'a (dyn Fn(&Path) -> Option<PathBuf> + Sync);

struct Mapping<'a> {
    call: &'a Call,
    inward: Map<'a>,
    outward: Map<'a>,
}

/// `path` as `map` gives it. Joining an empty path adds a slash, which would make a file a folder.
fn apply(map: Map<'_>, path: &Path) -> Option<PathBuf> {
    map(path).map(|mapped| mapped.components().collect())
}

impl Mapping<'_> {
    /// What cannot be read is left alone, so that the call fails as the kernel has it fail.
    fn rewrite_paths(&self) -> Result<()> {
        let call = self.call;
        // These flags tie a path to its starting folder, so it cannot be given as an absolute one.
        let is_confined = || {
            let how = call.args::<args::Open>().and_then(|open| open.how(call));
            how.is_ok_and(|how| how.resolve & (libc::RESOLVE_BENEATH | libc::RESOLVE_IN_ROOT) != 0)
        };
        if call.syscall() == S::openat2 && is_confined() {
            return Ok(());
        }
        for arg in call.paths() {
            if let Some(real) = arg.read(call).ok().and_then(|path| self.real(arg.dirfd, &path)) {
                arg.set(call, real)?;
            }
        }
        match call.syscall() {
            S::symlink | S::symlinkat => {
                let text = call.read_path(call.arg(0)).ok().filter(|text| text.is_absolute());
                text.and_then(|text| apply(self.inward, &text))
                    .map_or(Ok(()), |real| call.set_path(0, real))
            }
            S::connect => self.rewrite_address(call.args::<args::Connect>()?.address),
            S::bind => self.rewrite_address(call.args::<args::Bind>()?.address),
            S::sendto | S::sendmsg | S::sendmmsg => {
                let send: args::Send = call.args()?;
                (0..send.count).try_for_each(|number| self.rewrite_address(send.address(number)))
            }
            _ => Ok(()),
        }
    }

    fn rewrite_address(&self, arg: AddressArg) -> Result<()> {
        let Ok(address) = Address::of(self.call, arg) else { return Ok(()) };
        match address.path().and_then(|path| self.real(libc::AT_FDCWD, path)) {
            Some(real) => Address::unix(real)?.set(self.call, arg),
            None => Ok(()),
        }
    }

    /// The real path for `path`, which starts from `dirfd`. `None` if the kernel gets to the same place by itself.
    fn real(&self, dirfd: i32, path: &Path) -> Option<PathBuf> {
        let bytes = Some(path.as_os_str().as_bytes()).filter(|bytes| !bytes.is_empty())?;
        let entry = if dirfd == libc::AT_FDCWD { "cwd".into() } else { format!("fd/{dirfd}") };
        let start = match path.is_absolute() {
            true => PathBuf::from("/"),
            false => Path::new(&self.call.proc_path(&entry))
                .read_link()
                .ok()
                .filter(|start| start.is_absolute())?,
        };
        let mut is_mapped = false;
        let shown =
            self.climb(apply(self.outward, &start).unwrap_or(start.clone()), path, &mut is_mapped);
        let mapped = apply(self.inward, &shown);
        is_mapped |= mapped.is_some();
        let mut real = mapped.unwrap_or(shown);
        if !is_mapped || real == start.join(path) {
            return None;
        }
        // `components` drops these endings, which say that the path must be a folder.
        real.extend(
            [("/", ""), ("/.", ".")]
                .iter()
                .filter(|(end, _)| bytes.ends_with(end.as_bytes()))
                .map(|(_, last)| last),
        );
        Some(real)
    }

    /// Adds `path` to `shown`, and takes each `..` as the guest would see it. `is_mapped` is set if one leaves a
    /// mapped folder.
    fn climb(&self, mut shown: PathBuf, path: &Path, is_mapped: &mut bool) -> PathBuf {
        let mut rest: Vec<_> =
            path.components().rev().map(|part| part.as_os_str().to_owned()).collect();
        let mut links = 0;
        while let Some(part) = rest.pop() {
            if part == Component::CurDir.as_os_str() {
                continue;
            }
            if part != Component::ParentDir.as_os_str() {
                shown.push(part);
                continue;
            }
            let mapped = apply(self.inward, &shown);
            *is_mapped |= mapped.is_some();
            let real = mapped.unwrap_or(shown.clone());
            let real = Path::new(&self.call.proc_path("root"))
                .join(real.strip_prefix("/").unwrap_or(&real));
            match real.read_link() {
                Ok(text) if links < MAX_LINKS => {
                    links += 1;
                    shown.pop();
                    rest.push(part);
                    let text = apply(self.outward, &text).unwrap_or(text);
                    rest.extend(text.components().rev().map(|part| part.as_os_str().to_owned()));
                }
                Err(_) if real.is_dir() => _ = shown.pop(),
                // The kernel will say what is wrong with it.
                _ => {
                    return rest
                        .iter()
                        .rev()
                        .fold(shown.join(part), |shown, part| shown.join(part));
                }
            }
        }
        shown
    }

    /// Injects a call that returns a path, with room for any in the buffer that argument `index` names. The real path
    /// may be too long for the guest's own.
    async fn returned_path(&self, index: usize) -> Result<Vec<u8>> {
        let (call, buffer) = (self.call, self.call.place_output(PATH_MAX)?);
        call.set_arg(index, buffer)?;
        call.set_arg(index + 1, PATH_MAX)?;
        let length = call.inject().await?;
        let mut bytes = call.read_bytes(buffer, (length as usize).min(PATH_MAX))?;
        bytes.pop_if(|last| *last == 0);
        let shown = Some(Path::new(OsStr::from_bytes(&bytes))).filter(|path| path.is_absolute());
        let shown = shown.and_then(|path| apply(self.outward, path));
        Ok(shown.map_or(bytes, |shown| shown.into_os_string().into_encoded_bytes()))
    }

    async fn current_folder(&self) -> Result<Answer> {
        let (buffer, room): (u64, usize) = (self.call.arg(0), self.call.arg(1));
        let mut path = self.returned_path(0).await?;
        path.push(0);
        if path.len() > room {
            return Err(Errno::ERANGE.into());
        }
        self.call.write_bytes(buffer, &path).map(|()| Answer::Value(path.len() as i64))
    }

    async fn link_text(&self) -> Result<Answer> {
        let link: args::ReadLink = self.call.args()?;
        let Ok(room @ 1..) = usize::try_from(link.length) else { return Ok(Answer::Pass) };
        let mut text =
            self.returned_path(if self.call.syscall() == S::readlink { 1 } else { 2 }).await?;
        text.truncate(room);
        self.call.write_bytes(link.buffer, &text).map(|()| Answer::Value(text.len() as i64))
    }
}
