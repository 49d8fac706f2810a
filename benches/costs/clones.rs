//! A thousand clones of a 50 MB Python process, against a plain loop of forks.

use std::process::Command;
use std::time::Instant;

use sbx::Policy;
use sbx::clones::Template;

use crate::rig::{Rig, medians, output, show};

const CLONES: u64 = 1000;
const PYTHON: &str = "/usr/bin/python3";
const START_UP: &str = "import os, time\nballast = b'x' * (45 << 20)\n";

fn template(work: &str) -> Template {
    let serve = include_str!("../../examples/clones.py").split("if __name__").next().unwrap();
    let guest = format!("{serve}{START_UP}serve()\n{work}\nos._exit(0)");
    Template::start(Policy::new().max_processes(2048).max_memory(2 << 30), [PYTHON, "-c", &guest])
        .unwrap()
}

pub(crate) fn measure(_: &Rig) {
    let native = || {
        let code = format!(
            "{START_UP}began = time.time()\nfor _ in range({CLONES}): os.waitpid(os.fork() or os._exit(0), 0)\nprint(time.time() - began)"
        );
        output(Command::new(PYTHON).args(["-c", &code])).trim().parse().unwrap()
    };
    let confined = || {
        let (template, began) = (template(""), Instant::now());
        (0..CLONES)
            .for_each(|id| assert!(template.fork(id).unwrap().wait().unwrap().status.success()));
        began.elapsed().as_secs_f64()
    };
    let [native, confined] = medians(3, [&native, &confined]);
    show("a loop of forks", format!("{native:.2} s"));
    show("clones", format!("{confined:.2} s, {:.2}x (target 1.5x)", confined / native));

    let template = template("time.sleep(600)");
    (0..CLONES).for_each(|id| drop(template.fork(id).unwrap()));
    show(
        "memory with all alive",
        format!("{} MiB", template.child().handle().status().memory_bytes >> 20),
    );
}
