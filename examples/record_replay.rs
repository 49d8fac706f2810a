//! Records what a program reads from a folder, its clock and its randomness, and replays that without the folder:
//!
//! ```sh
//! cargo run --example record_replay -- record tape.json ./inputs COMMAND...
//! cargo run --example record_replay -- replay tape.json ./inputs COMMAND...
//! ```
//!
//! Each process has its own part of the tape, so the order in which processes run does not matter. The order of the
//! threads within one process does, and is not recorded.

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use sbx::handler::args::{self, Decode, FileArg};
use sbx::handler::broker::Vdso;
use sbx::handler::{
    Answer, Call, Ending, Errno, Error, Event, Family, Handler, Interests, Reason, Result,
    Syscall as S, libc, lock,
};
use sbx::{Policy, Report, Sandbox};

/// In a replay, this stands in for each input file. Reads from it come from the tape, like those from the files.
const STAND_IN: &str = "/dev/urandom";

/// One call: its name, its raw result, and the bytes that it wrote.
type Entry = (String, i64, Vec<u8>);

/// For each process, named by its place in the process tree, its calls in order.
type Tape = BTreeMap<String, VecDeque<Entry>>;

struct Recorder {
    inputs: PathBuf,
    is_replay: bool,
    tape: Mutex<Tape>,
}

/// A process's name, such as `.2.1` for the first child of the second child, and its number of children.
#[derive(Clone, Default)]
struct Place(String, u32);

impl Recorder {
    /// Whether the result of `call` comes from outside the program.
    fn is_input(&self, call: &Call) -> Result<bool> {
        let is_input =
            |path: PathBuf| path.starts_with(&self.inputs) || path == Path::new(STAND_IN);
        let open_on = |fd: i32| {
            let entry = if fd == libc::AT_FDCWD { "cwd".into() } else { format!("fd/{fd}") };
            std::fs::read_link(call.proc_path(&entry)).unwrap_or_default()
        };
        Ok(match (call.syscall(), call.paths().next()) {
            (S::clock_gettime | S::gettimeofday | S::time | S::getrandom, _) => true,
            (_, Some(path)) => match FileArg::Path(path).descriptor(call)? {
                Some(fd) => is_input(open_on(fd)),
                None => is_input(open_on(path.dirfd).join(path.read(call)?)),
            },
            (S::mmap, _) => is_input(open_on(call.arg(4))),
            _ => is_input(open_on(call.arg(0))),
        })
    }

    async fn record(&self, call: &Call, process: String) -> Result<Answer> {
        let result = match call.inject().await {
            Ok(value) => value,
            Err(error) => -i64::from(error.errno().ok_or(error)?.number()),
        };
        let mut bytes = Vec::new();
        for (address, length) in written(call, result)? {
            bytes.extend(call.read_bytes(address, length)?);
        }
        lock(&self.tape).entry(process).or_default().push_back((
            call.syscall().to_string(),
            result,
            bytes,
        ));
        Ok(Answer::Pass)
    }

    fn replay(&self, call: &Call, process: &str) -> Result<Answer> {
        let next = lock(&self.tape).get_mut(process).and_then(VecDeque::pop_front);
        let Some((_, result, bytes)) = next.filter(|(name, ..)| name == call.syscall().name())
        else {
            return Err(Error::failure("the program has left the tape"));
        };
        let mut rest = bytes.as_slice();
        for (address, length) in written(call, result)? {
            call.write_bytes(address, rest.split_off(..length).ok_or(Errno::EIO)?)?;
        }
        match args::Open::decode(call) {
            _ if result < 0 => Err(Errno::new(-result as i32).into()),
            Some(open) => Ok(Answer::Descriptor {
                fd: std::fs::File::open(STAND_IN)?.into(),
                close_on_exec: open.how(call)?.flags & libc::O_CLOEXEC != 0,
            }),
            None => Ok(Answer::Value(result)),
        }
    }
}

/// The memory that `call` has written, if it returned `result`.
fn written(call: &Call, result: i64) -> Result<Vec<(u64, usize)>> {
    let Ok(mut left) = usize::try_from(result) else { return Ok(Vec::new()) };
    let mut parts = match call.syscall() {
        S::getrandom => vec![(call.arg(0), left)],
        S::getdents | S::getdents64 => vec![(call.arg(1), left)],
        S::clock_gettime => vec![(call.arg(1), size_of::<libc::timespec>())],
        S::gettimeofday => vec![(call.arg(0), size_of::<libc::timeval>())],
        S::time => vec![(call.arg(0), size_of::<libc::time_t>())],
        S::statx => vec![(call.args::<args::Stat>()?.buffer, size_of::<libc::statx>())],
        _ => Vec::from_iter(
            args::Stat::decode(call).map(|stat| (stat.buffer, size_of::<libc::stat>())),
        ),
    };
    for (address, length) in
        args::Read::decode(call).map_or(Ok(Vec::new()), |read| read.buffers.segments(call))?
    {
        parts.push((address, length.min(left)));
        left -= length.min(left);
    }
    parts.retain(|(address, _)| *address != 0);
    Ok(parts)
}

impl Handler for Recorder {
    fn interests(&self) -> Interests {
        let families = [Family::Open, Family::Stat, Family::Access, Family::Read, Family::ReadDir];
        let others = [S::lseek, S::clock_gettime, S::gettimeofday, S::time, S::getrandom];
        let calls = families.iter().flat_map(|family| family.members()).copied().chain(others);
        Interests::new().results(calls).calls([S::mmap, S::copy_file_range]).lifecycle()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let process = call.process().state(|place: &mut Place| place.0.clone());
        match call.syscall() {
            _ if !self.is_input(call)? => Ok(Answer::PassDespiteRace),
            // These move data without showing it. Programs fall back to reading.
            S::mmap => Err(Errno::ENODEV.into()),
            S::copy_file_range => Err(Errno::EXDEV.into()),
            _ if self.is_replay => self.replay(call, &process),
            _ => self.record(call, process).await,
        }
    }

    fn event(&self, event: &Event<'_>) {
        match event {
            Event::Forked { parent, child, .. } => {
                let name = parent.state(|Place(name, children): &mut Place| {
                    *children += 1;
                    format!("{name}.{children}")
                });
                child.state(|place: &mut Place| *place = Place(name, 0));
            }
            // Without the vDSO, a program asks the kernel for the time and for random bytes.
            Event::Executed { stopped, sandbox, .. } => {
                let hidden =
                    Vdso::of(stopped).and_then(|vdso| vdso.map_or(Ok(()), |vdso| vdso.hide()));
                if hidden.is_err() && !stopped.is_gone() {
                    sandbox.end(Ending::new(Reason::Failure, "cannot hide the vDSO"));
                }
            }
            _ => {}
        }
    }
}

/// Runs a command with `run`. Without a tape, it records one.
fn play(
    inputs: &Path,
    tape: Option<Tape>,
    run: impl FnOnce(Sandbox) -> Result<Report, sbx::Error>,
) -> Result<(Report, Tape), sbx::Error> {
    let is_replay = tape.is_some();
    let policy = if is_replay { Policy::new() } else { Policy::new().fs_readable(inputs) };
    let recorder = Arc::new(Recorder {
        inputs: inputs.into(),
        is_replay,
        tape: tape.unwrap_or_default().into(),
    });
    let report = run(Sandbox::new(policy).handler("recorder", recorder.clone()))?;
    Ok((report, std::mem::take(&mut *lock(&recorder.tape))))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let usage = "usage: record_replay record|replay TAPE INPUTS COMMAND...";
    let [mode, file, inputs, command @ ..] = args.as_slice() else { return Err(usage.into()) };
    let tape = match mode.as_str() {
        "record" => None,
        "replay" => Some(serde_json::from_slice(&std::fs::read(file)?)?),
        _ => return Err(usage.into()),
    };
    let (report, tape) = play(&std::path::absolute(inputs)?, tape, |sandbox| sandbox.run(command))?;
    if mode == "record" {
        std::fs::write(file, serde_json::to_vec(&tape)?)?;
    }
    std::process::exit(report.exit_status().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replay_prints_the_same_without_the_files() {
        let folder = tempfile::tempdir().unwrap();
        let inputs = folder.path().canonicalize().unwrap();
        std::fs::write(inputs.join("a"), "first\n").unwrap();
        std::fs::write(inputs.join("b"), "second\n".repeat(50_000)).unwrap();
        let script = format!(
            "set -e; cat {0}/a; sort -u < {0}/b; date +%s%N; head -c 9 /dev/urandom | od -An -tx1
            /usr/bin/python3 -c \"import os, random, time
print(open('{0}/b').read().count('c'), sorted(os.listdir('{0}')), random.random(), hash('x'), time.time())\"",
            inputs.display()
        );
        let output = |tape| {
            let (report, tape) = play(&inputs, tape, |sandbox| sandbox.shell(&script)).unwrap();
            assert!(
                report.success(),
                "{}{:?}",
                String::from_utf8_lossy(&report.stderr),
                report.denials
            );
            (String::from_utf8(report.stdout).unwrap(), tape)
        };
        let (recorded, tape) = output(None);
        assert!(
            recorded.starts_with("first\nsecond\n") && recorded.contains("50000 ['a', 'b']"),
            "{recorded}"
        );
        assert_ne!(output(None).0, recorded);

        folder.close().unwrap();
        let (replayed, rest) = output(Some(tape));
        assert_eq!(replayed, recorded);
        assert!(rest.values().all(VecDeque::is_empty));
    }
}
