//! Hiding the files that match the policy's `hide` at the launch.
//!
//! A copy-on-write folder hides its own matches, at no cost for each open. All others are left to the plug-in that
//! judges paths, by their exact paths. Where a search is not possible, that gets the patterns themselves.

mod late;
mod rules;
mod search;
mod walk;

use std::collections::BTreeSet;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub(crate) use late::LateMatches;
use rules::{Rules, Verdict};
use sbx_policy::pattern::is_relative;
use search::{Found, Linked, Place};

use super::files::Files;
use super::workdir::Workdir;
use super::{Parent, base};
use crate::{Error, Policy};

/// The most entries to look at in the working folder, and in each other place.
const WORKDIR_LIMIT: usize = 4_000_000;
const GRANT_LIMIT: usize = 200_000;
/// The most paths for the mount to hide, as each may take a mount of its own.
const MAX_MASKS: usize = 10_000;
/// The most paths for the plug-in, which compares every call with each.
const MAX_PATHS: usize = 256;

/// Hides what `policy` asks for in `workdir`, and leaves the rest in `files`.
pub(crate) fn arrange(
    policy: &mut Policy,
    parent: Option<&Parent<'_>>,
    files: &mut Files,
    workdir: Option<&Workdir>,
) -> Result<Option<LateMatches>, Error> {
    if policy.hide.is_empty() && policy.reveal.is_empty() {
        return Ok(None);
    }
    policy.pin_hidden().map_err(Error::system("find the current folder"))?;
    // The same spelling may mean another file here than it did for the parent.
    if let Some(parent) = parent.filter(|parent| !parent.policy.hide.is_empty()) {
        policy.reveal.retain(|pattern| parent.policy.reveal.contains(pattern));
    }
    let [hide, reveal] = [&policy.hide, &policy.reveal]
        .map(|list| Vec::from_iter(list.iter().filter(|pattern| !is_relative(pattern)).cloned()));
    let (rules, since) = (Rules::new(&hide, &reveal)?, SystemTime::now());

    let outer = parent.and_then(|parent| parent.mount.as_ref());
    let mut all = places(policy, &rules, files, workdir);
    if let Some((place, outer)) = all.first_mut().zip(outer) {
        place.way = base::link_to(outer.root.as_raw_fd()).join(".");
        // They hold nothing, and cannot be listed.
        let masked = parent.iter().flat_map(|parent| &parent.grants.masked);
        place.holes = masked.map(|inner| place.way.join(inner)).collect();
    }
    let search = |place: Place| place.search(&rules).map(|found| (place, found));
    let searched = all.into_iter().map(search).collect::<Result<Vec<_>, _>>()?;

    // These may lie outside every grant, and have another name inside one.
    let mut known = Vec::from_iter(named_outright(&rules));
    known.extend(parent.into_iter().flat_map(|parent| parent.grants.hidden.iter().cloned()));
    let (mut hidden, linked) = with_other_names(&rules, &searched, &known)?;
    files.grants.hidden = hidden.concat();
    if let Some(workdir) = workdir {
        let inner = to_mask(&searched[0].0.path, &hidden[0]);
        if !inner.is_empty() && workdir.hide(&inner)? && !linked.is_incomplete {
            hidden[0].clear();
        }
        files.grants.masked = inner;
        files.grants.masked.extend(parent.iter().flat_map(|parent| parent.grants.masked.clone()));
        files.hidden.masked.clone_from(&files.grants.masked);
    }

    let mut paths = hidden.concat();
    // The plug-in has a search for hard links of its own, and refuses every file that it is in doubt about.
    paths.extend(known.into_iter().filter(|_| linked.is_incomplete));
    let needs_patterns = paths.len() > MAX_PATHS
        || searched.iter().any(|(_, found)| found.walked.is_too_large)
        || has_paths_of_its_own(policy, &rules, files);
    if needs_patterns {
        // The patterns cover all the matches, but not the folders that could not be searched.
        paths.retain(|path| !matches!(rules.start(path, true), Verdict::Hide));
        (files.hidden.patterns, files.hidden.revealed) = (hide, reveal);
    }
    (files.hidden.paths, files.hidden.files) = (paths, linked.seen);
    tracing::debug!(paths = ?files.hidden.paths, needs_patterns, "left to hide call by call");

    // What appears in a parent's folder is the parent's to tell of.
    let watched = searched.into_iter().skip(outer.is_some().into());
    Ok((!needs_patterns).then(|| LateMatches::new(rules, watched, files, since)))
}

/// Whether the guest's paths are not those of this process, as under another root and in /proc.
fn has_paths_of_its_own(policy: &Policy, rules: &Rules, files: &Files) -> bool {
    let is_in_proc = |(head, _): (PathBuf, bool)| head.starts_with("/proc");
    policy.chroot.is_some() || !files.grants.proc.is_empty() && rules.heads().any(is_in_proc)
}

/// `paths`, relative to the working folder `top`. There are none if its mount cannot take them.
fn to_mask(top: &Path, paths: &[PathBuf]) -> Vec<PathBuf> {
    if paths.len() > MAX_MASKS || paths == [top] {
        return Vec::new();
    }
    paths.iter().filter_map(|path| path.strip_prefix(top).ok()).map(Path::to_owned).collect()
}

/// Where to search. The working folder comes first.
fn places(policy: &Policy, rules: &Rules, files: &Files, workdir: Option<&Workdir>) -> Vec<Place> {
    let mirror = files.mirror.as_ref();
    let mut places =
        Vec::from_iter(mirror.map(|mirror| Place::new(mirror.real.clone(), WORKDIR_LIMIT)));
    let mut holes = Vec::from_iter(["/proc", "/sys"].map(PathBuf::from));
    holes.extend(mirror.into_iter().flat_map(|mirror| [mirror.real.clone(), mirror.shown.clone()]));
    holes.extend(workdir.map(|workdir| workdir.store_path().into()));

    let own = files
        .grants
        .readable
        .iter()
        .filter(|path| mirror.is_none_or(|mirror| **path != mirror.shown));
    let granted = outermost(own.cloned());
    let is_outside_workdir =
        |head: &Path| mirror.is_none_or(|mirror| !head.starts_with(&mirror.real));
    let needs_base = policy.base && rules.heads().any(|(head, _)| is_outside_workdir(&head));
    let system = outermost(needs_base.then(base::places).into_iter().flatten());
    let system = system.iter().filter(|path| !granted.iter().any(|root| path.starts_with(root)));
    for (path, is_granted) in
        granted.iter().map(|path| (path, true)).chain(system.map(|path| (path, false)))
    {
        // All files of the host are too many in any case.
        let limit = if path == Path::new("/") { 0 } else { GRANT_LIMIT };
        places.push(Place { holes: holes.clone(), is_granted, ..Place::new(path.clone(), limit) });
    }
    places
}

/// Those of `paths` that are beneath no other, in order.
fn outermost(paths: impl Iterator<Item = PathBuf>) -> Vec<PathBuf> {
    let mut paths = Vec::from_iter(BTreeSet::from_iter(paths));
    paths.dedup_by(|inner, outer| inner.starts_with(outer));
    paths
}

/// The hidden paths that a pattern spells out in full.
fn named_outright(rules: &Rules) -> impl Iterator<Item = PathBuf> {
    let whole = rules.heads().filter_map(|(head, is_whole)| is_whole.then_some(head));
    whole.filter(|path| matches!(rules.start(path, false), Verdict::Hide))
}

/// For each place, the paths to hide: the matches, their hard links, and the folders that could not be searched.
/// The hard links to what is `known` count too.
fn with_other_names(
    rules: &Rules,
    searched: &[(Place, Found)],
    known: &[PathBuf],
) -> Result<(Vec<Vec<PathBuf>>, Linked), Error> {
    let mut linked = Linked::default();
    for (place, found) in searched {
        found.matches.iter().try_for_each(|way| place.note_links(way, &mut linked))?;
    }
    let found = searched.iter().flat_map(|(_, found)| &found.matches);
    let found = BTreeSet::from_iter(found);
    for path in known.iter().filter(|path| !found.contains(path)) {
        Place::new(path.clone(), GRANT_LIMIT).note_links(path, &mut linked)?;
    }
    let mut hidden = Vec::new();
    for (place, found) in searched {
        // The base policy's folders are large, so they are searched only if they have a match themselves.
        let is_concerned = place.is_granted || !found.matches.is_empty();
        let links = if is_concerned { place.search_links(&linked)? } else { Found::default() };
        linked.is_incomplete |= links.walked.is_too_large;
        let closed = found.walked.closed.iter().chain(&links.walked.closed);
        let closed = closed.map(|way| place.path_of(way)).filter(|path| !rules.reveals(path));
        let matches = found.matches.iter().chain(&links.matches).map(|way| place.path_of(way));
        hidden.push(outermost(matches.chain(closed)));
    }
    Ok((hidden, linked))
}
