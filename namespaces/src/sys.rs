//! The helper process. All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::io;
use std::mem::MaybeUninit;

use rustix::io::Errno;

const STACK_WORDS: usize = 8192;

/// A helper that has ended. It is reaped on drop, and until then `/proc` knows it.
pub(crate) struct Ended(i32);

impl Ended {
    pub(crate) fn pid(&self) -> i32 {
        self.0
    }
}

impl Drop for Ended {
    fn drop(&mut self) {
        // SAFETY: a null status is allowed.
        while unsafe { libc::waitpid(self.0, std::ptr::null_mut(), libc::__WCLONE) } < 0
            && io::Error::last_os_error().kind() == io::ErrorKind::Interrupted
        {}
    }
}

/// Runs `work` in a process that shares our memory and descriptors, while this thread is suspended.
///
/// The process can be killed at any point, so `work` must not allocate or take a lock. Its end sends
/// no signal, which hides it from a wait for "any child".
pub(crate) fn in_helper<T>(
    clone_flags: i32,
    work: impl Fn() -> Result<T, Errno>,
) -> io::Result<(T, Ended)> {
    extern "C" fn main(job: *mut c_void) -> i32 {
        // SAFETY: `job` is the reference below, whose owner is suspended until this process has ended.
        unsafe { (*job.cast::<&mut dyn FnMut()>())() };
        0
    }
    let mut result = None;
    let mut job: &mut dyn FnMut() = &mut || result = Some(work());
    let mut stack = Box::<[u128]>::new_uninit_slice(STACK_WORDS);
    let flags = clone_flags | libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_FILES;
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each set is filled before it is read. The stack is aligned and the helper's alone, and
    // `CLONE_VFORK` keeps it, `job` and this thread's local storage untouched until the helper has
    // ended. With all signals blocked, none of our handlers can run in it.
    let started = unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        let pid =
            libc::clone(main, stack.as_mut_ptr_range().end.cast(), flags, (&raw mut job).cast());
        let started = if pid < 0 { Err(io::Error::last_os_error()) } else { Ok(Ended(pid)) };
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), std::ptr::null_mut());
        started
    };
    let ended = started?;
    Ok((result.ok_or_else(|| io::Error::other("the helper process was killed"))??, ended))
}
