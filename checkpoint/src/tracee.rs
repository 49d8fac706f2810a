//! Injecting system calls into a frozen process.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use sbx_core::text::show;
use sbx_core::{Frozen, Syscall, Thread};

use crate::x86_64::{CALL_INSTRUCTION, PAGE};
use crate::{during, refuse};

/// The size of the memory that arguments and results pass through.
pub(crate) const SCRATCH: u64 = 2 * PAGE;
const MAX_VDSO: u64 = 16 * PAGE;

pub(crate) fn words(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect()
}

pub(crate) fn bytes(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

#[derive(Clone)]
pub(crate) struct Tracee<'a> {
    pub(crate) frozen: &'a Frozen,
    pub(crate) thread: Thread,
    pub(crate) memory: &'a File,
    /// The address of a system call instruction.
    pub(crate) gate: u64,
    pub(crate) scratch: u64,
}

impl Tracee<'_> {
    pub(crate) fn proc(&self, name: impl std::fmt::Display) -> PathBuf {
        format!("/proc/{}/{name}", self.thread.id()).into()
    }

    pub(crate) fn text(&self, name: &str) -> io::Result<String> {
        sbx_core::procfs::read(self.thread.id(), name)
            .ok_or_else(|| io::Error::other(format!("cannot read the program's `{name}` in /proc")))
    }

    pub(crate) fn find_gate(&mut self, vdso: &Range<u64>) -> io::Result<()> {
        let mut code = vec![0; (vdso.end - vdso.start).min(MAX_VDSO) as usize];
        self.memory.read_exact_at(&mut code, vdso.start)?;
        let Some(at) = code.windows(2).position(|pair| pair == CALL_INSTRUCTION) else {
            return refuse("its vDSO has no system call instruction");
        };
        self.gate = vdso.start + at as u64;
        Ok(())
    }

    fn make(&self, call: Syscall, args: &[u64], is_judged: bool) -> io::Result<u64> {
        match self.frozen.call(&self.thread, self.gate, call, args, is_judged)? {
            errno @ -4095..0 => Err(io::Error::from_raw_os_error(-errno as i32)),
            value => Ok(value as u64),
        }
    }

    /// Makes a call that affects only the process itself, without asking any handler. The call must be one that
    /// [`CheckpointHandler`](crate::CheckpointHandler) lists.
    pub(crate) fn call(&self, call: Syscall, args: &[u64]) -> io::Result<u64> {
        self.make(call, args, false).map_err(during(format_args!("call {call} in the program")))
    }

    /// Makes a call that fills the scratch memory.
    pub(crate) fn ask<const N: usize>(&self, call: Syscall, args: &[u64]) -> io::Result<[u64; N]> {
        self.call(call, args).and_then(|_| self.read(self.scratch))
    }

    pub(crate) fn read<const N: usize>(&self, address: u64) -> io::Result<[u64; N]> {
        let mut found = [[0; 8]; N];
        self.memory.read_exact_at(found.as_flattened_mut(), address)?;
        Ok(found.map(u64::from_ne_bytes))
    }

    /// Puts `bytes` in the scratch memory, and returns their address.
    pub(crate) fn put(&self, bytes: &[u8]) -> io::Result<u64> {
        if bytes.len() as u64 > SCRATCH {
            return refuse("it has a name that is too long");
        }
        self.memory.write_all_at(bytes, self.scratch).map(|()| self.scratch)
    }

    pub(crate) fn put_words(&self, words: &[u64]) -> io::Result<u64> {
        self.put(&bytes(words))
    }

    /// Opens a file as the guest would, so that Landlock, the policy and every handler judge it. The open does not
    /// block, because a FIFO may have taken the file's place.
    pub(crate) fn open(&self, path: &OsStr, flags: i32) -> io::Result<u64> {
        let name = self.put(&[path.as_encoded_bytes(), b"\0"].concat())?;
        let flags = flags | libc::O_NONBLOCK | libc::O_NOCTTY;
        self.make(Syscall::openat, &[libc::AT_FDCWD as u64, name, flags as u64], true)
            .map_err(during(format_args!("open {} again", show(path))))
    }
}
