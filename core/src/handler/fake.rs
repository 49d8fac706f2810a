//! The test kit's stand-in for the kernel, and for a guest's memory and descriptors.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::{Arc, Mutex};
use std::{fmt, io};

use super::{Call, Result};
use crate::arch::PAGE_SIZE;
use crate::arch::restart::ERESTARTSYS;
use crate::errno::Errno;
use crate::lock;

type Make = dyn Fn(&Call) -> Result<i64> + Send + Sync;

#[derive(Default)]
pub(crate) struct FakeKernel {
    bytes: Mutex<Vec<u8>>,
    descriptors: Mutex<Vec<OwnedFd>>,
    /// The guest's current folder, unless it is the test's own.
    pub(crate) folder: Mutex<Option<OwnedFd>>,
    /// What a call that reaches the kernel does.
    pub(crate) behaviour: Mutex<Option<Arc<Make>>>,
}

impl FakeKernel {
    const BASE: u64 = 0x1000_0000;
    const FIRST_DESCRIPTOR: RawFd = 3;

    /// Maps `bytes` on fresh pages, and returns their address.
    pub(crate) fn map(&self, bytes: &[u8]) -> u64 {
        let mut memory = lock(&self.bytes);
        let start = memory.len();
        memory.extend_from_slice(bytes);
        memory.resize((start + bytes.len().max(1)).next_multiple_of(PAGE_SIZE as usize), 0);
        Self::BASE + start as u64
    }

    pub(crate) fn access<T>(
        &self,
        address: u64,
        length: usize,
        touch: impl FnOnce(&mut [u8]) -> T,
    ) -> Result<T> {
        let mut memory = lock(&self.bytes);
        let start = address.checked_sub(Self::BASE).ok_or(Errno::EFAULT)? as usize;
        Ok(touch(
            memory.get_mut(start..).and_then(|rest| rest.get_mut(..length)).ok_or(Errno::EFAULT)?,
        ))
    }

    pub(crate) fn install(&self, fd: OwnedFd) -> RawFd {
        let mut descriptors = lock(&self.descriptors);
        descriptors.push(fd);
        Self::FIRST_DESCRIPTOR + descriptors.len() as RawFd - 1
    }

    pub(crate) fn descriptor(&self, fd: RawFd) -> io::Result<OwnedFd> {
        self.with_descriptor(fd, OwnedFd::try_clone).ok_or(Errno::EBADF)?
    }

    fn with_descriptor<T>(&self, fd: RawFd, view: impl FnOnce(&OwnedFd) -> T) -> Option<T> {
        let index = usize::try_from(fd.checked_sub(Self::FIRST_DESCRIPTOR)?).ok()?;
        lock(&self.descriptors).get(index).map(view)
    }

    /// The test's own entry in `/proc` that stands for the guest's `entry`.
    pub(super) fn proc_path(&self, entry: &str) -> String {
        let own = match entry.split_once('/') {
            Some((list @ ("fd" | "fdinfo"), fd)) => {
                let own =
                    fd.parse().ok().and_then(|fd| self.with_descriptor(fd, OwnedFd::as_raw_fd));
                format!("{list}/{}", own.unwrap_or(-1))
            }
            _ => match &*lock(&self.folder) {
                Some(folder) if entry == "cwd" => format!("fd/{}", folder.as_raw_fd()),
                _ => entry.into(),
            },
        };
        format!("/proc/self/{own}")
    }

    /// The raw result of `call`, or `None` if the test has not said what the kernel does.
    pub(crate) fn make(&self, call: &Call) -> Option<i64> {
        let behaviour = lock(&self.behaviour).clone()?;
        Some(match behaviour(call) {
            Ok(value) => value,
            Err(error) if error.is_interrupted() => -ERESTARTSYS,
            Err(error) => -i64::from(error.errno().unwrap_or(Errno::EIO).number()),
        })
    }
}

impl fmt::Debug for FakeKernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("FakeKernel")
    }
}
