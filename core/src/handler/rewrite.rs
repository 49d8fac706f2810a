//! Changing a call's arguments.

use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::{Call, Error, Result, Stage};
use crate::args::{GuestPtr, GuestStr, ToRegister};
use crate::control::Arguments;
use crate::errno::Errno;
use crate::lock;

/// Where placed bytes seem to be. No guest has memory there.
const BASE: u64 = 0xb0 << 56;
/// The most that may be placed for one call. It holds the largest argument vectors that the kernel takes.
const MAX_BYTES: usize = 16 << 20;
const ALIGNMENT: usize = 16;

/// The bytes that handlers have placed. They stay in the supervisor unless the kernel makes the call.
#[derive(Default)]
pub(super) struct Placed {
    bytes: Vec<u8>,
    /// The offsets of the words in `bytes` that point into `bytes`.
    pointers: Vec<usize>,
    /// The parts of `bytes` that the call may write to.
    outputs: Vec<Range<usize>>,
}

impl Placed {
    fn offset_of(&self, address: u64) -> Option<usize> {
        let offset = usize::try_from(address.checked_sub(BASE)?).ok()?;
        (offset < self.bytes.len()).then_some(offset)
    }

    /// Adds `length` zeroes, and returns their offset.
    fn grow(&mut self, length: usize) -> Result<usize> {
        let start = self.bytes.len();
        if length > MAX_BYTES - start {
            return Err(Errno::ENOMEM.into());
        }
        self.bytes.resize((start + length.max(1)).next_multiple_of(ALIGNMENT), 0);
        Ok(start)
    }

    /// Fills `buffer` if `address` is that of placed bytes. Strings are read in blocks, so zeroes follow the end.
    pub(super) fn read(&self, address: u64, buffer: &mut [u8]) -> bool {
        let Some(offset) = self.offset_of(address) else { return false };
        let length = buffer.len().min(self.bytes.len() - offset);
        buffer[..length].copy_from_slice(&self.bytes[offset..][..length]);
        buffer[length..].fill(0);
        true
    }

    /// Stores `bytes` if they lie within what was placed.
    pub(super) fn write(&mut self, address: u64, bytes: &[u8]) -> bool {
        let room = self.offset_of(address).and_then(|at| self.bytes[at..].get_mut(..bytes.len()));
        room.map(|room| room.copy_from_slice(bytes)).is_some()
    }

    /// Takes over what the kernel has written to the outputs, which `written` holds one after the other.
    pub(super) fn take_outputs(&mut self, written: Vec<Vec<u8>>) {
        for (range, bytes) in self.outputs.iter().zip(written) {
            self.bytes[range.start..][..bytes.len()].copy_from_slice(&bytes);
        }
    }
}

pub(super) fn is_placed(address: u64) -> bool {
    (BASE..BASE + MAX_BYTES as u64).contains(&address)
}

/// Rewriting, for handlers of [`Stage::Rewrite`]. All later handlers, the syscall policy and the kernel get the
/// changed call. The guest's own memory and registers are as it left them when the call returns.
///
/// A rewrite protects nothing by itself: when the kernel makes the call, placed bytes lie in the guest's memory,
/// where its other threads can change them. The guards deal with that as they do with any argument.
impl Call {
    /// Sets argument `index`, from 0 to 5. It is a failure of the handler to do so at another stage.
    ///
    /// # Panics
    /// If `index` is above 5.
    pub fn set_arg(&self, index: usize, value: impl ToRegister) -> Result<()> {
        let progress = self.progress();
        let is_busy = progress.is_emulating || progress.injecting.contains(&self.handler);
        drop(progress);
        if is_busy || self.own_interests(|interests| interests.stage)? != Stage::Rewrite {
            return Err(Error::failure("only a handler of Stage::Rewrite may change a call"));
        }
        let mut args = self.raw().args;
        if std::mem::replace(&mut args[index], value.to_register()) != args[index] {
            self.rewrite(self.handler, args);
        }
        Ok(())
    }

    /// Makes argument `index` point to `path`. [`PathArg::set`](crate::args::PathArg::set) knows the index.
    pub fn set_path(&self, index: usize, path: impl AsRef<Path>) -> Result<()> {
        self.set_arg(index, self.place_string(path.as_ref().as_os_str().as_bytes())?)
    }

    /// Keeps `bytes` for the length of the call, and returns an address for [`set_arg`](Self::set_arg). It can be
    /// read like any other. One call has room for 16 MiB, and gets `ENOMEM` beyond that.
    pub fn place(&self, bytes: &[u8]) -> Result<u64> {
        let mut placed = lock(&self.inner.placed);
        let start = placed.grow(bytes.len())?;
        placed.bytes[start..][..bytes.len()].copy_from_slice(bytes);
        Ok(BASE + start as u64)
    }

    /// Like [`place`](Self::place), with a NUL after the text. It is `EINVAL` if there is one within.
    pub fn place_string(&self, text: &[u8]) -> Result<GuestStr> {
        if text.contains(&0) {
            return Err(Errno::EINVAL.into());
        }
        self.place(&[text, &[0]].concat()).map(GuestPtr::new)
    }

    /// Like [`place`](Self::place), for a struct or a vector in which some words are addresses of what was
    /// placed before.
    pub fn place_words(&self, words: &[u64]) -> Result<u64> {
        let address =
            self.place(&words.iter().flat_map(|word| word.to_ne_bytes()).collect::<Vec<_>>())?;
        let offsets = ((address - BASE) as usize..).step_by(size_of::<u64>());
        let pointers = words.iter().zip(offsets).filter(|(word, _)| is_placed(**word));
        lock(&self.inner.placed).pointers.extend(pointers.map(|(_, offset)| offset));
        Ok(address)
    }

    /// Like [`place`](Self::place), for `length` bytes that the call is to write. Read them after
    /// [`inject`](Self::inject).
    pub fn place_output(&self, length: usize) -> Result<u64> {
        let mut placed = lock(&self.inner.placed);
        let start = placed.grow(length)?;
        placed.outputs.push(start..start + length);
        Ok(BASE + start as u64)
    }

    /// The call as the tracker must set it up.
    pub(super) fn arguments(&self) -> Arguments {
        let (placed, args) = (lock(&self.inner.placed), self.raw().args);
        // An address that the guest has passed itself is not moved, whatever it looks like.
        let is_pointer = std::array::from_fn(|index| {
            args[index] != self.original().args[index] && placed.offset_of(args[index]).is_some()
        });
        if !is_pointer.contains(&true) {
            return Arguments { args, is_changed: self.is_rewritten(), ..Arguments::default() };
        }
        Arguments {
            args,
            is_changed: true,
            is_pointer,
            base: BASE,
            bytes: placed.bytes.clone(),
            pointers: placed.pointers.clone(),
            outputs: placed.outputs.clone(),
        }
    }
}
