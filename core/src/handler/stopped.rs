//! What a handler can do to a thread that the tracker has stopped.

use std::cell::Cell;
use std::io;

use super::{Call, FakeKernel, Source};
use crate::args::{FromRegister, Plain};
use crate::control::Thread;
use crate::sys::{process, ptrace};
use crate::syscall::Syscall;

/// A thread that is held still. Its methods work only during the [`Event`](crate::Event) that provides it.
#[derive(Debug)]
pub struct Stopped<'a> {
    thread: &'a Thread,
    /// The memory of a thread that the test kit has made up.
    fake: Option<&'a FakeKernel>,
    /// Only the tracker's thread may use ptrace.
    _here: std::marker::PhantomData<*const ()>,
}

impl<'a> Stopped<'a> {
    pub(crate) fn new(thread: &'a Thread) -> Self {
        Self { thread, fake: None, _here: std::marker::PhantomData }
    }

    fn of(call: &'a Call) -> Self {
        let fake = if let Source::Fake(fake) = call.source() { Some(&**fake) } else { None };
        Self { fake, ..Self::new(call.thread()) }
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
        match self.fake {
            Some(fake) => fake.access(address, length, |bytes| bytes.to_vec()).unwrap_or_default(),
            None => process::peek(self.thread.id(), address, length),
        }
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
    call: &'a Call,
    substitute: Cell<u64>,
}

impl<'a> Entry<'a> {
    /// The most bytes that could once be substituted.
    #[deprecated = "`substitute` takes as much as `Call::place` does"]
    pub const MAX_BYTES: usize = 64;

    /// Lets `substitute` give argument `index` of `call` other bytes, before any handler is asked.
    pub(crate) fn offer(call: &Call, index: usize, substitute: impl FnOnce(&Entry<'_>)) {
        const BAD_POINTER: u64 = 1;
        let entry = Entry { stopped: Stopped::of(call), call, substitute: BAD_POINTER.into() };
        substitute(&entry);
        let mut args = call.raw().args;
        args[index] = entry.substitute.get();
        call.load_args(args);
    }

    /// Which call it is.
    pub fn syscall(&self) -> Syscall {
        self.call.syscall()
    }

    /// Argument `index`, as in [`Call::arg`](crate::Call::arg).
    pub fn arg<T: FromRegister>(&self, index: usize) -> T {
        self.call.arg(index)
    }

    /// The calling thread.
    pub fn stopped(&self) -> &Stopped<'a> {
        &self.stopped
    }

    /// Has the kernel read `bytes` in place of what the argument points to. The guest's own memory and
    /// registers are as before when the call returns. Without this, the call fails with `EFAULT`.
    pub fn substitute(&self, bytes: &[u8]) -> io::Result<()> {
        let address = self.call.place(bytes).map_err(|_| io::ErrorKind::InvalidInput)?;
        self.substitute.set(address);
        Ok(())
    }
}
