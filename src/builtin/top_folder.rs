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

/// What `opendir` uses, in glibc and in musl. Walkers of whole trees add others, and are not slowed.
const FLAGS: i32 = libc::O_DIRECTORY | libc::O_CLOEXEC;
const OPTIONAL_FLAGS: i32 = libc::O_NONBLOCK | LARGE_FILE;
/// The kernel's value. glibc defines it as 0.
const LARGE_FILE: i32 = 0o100_000;

pub(crate) struct TopFolder;

impl Handler for TopFolder {
    fn interests(&self) -> Interests {
        let lists = |index| Arg::int(index).masked(!OPTIONAL_FLAGS as u32 as u64).is(FLAGS);
        Interests::new()
            .allowed_only()
            .when(Syscall::open, [lists(1)])
            .when(Syscall::openat, [lists(2), Arg::int(0).is(libc::AT_FDCWD)])
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let top = || {
            let path = call.args::<Open>().ok()?.path.read(call).ok()?;
            path.as_os_str().as_bytes().iter().all(|byte| b"./".contains(byte)).then_some(())?;
            let target = Target::resolve(call, libc::AT_FDCWD, &path, Last::Follow).ok()?;
            (target.path().ok()? == Path::new("/")).then_some(())?;
            target.file()?.try_clone_to_owned().ok()
        };
        // Landlock judges every other path.
        let Some(pinned) = top() else { return Ok(Answer::PassDespiteRace) };
        let reopen = async move {
            let link = format!("/proc/self/fd/{}", pinned.as_raw_fd());
            open(link.as_str(), OFlag::from_bits_retain(FLAGS), Mode::empty())
        };
        let fd = call.sandbox().unconfined(reopen).await?.map_err(Errno::of)?;
        Ok(Answer::Descriptor { fd, close_on_exec: true })
    }
}
