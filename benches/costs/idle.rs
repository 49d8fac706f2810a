//! What the supervisor takes while its guest sleeps.

use std::io::Read;
use std::process::Stdio;
use std::time::Duration;

use crate::rig::{Rig, show};

pub(crate) fn measure(rig: &Rig) {
    for flags in [&[][..], &["-m", "512M", "-t", "30"]] {
        let mut command = rig.supervise();
        command.args(flags).args(["-e", "/bin/echo; read line"]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        let before = cpu_time(child.id());
        std::thread::sleep(Duration::from_secs(1));
        let busy = (cpu_time(child.id()) - before).as_secs_f64() * 100.0;
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let megabytes = |key| {
            let line = status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
            line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0 / 1e6
        };
        let (resident, own) = (megabytes("VmRSS:"), megabytes("RssAnon:"));
        show(
            &format!("run {}", flags.join(" ")),
            format!("{resident:.1} MB resident (target 8), {own:.1} MB its own, {busy:.2}% CPU"),
        );
        child.wait().unwrap();
    }
}

fn cpu_time(pid: u32) -> Duration {
    let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid as i32)).unwrap();
    clock.now().unwrap().into()
}
