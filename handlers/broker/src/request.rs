//! A path call, resolved and ready to be made.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::{AT_EMPTY_PATH, AT_SYMLINK_FOLLOW, AT_SYMLINK_NOFOLLOW};
use nix::fcntl::{AtFlags, RenameFlags, renameat2};
use nix::sys::stat::{Mode, SFlag, mkdirat, mknodat};
use nix::unistd::{UnlinkatFlags, linkat, symlinkat, truncate, unlinkat};
use sbx_core::args::{self, FileArg, OpenHow, PathArg};
use sbx_core::{Answer, Call, Emulation, Errno, Error, Limit, Result, Syscall as S};

use crate::attributes::Change;
use crate::pinned::{Pinned, link};
use crate::{ForGuest, Last, Target, open, with_umask};

/// What a [`Request`] does to its target.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    /// Opens or creates it.
    Open(OpenHow),
    /// Executes it. The supervisor cannot do that for the guest, so the kernel looks the path up again.
    Exec,
    /// Makes a folder, a FIFO, a socket file or an empty file there.
    Make,
    /// Makes a symbolic link there.
    Symlink,
    /// Removes it.
    Remove,
    /// Moves it to the destination.
    Rename,
    /// Swaps it with the destination.
    Exchange,
    /// Gives it the destination as another name.
    Link,
    /// Sets its size.
    Truncate,
    /// Sets its times to now.
    Touch,
    /// Changes its mode, owner, times, extended attributes or flags.
    SetAttribute,
}

#[derive(Debug)]
enum Action {
    Open(OpenHow),
    Exec,
    Mkdir(u32),
    Mknod(u32, u32),
    Symlink(PathBuf),
    Remove(UnlinkatFlags),
    Rename(RenameFlags),
    Link,
    Truncate(i64),
    Change(Change),
}

/// A call on one or two paths, with its arguments copied and its files pinned.
///
/// It covers the families `Open`, `Exec`, `Mkdir`, `Mknod`, `Symlink`, `Remove`, `Rename` and `Link`,
/// `truncate`, and [`attribute_interests`](crate::attribute_interests). Making, removing and renaming
/// act on a name in a pinned folder, and all else acts on the pinned file.
#[derive(Debug)]
pub struct Request {
    action: Action,
    target: Target,
    destination: Option<Target>,
    permitted: AtomicBool,
}

/// Judges a [`Request`] that a handler is about to [perform](Request::perform) by itself. The handler that guards
/// paths offers one, as a `Box<dyn RequestGuard>`.
#[doc(hidden)]
pub trait RequestGuard: Send + Sync {
    fn check<'a>(
        &'a self,
        call: &'a Call,
        request: &'a Request,
    ) -> Pin<Box<dyn Future<Output = Result<()>> + Send + 'a>>;
}

/// Resolves the paths of one call.
struct Resolver<'a> {
    call: &'a Call,
    rewrite: &'a dyn Fn(PathBuf) -> PathBuf,
}

impl Resolver<'_> {
    fn path(&self, arg: PathArg, last: Last, resolve: u64) -> Result<Target> {
        Target::resolve_with(
            self.call,
            arg.dirfd,
            &(self.rewrite)(arg.read(self.call)?),
            last,
            resolve,
        )
    }

    fn entry(&self, arg: PathArg) -> Result<Target> {
        self.path(arg, Last::Entry, 0)
    }

    /// A file that must exist, under the `AT_*` flags.
    fn file(&self, file: FileArg, flags: i32) -> Result<Target> {
        if flags & !(AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW) != 0 {
            return Err(Errno::EINVAL.into());
        }
        let target = match file {
            FileArg::Descriptor(fd) => match Target::of_descriptor(self.call, fd)? {
                target if target.is_open() => target,
                _ => return Err(Errno::EBADF.into()),
            },
            FileArg::Path(arg)
                if flags & AT_EMPTY_PATH != 0 && arg.read(self.call)?.as_os_str().is_empty() =>
            {
                Target::of_descriptor(self.call, arg.dirfd)?
            }
            FileArg::Path(arg) => self.path(
                arg,
                if flags & AT_SYMLINK_NOFOLLOW != 0 { Last::NoFollow } else { Last::Follow },
                0,
            )?,
        };
        if !target.existing()?.metadata.is_dir()
            && target.entry.as_ref().is_some_and(|entry| entry.has_slash())
        {
            return Err(Errno::ENOTDIR.into());
        }
        Ok(target)
    }

    fn request(&self) -> Result<(Action, Target, Option<Target>)> {
        let call = self.call;
        let invalid = || Err(Errno::EINVAL.into());
        Ok(match call.syscall() {
            S::open | S::openat | S::openat2 | S::creat => {
                let open: args::Open = call.args()?;
                let how = open.how(call)?;
                (
                    Action::Open(how),
                    self.path(open.path, open::last_name(&how)?, how.resolve)?,
                    None,
                )
            }
            S::execve | S::execveat => {
                let exec: args::Exec = call.args()?;
                (
                    Action::Exec,
                    self.file(
                        FileArg::Path(exec.path),
                        exec.flags & (AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW),
                    )?,
                    None,
                )
            }
            S::mkdir | S::mkdirat => {
                let mkdir: args::Mkdir = call.args()?;
                (Action::Mkdir(mkdir.mode), self.entry(mkdir.path)?, None)
            }
            S::mknod | S::mknodat => {
                let mknod: args::Mknod = call.args()?;
                (Action::Mknod(mknod.mode, mknod.device), self.entry(mknod.path)?, None)
            }
            S::symlink | S::symlinkat => {
                let symlink: args::Symlink = call.args()?;
                let text = Some(call.read_path(symlink.target)?)
                    .filter(|text| !text.as_os_str().is_empty());
                (Action::Symlink(text.ok_or(Errno::ENOENT)?), self.entry(symlink.path)?, None)
            }
            S::unlink | S::unlinkat | S::rmdir => match call.args()? {
                args::Remove { path, flags: 0, .. } => {
                    (Action::Remove(UnlinkatFlags::NoRemoveDir), self.entry(path)?, None)
                }
                args::Remove { path, flags: libc::AT_REMOVEDIR, .. } => {
                    (Action::Remove(UnlinkatFlags::RemoveDir), self.entry(path)?, None)
                }
                _ => return invalid(),
            },
            S::rename | S::renameat | S::renameat2 => {
                let rename: args::Rename = call.args()?;
                let Some(flags) = RenameFlags::from_bits(rename.flags) else { return invalid() };
                if flags.contains(RenameFlags::RENAME_EXCHANGE)
                    && flags != RenameFlags::RENAME_EXCHANGE
                {
                    return invalid();
                }
                (Action::Rename(flags), self.entry(rename.from)?, Some(self.entry(rename.to)?))
            }
            S::link | S::linkat => {
                let link: args::Link = call.args()?;
                if link.flags & !(AT_EMPTY_PATH | AT_SYMLINK_FOLLOW) != 0 {
                    return invalid();
                }
                let flags = link.flags & AT_EMPTY_PATH
                    | if link.flags & AT_SYMLINK_FOLLOW == 0 { AT_SYMLINK_NOFOLLOW } else { 0 };
                (
                    Action::Link,
                    self.file(FileArg::Path(link.from), flags)?,
                    Some(self.entry(link.to)?),
                )
            }
            S::truncate if call.arg::<i64>(1) < 0 => return invalid(),
            S::truncate => {
                let file = FileArg::Path(PathArg::new(libc::AT_FDCWD, call.arg(0)));
                (Action::Truncate(call.arg(1)), self.file(file, 0)?, None)
            }
            other => {
                let unknown = || Error::failure(format!("the broker does not know {other}"));
                let (change, file, flags) = Change::decode(call)?.ok_or_else(unknown)?;
                (Action::Change(change), self.file(file, flags)?, None)
            }
        })
    }
}

impl Request {
    /// The request in `call`. Every handler that asks gets the same one. If a path cannot be resolved,
    /// the error is the one that the guest would have had.
    pub fn of(call: &Call) -> Result<Arc<Self>> {
        call.pinned(|| Self::redirected(call, &|path| path))
    }

    /// The request that `call` would be with its paths put through `rewrite`. It is not shared.
    pub fn redirected(call: &Call, rewrite: &dyn Fn(PathBuf) -> PathBuf) -> Result<Self> {
        let (action, target, destination) = Resolver { call, rewrite }.request()?;
        Ok(Self { action, target, destination, permitted: false.into() })
    }

    /// What it does.
    pub fn operation(&self) -> Operation {
        match &self.action {
            Action::Open(how) => Operation::Open(*how),
            Action::Exec => Operation::Exec,
            Action::Mkdir(_) | Action::Mknod(..) => Operation::Make,
            Action::Symlink(_) => Operation::Symlink,
            Action::Remove(_) => Operation::Remove,
            Action::Rename(RenameFlags::RENAME_EXCHANGE) => Operation::Exchange,
            Action::Rename(_) => Operation::Rename,
            Action::Link => Operation::Link,
            Action::Truncate(_) => Operation::Truncate,
            Action::Change(change) if change.is_touch() => Operation::Touch,
            Action::Change(_) => Operation::SetAttribute,
        }
    }

    /// What it acts on.
    pub fn target(&self) -> &Target {
        &self.target
    }

    /// The new name, for a rename or a link.
    pub fn destination(&self) -> Option<&Target> {
        self.destination.as_ref()
    }

    /// Whether it could leave its target a folder that the owner cannot list or search.
    pub fn may_close_folder(&self) -> bool {
        matches!(&self.action, Action::Change(change) if change.may_lock_out())
            && self.target.metadata().is_some_and(|file| file.is_dir())
    }

    /// Lets an open succeed in `/proc`, or on a terminal that is not the sandbox's. Handlers may have
    /// those rights and the guest not, so both are refused otherwise. Never permit the supervisor's own
    /// folder in `/proc`.
    pub fn permit(&self) {
        self.permitted.store(true, Relaxed);
    }

    /// The answer that has the supervisor make this call, if nobody else objects or makes it.
    pub fn proceed(self: Arc<Self>) -> Answer {
        Answer::Emulate(
            Emulation::new(|call| async move { self.perform_judged(&call).await }).fallback(),
        )
    }

    /// Makes the call now. This is for an [`Emulation`] that does more than [`proceed`](Self::proceed)'s:
    /// from a handler, it would act before the other handlers have had their say. The policy's denied paths and
    /// its limits on changing metadata apply in any case.
    pub async fn perform(&self, call: &Call) -> Result<Answer> {
        for (guard, call) in call.offered::<Box<dyn RequestGuard>>() {
            guard.check(&call, self).await?;
        }
        self.perform_judged(call).await
    }

    /// Like [`perform`](Self::perform), for a request that the guard of paths has judged already.
    #[doc(hidden)]
    pub async fn perform_judged(&self, call: &Call) -> Result<Answer> {
        if !call.sandbox().confines_handlers() {
            return Err(Error::failure(
                "the broker needs Landlock behind it, and this guest was launched by someone else",
            ));
        }
        let (target, destination) =
            (&self.target, || self.destination.as_ref().ok_or(Errno::ENOENT)?.named());
        let mode = |mode: u32, mask: u32| Mode::from_bits_retain(mode & !mask);
        match &self.action {
            Action::Open(how) => {
                return open::open(call, target, how, self.permitted.load(Relaxed)).await;
            }
            Action::Exec => return Ok(Answer::PassDespiteRace),
            Action::Truncate(length) => set_size(call, target.existing()?, *length).await?,
            Action::Change(change) => {
                change.apply(target.existing()?, target.is_copy && target.is_open())?
            }
            Action::Link => {
                let ((links, own), (folder, name)) =
                    (link(target.existing()?.as_fd())?, destination()?);
                linkat(links, own.as_str(), folder, name, AtFlags::AT_SYMLINK_FOLLOW)
                    .for_guest()?;
            }
            Action::Mkdir(bits) => {
                let (folder, name) = target.named()?;
                with_umask(call, |mask| mkdirat(folder, name, mode(*bits, mask)).for_guest())?;
            }
            Action::Mknod(bits, device) => {
                let (folder, name) = target.named()?;
                with_umask(call, |mask| {
                    mknodat(folder, name, SFlag::empty(), mode(*bits, mask), (*device).into())
                        .for_guest()
                })?;
            }
            Action::Symlink(text) => target
                .named()
                .and_then(|(folder, name)| symlinkat(text, folder, name).for_guest())?,
            Action::Remove(kind) => target
                .named()
                .and_then(|(folder, name)| unlinkat(folder, name, *kind).for_guest())?,
            Action::Rename(flags) => {
                let ((old_folder, old), (new_folder, new)) = (target.named()?, destination()?);
                renameat2(old_folder, old, new_folder, new, *flags).for_guest()?;
            }
        }
        Ok(Answer::Value(0))
    }
}

async fn set_size(call: &Call, file: &Pinned, length: i64) -> Result<()> {
    // The kernel would check the supervisor's limit, not the guest's.
    if file.metadata.is_file()
        && length as u64 > file.metadata.len().max(call.process().limit(Limit::FileSize)?)
    {
        call.thread().signal(libc::SIGXFSZ)?;
        return Err(Errno::EFBIG.into());
    }
    // A lease on the file makes this wait.
    let file = Pinned::new(file.as_fd().try_clone_to_owned()?)?;
    call.blocking(move || truncate(&*file.link_path()?, length).for_guest()).await
}
