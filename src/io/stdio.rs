//! The guest's standard streams.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::process::ExitStatus;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::relay::{OnFailure, Relay, Sink};
use crate::Error;

/// What is captured without `max_output`.
const CAPTURE_LIMIT: u64 = 256 << 20;

/// Where a standard stream leads.
#[derive(Debug)]
pub struct Stdio(Kind);

#[derive(Debug)]
enum Kind {
    Inherit,
    Null,
    Piped,
    Descriptor(OwnedFd),
    Bytes(Vec<u8>),
}

impl Stdio {
    /// The embedding program's own stream.
    pub fn inherit() -> Self {
        Self(Kind::Inherit)
    }

    pub(crate) fn is_inherited(&self) -> bool {
        matches!(self.0, Kind::Inherit)
    }

    /// `/dev/null`.
    pub fn null() -> Self {
        Self(Kind::Null)
    }

    /// A pipe. [`spawn`](crate::Sandbox::spawn) hands over its other end, and
    /// [`run`](crate::Sandbox::run) collects output in the report.
    pub fn piped() -> Self {
        Self(Kind::Piped)
    }

    /// Input that consists of `bytes`.
    pub fn bytes(bytes: impl Into<Vec<u8>>) -> Self {
        Self(Kind::Bytes(bytes.into()))
    }
}

impl From<OwnedFd> for Stdio {
    fn from(fd: OwnedFd) -> Self {
        Self(Kind::Descriptor(fd))
    }
}

impl From<File> for Stdio {
    fn from(file: File) -> Self {
        OwnedFd::from(file).into()
    }
}

/// The supervisor's ends of the streams.
#[derive(Default)]
pub(crate) struct Streams {
    pub(crate) stdin: Option<PipeWriter>,
    pub(crate) outputs: [Option<PipeReader>; 2],
    pub(crate) relay: Option<Relay>,
}

/// Delivers the rest of a command's output. It takes the command's status and a test of whether to hurry,
/// and returns the status to report and why output was lost, if any was.
pub(crate) type Finish =
    Box<dyn FnOnce(ExitStatus, &dyn Fn() -> bool) -> (ExitStatus, Option<String>) + Send>;
type Started = (Option<PipeWriter>, [Option<PipeReader>; 2], Option<Finish>);
type GuestEnds = [Option<OwnedFd>; 3];

impl Streams {
    pub(crate) fn connect(
        stdio: [Stdio; 3],
        max_output: Option<u64>,
        capture: bool,
    ) -> Result<(Self, GuestEnds), Error> {
        let mut streams = Self::default();
        let ends = streams
            .open(stdio, max_output, capture)
            .map_err(Error::system("set up the standard streams"))?;
        Ok((streams, ends))
    }

    /// Starts the relay of a command that has joined a sandbox, if it has one.
    pub(crate) fn start(self, control: &sbx_core::Control) -> io::Result<Started> {
        let relay =
            self.relay.map(|relay| relay.start(control, OnFailure::ClosePipe)).transpose()?;
        let finish = relay.map(|relay| -> Finish {
            Box::new(move |status, is_urgent| relay.finish(is_urgent).judge_command(status))
        });
        Ok((self.stdin, self.outputs, finish))
    }

    fn open(
        &mut self,
        stdio: [Stdio; 3],
        max_output: Option<u64>,
        capture: bool,
    ) -> io::Result<GuestEnds> {
        let mut ends = GuestEnds::default();
        let mut lanes: Vec<(PipeReader, Sink)> = Vec::new();
        for (number, Stdio(kind)) in stdio.into_iter().enumerate() {
            let captured = number > 0 && capture && matches!(kind, Kind::Piped);
            let end = if captured { None } else { self.end(number, kind)? };
            if number == 0 || !captured && max_output.is_none() {
                ends[number] = end;
                continue;
            }
            let sink = match end {
                _ if captured => Sink::Memory(number, Vec::new()),
                Some(fd) => Sink::File(fd.into()),
                None if number == 1 => {
                    Sink::File(io::stdout().as_fd().try_clone_to_owned()?.into())
                }
                None => Sink::File(io::stderr().as_fd().try_clone_to_owned()?.into()),
            };
            ends[number] = match (&sink, lanes.first(), &ends[1]) {
                // One pipe for both keeps their order, as after `2>&1`.
                (Sink::File(second), Some((_, Sink::File(first))), Some(shared))
                    if same_file(first, second) =>
                {
                    Some(shared.try_clone()?)
                }
                _ => {
                    let (reader, writer) = io::pipe()?;
                    // Without a reader the guest's first write must fail, as it would unconfined.
                    if !sink.has_lost_its_reader() {
                        lanes.push((reader, sink));
                    }
                    Some(writer.into())
                }
            };
        }
        if !lanes.is_empty() {
            self.relay = Some(Relay::new(lanes, max_output.unwrap_or(CAPTURE_LIMIT)));
        }
        Ok(ends)
    }

    /// The guest's end of stream `number`, or `None` to inherit it.
    fn end(&mut self, number: usize, kind: Kind) -> io::Result<Option<OwnedFd>> {
        Ok(Some(match kind {
            Kind::Inherit => return Ok(None),
            Kind::Null => File::options().read(true).write(true).open("/dev/null")?.into(),
            Kind::Descriptor(fd) => fd,
            Kind::Piped if number == 0 => {
                let (reader, writer) = io::pipe()?;
                self.stdin = Some(writer);
                reader.into()
            }
            Kind::Piped => {
                let (reader, writer) = io::pipe()?;
                self.outputs[number - 1] = Some(reader);
                writer.into()
            }
            Kind::Bytes(_) if number > 0 => {
                return Err(io::Error::other("Stdio::bytes is for standard input only"));
            }
            Kind::Bytes(bytes) => {
                let mut file = File::from(memfd_create(
                    c"stdin",
                    MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING,
                )?);
                file.write_all(&bytes)?;
                file.rewind()?;
                fcntl(
                    &file,
                    FcntlArg::F_ADD_SEALS(
                        SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SHRINK,
                    ),
                )?;
                file.into()
            }
        }))
    }
}

/// Reads two pipes to their ends, side by side.
pub(crate) fn read_both(pipes: [Option<PipeReader>; 2]) -> io::Result<[Vec<u8>; 2]> {
    let mut collected = <[Vec<u8>; 2]>::default();
    read_each(pipes, |index, bytes| {
        collected[index].extend_from_slice(bytes);
        let is_bounded = collected.iter().map(Vec::len).sum::<usize>() as u64 <= CAPTURE_LIMIT;
        if is_bounded { Ok(()) } else { Err(io::Error::other("there is more than 256 MiB of it")) }
    })?;
    Ok(collected)
}

/// Hands `take` what comes from either pipe, with that pipe's index, until both have ended.
pub(crate) fn read_each(
    pipes: [Option<PipeReader>; 2],
    mut take: impl FnMut(usize, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut open: Vec<_> =
        pipes.into_iter().enumerate().filter_map(|(index, pipe)| Some((index, pipe?))).collect();
    let mut buffer = vec![0; 1 << 16];
    while !open.is_empty() {
        let mut fds: Vec<_> =
            open.iter().map(|(_, pipe)| PollFd::new(pipe.as_fd(), PollFlags::POLLIN)).collect();
        match poll(&mut fds, PollTimeout::NONE) {
            Err(nix::Error::EINTR) => continue,
            polled => polled?,
        };
        let ready: Vec<_> =
            (0..fds.len()).rev().filter(|at| fds[*at].any() != Some(false)).collect();
        for at in ready {
            match open[at].1.read(&mut buffer)? {
                0 => drop(open.remove(at)),
                length => take(open[at].0, &buffer[..length])?,
            }
        }
    }
    Ok(())
}

fn same_file(a: &File, b: &File) -> bool {
    let id = |file: &File| file.metadata().ok().map(|status| (status.dev(), status.ino()));
    id(a).is_some() && id(a) == id(b)
}
