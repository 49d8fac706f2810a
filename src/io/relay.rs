//! Carrying a guest's output, to count it or to collect it.

use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::signal::SigSet;
use sbx_core::{Control, Ending, Reason};

use crate::error::describe;

/// How long the output of a killed guest may take to reach a slow reader.
const FLUSH_TIME: Duration = Duration::from_secs(1);

pub(crate) enum Sink {
    File(File),
    /// What was written to the stream with this number.
    Memory(usize, Vec<u8>),
}

impl Sink {
    /// Its descriptor, if it is a pipe. Polling that for no event tells when the reader has left.
    fn as_pipe(&self) -> Option<BorrowedFd<'_>> {
        let Self::File(file) = self else { return None };
        file.metadata().is_ok_and(|status| status.file_type().is_fifo()).then(|| file.as_fd())
    }

    pub(crate) fn has_lost_its_reader(&self) -> bool {
        self.as_pipe().is_some_and(is_hung_up)
    }
}

/// What happens at once when a sink cannot be written, as on a full disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnFailure {
    EndSandbox,
    /// The writer gets `SIGPIPE`, and the rest of the sandbox runs on.
    ClosePipe,
}

/// Pipes from the guest, each with where it leads, under one limit.
pub(crate) struct Relay {
    lanes: Vec<(PipeReader, Sink)>,
    limit: u64,
}

/// A relay with a thread on each pipe, so that a stalled sink holds up only its own stream.
pub(crate) struct Running {
    shared: Arc<RelayState>,
    /// Each thread holds a sender until it is done, and sends what it has collected.
    finished: mpsc::Receiver<(usize, Vec<u8>)>,
}

/// What the threads that relay a guest's output have in common.
struct RelayState {
    limit: u64,
    total: AtomicU64,
    exceeded: AtomicBool,
    failure: OnceLock<Ending>,
    /// Whether a reader left with output unread, too late for the guest to get `SIGPIPE`.
    broke_unnoticed: AtomicBool,
    /// Readable once no guest is left. End of file may never come, if a guest has sent its end away.
    ended: EventFd,
}

impl Relay {
    pub(crate) fn new(lanes: Vec<(PipeReader, Sink)>, limit: u64) -> Self {
        Self { lanes, limit }
    }

    pub(crate) fn start(self, control: &Control, on_failure: OnFailure) -> io::Result<Running> {
        let shared = Arc::new(RelayState {
            limit: self.limit,
            total: 0.into(),
            exceeded: false.into(),
            failure: OnceLock::new(),
            broke_unnoticed: false.into(),
            ended: EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?,
        });
        let (done, finished) = mpsc::channel();
        for (pipe, mut sink) in self.lanes {
            let (shared, control, done) = (shared.clone(), control.clone(), done.clone());
            std::thread::Builder::new().name("sbx-relay".into()).spawn(move || {
                let _ = SigSet::all().thread_block();
                let carried = shared.carry(&pipe, &mut sink, &control);
                let closed = match sink {
                    // Its reader sees the end now. On NFS, this is also where a full disk shows.
                    Sink::File(file) => nix::unistd::close(file).map_err(io::Error::from),
                    Sink::Memory(number, bytes) => {
                        let _ = done.send((number, bytes));
                        Ok(())
                    }
                };
                match carried.and(closed) {
                    Ok(()) => {}
                    // Closing the pipe gives a guest that still writes the SIGPIPE that it would have had.
                    Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                        shared.broke_unnoticed.fetch_or(is_hung_up(pipe.as_fd()), SeqCst);
                    }
                    Err(error) => {
                        let message = format!("cannot write the output: {}", describe(&error));
                        let ending =
                            shared.failure.get_or_init(|| Ending::new(Reason::Failure, message));
                        if on_failure == OnFailure::EndSandbox {
                            control.end(ending.clone());
                        }
                    }
                }
                drop((pipe, done));
            })?;
        }
        Ok(Running { shared, finished })
    }
}

impl RelayState {
    fn ending(&self) -> Ending {
        Ending::new(Reason::Output, format!("the output passed its limit of {} bytes", self.limit))
    }

    fn carry(&self, mut pipe: &PipeReader, sink: &mut Sink, control: &Control) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 16];
        while wait_for_output(pipe.as_fd(), self.ended.as_fd(), sink.as_pipe())? {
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

/// Returns true once `pipe` can be read. Returns false if it is empty, and the guest has `ended` or the
/// reader of `sink` has left.
fn wait_for_output(
    pipe: BorrowedFd<'_>,
    ended: BorrowedFd<'_>,
    sink: Option<BorrowedFd<'_>>,
) -> io::Result<bool> {
    let mut fds = Vec::from([pipe, ended].map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
    fds.extend(sink.map(|sink| PollFd::new(sink, PollFlags::empty())));
    let mut wait = |timeout| loop {
        match poll(&mut fds, timeout) {
            Err(nix::Error::EINTR) => {}
            polled => break polled.map(|_| fds[0].any().unwrap_or(true)),
        }
    };
    // The kernel looks at the pipe first, so the guest's last write can land between its two looks.
    Ok(wait(PollTimeout::NONE)? || wait(PollTimeout::ZERO)?)
}

/// Whether the other end of the pipe `fd` is closed.
fn is_hung_up(fd: BorrowedFd<'_>) -> bool {
    poll(&mut [PollFd::new(fd, PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
}

/// An inherited stream may have been left non-blocking.
fn write_all(file: &mut File, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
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
pub(crate) struct Delivery {
    /// What was collected from standard output and error.
    pub(crate) collected: [Vec<u8>; 2],
    /// The ending, if a sink could not be written or the limit was passed.
    pub(crate) ending: Option<Ending>,
    /// Whether output was left undelivered, because its reader was too slow.
    pub(crate) cut_short: bool,
    broke_unnoticed: bool,
}

impl Delivery {
    /// What the user is told if it was [`cut_short`](Self::cut_short).
    pub(crate) const CUT_SHORT: &str =
        "the end of the output was dropped, because it was not read in time";

    /// The writer's `status`, unless that is a success although output was lost. Unconfined, it would
    /// still have been writing when it was killed or when its reader left.
    pub(crate) fn correct(&self, status: ExitStatus) -> ExitStatus {
        match status.success() {
            true if self.cut_short || self.ending.is_some() => ExitStatus::from_raw(libc::SIGKILL),
            true if self.broke_unnoticed => ExitStatus::from_raw(libc::SIGPIPE),
            _ => status,
        }
    }

    /// The status to report for a command that joined a sandbox, and why output was lost, if any was.
    pub(crate) fn judge_command(self, status: ExitStatus) -> (ExitStatus, Option<String>) {
        let status = match &self.ending {
            Some(ending) if ending.reason == Reason::Failure => ExitStatus::from_raw(125 << 8),
            _ => self.correct(status),
        };
        let cut = self.cut_short.then(|| Self::CUT_SHORT.into());
        (status, self.ending.map(|ending| ending.message).or(cut))
    }
}

impl Running {
    /// Delivers what is still in the pipes. Once `is_urgent`, a slow reader has a second left.
    pub(crate) fn finish(self, is_urgent: impl Fn() -> bool) -> Delivery {
        let _ = self.shared.ended.write(1);
        let (mut delivery, mut urgent_since) = (Delivery::default(), None);
        while !delivery.cut_short {
            match self.finished.recv_timeout(FLUSH_TIME / 20) {
                Ok((number, bytes)) => delivery.collected[number - 1] = bytes,
                Err(RecvTimeoutError::Timeout) => {
                    delivery.cut_short = is_urgent()
                        && urgent_since.get_or_insert_with(Instant::now).elapsed() >= FLUSH_TIME;
                }
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        let overflow = self.shared.exceeded.load(SeqCst).then(|| self.shared.ending());
        delivery.ending = self.shared.failure.get().cloned().or(overflow);
        delivery.broke_unnoticed = self.shared.broke_unnoticed.load(SeqCst);
        delivery
    }
}
