//! The calls that read and write, and the buffers that they name.

use std::os::fd::RawFd;

use super::Plain;
use crate::errno::Errno;
use crate::handler::{Call, Error, Result};

/// The kernel's `UIO_MAXIOV`.
const MAX_SEGMENTS: u64 = 1024;

shapes! {
    /// `read`, `pread64`, `readv`, `preadv` and `preadv2`.
    Read {
        /// What to read from.
        pub fd: RawFd,
        /// Where the data goes.
        pub buffers: Buffers,
        /// Where in the file to start, unless it is the descriptor's own position.
        pub offset: Option<i64>,
    }
    /// `write`, `pwrite64`, `writev`, `pwritev` and `pwritev2`.
    Write {
        /// What to write to.
        pub fd: RawFd,
        /// The data.
        pub buffers: Buffers,
        /// Where in the file to start, unless it is the descriptor's own position.
        pub offset: Option<i64>,
    }
}

/// One buffer in the guest, or a vector of them, treated as one run of bytes.
#[derive(Debug, Clone, Copy)]
pub struct Buffers {
    address: u64,
    /// The number of bytes, or for a vector, of buffers.
    count: u64,
    is_vector: bool,
    /// The argument that holds `address`, if one does. The next one holds `count`.
    index: Option<usize>,
}

impl Buffers {
    /// The buffers that argument `index` and the one after it name.
    pub(crate) fn in_arguments(call: &Call, index: usize, is_vector: bool) -> Self {
        Self { address: call.arg(index), count: call.arg(index + 1), is_vector, index: Some(index) }
    }

    pub(super) fn in_vector(address: u64, count: u64) -> Self {
        Self { address, count, is_vector: true, index: None }
    }

    /// The address and the length of each buffer. For a vector, this reads guest memory.
    pub fn segments(&self, call: &Call) -> Result<Vec<(u64, usize)>> {
        if !self.is_vector {
            return Ok(vec![(self.address, self.count as usize)]);
        }
        if self.count > MAX_SEGMENTS {
            return Err(Errno::EINVAL.into());
        }
        let vector = call.read_bytes(self.address, self.count as usize * <[u64; 2]>::SIZE)?;
        let segment = |bytes| match <[u64; 2]>::from_bytes(bytes) {
            [address, length @ ..0x8000_0000_0000_0000] => Ok((address, length as usize)),
            _ => Err(Errno::EINVAL.into()),
        };
        vector.chunks(<[u64; 2]>::SIZE).map(segment).collect()
    }

    /// The same, cut off after `length` bytes.
    fn first(&self, call: &Call, mut length: usize) -> Result<Vec<(u64, usize)>> {
        let mut segments = self.segments(call)?;
        for (_, own) in &mut segments {
            *own = length.min(*own);
            length -= *own;
        }
        Ok(segments)
    }

    /// How many bytes they hold together.
    pub fn size(&self, call: &Call) -> Result<usize> {
        Ok(self.segments(call)?.iter().fold(0, |size, (_, length)| length.saturating_add(size)))
    }

    /// Their first `length` bytes, or all if they hold fewer. [`Call::read_bytes`] gives the limit.
    pub fn read(&self, call: &Call, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for (address, length) in self.first(call, length)? {
            bytes.append(&mut call.read_bytes(address, length)?);
        }
        Ok(bytes)
    }

    /// Stores as much of `bytes` as they have room for, and returns how much that is.
    pub fn write(&self, call: &Call, bytes: &[u8]) -> Result<usize> {
        let mut done = 0;
        for (address, length) in self.first(call, bytes.len())? {
            call.write_bytes(address, &bytes[done..][..length])?;
            done += length;
        }
        Ok(done)
    }

    /// Has the call move `length` bytes at most, at [`Stage::Rewrite`](crate::Stage::Rewrite). It is a failure of
    /// the handler to try this on the buffers of a `struct msghdr`.
    pub fn truncate(&self, call: &Call, length: usize) -> Result<()> {
        let index =
            self.index.ok_or_else(|| Error::failure("a message's buffers cannot be cut short"))?;
        if self.size(call)? <= length {
            return Ok(());
        }
        if !self.is_vector {
            return call.set_arg(index + 1, length);
        }
        let kept = self.first(call, length)?.into_iter().filter(|(_, length)| *length > 0);
        let words: Vec<_> = kept.flat_map(|(address, length)| [address, length as u64]).collect();
        call.set_arg(index, call.place_words(&words)?)?;
        call.set_arg(index + 1, words.len() / 2)
    }
}
