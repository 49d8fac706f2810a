//! How far past `max_memory` a guest gets before the watchdog has ended it.

use sbx::{Outcome, Policy, Sandbox};

use crate::rig::{Rig, median, show};

const LIMIT: u64 = 256 << 20;
const ROUNDS: usize = 9;
const WAYS: [(&str, &str); 10] = [
    ("pages", "1"),
    ("pages", "2"),
    ("pages", "16"),
    ("huge-pages", "1"),
    ("huge-pages", "2"),
    ("small-mappings", "1"),
    ("one-populate", "1"),
    ("stack", "1"),
    ("memfd-write", "1"),
    ("memfd-fallocate", "1"),
];

pub(crate) fn measure(rig: &Rig) {
    let guest = rig.compile("overshoot", include_str!("overshoot.c"));
    let counter = rig.folder().join("counter");
    for (way, workers) in WAYS {
        let once = |_| {
            std::fs::write(&counter, 0u64.to_ne_bytes()).unwrap();
            let policy = Policy::new().fs_writable(rig.folder()).max_memory(LIMIT);
            let report =
                Sandbox::new(policy).run([&guest, way, workers, counter.to_str().unwrap()]);
            let report = report.unwrap();
            assert_eq!(report.outcome, Outcome::Memory, "{way}");
            // The guest's own count also covers the time between the last measurement and the kill.
            let counted = u64::from_ne_bytes(std::fs::read(&counter).unwrap().try_into().unwrap());
            (counted.max(report.peak_memory_bytes) as f64 / LIMIT as f64 - 1.0) * 100.0
        };
        let percents: Vec<_> = (0..ROUNDS).map(once).collect();
        let worst = percents.iter().copied().fold(0.0, f64::max);
        show(
            &format!("{way} x{workers}"),
            format!("median {:.1}%, worst {worst:.1}% (target 25%)", median(percents)),
        );
    }
}
