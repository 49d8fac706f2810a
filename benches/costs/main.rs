//! What sbx costs: `cargo bench --bench costs -- [NAME...]` runs the topics whose names match.

#[path = "../../tests/library/allocations.rs"]
mod allocations;
mod branch;
mod call;
mod chart;
mod clones;
mod everyday;
mod idle;
mod many;
mod network;
mod opens;
mod overshoot;
mod programs;
mod rig;
mod startup;

use std::process::ExitCode;

use rig::Rig;

type Topic = (&'static str, fn(&Rig));

const TOPICS: &[Topic] = &[
    ("branch-commit", branch::commit),
    ("branch-fuse", branch::fuse),
    ("branch-snapshot", branch::snapshot),
    ("branch-unpack", branch::unpack),
    ("call", call::measure),
    ("call-result", call::with_result),
    ("clones", clones::measure),
    ("connect", network::connect),
    ("crowd", many::crowd),
    ("everyday", everyday::measure),
    ("idle", idle::measure),
    ("leaks", many::leaks),
    ("opens", opens::measure),
    ("overshoot", overshoot::measure),
    ("programs", programs::measure),
    ("publish", network::publish),
    ("redis", network::redis),
    ("startup", startup::measure),
];

fn main() -> ExitCode {
    let filters: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let names: Vec<_> = TOPICS.iter().map(|(name, _)| *name).collect();
    if let Some(filter) = filters.iter().find(|f| !names.iter().any(|name| name.contains(*f))) {
        eprintln!("error: no topic matches `{filter}`; there are {}", names.join(", "));
        return ExitCode::FAILURE;
    }
    let rig = Rig::new();
    for (name, measure) in TOPICS {
        if filters.is_empty() || filters.iter().any(|filter| name.contains(filter)) {
            println!("{name}");
            measure(&rig);
        }
    }
    chart::draw(&rig.1.borrow());
    ExitCode::SUCCESS
}
