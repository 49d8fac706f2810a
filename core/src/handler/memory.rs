//! Reading and writing the guest's memory during a call.

use std::ffi::OsString;
use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use nix::sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev};
use nix::unistd::Pid;

use super::rewrite::is_placed;
use super::{Call, Error, Result, Source};
use crate::arch::PAGE_SIZE;
use crate::args::{GuestPtr, GuestStr, Plain};
use crate::errno::Errno;
use crate::lock;

/// The most that all handlers together may read for one call.
const MAX_BYTES: usize = 16 << 20;
const MAX_READS: usize = 4096;

/// What has been read for one call. Each byte is fetched once, so all handlers see the same.
#[derive(Default)]
pub(super) struct Snapshot {
    bytes: Vec<u8>,
    /// A guest address, and where its bytes are kept.
    spans: Vec<(u64, Range<usize>)>,
}

impl Snapshot {
    pub(super) fn clear(&mut self) {
        self.spans.clear();
        self.bytes.clear();
        self.bytes.shrink_to(1 << 16);
    }

    fn get(
        &mut self,
        address: u64,
        length: usize,
        fetch: impl FnOnce(&mut [u8]) -> Result<()>,
    ) -> Result<&[u8]> {
        let end = address.checked_add(length as u64).ok_or(Errno::EFAULT)?;
        if let Some((at, kept)) =
            self.spans.iter().find(|(at, kept)| *at <= address && end <= at + kept.len() as u64)
        {
            return Ok(&self.bytes[kept.start + (address - at) as usize..][..length]);
        }
        let start = self.bytes.len();
        if length > MAX_BYTES - start || self.spans.len() == MAX_READS {
            return Err(Errno::ENOMEM.into());
        }
        self.bytes.resize(start + length, 0);
        fetch(&mut self.bytes[start..]).inspect_err(|_| self.bytes.truncate(start))?;
        for (at, kept) in &self.spans {
            let (from, to) = (address.max(*at), end.min(at + kept.len() as u64));
            if from < to {
                let earlier = kept.start + (from - at) as usize;
                self.bytes.copy_within(
                    earlier..earlier + (to - from) as usize,
                    start + (from - address) as usize,
                );
            }
        }
        self.spans.push((address, start..start + length));
        Ok(&self.bytes[start..])
    }
}

/// Guest memory. A bad pointer gives the guest's `EFAULT`. One call may read 16 MiB in 4,096 pieces,
/// and gets `ENOMEM` beyond that.
impl Call {
    /// The value at `pointer`.
    pub fn read<T: Plain>(&self, pointer: GuestPtr<T>) -> Result<T> {
        self.look(pointer.address(), T::SIZE, T::from_bytes)
    }

    /// The `length` bytes at `address`.
    pub fn read_bytes(&self, address: u64, length: usize) -> Result<Vec<u8>> {
        self.look(address, length, <[u8]>::to_vec)
    }

    /// The string at `pointer`, without its NUL. It is `ENAMETOOLONG` if the first `limit` bytes have none.
    pub fn read_string(&self, pointer: GuestStr, limit: usize) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        while string.len() < limit {
            let address =
                pointer.address().checked_add(string.len() as u64).ok_or(Errno::EFAULT)?;
            // The next page may be unmapped, and most strings are short.
            let in_page = (PAGE_SIZE - address % PAGE_SIZE) as usize;
            let length = in_page.min(limit - string.len()).min(if string.is_empty() {
                256
            } else {
                usize::MAX
            });
            let ended = self.look(address, length, |piece| {
                let end = piece.iter().position(|byte| *byte == 0);
                string.extend_from_slice(&piece[..end.unwrap_or(length)]);
                end.is_some()
            })?;
            if ended {
                return Ok(string);
            }
        }
        Err(Errno::ENAMETOOLONG.into())
    }

    /// The path at `pointer`, within the kernel's `PATH_MAX`.
    pub fn read_path(&self, pointer: GuestStr) -> Result<PathBuf> {
        Ok(OsString::from_vec(self.read_string(pointer, libc::PATH_MAX as usize)?).into())
    }

    /// Stores `value` at `pointer`.
    pub fn write<T: Plain>(&self, pointer: GuestPtr<T>, value: &T) -> Result<()> {
        let mut bytes = vec![0; T::SIZE];
        value.to_bytes(&mut bytes);
        self.write_bytes(pointer.address(), &bytes)
    }

    /// Stores `bytes` at `address`. Like the kernel, this respects read-only pages.
    pub fn write_bytes(&self, address: u64, bytes: &[u8]) -> Result<()> {
        self.verify()?;
        match self.source() {
            _ if bytes.is_empty() => Ok(()),
            _ if is_placed(address) && lock(&self.inner.placed).write(address, bytes) => Ok(()),
            Source::Fake(fake) => {
                fake.access(address, bytes.len(), |memory| memory.copy_from_slice(bytes))
            }
            _ => {
                let (pid, remote) = self.remote(address, bytes.len());
                self.judge_transfer(
                    process_vm_writev(pid, &[IoSlice::new(bytes)], &remote),
                    bytes.len(),
                )
            }
        }
    }

    fn look<T>(&self, address: u64, length: usize, view: impl FnOnce(&[u8]) -> T) -> Result<T> {
        self.note_look();
        if length == 0 {
            return Ok(view(&[]));
        }
        // Placed bytes are the supervisor's own, so they need no snapshot.
        if is_placed(address) && length <= MAX_BYTES {
            let mut bytes = vec![0; length];
            return self.read_payload(address, &mut bytes).map(|()| view(&bytes));
        }
        lock(&self.inner.snapshot)
            .get(address, length, |buffer| self.read_payload(address, buffer))
            .map(view)
    }

    /// Fills `buffer` from `address`, afresh and outside the limit. This is for data that is carried
    /// and not judged.
    pub fn read_payload(&self, address: u64, buffer: &mut [u8]) -> Result<()> {
        self.note_look();
        if is_placed(address) && lock(&self.inner.placed).read(address, buffer) {
            return Ok(());
        }
        let length = buffer.len();
        let fetched = match self.source() {
            Source::Fake(fake) => {
                fake.access(address, length, |memory| buffer.copy_from_slice(memory))
            }
            _ => {
                let (pid, remote) = self.remote(address, length);
                self.judge_transfer(
                    process_vm_readv(pid, &mut [IoSliceMut::new(buffer)], &remote),
                    length,
                )
            }
        };
        self.verify().and(fetched)
    }

    fn remote(&self, address: u64, length: usize) -> (Pid, [RemoteIoVec; 1]) {
        (
            Pid::from_raw(self.thread().id() as i32),
            [RemoteIoVec { base: address as usize, len: length }],
        )
    }

    fn judge_transfer(&self, moved: nix::Result<usize>, wanted: usize) -> Result<()> {
        match moved {
            Ok(moved) if moved == wanted => Ok(()),
            Ok(_) | Err(nix::Error::EFAULT | nix::Error::EINVAL) => Err(Errno::EFAULT.into()),
            Err(error) => self
                .verify()
                .and(Err(Error::failure(format!("cannot reach the guest's memory: {error}")))),
        }
    }
}
