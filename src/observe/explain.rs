//! From refusals to the flags that would lift them.

use std::path::Path;

use sbx_core::Denial;
use sbx_core::text::show;
use sbx_plugin::{Plugin, shell_word};

use super::{Findings, Need, proc_grant};
use crate::{Hint, Policy};

const MAX_HINTS: usize = 256;

fn for_need(need: &Need, policy: &Policy) -> Option<(String, String)> {
    let flag = |flag: &str, path: &Path| format!("{flag} {}", shell_word(path));
    Some(match need {
        // The view of /proc reports for itself.
        Need::Read(path) | Need::Write(path)
            if path.starts_with("/proc") && grants_proc(policy) =>
        {
            return None;
        }
        Need::Read(path) if path.starts_with("/proc") => {
            (format!("read {}", show(path)), flag("-r", &proc_grant(path)))
        }
        Need::Write(path) if path.starts_with("/proc") => {
            (format!("write {}", show(path)), flag("-w", &proc_grant(path)))
        }
        Need::Read(path) => (format!("read {}", show(path)), flag("-r", path)),
        Need::Write(path) => (format!("write {}", show(path)), flag("-w", path)),
        Need::Entry(path) => (format!("make or remove {}", show(path)), flag("-w", path.parent()?)),
        Need::Signal if policy.isolate_signals => {
            ("signal a process outside".into(), "--no-isolate-signals".into())
        }
        Need::AbstractSocket => {
            ("connect to an abstract socket outside".into(), "--no-isolate-ipc".into())
        }
        _ => return None,
    })
}

fn grants_proc(policy: &Policy) -> bool {
    policy
        .fs_readable
        .iter()
        .chain(&policy.fs_writable)
        .any(|path| path.starts_with("/proc") || path == Path::new("/"))
}

/// The remedy for a call that the syscall policy forbids.
fn for_violation(call: &str, policy: &Policy) -> String {
    if policy.deny_syscalls.iter().any(|denied| denied.name() == call) {
        format!("dropping --deny-syscall {call}")
    } else if ["shm", "sem", "msg", "mq_"].iter().any(|kind| call.starts_with(kind)) {
        "--no-isolate-ipc".into()
    } else {
        format!("--allow-syscall {call}")
    }
}

fn for_denial(denial: &Denial, policy: &Policy, plugins: &[Plugin]) -> (String, String) {
    let by_default = || match plugins.iter().find(|plugin| plugin.name() == denial.handler) {
        None if denial.handler == Denial::SYSCALL_POLICY => {
            Some(for_violation(&denial.syscall, policy))
        }
        plugin => plugin?.traits.remedy.clone(),
    };
    let remedy = denial.remedy.clone().or_else(by_default);
    let remedy = remedy.unwrap_or_else(|| format!("a change to the `{}` handler", denial.handler));
    (format!("{} {}", denial.syscall, denial.subject).trim_end().into(), remedy)
}

pub(crate) fn hints(
    findings: &Findings,
    denials: &[Denial],
    policy: &Policy,
    plugins: &[Plugin],
) -> Vec<Hint> {
    let needs = findings.needs.iter().filter_map(|need| Some((need, for_need(need, policy)?)));
    let (needs, foreseen): (Vec<_>, Vec<_>) = needs.take(MAX_HINTS).unzip();
    // Where a grant is missing, that is the remedy, whichever handler has refused the path as well.
    let ungranted: Vec<_> = needs.iter().filter_map(|need| need.path()).map(show).collect();
    let seen = denials.iter().filter(|denial| !ungranted.contains(&denial.subject));
    let seen = seen.map(|denial| for_denial(denial, policy, plugins));
    foreseen.into_iter().chain(seen).map(|(denied, remedy)| Hint { denied, remedy }).collect()
}
