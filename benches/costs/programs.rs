//! Whole programs under a memory and a process limit.

use std::process::Command;
use std::time::Instant;

use crate::rig::{Rig, bubblewrap, medians, output, show};

const SOURCE: &str =
    "#include <pthread.h>\n#include <stdio.h>\nint main(void) { return puts(\"hi\") < 0; }";

pub(crate) fn measure(rig: &Rig) {
    std::fs::write(rig.folder().join("hello.c"), SOURCE).unwrap();
    let compare = |what, script: &str| {
        let time = |command: &mut Command| {
            let began = Instant::now();
            output(
                command
                    .args(["-c", script])
                    .current_dir(rig.folder())
                    .env_remove("LD_LIBRARY_PATH"),
            );
            began.elapsed().as_secs_f64() * 1e3
        };
        let [native, ours, peer] = medians(
            11,
            [
                &|| time(&mut Command::new("sh")),
                &|| time(rig.supervise().args(["-w", ".", "-m", "1G", "-P", "50", "--", "sh"])),
                &|| {
                    bubblewrap().map_or(0.0, |mut peer| {
                        time(
                            peer.args(["--bind", "/tmp", "/tmp", "--bind"])
                                .args([rig.folder(); 2])
                                .arg("sh"),
                        )
                    })
                },
            ],
        );
        show(
            what,
            format!("{native:.0} ms; sbx {:.2}x, bubblewrap {:.2}x", ours / native, peer / native),
        );
    };
    compare("/bin/true, 500 times", "i=0; while [ $i -lt 500 ]; do /bin/true; i=$((i+1)); done");
    compare("cc -O2, ten times", "for i in $(seq 10); do cc -O2 hello.c || exit; done");
}
