//! What a handler can do to a thread that the tracker has stopped.

use std::cell::Cell;
use std::io;

use crate::arch::{RawCall, Registers};
use crate::args::{FromRegister, Plain};
use crate::sys::{process, ptrace};
use crate::{Syscall, Thread};

/// A substituted pointer ends in these bits, which no aligned struct's address does. The kernel runs the
/// filter again after the tracker, and by them the filter tells the second time from the first.
pub(crate) const MARK: (u64, u64) = (0xf, 0xd);

/// A thread that is held still. Its methods work only during the [`Event`](crate::Event) that lends it.
#[derive(Debug)]
pub struct Stopped<'a> {
    thread: &'a Thread,
    /// Only the tracker's thread may use ptrace.
    _here: std::marker::PhantomData<*const ()>,
}

impl<'a> Stopped<'a> {
    pub(crate) fn new(thread: &'a Thread) -> Self {
        Self { thread, _here: std::marker::PhantomData }
    }

    /// The thread.
    pub fn thread(&self) -> &Thread {
        self.thread
    }

    /// Whether it has been killed meanwhile, which makes the other methods fail.
    pub fn is_gone(&self) -> bool {
        ptrace::registers(self.thread.id()).is_none()
    }

    /// Up to `length` bytes at `address`: as many as are mapped.
    pub fn read(&self, address: u64, length: usize) -> Vec<u8> {
        process::peek(self.thread.id(), address, length)
    }

    /// Stores `bytes` at `address`, even in read-only memory, of which the process then has its own copy.
    pub fn write(&self, address: u64, bytes: &[u8]) -> io::Result<()> {
        for (at, piece) in (address..).step_by(8).zip(bytes.chunks(8)) {
            let mut word = if piece.len() < 8 { self.read(at, 8) } else { Vec::new() };
            word.resize(8, 0);
            word[..piece.len()].copy_from_slice(piece);
            ptrace::poke(self.thread.id(), at, u64::from_bytes(&word))?;
        }
        Ok(())
    }

    /// Just after an exec: the address of the entry `key` of the auxiliary vector, and its value.
    pub fn auxiliary(&self, key: u64) -> io::Result<Option<(u64, u64)>> {
        let unreadable = || io::Error::other("the program's memory cannot be read");
        let stack = ptrace::registers(self.thread.id()).ok_or_else(unreadable)?.stack_pointer();
        let page = |at: u64| Some(self.read(at, 4096)).filter(|bytes| !bytes.is_empty());
        let mut words = (stack..)
            .step_by(4096)
            .map_while(page)
            .flat_map(|bytes| bytes.chunks_exact(8).map(u64::from_bytes).collect::<Vec<_>>())
            .zip((stack..).step_by(8));
        // The count of arguments comes first. Then the arguments and the environment each end in a null.
        words.next();
        words.by_ref().filter(|(word, _)| *word == 0).nth(1).ok_or_else(unreadable)?;
        loop {
            let ((found, at), (value, _)) =
                words.next().zip(words.next()).ok_or_else(unreadable)?;
            if found == key || found == libc::AT_NULL {
                return Ok((found == key).then_some((at, value)));
            }
        }
    }
}

/// A call that is about to enter the kernel, and whose pointer argument can be led to other bytes.
#[derive(Debug)]
pub struct Entry<'a> {
    stopped: Stopped<'a>,
    call: RawCall,
    scratch: u64,
    substitute: Cell<u64>,
}

impl<'a> Entry<'a> {
    /// The most bytes that can be substituted.
    pub const MAX_BYTES: usize = 64;

    pub(super) fn new(thread: &'a Thread, call: RawCall, registers: &Registers) -> Self {
        let below = registers
            .stack_pointer()
            .wrapping_sub(Registers::RED_ZONE + Self::MAX_BYTES as u64 + MARK.0 + 1);
        // Unless a handler says otherwise, the call gets a bad pointer.
        Self {
            stopped: Stopped::new(thread),
            call,
            scratch: below & !MARK.0 | MARK.1,
            substitute: MARK.1.into(),
        }
    }

    /// Which call it is.
    pub fn syscall(&self) -> Syscall {
        Syscall(self.call.number)
    }

    /// Argument `index`, as in [`Call::arg`](crate::Call::arg).
    pub fn arg<T: FromRegister>(&self, index: usize) -> T {
        T::from_register(self.call.args[index])
    }

    /// The calling thread.
    pub fn stopped(&self) -> &Stopped<'a> {
        &self.stopped
    }

    /// Has the kernel read `bytes` in place of what the argument points to. The guest's own memory and
    /// registers are as before when the call returns. Without this, the call fails with `EFAULT`.
    pub fn substitute(&self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        self.stopped.write(self.scratch, bytes).map(|()| self.substitute.set(self.scratch))
    }

    pub(super) fn pointer(&self) -> u64 {
        self.substitute.get()
    }
}
