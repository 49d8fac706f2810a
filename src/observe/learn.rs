//! From what a run needed to a short policy that allows it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use sbx_core::text::show;

use super::{Findings, Need, proc_grant};
use crate::{Learned, Policy, Report};

/// So many entries of one folder are granted as the folder.
const FOLD_AT: usize = 4;

/// The policy of the watched run.
pub(crate) fn permissive() -> Policy {
    Policy::new()
        .fs_writable("/")
        .net_allow_hosts("*")
        .port_remap(true)
        .max_processes(4096)
        .max_threads(16_384)
}

/// What must never be granted whole: the root, the home folder and all between.
fn is_too_wide(folder: &Path, home: &Path) -> bool {
    folder.parent().is_none() || home.starts_with(folder)
}

/// Folders that mix the files of many programs, or hold secrets. They are granted only if they were used whole.
fn is_mixed(folder: &Path, home: &Path) -> bool {
    let is_hidden =
        folder.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    is_too_wide(folder, home)
        || folder.components().count() <= 2
        || folder.parent() == Some(home) && is_hidden
        || ["/var/tmp", "/dev", "/run", "/sys"].iter().any(|shared| folder == Path::new(shared))
        || folder == std::env::temp_dir()
}

fn without_nested(paths: BTreeSet<PathBuf>) -> Vec<PathBuf> {
    let mut paths: Vec<_> = paths.into_iter().collect();
    paths.dedup_by(|inner, outer| inner.starts_with(outer));
    paths
}

fn fold(mut paths: BTreeSet<PathBuf>, home: &Path) -> Vec<PathBuf> {
    loop {
        let mut children = BTreeMap::<&Path, usize>::new();
        let distinct = without_nested(paths.clone());
        distinct
            .iter()
            .filter_map(|path| path.parent())
            .for_each(|folder| *children.entry(folder).or_default() += 1);
        children.retain(|folder, count| *count >= FOLD_AT && !is_mixed(folder, home));
        if children.is_empty() {
            return distinct;
        }
        paths.extend(children.into_keys().map(Into::into));
    }
}

/// `name_of` gives the name under which the guest found an address, and whether that address is private.
pub(crate) fn learned(
    findings: &Findings,
    report: &Report,
    name_of: impl Fn(IpAddr) -> Option<(String, bool)>,
) -> Learned {
    let home = std::env::home_dir()
        .and_then(|home| home.canonicalize().ok())
        .unwrap_or_else(|| "/".into());
    let (mut policy, mut warnings) = (Policy::new(), BTreeSet::new());
    let (mut readable, mut writable, mut hosts) =
        (BTreeSet::new(), BTreeSet::new(), BTreeMap::<String, BTreeSet<u16>>::new());
    let is_own = |to: &SocketAddr| {
        to.ip().is_loopback() && report.ports.iter().any(|mapping| mapping.port == to.port())
    };
    for need in &findings.needs {
        match need {
            Need::Read(path) | Need::Write(path) if path.starts_with("/proc") => {
                let set = if matches!(need, Need::Read(_)) { &mut readable } else { &mut writable };
                set.insert(proc_grant(path));
            }
            Need::Read(path) | Need::Write(path) if is_too_wide(path, &home) => {
                warnings.insert(format!(
                    "it used the folder {} itself, which is too wide to grant",
                    show(path)
                ));
            }
            Need::Read(path) => drop(readable.insert(path.clone())),
            Need::Write(path) => drop(writable.insert(path.clone())),
            Need::Entry(path) => match path.parent().filter(|folder| !is_too_wide(folder, &home)) {
                Some(folder) => drop(writable.insert(folder.into())),
                None => {
                    warnings.insert(format!("it made or removed {}, whose folder is too wide to grant; that must exist beforehand", show(path)));
                    writable.insert(path.clone());
                }
            },
            Need::Reach(to) if is_own(to) => policy.port_remap = true,
            Need::Reach(to) if [0, 53].contains(&to.port()) => {}
            Need::Reach(to) => {
                let plain = || {
                    (
                        if to.is_ipv6() { format!("[{}]", to.ip()) } else { to.ip().to_string() },
                        false,
                    )
                };
                let (host, needs_private) = name_of(to.ip()).unwrap_or_else(plain);
                policy.net_allow_private |= needs_private;
                hosts.entry(host).or_default().insert(to.port());
            }
            Need::Bind(0) | Need::Listen
                if findings.needs.contains(&Need::Bind(0))
                    && findings.needs.contains(&Need::Listen) =>
            {
                policy.port_remap = true;
            }
            Need::Bind(port) if *port != 0 => policy.net_bind.push(*port..=*port),
            Need::Signal => policy.isolate_signals = false,
            Need::AbstractSocket => policy.isolate_ipc = false,
            Need::Bind(_) | Need::Listen => {}
        }
    }
    if policy.port_remap {
        policy.net_bind.clear();
    }
    // What is gone by now was temporary, and lay in a folder that is writable.
    let is_usable = |path: &PathBuf| path.exists() && path.to_str().is_some();
    warnings.extend(
        readable
            .iter()
            .chain(&writable)
            .filter(|path| path.to_str().is_none())
            .map(|path| format!("{} is not UTF-8", show(path))),
    );
    policy.fs_writable = without_nested(writable.into_iter().filter(is_usable).collect());
    readable.retain(|path| {
        is_usable(path) && !policy.fs_writable.iter().any(|root| path.starts_with(root))
    });
    policy.fs_readable = fold(readable, &home);
    let rule = |(host, ports): (String, BTreeSet<u16>)| {
        format!("{host}:{}", ports.iter().map(u16::to_string).collect::<Vec<_>>().join(","))
    };
    policy.net_allow_hosts = hosts.into_iter().map(rule).collect();
    policy.max_processes =
        policy.max_processes.max((findings.most_processes * 2).next_power_of_two());
    warnings.extend(report.denials.iter().map(|denial| {
        let attempt = format!("{} {}", denial.syscall, denial.subject);
        format!("{} was refused even here", attempt.trim_end())
    }));
    warnings
        .extend(findings.is_incomplete.then(|| "it used too many files to keep track of".into()));
    Learned { policy, warnings: warnings.into_iter().collect() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folded(folder: &str, count: usize) -> usize {
        fold(
            (0..count).map(|n| Path::new(folder).join(n.to_string())).collect(),
            "/home/me".as_ref(),
        )
        .len()
    }

    #[test]
    fn many_files_fold_into_their_folder_unless_it_is_a_shared_one() {
        assert_eq!(
            [folded("/home/me/data", 3), folded("/home/me/data", 4), folded("/opt/tool", 9)],
            [3, 1, 1]
        );
        for kept in ["/", "/etc", "/home", "/home/me", "/home/me/.ssh"] {
            assert_eq!(folded(kept, 9), 9, "{kept}");
        }
    }

    #[test]
    fn folding_repeats_upwards() {
        let paths = (0..16).map(|n| format!("/opt/tool/{}/{n}", n / 4).into()).collect();
        assert_eq!(fold(paths, "/home/me".as_ref()), [Path::new("/opt/tool")]);
    }
}
