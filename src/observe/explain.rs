//! From refusals to the flags that would lift them.

use std::path::Path;

use sbx_core::Denial;
use sbx_core::text::show;
use serde::Serialize;

use super::{Findings, Need, proc_grant};
use crate::Policy;

const MAX_HINTS: usize = 256;

/// Something that was refused, and what would allow it. Both are safe to print.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Hint {
    /// What the guest tried.
    pub denied: String,
    /// The flag to add, or what else to change.
    pub remedy: String,
}

/// `text`, which is escaped already, as one word for a shell.
fn word(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-+:,@=".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

fn for_need(need: &Need, policy: &Policy) -> Option<(String, String)> {
    let flag = |flag: &str, path: &Path| format!("{flag} {}", word(&show(path)));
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

fn for_denial(
    denial: &Denial,
    policy: &Policy,
    is_hinted: impl Fn(&str) -> bool,
) -> Option<(String, String)> {
    let (call, subject) = (denial.syscall.as_str(), denial.subject.as_str());
    let unless_denied =
        if policy.net_deny.is_empty() { "" } else { ", if no --net-deny covers it" };
    let remedy = match (denial.handler.as_str(), subject.split(' ').collect::<Vec<_>>().as_slice())
    {
        (handler, ["the", "handler", "failed:", ..]) => {
            format!("nothing: the `{handler}` handler failed")
        }
        ("syscalls", _) if policy.deny_syscalls.iter().any(|denied| denied.name() == call) => {
            format!("dropping --deny-syscall {call}")
        }
        ("syscalls", _)
            if ["shm", "sem", "msg", "mq_"].iter().any(|kind| call.starts_with(kind)) =>
        {
            "--no-isolate-ipc".into()
        }
        ("syscalls", _) => format!("--allow-syscall {call}"),
        (_, [limit @ ("max_memory" | "max_processes" | "max_threads")]) => {
            format!("a higher --{}", limit.replace('_', "-"))
        }
        ("bind", [_, "port", port]) => format!("--net-bind {port}"),
        ("connect", ["dns", name]) => format!("--net-allow-host {}{unless_denied}", word(name)),
        ("connect", ["dns", _, "(its", ..]) => format!("--net-allow-private{unless_denied}"),
        ("connect", ["dns", ..]) => "dropping the --net-deny that covers it".into(),
        ("connect", ["tcp" | "udp", address]) if address.ends_with(":53") => {
            "--net-allow-host NAME, for the name that it looks up".into()
        }
        ("connect", ["tcp" | "udp", address]) => {
            format!("--net-allow-host {}{unless_denied}", word(address))
        }
        _ if subject.starts_with("/proc") && grants_proc(policy) => {
            "-r /proc or -w /proc, unless the view hides it".into()
        }
        _ if subject.starts_with('/') && (is_hinted(subject) || subject.starts_with("/proc")) => {
            return None;
        }
        _ if subject.starts_with('/') && !policy.fs_denied.is_empty() => {
            "dropping the --deny that covers it".into()
        }
        ("open-path" | "connect" | "bind", _) if subject.starts_with('/') => {
            format!("-w {}", word(subject))
        }
        ("open-path" | "connect" | "bind" | "clone", _) => "nothing: it is always refused".into(),
        (handler, _) => format!("a change to the `{handler}` handler"),
    };
    Some((format!("{call} {subject}").trim_end().into(), remedy))
}

pub(crate) fn hints(findings: &Findings, denials: &[Denial], policy: &Policy) -> Vec<Hint> {
    let foreseen: Vec<_> =
        findings.needs.iter().filter_map(|need| for_need(need, policy)).take(MAX_HINTS).collect();
    let is_hinted = |path: &str| {
        foreseen.iter().any(|(denied, _)| denied.find('/').is_some_and(|at| &denied[at..] == path))
    };
    let seen: Vec<_> =
        denials.iter().filter_map(|denial| for_denial(denial, policy, is_hinted)).collect();
    foreseen.into_iter().chain(seen).map(|(denied, remedy)| Hint { denied, remedy }).collect()
}
