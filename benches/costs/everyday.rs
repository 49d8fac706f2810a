//! Everyday work under the built-in profiles, beside bubblewrap.

use std::fmt::Write;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::rig::{Rig, bubblewrap, medians, output, show};

const ROUNDS: usize = 7;

const WORK: [(&str, &str); 6] = [
    ("Searching 3,000 files, ten times", "for i in $(seq 10); do grep -rl needle sources; done"),
    ("Compiling 24 C files with make -j2", "make -s -j2 -C c && rm c/*.o"),
    ("Unpacking and removing 3,000 files", "mkdir new && tar -xf sources.tar -C new && rm -r new"),
    ("300 shell pipelines", "for i in $(seq 300); do echo $i | sort | wc -c; done"),
    ("Cloning a Git repository", "git clone -q --no-hardlinks sources new && rm -rf new"),
    (
        "Starting Python, ten times",
        "for i in $(seq 10); do python3 -c 'import json, logging'; done",
    ),
];

fn make_project(project: &Path) {
    for number in 0..3000 {
        let folder = project.join(format!("sources/{}/{}", number % 10, number % 150));
        let mut text = String::new();
        (0..100).for_each(|line| {
            writeln!(text, "int value_{number}_{line} = {};", number * line).unwrap()
        });
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(
            folder.join(format!("{number}.h")),
            if number == 7 { "needle".into() } else { text },
        )
        .unwrap();
    }
    std::fs::create_dir(project.join("c")).unwrap();
    let objects = String::from_iter((0..24).map(|number| format!(" {number}.o")));
    std::fs::write(project.join("c/Makefile"), format!("all:{objects}\n")).unwrap();
    for number in 0..24 {
        let source = format!(
            "#include <stdio.h>\n#include <stdlib.h>\nint f{number}(void) {{ return rand(); }}"
        );
        std::fs::write(project.join(format!("c/{number}.c")), source).unwrap();
    }
    let pack = "tar -cf sources.tar sources && cd sources && git init -q && git add . && \
                git -c user.name=x -c user.email=x@example.com commit -qm x && git gc -q && sync";
    output(Command::new("sh").args(["-c", pack]).current_dir(project));
}

pub(crate) fn measure(rig: &Rig) {
    let [project, home] = ["project", "home"].map(|name| rig.folder().join(name));
    std::fs::create_dir(&home).unwrap();
    make_project(&project);
    for (index, (title, script)) in WORK.into_iter().enumerate() {
        let time = |command: &mut Command| {
            command.args(["-ec", script]).current_dir(&project).env_clear();
            command.env("PATH", "/usr/bin:/bin:/usr/local/bin").env("HOME", &home);
            let began = Instant::now();
            // Its streams are pipes. A file outside the grants would have changes to metadata intercepted.
            let ran = command.output().unwrap();
            assert!(ran.status.success(), "{command:?}: {ran:?}");
            began.elapsed().as_secs_f64() * 1e3
        };
        let confined = |flags: &[&str]| time(rig.supervise().args(flags).arg("sh"));
        let wrapped = |mut peer: Command| {
            time(
                peer.args(["--dev", "/dev", "--proc", "/proc", "--tmpfs", "/tmp", "--bind"])
                    .args([&project; 2])
                    .arg("sh"),
            )
        };
        let [native, build, agent, peer, supervised] = medians(
            ROUNDS,
            [
                &|| time(&mut Command::new("sh")),
                &|| confined(&["-p", "build"]),
                &|| confined(&["-p", "agent", "--on-exit", "abort"]),
                &|| bubblewrap().map_or(0.0, wrapped),
                // Shared IPC is one of the things that take the supervisor's route.
                &|| confined(&["-p", "build", "--no-isolate-ipc"]),
            ],
        );
        let bars = [("sbx -p build", build), ("sbx -p agent", agent), ("bubblewrap", peer)];
        let ratios = bars.into_iter().chain([("by the supervisor", supervised)]);
        let ratios =
            Vec::from_iter(ratios.map(|(name, time)| format!("{name} {:.2}x", time / native)));
        show(title, format!("{native:.0} ms; {}", ratios.join(", ")));
        if index < crate::chart::PANELS {
            rig.plot(title, [&[("unconfined", native)], &bars[..]].concat());
        }
    }
}
