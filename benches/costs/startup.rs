//! The time to run `/bin/true`, from launch to exit.

use std::process::Command;
use std::time::Instant;

use sbx::{Policy, Sandbox};

use crate::rig::{Rig, medians, show};

const ROUNDS: usize = 301;
const BUBBLEWRAP: [&str; 9] = [
    "--ro-bind",
    "/",
    "/",
    "--dev",
    "/dev",
    "--unshare-all",
    "--die-with-parent",
    "--",
    "/bin/true",
];

fn milliseconds(succeeds: impl FnOnce() -> bool) -> f64 {
    let began = Instant::now();
    assert!(succeeds());
    began.elapsed().as_secs_f64() * 1e3
}

fn time(command: &mut Command) -> f64 {
    milliseconds(|| command.env_remove("LD_LIBRARY_PATH").status().unwrap().success())
}

pub(crate) fn measure(rig: &Rig) {
    let bubblewrap = || {
        let mut command = Command::new("bwrap");
        command.args(BUBBLEWRAP);
        command
    };
    let has_bubblewrap = bubblewrap().status().is_ok_and(|status| status.success());
    let policy = Policy::new().clean_env(true);
    let [native, library, plain, limited, peer] = medians(
        ROUNDS,
        [
            &|| time(&mut Command::new("/bin/true")),
            &|| milliseconds(|| Sandbox::new(policy.clone()).run(["/bin/true"]).unwrap().success()),
            &|| time(rig.supervise().arg("/bin/true")),
            &|| time(rig.supervise().args(["-m", "512M", "-P", "20", "-t", "30", "/bin/true"])),
            &|| if has_bubblewrap { time(&mut bubblewrap()) } else { 0.0 },
        ],
    );
    show("unconfined", format!("{native:.2} ms"));
    show("Sandbox::run", format!("{library:.2} ms"));
    show("run", format!("{plain:.2} ms"));
    show("run -m 512M -P 20 -t 30", format!("{limited:.2} ms"));
    if has_bubblewrap {
        show("bubblewrap", format!("{peer:.2} ms; run is {:.2}x (target 0.9x)", plain / peer));
    } else {
        show("bubblewrap", "does not run here");
    }
}
