//! The time to run `/bin/true`, from launch to exit.

use std::process::Command;
use std::time::Instant;

use sbx::{Policy, Sandbox};

use crate::rig::{Rig, bubblewrap, medians, show};

const ROUNDS: usize = 301;

fn milliseconds(succeeds: impl FnOnce() -> bool) -> f64 {
    let began = Instant::now();
    assert!(succeeds());
    began.elapsed().as_secs_f64() * 1e3
}

fn time(command: &mut Command) -> f64 {
    milliseconds(|| command.env_remove("LD_LIBRARY_PATH").status().unwrap().success())
}

pub(crate) fn measure(rig: &Rig) {
    let policy = Policy::new().clean_env(true);
    let build = || {
        let mut command = rig.supervise();
        command.args(["-p", "build"]).current_dir(rig.folder());
        command
    };
    let [native, library, plain, limited, private, peer] = medians(
        ROUNDS,
        [
            &|| time(&mut Command::new("/bin/true")),
            &|| milliseconds(|| Sandbox::new(policy.clone()).run(["/bin/true"]).unwrap().success()),
            &|| time(rig.supervise().arg("/bin/true")),
            &|| time(rig.supervise().args(["-m", "512M", "-P", "20", "-t", "30", "/bin/true"])),
            &|| time(build().arg("/bin/true")),
            &|| bubblewrap().map_or(0.0, |mut peer| time(peer.arg("/bin/true"))),
        ],
    );
    show("unconfined", format!("{native:.2} ms"));
    show("Sandbox::run", format!("{library:.2} ms"));
    show("run", format!("{plain:.2} ms"));
    show("run -m 512M -P 20 -t 30", format!("{limited:.2} ms"));
    show("run -p build", format!("{private:.2} ms"));
    if peer == 0.0 {
        return show("bubblewrap", "does not run here");
    }
    show("bubblewrap", format!("{peer:.2} ms; run is {:.2}x", plain / peer));

    // The kernel frees a network namespace later, which bubblewrap pays for only when one run follows another.
    let in_a_row = |command: &dyn Fn() -> Command| {
        (0..50).map(|_| time(command().arg("/bin/true"))).sum::<f64>() / 50.0
    };
    let [plain, private, peer] = medians(
        15,
        [&|| in_a_row(&|| rig.supervise()), &|| in_a_row(&build), &|| {
            in_a_row(&|| bubblewrap().unwrap())
        }],
    );
    show("fifty in a row: bubblewrap", format!("{peer:.2} ms"));
    show("fifty in a row: run", format!("{plain:.2} ms, {:.2}x (target 0.9x)", plain / peer));
    show(
        "fifty in a row: run -p build",
        format!("{private:.2} ms, {:.2}x (target 1.3x)", private / peer),
    );
}
