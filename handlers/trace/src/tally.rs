//! Counts and times for each call and deciding handler.

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use sbx_core::{Outcome, Syscall, Verdict};
use serde_json::{Value, json};

#[derive(Debug)]
struct Row {
    handler: Option<String>,
    calls: u64,
    errors: u64,
    time: Duration,
}

#[derive(Debug, Default)]
pub(crate) struct Tally(HashMap<Syscall, Vec<Row>>);

impl Tally {
    pub(crate) fn add(&mut self, call: Syscall, outcome: &Outcome<'_>) {
        let rows = self.0.entry(call).or_default();
        let index = rows
            .iter()
            .position(|row| row.handler.as_deref() == outcome.decided_by)
            .unwrap_or_else(|| {
                rows.push(Row {
                    handler: outcome.decided_by.map(Into::into),
                    calls: 0,
                    errors: 0,
                    time: Duration::ZERO,
                });
                rows.len() - 1
            });
        rows[index].calls += 1;
        rows[index].errors +=
            u64::from(outcome.verdict == Verdict::Killed || matches!(outcome.result, Some(Err(_))));
        rows[index].time += outcome.elapsed;
    }

    /// The most frequent first.
    fn rows(&self) -> Vec<(Syscall, &Row)> {
        let mut rows: Vec<_> =
            self.0.iter().flat_map(|(call, rows)| rows.iter().map(|row| (*call, row))).collect();
        rows.sort_by_key(|(call, row)| (std::cmp::Reverse(row.calls), call.name(), &row.handler));
        rows
    }

    pub(crate) fn to_json(&self) -> Value {
        let row = |(call, row): (Syscall, &Row)| json!({"call": call.name(), "handler": row.handler, "calls": row.calls, "errors": row.errors, "micros": row.time.as_micros() as u64});
        self.rows().into_iter().map(row).collect()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{:24}{:14}{:>10}{:>10}{:>12}",
            "syscall", "decided by", "calls", "errors", "µs each"
        )?;
        self.rows().into_iter().try_for_each(|(call, row)| {
            let each = row.time.as_secs_f64() * 1e6 / row.calls as f64;
            writeln!(
                f,
                "{call:24}{:14}{:>10}{:>10}{each:>12.1}",
                row.handler.as_deref().unwrap_or("-"),
                row.calls,
                row.errors
            )
        })
    }
}
