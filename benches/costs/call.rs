//! One call through a trivial handler, against the least that the kernel allows.

use std::process::Command;

use sbx::{Policy, Sandbox, Stdio};

use crate::allocations::Allocations;
use crate::rig::{Rig, medians, output, show};

const CALLS: &str = "30000";
const ROUNDS: usize = 21;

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
