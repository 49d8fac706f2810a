//! Taking a checkpoint.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use sbx_checkpoint::{Image, Streams, Writer};
use sbx_core::text::show;
use sbx_core::{AnyHandler, Frozen};

#[cfg(feature = "branchfs")]
use crate::branch::Branch;
use crate::checkpoint::{ACTION, Saved, Surroundings, check_request};
use crate::fs::files::Files;
use crate::{Error, Handle, Policy};

/// What a checkpoint must know of the launch.
pub(crate) struct Origin {
    streams: Streams,
    /// What the policy's relative paths start from.
    folder: PathBuf,
    /// `TMPDIR`, and then the other folders that go with the sandbox.
    pub(crate) private: Vec<PathBuf>,
    /// What the launch has put into those.
    planted: Vec<PathBuf>,
    pub(crate) handlers: Vec<String>,
}

impl Origin {
    pub(crate) fn new(
        policy: &Policy,
        stdio: &[Option<OwnedFd>; 3],
        files: &Files,
        handlers: &[AnyHandler],
    ) -> Self {
        let standard =
            [0, 1, 2].map(|own| stdio[own as usize].as_ref().map_or(own, AsRawFd::as_raw_fd));
        Self {
            streams: Streams::new(standard, &policy.keep_fds),
            folder: std::env::current_dir().unwrap_or_default(),
            private: match &files.private.unsaved[..] {
                [] => files.scratch.iter().map(|folder| folder.path().into()).collect(),
                unsaved => unsaved.into(),
            },
            planted: files.private.planted.clone(),
            handlers: handlers.iter().map(|handler| handler.name().into()).collect(),
        }
    }

    /// The private folders go with the sandbox, so the program must not depend on them.
    fn require_unused(&self, pid: u32, image: &Image) -> io::Result<()> {
        let refuse = |path: &Path| {
            Err(io::Error::other(format!(
                "it uses a private folder, which is not saved: {}",
                show(path)
            )))
        };
        let mut folders = self.private.clone();
        while let Some(folder) = folders.pop() {
            // It may be a mount that only the guest has.
            let inside = Path::new(&format!("/proc/{pid}/root"))
                .join(folder.strip_prefix("/").unwrap_or(&folder));
            for entry in inside.read_dir()? {
                match folder.join(entry?.file_name()) {
                    path if self.planted.contains(&path) => {}
                    path if self.planted.iter().any(|planted| planted.starts_with(&path)) => {
                        folders.push(path)
                    }
                    path => return refuse(&path),
                }
            }
        }
        let is_around = |folder: &&PathBuf| image.folder().starts_with(folder);
        match self.private.iter().find(is_around) {
            Some(folder) if !self.planted.iter().any(|planted| is_around(&planted)) => {
                refuse(folder)
            }
            _ => Ok(()),
        }
    }

    /// `policy` as it must be for another supervisor, which starts in another folder with other descriptors.
    fn carry(&self, mut policy: Policy, image: &Image) -> io::Result<Policy> {
        // The launch has added what each relative one means.
        for list in [&mut policy.hide, &mut policy.reveal] {
            list.retain(|pattern| !sbx_policy::pattern::is_relative(pattern));
        }
        let denied = policy.fs_denied.iter_mut().filter(|pattern| !pattern.starts_with("**"));
        for path in policy.fs_readable.iter_mut().chain(&mut policy.fs_writable).chain(denied) {
            *path = self.folder.join(&path);
        }
        (policy.cwd, policy.keep_fds, policy.close_fds) =
            (Some(image.folder().into()), Vec::new(), true);
        // The same seed would give the program the bytes that it has had before.
        policy.random_seed =
            policy.random_seed.map(|seed| seed.wrapping_add(0x9e37_79b9_7f4a_7c15));
        let paths = policy.fs_readable.iter().chain(&policy.fs_writable).chain(&policy.fs_denied);
        let paths = paths.chain(&policy.hide).chain(&policy.reveal);
        let not_text = paths.chain(&policy.cwd).find(|path| path.to_str().is_none()).cloned();
        match not_text {
            Some(path) => Err(io::Error::other(format!(
                "a policy cannot be stored with the path {}",
                show(path)
            ))),
            None => Ok(policy),
        }
    }
}

impl Handle {
    /// Saves the program, its policy, its branch and `data` to `path`. The sandbox must be
    /// [adjustable](crate::Sandbox::adjustable).
    ///
    /// The program is held still meanwhile, and then runs on. What cannot be saved is named in the error, and
    /// then `path` is as it was.
    pub fn checkpoint(&self, path: impl AsRef<Path>, data: &[u8]) -> Result<(), Error> {
        let path = check_request(path.as_ref(), data)?;
        self.save(&path, data).map_err(Error::path(ACTION, &path))
    }

    /// A reading of a virtual clock that is half done would get the old real time and the new offset.
    fn freeze(&self) -> io::Result<Frozen> {
        for _ in 0..200 {
            let frozen = self.control().freeze()?;
            if self.hooks().clock.is_none() || !sbx_checkpoint::is_in_vdso(&frozen)? {
                return Ok(frozen);
            }
            drop(frozen);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        Err(io::Error::other("it is in the middle of reading the virtual clock"))
    }

    fn save(&self, path: &Path, data: &[u8]) -> io::Result<()> {
        let unprepared =
            || io::Error::other("the sandbox was not started as adjustable, or with a name");
        let origin = self.hooks().origin.as_ref().ok_or_else(unprepared)?;
        let (mut out, mut policy) = (Writer::create(path)?, self.policy());
        if policy.chroot.is_some() {
            return Err(io::Error::other("it runs under a chroot, whose mounts are not saved"));
        }
        let frozen = self.freeze()?;
        let clock = self.hooks().clock.as_ref().map(|clock| clock.read());
        let image = sbx_checkpoint::save(&frozen, &origin.streams, &mut out)?;
        origin.require_unused(self.control().first_pid(), &image)?;
        policy.time_start = clock.map(|(now, _)| now);
        let policy = origin.carry(policy, &image)?;
        #[cfg(feature = "branchfs")]
        let mut snapshot = self
            .hooks()
            .snapshot
            .as_ref()
            .map(|take| take(&crate::checkpoint::snapshot::name(path)))
            .transpose()?;
        drop(frozen);
        #[cfg(feature = "branchfs")]
        let policy = crate::checkpoint::snapshot::in_branch(policy, snapshot.as_ref());
        #[cfg(feature = "branchfs")]
        snapshot.iter_mut().try_for_each(Branch::keep).map_err(io::Error::other)?;
        let saved = Saved {
            policy: policy.to_toml(),
            arguments: self.control().command().iter().skip(1).cloned().collect(),
            handlers: origin.handlers.clone(),
            surroundings: Surroundings {
                uptime: clock.map(|(_, uptime)| uptime),
                temporary: origin.private.first().map(Into::into),
            },
            data: data.into(),
            image,
        };
        let written = out.finish(&saved);
        #[cfg(feature = "branchfs")]
        drop(snapshot.filter(|_| written.is_err()).map(Branch::abort));
        written
    }
}
