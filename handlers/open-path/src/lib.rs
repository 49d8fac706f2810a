//! What Landlock cannot do for files: holes in a grant, guarded metadata, a view of `/proc`, private
//! shared memory, new terminals, and virtual files.
//!
//! How much is intercepted follows from what is configured. With nothing denied, Landlock backs up every
//! decision on an open, so the kernel runs all those that this handler has no business with. With
//! something denied, the supervisor makes every call that names a file.
#![forbid(unsafe_code)]

mod deny;
mod guard;
mod hard_links;
mod holders;
mod listing;
mod plugin;
mod rule;
mod search;
mod shared_memory;
mod view;
mod virtual_files;

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use deny::Denied;
pub use plugin::plugin;
pub use rule::PatternError;
use sbx_core::args::Open;
use sbx_core::{
    Answer, Arg, Call, Emulation, Ending, Errno, Error, Event, Family, Feature, Handler, Interests,
    Reason, Result, Syscall as S,
};
use sbx_handler_broker::{
    Operation, Request, Target, attribute_interests, close_unlocked_files, context_interests,
    open_peer, watch_context,
};
pub use sbx_plugin::VirtualFile;
use sbx_plugin::shell_word;
use shared_memory::SharedMemory;
use view::View;
pub use virtual_files::Config;
use virtual_files::VirtualFiles;

/// Ioctls that change a file or a folder through a read-only descriptor, and whose arguments are too
/// involved to copy: fs-verity, encryption policies and keys, ext4's migration, Btrfs subvolumes, and
/// deduplication. The last also compares a file's contents through a descriptor that cannot read them.
const UNCHECKABLE_IOCTLS: [u32; 15] = [
    0x4080_6685,
    0x800c_6613,
    0xc050_6617,
    0xc040_6618,
    0x6609,
    0x5000_9401,
    0x5000_940e,
    0x5000_940f,
    0x5000_9417,
    0x5000_9418,
    0x4008_941a,
    0x5000_943f,
    0xc0c8_9425,
    0xc0c0_9425,
    0xc018_9436,
];

/// The flags of an open that say what its descriptor is for.
const MODE_BITS: i32 = libc::O_ACCMODE | libc::O_PATH;

/// The handler. All paths given to it must be absolute and free of links.
#[derive(Debug, Default)]
pub struct OpenPath {
    writable: Vec<PathBuf>,
    denied: Option<Arc<Denied>>,
    view: View,
    shared_memory: Option<SharedMemory>,
    terminals: bool,
    has_own_root: bool,
    /// Whether the mounts refuse every change to metadata that this handler would.
    has_read_only_mounts: bool,
    files: VirtualFiles,
}

impl OpenPath {
    /// A handler that refuses every change to metadata, and does nothing else.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows changes to the metadata of `path` and all beneath it.
    pub fn writable(mut self, path: impl Into<PathBuf>) -> Self {
        self.writable.push(path.into());
        self
    }

    /// Refuses all use of what `denied` matches.
    pub fn deny(self, denied: Arc<Denied>) -> Self {
        Self { denied: Some(denied).filter(|denied| !denied.is_empty()), ..self }
    }

    /// Shows the sandbox's view of `part` of `/proc`: all of it for an empty path, and the caller's own
    /// folder for `self`. The guest's Landlock rules must not cover `/proc`, unless something is denied.
    pub fn proc(mut self, part: impl Into<PathBuf>, writable: bool) -> Self {
        self.view.grant(part.into(), writable);
        self
    }

    /// Has `/proc/meminfo` show the total and free bytes that `budget` gives.
    pub fn meminfo(
        mut self,
        budget: impl Fn(&Call) -> Option<(u64, u64)> + Send + Sync + 'static,
    ) -> Self {
        self.view.budget = Some(Box::new(budget));
        self
    }

    /// Has the file `part` of `/proc` show what `text` makes, where the view covers it.
    pub fn proc_file(
        mut self,
        part: impl Into<PathBuf>,
        text: impl Fn(&Call) -> Result<String> + Send + Sync + 'static,
    ) -> Self {
        self.view.files.push((part.into(), Box::new(text)));
        self
    }

    /// Keeps POSIX shared memory and semaphores in `folder`, but for the files in `shared`.
    pub fn shared_memory(self, folder: impl Into<PathBuf>, shared: Vec<PathBuf>) -> Self {
        Self { shared_memory: Some(SharedMemory { folder: folder.into(), shared }), ..self }
    }

    /// Lets the guest open the terminals that it makes. The handlers must be granted `/dev/pts`.
    pub fn terminals(self) -> Self {
        Self { terminals: true, ..self }
    }

    /// Says that the guest has a root of its own, in which the writable paths lie.
    #[doc(hidden)]
    pub fn own_root(self, has_own_root: bool) -> Self {
        Self { has_own_root, ..self }
    }

    /// Puts `file` at `path`, in place of an earlier one. It needs no grant.
    pub fn file(mut self, path: impl Into<PathBuf>, file: VirtualFile) -> Self {
        self.files.insert(path.into(), file);
        self
    }

    fn resolves_every_open(&self) -> bool {
        self.denied.is_some() || !self.view.is_empty()
    }

    fn is_writable(&self, path: &Path) -> bool {
        self.writable.iter().any(|root| path.starts_with(root))
    }

    async fn open(&self, call: &Call) -> Result<Answer> {
        let open: Open = call.args()?;
        let how = open.how(call);
        // Landlock does not judge an open with the access mode 3.
        let is_mode_3 = how.as_ref().is_ok_and(|how| how.flags & MODE_BITS == libc::O_ACCMODE);
        let leave_to_kernel = self.denied.is_none() && !is_mode_3;
        let (how, spelled) = match how.and_then(|how| Ok((how, open.path.read(call)?))) {
            // The memory of a program that may be executed but not read is closed to the supervisor.
            Err(_) if leave_to_kernel => return Ok(Answer::PassDespiteRace),
            read => read?,
        };
        if let Some(answer) = self.files.open_by_spelling(call, &spelled, &how)? {
            return Ok(answer);
        }
        let is_terminal = self.terminals && spelled.starts_with("/dev/pts");
        if leave_to_kernel
            && !is_terminal
            && !self.files.has_name_of(&spelled)
            && (self.view.is_empty()
                || self.view.is_missed_by(
                    call,
                    open.path.dirfd,
                    &spelled,
                    &how,
                    !self.files.is_empty(),
                ))
        {
            return Ok(Answer::PassDespiteRace);
        }
        let request = match Request::of(call) {
            Err(error) if leave_to_kernel && error.errno().is_some() => {
                return Ok(Answer::PassDespiteRace);
            }
            request => request?,
        };
        let path = request.target().path()?;
        if let Some(answer) = self.files.open(call, &path, &how)? {
            return Ok(answer);
        }
        // Without a view, Landlock is what allows or refuses it.
        if let Some(part) =
            path.strip_prefix("/proc").ok().filter(|_| !leave_to_kernel || !self.view.is_empty())
        {
            self.refuse_denied(call, &request).await?;
            return self.view.open(call, request, part, &how);
        }
        if path.starts_with("/dev/pts") && self.is_writable(&path) {
            request.permit();
        }
        match &self.denied {
            None if leave_to_kernel && !is_terminal => Ok(Answer::PassDespiteRace),
            Some(denied) if request.target().file().is_some() => {
                denied.prepare(call, &request).await?;
                denied.judge_at(call, request.target(), &path).map(|()| request.proceed())
            }
            _ => self.broker(call, request).await,
        }
    }

    async fn refuse_denied(&self, call: &Call, request: &Request) -> Result<()> {
        let Some(denied) = &self.denied else { return Ok(()) };
        denied.prepare(call, request).await?;
        denied.judge(call, request)
    }

    async fn broker(&self, call: &Call, request: Arc<Request>) -> Result<Answer> {
        self.judge_then(call, request, Request::proceed).await
    }

    /// Refuses `request` if it is denied, and otherwise answers with what `make` gives.
    async fn judge_then(
        &self,
        call: &Call,
        request: Arc<Request>,
        make: fn(Arc<Request>) -> Answer,
    ) -> Result<Answer> {
        let changes_names = match request.operation() {
            Operation::Open(how) => {
                how.flags & libc::O_CREAT != 0 && request.target().file().is_none()
            }
            Operation::Exec | Operation::Truncate | Operation::Touch | Operation::SetAttribute => {
                false
            }
            _ => true,
        };
        let Some(denied) = self.denied.clone().filter(|_| changes_names) else {
            self.refuse_denied(call, &request).await?;
            return Ok(make(request));
        };
        denied.prepare(call, &request).await?;
        // A rename changes what other paths mean. So each change is judged and made in one turn, which begins
        // when all guards have passed the call and lasts until whoever makes it has done so.
        Ok(Answer::Emulate(Emulation::new(move |call| async move {
            let turn = denied.turn.clone().lock_owned().await;
            let call = denied.judge_change(call, &request).await?;
            call.pinned(|| Ok(turn)).map(|_| make(request))
        })))
    }

    async fn other(&self, call: &Call) -> Result<Answer> {
        let request = match call.syscall() {
            S::unlink | S::unlinkat | S::link | S::linkat if self.denied.is_none() => {
                return Ok(Answer::PassDespiteRace);
            }
            _ => Request::of(call)?,
        };
        self.refuse_unwritable(call, &request)?;
        self.broker(call, request).await
    }

    /// Refuses a change to the metadata of a file that the guest may not write to.
    fn refuse_unwritable(&self, call: &Call, request: &Request) -> Result<()> {
        if let operation @ (Operation::Touch | Operation::SetAttribute) = request.operation() {
            let (target, path) = (request.target(), request.target().path()?);
            if !(self.is_writable(&path)
                && (!self.has_own_root || target.is_writable_by_path(call))
                || is_nameless(target, &path)
                || operation == Operation::Touch && takes_writes(target))
            {
                return Err(refusal(call, &path, format!("-w {}", shell_word(&path))));
            }
        }
        Ok(())
    }
}

/// Pipes, sockets and deleted files are nobody's but their holders'. Anyone can take hold of a file before it
/// is deleted, by a descriptor that gives no access, so such a descriptor does not count.
fn is_nameless(target: &Target, path: &Path) -> bool {
    target.metadata().is_some_and(|file| {
        let kind = file.file_type();
        let is_held =
            || target.is_open_for_access() || path.as_os_str().as_bytes().starts_with(b"/memfd:");
        kind.is_file() && file.nlink() == 0 && is_held()
            || path.is_relative() && (kind.is_fifo() || kind.is_socket())
    })
}

/// A file that the guest can write anyway, such as `/dev/null` or its own output.
fn takes_writes(target: &Target) -> bool {
    target.is_open_for_writing()
        || target.metadata().is_some_and(|file| {
            file.file_type().is_char_device() && file.rdev() == libc::makedev(1, 3)
        })
}

fn refusal(call: &Call, path: &Path, remedy: impl AsRef<str>) -> Error {
    call.deny_with(Errno::EACCES, path.as_os_str().as_bytes(), remedy)
}

impl Handler for OpenPath {
    fn interests(&self) -> Interests {
        let ioctl = |interests: Interests, request: u32| {
            interests.when(S::ioctl, [Arg::int(1).is(request)])
        };
        let mut interests = Interests::new().allowed_only().offering(self.guard());
        interests = UNCHECKABLE_IOCTLS.into_iter().fold(interests, ioctl);
        if !self.has_read_only_mounts {
            interests = attribute_interests(interests);
        }
        if self.terminals {
            interests = ioctl(interests, libc::TIOCGPTPEER as u32);
        }
        // The filter cannot see whether this one asks for the access mode 3.
        interests = interests.call(S::openat2);
        for (call, flags) in [(S::open, Arg::int(1)), (S::openat, Arg::int(2))] {
            let is_real = flags.has_none(libc::O_PATH);
            interests = interests.when(call, [flags.masked(MODE_BITS as u64).is(libc::O_ACCMODE)]);
            if !self.view.is_empty() && self.denied.is_none() {
                interests = interests.when(call, [flags.has_any(libc::O_PATH)]);
            }
            if self.resolves_every_open() || !self.files.is_empty() {
                interests = interests.when(call, [is_real]);
            } else if self.shared_memory.is_some() || self.terminals {
                // What libc uses for shared memory, semaphores and terminals.
                let is_file = flags.has_none(libc::O_PATH | libc::O_DIRECTORY);
                let both = libc::O_NOCTTY | libc::O_WRONLY;
                let writes_terminal = flags.masked((both | libc::O_EXCL) as u64).is(both);
                for kind in [flags.has_any(libc::O_RDWR | libc::O_NOFOLLOW), writes_terminal] {
                    let from_cwd = (call == S::openat).then(|| Arg::int(0).is(libc::AT_FDCWD));
                    interests = interests.when(call, [kind, is_file].into_iter().chain(from_cwd));
                }
            }
        }
        if self.shared_memory.is_some() {
            let from_cwd = Arg::int(0).is(libc::AT_FDCWD);
            interests = interests
                .calls([S::unlink, S::link])
                .when(S::unlinkat, [from_cwd])
                .when(S::linkat, [from_cwd]);
        }
        if self.resolves_every_open() {
            interests = context_interests(interests);
        }
        if self.view.is_whole() {
            interests =
                interests.calls([S::getdents, S::getdents64]).needs(Feature::DescriptorCopies);
        }
        if self.denied.is_some() {
            use Family::{Exec, Link, Mkdir, Mknod, Remove, Rename, Symlink};
            interests = [Exec, Link, Mkdir, Mknod, Remove, Rename, Symlink]
                .into_iter()
                .fold(interests, Interests::family);
            interests =
                interests.calls([S::creat, S::truncate, S::landlock_create_ruleset]).lifecycle();
        }
        self.files.add_interests(interests)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        if self.resolves_every_open() && watch_context(call) {
            return Ok(Answer::Pass);
        }
        if self.view.note_path_descriptor(call) {
            return Ok(Answer::PassDespiteRace);
        }
        if let Some(request) = self.shared_memory.as_ref().and_then(|memory| memory.redirect(call))
        {
            // No other handler knows where the file really is, so this is more than a fallback.
            let request = Arc::new(request?);
            let make = |request: Arc<Request>| {
                Answer::Emulate(Emulation::new(|call| async move {
                    request.perform_judged(&call).await
                }))
            };
            return self.judge_then(call, request, make).await;
        }
        match call.syscall() {
            S::open | S::openat | S::openat2 | S::creat => self.open(call).await,
            S::getdents | S::getdents64 if self.view.may_be_listed() => listing::list(call),
            S::getdents | S::getdents64 => Ok(Answer::Pass),
            S::stat
            | S::lstat
            | S::newfstatat
            | S::statx
            | S::access
            | S::faccessat
            | S::faccessat2 => self.files.inspect(call),
            S::ioctl if call.arg::<u32>(1) == libc::TIOCGPTPEER as u32 => open_peer(call),
            S::ioctl if UNCHECKABLE_IOCTLS.contains(&call.arg(1)) => {
                Err(call.deny(Errno::EOPNOTSUPP, "a file system ioctl"))
            }
            // Rules that a guest gave itself would not bind the calls that are made for it.
            S::landlock_create_ruleset => Err(Errno::EOPNOTSUPP.into()),
            _ => self.other(call).await,
        }
    }

    fn event(&self, event: &Event<'_>) {
        if let Event::Finished { .. } = event {
            close_unlocked_files();
        }
        // Exec cannot be made for the guest. What it has loaded is checked before any of that runs.
        if let (Event::Executed { process, sandbox, stopped, .. }, Some(denied)) = (event, &self.denied)
            && let Err(problem) = denied.judge_image(process)
            // One that has been killed meanwhile cannot be read, and runs nothing.
            && !stopped.is_gone()
        {
            sandbox.end(Ending::new(Reason::Syscall, problem));
        }
    }
}
