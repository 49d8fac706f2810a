//! A handler that makes `uname` name another system: `cargo run --example fake_uname`.

use sbx::handler::{Answer, Call, Handler, Interests, Result, Syscall};
use sbx::{Policy, Sandbox};

struct FakeUname;

impl Handler for FakeUname {
    fn interests(&self) -> Interests {
        Interests::new().call(Syscall::uname)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        // A `struct utsname` is six strings of 65 bytes each.
        let fields = ["Linux", "sandbox", "9.9.9", "#1", "x86_64", "(none)"];
        let utsname = fields.map(|field| format!("{field:\0<65}")).concat();
        call.write_bytes(call.arg(0), utsname.as_bytes())?;
        Ok(Answer::Value(0))
    }
}

fn main() -> Result<(), sbx::Error> {
    let report = Sandbox::new(Policy::new()).handler("uname", FakeUname).run(["uname", "-a"])?;
    std::process::exit(report.exit_status().into())
}

#[cfg(test)]
mod tests {
    use sbx::handler::{Errno, Verdict, testkit::Kit};

    use super::*;

    #[test]
    fn with_the_test_kit() {
        let kit = Kit::new(FakeUname);
        let utsname = kit.bytes([0xff; 6 * 65]);
        assert_eq!(kit.call(Syscall::uname, [utsname]), Verdict::Value(0));
        assert_eq!(kit.read(utsname + 65, 8), b"sandbox\0");
        assert_eq!(kit.call(Syscall::uname, [0]), Verdict::Errno(Errno::EFAULT));
    }

    #[test]
    fn on_the_kernel() {
        let sandbox = Sandbox::new(Policy::new()).handler("uname", FakeUname);
        let report = sandbox.stdout(sbx::Stdio::piped()).run(["uname", "-nr"]).unwrap();
        assert_eq!(report.stdout, b"sandbox 9.9.9\n");
    }
}
