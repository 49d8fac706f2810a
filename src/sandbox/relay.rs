//! Carrying a guest's output, to count it or to collect it.

use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::signal::SigSet;
use sbx_core::{Control, Ending, Reason};

/// How long the output of a killed guest may take to reach a slow reader.
const FLUSH_TIME: Duration = Duration::from_secs(1);

pub(super) enum Sink {
    File(File),
    /// What was written to the stream with this number.
    Memory(usize, Vec<u8>),
}

/// Pipes from the guest, each with where it leads, under one limit.
pub(super) struct Relay {
    lanes: Vec<(PipeReader, Sink)>,
    limit: u64,
}

/// A relay with a thread on each pipe, so that a stalled sink holds up only its own stream.
pub(super) struct Running {
    shared: Arc<Shared>,
    finished: mpsc::Receiver<Sink>,
}

struct Shared {
    limit: u64,
    total: AtomicU64,
    exceeded: AtomicBool,
    /// Readable once no guest is left. End of file may never come, if a guest has sent its end away.
    ended: EventFd,
}

impl Relay {
    pub(super) fn new(lanes: Vec<(PipeReader, Sink)>, limit: u64) -> Self {
        Self { lanes, limit }
    }

    pub(super) fn start(self, control: &Control) -> io::Result<Running> {
        let ended = EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?;
        let shared =
            Arc::new(Shared { limit: self.limit, total: 0.into(), exceeded: false.into(), ended });
        let (done, finished) = mpsc::channel();
        for (pipe, mut sink) in self.lanes {
            let (shared, control, done) = (shared.clone(), control.clone(), done.clone());
            std::thread::Builder::new().name("sbx-relay".into()).spawn(move || {
                let _ = SigSet::all().thread_block();
                // If the sink fails, closing the pipe gives the guest the SIGPIPE that it would have had.
                let _ = shared.carry(pipe, &mut sink, &control);
                let _ = done.send(sink);
            })?;
        }
        Ok(Running { shared, finished })
    }
}

impl Shared {
    fn ending(&self) -> Ending {
        Ending::new(Reason::Output, format!("the output passed its limit of {} bytes", self.limit))
    }

    fn carry(&self, mut pipe: PipeReader, sink: &mut Sink, control: &Control) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 16];
        while wait_for(pipe.as_fd(), PollFlags::POLLIN, self.ended.as_fd())? {
            let length = pipe.read(&mut buffer)? as u64;
            let room = self.limit.saturating_sub(self.total.fetch_add(length, SeqCst));
            if length > room {
                self.exceeded.store(true, SeqCst);
                control.end(self.ending());
            }
            let bytes = &buffer[..length.min(room) as usize];
            match sink {
                Sink::Memory(_, collected) => collected.extend_from_slice(bytes),
                Sink::File(file) => write_all(file, bytes)?,
            }
            if length == 0 || length > room {
                break;
            }
        }
        Ok(())
    }
}

/// Waits for either descriptor, and returns whether `fd` is ready.
fn wait_for(fd: BorrowedFd<'_>, events: PollFlags, other: BorrowedFd<'_>) -> io::Result<bool> {
    let mut fds = [PollFd::new(fd, events), PollFd::new(other, PollFlags::POLLIN)];
    while poll(&mut fds, PollTimeout::NONE)
        .or_else(|e| if e == nix::Error::EINTR { Ok(0) } else { Err(e) })?
        == 0
    {}
    Ok(fds[0].any().unwrap_or(true))
}

/// An inherited stream may have been left non-blocking.
fn write_all(file: &mut File, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(written) => bytes = &bytes[written..],
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                let _ =
                    poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLOUT)], PollTimeout::NONE);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// How a relay ended.
#[derive(Default)]
pub(super) struct Delivery {
    /// What was collected from standard output and error.
    pub(super) collected: [Vec<u8>; 2],
    /// The ending, if the limit was passed.
    pub(super) overflow: Option<Ending>,
    /// Whether output was left undelivered.
    pub(super) cut_short: bool,
}

impl Running {
    /// Delivers what is still in the pipes. Once `is_urgent`, a slow reader has a second left.
    pub(super) fn finish(self, is_urgent: impl Fn() -> bool) -> Delivery {
        let _ = self.shared.ended.write(1);
        let (mut delivery, mut urgent_since) = (Delivery::default(), None);
        while !delivery.cut_short {
            match self.finished.recv_timeout(FLUSH_TIME / 20) {
                Ok(Sink::Memory(number, bytes)) => delivery.collected[number - 1] = bytes,
                Ok(Sink::File(_)) => {}
                Err(RecvTimeoutError::Timeout) => {
                    delivery.cut_short = is_urgent()
                        && urgent_since.get_or_insert_with(Instant::now).elapsed() >= FLUSH_TIME;
                }
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        delivery.overflow = self.shared.exceeded.load(SeqCst).then(|| self.shared.ending());
        delivery
    }
}
