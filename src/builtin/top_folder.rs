//! Listing `/` under the base policy.
//!
//! A Landlock rule on a folder covers all beneath it. So the supervisor opens this one folder for the guest.
//! The descriptor leads no further, as whatever is opened from it is judged by the guest's own rules.

use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use sbx_core::args::Open;
use sbx_core::{Answer, Arg, Call, Errno, Handler, Interests, Result, Syscall};
use sbx_handler_broker::{Last, Target};

/// The flags that may come with an open of a folder for reading. The last is the kernel's `O_LARGEFILE`,
/// which glibc defines as 0.
const READING_FLAGS: i32 = libc::O_DIRECTORY
    | libc::O_CLOEXEC
    | libc::O_NONBLOCK
    | libc::O_NOCTTY
    | libc::O_NOFOLLOW
    | 0o100_000;

pub(crate) struct TopFolder {
    /// Whether every open is intercepted anyway. If not, only those that ask for a folder are: the filter
    /// cannot see a path, and to intercept the rest would slow down the reading of every file.
    pub(crate) sees_opens: bool,
}

impl Handler for TopFolder {
    fn interests(&self) -> Interests {
        let tests = |index| {
            let flags = Arg::int(index);
            let mut tests = vec![flags.has_none(!READING_FLAGS)];
            if !self.sees_opens {
                // Walkers of whole trees add `O_NOFOLLOW` or start from a descriptor, and are not slowed.
                tests.extend([flags.has_any(libc::O_DIRECTORY), flags.has_none(libc::O_NOFOLLOW)]);
                tests.extend((index == 2).then(|| Arg::int(0).is(libc::AT_FDCWD)));
            }
            tests
        };
        Interests::new()
            .allowed_only()
            .when(Syscall::open, tests(1))
            .when(Syscall::openat, tests(2))
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let open_call: Open = call.args()?;
        let top = || {
            let path = open_call.path.read(call).ok()?;
            path.as_os_str().as_bytes().iter().all(|byte| b"./".contains(byte)).then_some(())?;
            let target = Target::resolve(call, open_call.path.dirfd, &path, Last::Follow).ok()?;
            (target.path().ok()? == Path::new("/")).then_some(())?;
            target.file()?.try_clone_to_owned().ok()
        };
        // Landlock judges every other path.
        let Some(pinned) = top() else { return Ok(Answer::PassDespiteRace) };
        let flags = OFlag::from_bits_retain(open_call.how(call)?.flags);
        let reopen = async move {
            let link = format!("/proc/self/fd/{}", pinned.as_raw_fd());
            open(link.as_str(), (flags - OFlag::O_NOFOLLOW) | OFlag::O_CLOEXEC, Mode::empty())
        };
        let fd = call.sandbox().unconfined(reopen).await?.map_err(Errno::of)?;
        Ok(Answer::Descriptor { fd, close_on_exec: flags.contains(OFlag::O_CLOEXEC) })
    }
}
