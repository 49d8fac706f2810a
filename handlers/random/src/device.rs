//! `/dev/urandom` as a socket that the supervisor keeps full.
//!
//! A pipe would give short reads. A socket's low-water mark makes a read wait for all that it asks for.

use std::io::Write;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use sbx_core::{Errno, Result};
use sbx_handler_broker::socket::wait_for_full_reads;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::sync::Semaphore;

use crate::streams::Source;

/// The most devices that may be open at once. Each takes one of the supervisor's descriptors.
const MAX_OPEN: usize = 512;
const FIRST_PIECE: usize = 4096;
const PIECE: usize = 32 << 10;

#[derive(Debug)]
pub(crate) struct Devices(Arc<Semaphore>);

impl Default for Devices {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_OPEN)))
    }
}

impl Devices {
    pub(crate) fn open(&self, mut source: Source) -> Result<OwnedFd> {
        let place = self.0.clone().try_acquire_owned().map_err(|_| Errno::ENFILE)?;
        let (mut ours, theirs) = UnixStream::pair()?;
        wait_for_full_reads(theirs.as_fd())?;
        let mut piece = vec![0; FIRST_PIECE];
        source.fill(&mut piece);
        ours.write_all(&piece).and_then(|()| ours.set_nonblocking(true))?;
        let (mut input, mut output) = tokio::net::UnixStream::from_std(ours)?.into_split();
        // Programs may write to the device, to no effect.
        tokio::spawn(async move { tokio::io::copy(&mut input, &mut tokio::io::sink()).await });
        tokio::spawn(async move {
            piece.resize(PIECE, 0);
            // Making bytes for a device that is already closed would leave this task behind a guest that
            // opens one after another, until no place is left.
            while output.ready(Interest::WRITABLE).await.is_ok_and(|ready| !ready.is_write_closed())
            {
                source.fill(&mut piece);
                if output.write_all(&piece).await.is_err() {
                    break;
                }
            }
            drop(place);
        });
        Ok(theirs.into())
    }
}
