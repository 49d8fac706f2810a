//! Randomness that follows from a seed. It is for repeating a run, and useless for secrets.
//!
//! Each process has its own stream, so the order in which processes run does not matter.
#![forbid(unsafe_code)]

mod device;
mod plugin;
mod streams;

use std::io;
use std::os::fd::OwnedFd;

use device::Devices;
pub use plugin::plugin;
use sbx_core::{
    Answer, Call, Ending, Errno, Event, Handler, Interests, Process, Reason, Result, Stage,
    Stopped, Syscall,
};
use sbx_handler_broker::Vdso;
use streams::Streams;

/// The most that one `getrandom` gives, as on older kernels.
const MAX_REQUEST: usize = (32 << 20) - 1;
const PIECE: usize = 1 << 16;

/// `mov rax, -ENOSYS; ret` on x86_64. libc then makes the system call.
const NO_SUCH_CALL: [u8; 8] = [0x48, 0xc7, 0xc0, 0xda, 0xff, 0xff, 0xff, 0xc3];
/// `endbr64`, which may have to stay at the start of a function.
const BRANCH_TARGET: [u8; 4] = [0xf3, 0x0f, 0x1e, 0xfa];

/// The handler.
#[derive(Debug)]
pub struct Random {
    seed: u64,
    devices: Devices,
}

impl Random {
    /// The same `seed` gives the same bytes, in every release.
    pub fn new(seed: u64) -> Self {
        Self { seed, devices: Devices::default() }
    }

    /// An endless stream for the caller, to stand for `/dev/random` or `/dev/urandom`.
    pub fn open_device(&self, call: &Call) -> Result<OwnedFd> {
        self.devices.open(self.streams(call.process(), Streams::next_device))
    }

    /// The text of `/proc/sys/kernel/random/uuid`, from the caller's stream.
    pub fn uuid(&self, call: &Call) -> String {
        let mut bytes = [0; 16];
        self.streams(call.process(), |streams| streams.fill(&mut bytes));
        (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
        let hex = format!("{:032x}", u128::from_be_bytes(bytes));
        format!("{}-{}-{}-{}-{}\n", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
    }

    fn streams<R>(&self, process: &Process, touch: impl FnOnce(&mut Streams) -> R) -> R {
        process.state(|streams: &mut Option<Streams>| {
            touch(streams.get_or_insert_with(|| Streams::first(self.seed)))
        })
    }

    fn prepare(&self, process: &Process, stopped: &Stopped<'_>) -> io::Result<()> {
        let mut bytes = [0; 16];
        self.streams(process, |streams| streams.fill(&mut bytes));
        if let Some((_, address)) = stopped.auxiliary(libc::AT_RANDOM)? {
            stopped.write(address, &bytes)?;
        }
        let Some(vdso) = Vdso::of(stopped)? else { return Ok(()) };
        let disable = |symbol: &sbx_handler_broker::Symbol| {
            stopped.write(symbol.code.start, &[&BRANCH_TARGET[..], &NO_SUCH_CALL].concat())
        };
        let is_disabled = vdso.symbols("getrandom").is_some_and(|symbols| {
            symbols.first().is_none_or(|symbol| {
                symbol.code.end - symbol.code.start >= 12 && disable(symbol).is_ok()
            })
        });
        if is_disabled { Ok(()) } else { vdso.hide() }
    }
}

impl Handler for Random {
    fn interests(&self) -> Interests {
        Interests::new()
            .stage(Stage::Make)
            .call(Syscall::getrandom)
            .allowed_only()
            .lifecycle()
            .advisory()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let (address, length, flags): (u64, usize, u32) =
            (call.arg(0), call.arg::<usize>(1).min(MAX_REQUEST), call.arg(2));
        let exclusive = libc::GRND_RANDOM | libc::GRND_INSECURE;
        if flags & !(exclusive | libc::GRND_NONBLOCK) != 0 || flags & exclusive == exclusive {
            return Err(Errno::EINVAL.into());
        }
        let mut buffer = vec![0; length.min(PIECE)];
        for done in (0..length).step_by(PIECE) {
            let piece = &mut buffer[..PIECE.min(length - done)];
            self.streams(call.process(), |streams| streams.fill(piece));
            match call.write_bytes(address.wrapping_add(done as u64), piece) {
                Err(_) if done > 0 => return Ok(Answer::Value(done as i64)),
                written => written?,
            }
        }
        Ok(Answer::Value(length as i64))
    }

    fn event(&self, event: &Event<'_>) {
        match event {
            Event::Forked { parent, child, .. } => {
                let own = self.streams(parent, Streams::next_child);
                self.streams(child, |streams| *streams = own);
            }
            Event::Executed { process, sandbox, stopped, .. } => {
                match self.prepare(process, stopped) {
                    Err(error) if !stopped.is_gone() => {
                        sandbox.end(Ending::new(
                            Reason::Failure,
                            format!("cannot seed a program's randomness: {error}"),
                        ));
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use sbx_core::Verdict;
    use sbx_core::testkit::Kit;

    use super::*;

    fn draw(kit: &Kit, pid: u32) -> Vec<u8> {
        let buffer = kit.bytes([0; 8]);
        assert_eq!(kit.start(pid, Syscall::getrandom, [buffer, 8]).wait(), Verdict::Value(8));
        kit.read(buffer, 8)
    }

    #[test]
    fn the_order_of_processes_does_not_matter() {
        let [forward, backward] = [(); 2].map(|()| Kit::new(Random::new(7)));
        let (a, b) = (forward.fork(Kit::FIRST), forward.fork(Kit::FIRST));
        let wanted = [draw(&forward, a), draw(&forward, b), draw(&forward, Kit::FIRST)];
        let parent = draw(&backward, Kit::FIRST);
        let (a, b) = (backward.fork(Kit::FIRST), backward.fork(Kit::FIRST));
        let second = draw(&backward, b);
        assert_eq!([draw(&backward, a), second, parent], wanted);
        assert!(wanted[0] != wanted[1] && wanted[0] != wanted[2]);
    }

    #[test]
    fn bad_arguments_fail_as_in_the_kernel() {
        let kit = Kit::new(Random::new(7));
        assert_eq!(kit.call(Syscall::getrandom, [8, 8]), Verdict::Errno(Errno::EFAULT));
        assert_eq!(
            kit.call(Syscall::getrandom, [kit.bytes([0]), 1, 6]),
            Verdict::Errno(Errno::EINVAL)
        );
        assert_eq!(kit.call(Syscall::getrandom, [0, 0]), Verdict::Value(0));
    }
}
