//! The process as a whole, and the order of the steps.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use sbx_core::{Frozen, Syscall as S, Thread, procfs};
use serde::{Deserialize, Serialize};

use crate::descriptors::{self, Descriptor, Streams, check_path};
use crate::layout::Layout;
use crate::threads::{self, SavedThread};
use crate::tracee::{SCRATCH, Tracee};
use crate::x86_64::Registers;
use crate::{CheckpointHandler, Reader, Writer, maps, refuse};

const RESOURCES: usize = 16;
const TIMERS: usize = 3;
const MEMBARRIER_CMD_GET_REGISTRATIONS: u64 = 1 << 9;
const MAX_ENVIRONMENT: u64 = 8 << 20;

/// Everything that is saved of a process, except the contents of its memory.
#[derive(Debug, Serialize, Deserialize)]
pub struct Image {
    program: OsString,
    folder: OsString,
    layout: Layout,
    descriptors: Vec<Descriptor>,
    state: State,
    /// The first thread comes first.
    threads: Vec<SavedThread>,
}

/// What the threads have in common.
#[derive(Debug, Serialize, Deserialize)]
struct State {
    umask: u64,
    /// The kernel's `sigaction` for each of [`catchable`].
    actions: Vec<[u64; 4]>,
    pending: u64,
    timers: [[u64; 4]; TIMERS],
    limits: [[u64; 2]; RESOURCES],
    barriers: u64,
}

impl Image {
    /// The file to launch for [`restore`].
    pub fn program(&self) -> &Path {
        self.program.as_ref()
    }

    /// The folder to launch it in.
    pub fn folder(&self) -> &Path {
        self.folder.as_ref()
    }

    /// How many threads it has. [`restore`] starts them without asking any handler.
    pub fn thread_count(&self) -> usize {
        self.threads.len()
    }

    /// Checks what can be checked before a launch.
    pub fn check(&self) -> io::Result<()> {
        if self.threads.is_empty() { refuse("it has no thread") } else { self.layout.check() }
    }
}

fn catchable() -> impl Iterator<Item = u64> {
    (1..=64)
        .filter(|signal| ![libc::SIGKILL, libc::SIGSTOP].contains(signal))
        .map(|signal| signal as u64)
}

/// Returns the threads of the sandbox's only process, starting with the main thread, and the process's memory.
fn sole_process(frozen: &Frozen) -> io::Result<(Vec<Thread>, File)> {
    let (sandbox, pid) = (frozen.sandbox(), frozen.sandbox().first_pid());
    let mut threads = sandbox.threads();
    threads.sort_by_key(|thread| (thread.id() != pid, thread.id()));
    if threads.first().is_none_or(|first| first.id() != pid) {
        return refuse("the program has ended");
    }
    if let Some(other) = threads.iter().find(|thread| thread.process().id() != pid) {
        let name = procfs::read(other.id(), "comm").unwrap_or_default();
        let (id, name) = (other.process().id(), sbx_core::text::escape(name.trim_end()));
        return refuse(format!("it has more than one process, such as {id} ({name})"));
    }
    Ok((threads, File::options().read(true).write(true).open(format!("/proc/{pid}/mem"))?))
}

/// Whether a thread is running the vDSO, where it may be halfway through reading a clock.
pub fn is_in_vdso(frozen: &Frozen) -> io::Result<bool> {
    let (threads, _) = sole_process(frozen)?;
    let vdso = maps::vdso(&maps::read(threads[0].id())?)?;
    threads.iter().try_fold(false, |found, thread| {
        Ok(found || vdso.contains(Registers::of(frozen, thread)?.instruction()))
    })
}

/// Saves the sandbox's only process, and writes its pages to `out`. The process is left unchanged, even after an
/// error. The sandbox must have a [`CheckpointHandler`].
pub fn save(frozen: &Frozen, streams: &Streams, out: &mut Writer) -> io::Result<Image> {
    let (threads, memory) = sole_process(frozen)?;
    let mut first =
        Tracee { frozen, thread: threads[0].clone(), memory: &memory, gate: 0, scratch: 0 };
    CheckpointHandler::objection(first.thread.process()).map_or(Ok(()), refuse)?;
    if first.text("timers").is_ok_and(|timers| !timers.is_empty()) {
        return refuse("it has a POSIX timer");
    }
    let link = |name, role| {
        let path = first.proc(name).read_link()?.into_os_string();
        check_path(&path).or_else(|what| refuse(format!("its {role} is {what}"))).map(|()| path)
    };
    let (program, folder) = (link("exe", "program")?, link("cwd", "current folder")?);
    let descriptors = descriptors::save(&first, streams)?;
    let mappings = maps::read(first.thread.id())?;
    let mut layout = Layout::of(&first, &mappings)?;
    first.find_gate(&maps::vdso(&mappings)?)?;
    threads.iter().try_for_each(|thread| {
        threads::prepare(&Tracee { thread: thread.clone(), ..first.clone() })
    })?;

    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    first.scratch = first.call(S::mmap, &[0, SCRATCH, access as u64, flags as u64])?;
    let state = State::of(&first);
    let each = |thread| SavedThread::of(&Tracee { thread, ..first.clone() });
    let threads = threads.into_iter().map(each).collect::<io::Result<_>>();
    first.call(S::munmap, &[first.scratch, SCRATCH])?;
    let (state, threads) = (state?, threads?);
    layout.save(&first, &mappings, out)?;
    Ok(Image { program, folder, layout, descriptors, state, threads })
}

/// Turns the withheld program of a sandbox into `image`. After an error, kill the sandbox.
///
/// If the process's initial environment has the entry `edit.0`, it is replaced by `edit.1`, provided that the two
/// have the same length.
pub fn restore(
    frozen: &Frozen,
    image: &Image,
    pages: &Reader,
    edit: Option<(&OsStr, &OsStr)>,
) -> io::Result<()> {
    image.check()?;
    let (threads, memory) = sole_process(frozen)?;
    let mut first =
        Tracee { frozen, thread: threads[0].clone(), memory: &memory, gate: 0, scratch: 0 };
    first.find_gate(&maps::vdso(&maps::read(first.thread.id())?)?)?;
    image.layout.restore(&mut first, pages)?;
    if let Some((old, new)) = edit.filter(|(old, new)| old.len() == new.len()) {
        edit_environment(&first, image, old.as_encoded_bytes(), new.as_encoded_bytes())?;
    }
    set_limit(&first, libc::RLIMIT_NOFILE as usize, [u64::MAX; 2])?;
    descriptors::restore(&first, &image.descriptors)?;
    // Threads are started before the limits and timers are restored, and before the main thread gets any state that
    // they would inherit.
    let others = image.threads[1..]
        .iter()
        .map(|_| threads::spawn(&first))
        .collect::<io::Result<Vec<_>>>()?;
    image.state.restore(&first)?;
    for (saved, tracee) in image.threads.iter().zip([&first].into_iter().chain(&others)) {
        saved.restore(tracee)?;
    }
    first.call(S::munmap, &[first.scratch, SCRATCH]).map(drop)
}

fn edit_environment(tracee: &Tracee<'_>, image: &Image, old: &[u8], new: &[u8]) -> io::Result<()> {
    let range = image.layout.environment();
    let mut block = vec![0; range.end.saturating_sub(range.start).min(MAX_ENVIRONMENT) as usize];
    // The program may have reused the memory of its initial environment for something else.
    if tracee.memory.read_exact_at(&mut block, range.start).is_ok() {
        let mut at = range.start;
        for entry in block.split(|byte| *byte == 0) {
            if entry == old {
                tracee.memory.write_all_at(new, at)?;
            }
            at += entry.len() as u64 + 1;
        }
    }
    Ok(())
}

/// Sets a soft and a hard limit, to no more than the present hard one.
fn set_limit(tracee: &Tracee<'_>, resource: usize, wanted: [u64; 2]) -> io::Result<()> {
    let [_, ceiling] = tracee.ask(S::prlimit64, &[0, resource as u64, 0, tracee.scratch])?;
    let limits = tracee.put_words(&wanted.map(|limit| limit.min(ceiling)))?;
    tracee.call(S::prlimit64, &[0, resource as u64, limits]).map(drop)
}

impl State {
    fn of(tracee: &Tracee<'_>) -> io::Result<Self> {
        let (mut timers, mut limits, scratch) =
            ([[0; 4]; TIMERS], [[0; 2]; RESOURCES], tracee.scratch);
        for (which, timer) in (0..).zip(&mut timers) {
            *timer = tracee.ask(S::getitimer, &[which, scratch])?;
        }
        // Pending signals are read after the timers, so that a timer that expires in between is not lost.
        let status = tracee.text("status")?;
        for (resource, limit) in (0..).zip(&mut limits) {
            *limit = tracee.ask(S::prlimit64, &[0, resource, 0, scratch])?;
        }
        let umask =
            procfs::field(&status, "Umask").and_then(|mask| u64::from_str_radix(mask, 8).ok());
        let action = |signal| tracee.ask(S::rt_sigaction, &[signal, 0, scratch, 8]);
        Ok(Self {
            umask: umask.ok_or(io::ErrorKind::InvalidData)?,
            actions: catchable().map(action).collect::<io::Result<_>>()?,
            pending: threads::pending(&status, "ShdPnd")?,
            timers,
            limits,
            // Kernels before Linux 6.3 cannot report a process's membarrier registrations.
            barriers: tracee.call(S::membarrier, &[MEMBARRIER_CMD_GET_REGISTRATIONS]).unwrap_or(0),
        })
    }

    fn restore(&self, tracee: &Tracee<'_>) -> io::Result<()> {
        tracee.call(S::umask, &[self.umask])?;
        for (signal, action) in catchable().zip(&self.actions) {
            tracee.call(S::rt_sigaction, &[signal, tracee.put_words(action)?, 0, 8])?;
        }
        for command in (0..9).map(|bit| 1 << bit).filter(|command| self.barriers & command != 0) {
            tracee.call(S::membarrier, &[command])?;
        }
        for (resource, limits) in self.limits.iter().enumerate() {
            set_limit(tracee, resource, *limits)?;
        }
        for (which, &[every, every_micros, left, left_micros]) in (0..).zip(&self.timers) {
            // A repeating timer shows no time left while its signal is pending. Restoring that value would disarm
            // it.
            let next =
                if [left, left_micros] == [0, 0] && which == 0 && self.is_pending(libc::SIGALRM) {
                    [every, every_micros]
                } else {
                    [left, left_micros]
                };
            tracee.call(
                S::setitimer,
                &[which, tracee.put_words(&[every, every_micros, next[0], next[1]])?],
            )?;
        }
        threads::signals_in(self.pending)
            .try_for_each(|signal| tracee.frozen.sandbox().signal(signal))
    }

    fn is_pending(&self, signal: i32) -> bool {
        threads::signals_in(self.pending).any(|own| own == signal)
    }
}
