//! Opening a file, and what a million brokered opens leave in the supervisor.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use crate::rig::{Rig, medians, output, show};

const BROKERED: [&str; 2] = ["--deny", "/nonexistent"];

pub(crate) fn measure(rig: &Rig) {
    let guest = rig.compile("opens", include_str!("opens.c"));
    let confined = |flags: &[&str]| {
        let mut command = rig.supervise();
        command.arg("-w").arg(rig.folder()).args(flags).arg(&guest);
        command
    };
    let time = |mut command: Command| {
        output(command.args(["10000", &guest])).trim().parse::<f64>().unwrap() / 1e3
    };
    let [native, plain, view, brokered] = medians(
        9,
        [
            &|| time(Command::new(&guest)),
            &|| time(confined(&[])),
            &|| time(confined(&["-r", "/proc"])),
            &|| time(confined(&BROKERED)),
        ],
    );
    for (what, micros) in [
        ("unconfined", native),
        ("confined", plain),
        ("with -r /proc", view),
        ("with --deny", brokered),
    ] {
        show(what, format!("{micros:.1} µs"));
    }

    let mut command = confined(&BROKERED);
    let mut run = command
        .args(["100000", &guest, "again"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut rounds = BufReader::new(run.stdout.take().unwrap()).lines();
    for round in 1..=10 {
        rounds.next().unwrap().unwrap();
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", run.id())).unwrap().count();
        let memory =
            sbx_core::procfs::size(&sbx_core::procfs::read(run.id(), "status").unwrap(), "RssAnon")
                .unwrap();
        if round == 1 || round == 10 {
            show(
                &format!("supervisor after {round}00,000 opens"),
                format!("{descriptors} descriptors, {} KiB", memory >> 10),
            );
        }
        run.stdin.as_mut().unwrap().write_all(if round < 10 { b"\n" } else { b"q" }).unwrap();
    }
    assert!(run.wait().unwrap().success());
}
