//! One call through a trivial handler, against the least that the kernel allows.

use std::process::Command;

use sbx::handler::{Answer, Call, Handler, Interests, Result, Stage, Syscall};
use sbx::{Policy, Sandbox, Stdio};

use crate::allocations::Allocations;
use crate::rig::{Rig, medians, output, show};

const CALLS: &str = "30000";
const ROUNDS: usize = 21;

/// Has the kernel run each call, and looks at its result.
struct Results {
    /// Whether it says so in advance, which sends the call straight to the tracker.
    is_declared: bool,
}

impl Handler for Results {
    fn interests(&self) -> Interests {
        match self.is_declared {
            true => Interests::new().results([Syscall::getppid]),
            false => Interests::new().stage(Stage::Rewrite).call(Syscall::getppid),
        }
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        std::hint::black_box(call.inject().await?);
        Ok(Answer::Pass)
    }
}

/// The guest under strace, which stops it only for that call. It is 0 if strace does not run here.
fn under_strace(guest: &str) -> f64 {
    let flags = ["-f", "--seccomp-bpf", "-e", "trace=getppid", "-o", "/dev/null"];
    let traced = Command::new("strace").args(flags).args([guest, CALLS]).output();
    let traced = traced.ok().filter(|traced| traced.status.success());
    traced.map_or(0.0, |traced| field(&String::from_utf8_lossy(&traced.stdout), 0))
}

fn field(text: &str, index: usize) -> f64 {
    text.split_whitespace().nth(index).unwrap().parse().unwrap()
}

pub(crate) fn measure(rig: &Rig) {
    let guest = rig.compile("call", include_str!("call.c"));
    let sandbox = || Sandbox::new(Policy::new().fs_readable(&guest)).stdout(Stdio::piped());
    let run =
        |sandbox: Sandbox| String::from_utf8(sandbox.run([&guest, CALLS]).unwrap().stdout).unwrap();
    let handled = || run(sandbox().handler("trivial", Allocations));
    let [native, untouched, bare, trivial] = medians(
        ROUNDS,
        [
            &|| field(&output(Command::new(&guest).arg(CALLS)), 0),
            &|| field(&run(sandbox()), 0),
            &|| field(&output(Command::new(&guest).args([CALLS, "bare"])), 0),
            &|| field(&handled(), 0),
        ],
    );
    show("unconfined", format!("{native:.0} ns"));
    show("confined, with no handler for it", format!("{untouched:.0} ns"));
    show("bare RECV/SEND loop", format!("{bare:.0} ns"));
    show("trivial handler", format!("{trivial:.0} ns, {:.2}x (target 1.25x)", trivial / bare));
    show(&format!("allocations in {CALLS} calls"), format!("{} (target 0)", field(&handled(), 1)));
}

pub(crate) fn with_result(rig: &Rig) {
    let guest = rig.compile("call", include_str!("call.c"));
    let injected = |is_declared| {
        let sandbox = Sandbox::new(Policy::new().fs_readable(&guest)).stdout(Stdio::piped());
        let report =
            sandbox.handler("results", Results { is_declared }).run([&guest, CALLS]).unwrap();
        field(&String::from_utf8_lossy(&report.stdout), 0)
    };
    let [declared, undeclared, peer] =
        medians(7, [&|| injected(true), &|| injected(false), &|| under_strace(&guest)]);
    show("a handler that declares results", format!("{declared:.0} ns"));
    show("a handler that injects without that", format!("{undeclared:.0} ns"));
    show("strace --seccomp-bpf", format!("{peer:.0} ns"));
}
