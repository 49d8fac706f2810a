//! Carrying a guest's output, to count it or to collect it.

use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::signal::SigSet;
use sbx_core::{Control, Ending, Reason};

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

impl Running {
    /// Delivers what is still in the pipes, until `deadline` at the latest. Returns what was collected
    /// from standard output and error, and the ending if the limit was passed.
    pub(super) fn finish(self, deadline: Option<Instant>) -> ([Vec<u8>; 2], Option<Ending>) {
        let _ = self.shared.ended.write(1);
        let mut collected = <[Vec<u8>; 2]>::default();
        let left = || {
            deadline.map_or(Duration::MAX, |deadline| {
                deadline.saturating_duration_since(Instant::now())
            })
        };
        while let Ok(sink) = self.finished.recv_timeout(left()) {
            if let Sink::Memory(number, bytes) = sink {
                collected[number - 1] = bytes;
            }
        }
        (collected, self.shared.exceeded.load(SeqCst).then(|| self.shared.ending()))
    }
}
