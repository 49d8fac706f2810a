//! Finds programs that expect a read to fill their buffer: `cargo run --example short_reads -- 3 wc -c < FILE`.
//!
//! Each read from standard input gets a few bytes at most, as it may from a pipe or a socket. At the end, this
//! prints how many reads there were and what they returned.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use sbx::handler::{Answer, Arg, Call, Family, Handler, Interests, Result, Stage, args};
use sbx::{Policy, Sandbox};

#[derive(Default)]
struct ShortReads {
    most: usize,
    reads: AtomicI64,
    bytes: AtomicI64,
}

impl Handler for ShortReads {
    fn interests(&self) -> Interests {
        let from_input =
            |interests: Interests, call: &_| interests.when(*call, [Arg::int(0).is(0)]);
        Family::Read.members().iter().fold(Interests::new().stage(Stage::Rewrite), from_input)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        call.args::<args::Read>()?.buffers.truncate(call, self.most)?;
        // An error, or a signal, goes back to the guest as it came.
        let bytes = call.inject().await?;
        self.reads.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
        Ok(Answer::Value(bytes))
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    let most = args.next().ok_or("usage: short_reads BYTES COMMAND...")?.parse()?;
    let handler = Arc::new(ShortReads { most, ..ShortReads::default() });
    let report = Sandbox::new(Policy::new()).handler("short", handler.clone()).run(args)?;
    eprintln!("{:?} reads gave {:?} bytes", handler.reads, handler.bytes);
    std::process::exit(report.exit_status().into())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn reads_are_short_and_nothing_is_lost() {
        let (input, mut writer) = std::io::pipe().unwrap();
        writer.write_all(b"abcdefghij").unwrap();
        drop(writer);
        let code = "
import os, sys
first, second = bytearray(2), bytearray(9)
print(os.read(0, 99), os.readv(0, [first, second]), bytes(first + second[:1]), sys.stdin.read())";
        let handler = Arc::new(ShortReads { most: 3, ..ShortReads::default() });
        let sandbox = Sandbox::new(Policy::new()).stdin(std::os::fd::OwnedFd::from(input));
        let report = sandbox.handler("short", handler.clone()).python(code).unwrap();
        assert_eq!(String::from_utf8(report.stdout).unwrap(), "b'abc' 3 b'def' ghij\n");
        assert_eq!((handler.reads.load(Relaxed), handler.bytes.load(Relaxed)), (5, 10));
    }
}
