//! Changes for people to read: a list, or a patch.

use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use sbx::branch::{Change, ChangeKind, Diff, Version};
use sbx::text::{escape, show};
use similar::TextDiff;

use super::binary_patch;
use crate::{Failure, print, say};

/// Longer files are not compared line by line.
const MAX_TEXT: usize = 8 << 20;
/// Longer files are only said to differ. Git takes no patch of 1 GiB, and a patch holds both versions.
const MAX_BINARY: usize = 256 << 20;
/// After this, the search for the shortest patch settles for a longer one.
const PATIENCE: Duration = Duration::from_secs(2);
const BOLD: u8 = 1;
const RED: u8 = 31;
const GREEN: u8 = 32;
const YELLOW: u8 = 33;
const CYAN: u8 = 36;

fn paint(text: &str, colour: Option<u8>) -> String {
    let is_wanted = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    colour
        .filter(|_| is_wanted)
        .map_or(text.into(), |colour| format!("\x1b[{colour}m{text}\x1b[0m"))
}

/// One line each, coloured if `stream` is a terminal.
pub(super) fn list(changes: &[Change], stream: &impl IsTerminal) -> String {
    let is_terminal = stream.is_terminal();
    let line = |change: &Change| {
        let (word, colour) = match change.kind {
            ChangeKind::Added => ("added", GREEN),
            ChangeKind::Deleted => ("deleted", RED),
            _ => ("modified", YELLOW),
        };
        format!(
            "{} {}\n",
            paint(&format!("{word:8}"), is_terminal.then_some(colour)),
            show(&change.path)
        )
    };
    changes.iter().map(line).collect()
}

/// In Git's format. On a terminal the text is escaped and binary files are only named. Anywhere else, the patch
/// is exact, for `git apply`, or else the status is 1.
pub(super) fn print_patch(diff: &mut Diff) -> Result<u8, Failure> {
    let is_terminal = std::io::stdout().is_terminal();
    let (changes, mut is_whole) = (diff.changes().to_vec(), true);
    let mut warn = |path: &Path, problem: &str| {
        is_whole = false;
        say(format_args!("sbx-supervise: {}: {problem}", show(path)));
    };
    for (index, Change { path, .. }) in changes.iter().enumerate() {
        let is_shown = |version: &Version| {
            matches!(version.mode & libc::S_IFMT, libc::S_IFREG | libc::S_IFLNK)
        };
        let is_same = diff.has_same_contents(path)?;
        let limit = match (is_same, is_terminal) {
            (true, _) => 0,
            (false, true) => MAX_TEXT,
            (false, false) => MAX_BINARY,
        };
        let versions = diff.versions(path, limit)?;
        // Git makes and removes a folder along with the files in it.
        let is_implied = changes.get(index + 1).is_some_and(|next| next.path.starts_with(path));
        if !is_same && !is_implied && !versions.iter().flatten().all(is_shown) {
            warn(path, "a patch cannot hold an empty folder or a special file");
        }
        let [old, new] = versions.map(|version| version.filter(is_shown));
        if limit == MAX_BINARY && old.iter().chain(&new).any(|version| version.bytes.is_none()) {
            warn(path, &format!("it is over {} MiB, so the patch only names it", MAX_BINARY >> 20));
        }
        let parts = match (&old, &new) {
            (Some(a), Some(b)) if (a.mode ^ b.mode) & libc::S_IFMT != 0 => {
                vec![[old.as_ref(), None], [None, new.as_ref()]]
            }
            _ => vec![[old.as_ref(), new.as_ref()]],
        };
        for (header, hunks) in
            parts.into_iter().filter_map(|part| patch(path, part, is_same, is_terminal))
        {
            print(if is_terminal { for_terminal(&header, &hunks) } else { header + &hunks })?;
        }
    }
    Ok(if is_whole || is_terminal { 0 } else { 1 })
}

fn for_terminal(header: &str, hunks: &str) -> String {
    let line = |line: &str| {
        let colour = [('+', GREEN), ('-', RED), ('@', CYAN)]
            .into_iter()
            .find(|(mark, _)| line.starts_with(*mark));
        let safe = line
            .split('\t')
            .map(|part| part.split('\\').map(escape).collect::<Vec<_>>().join("\\"));
        paint(&safe.collect::<Vec<_>>().join("\t"), colour.map(|(_, colour)| colour)) + "\n"
    };
    let header = header.lines().map(|line| paint(line, Some(BOLD)) + "\n");
    header.chain(hunks.split_terminator('\n').map(line)).collect()
}

/// As Git quotes a name, which leaves nothing but printable ASCII.
fn quote(side: &str, path: &Path) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"\\".contains(byte);
    let bytes = path.as_os_str().as_bytes();
    let spell = |byte: &u8| {
        if is_plain(byte) || *byte == b' ' {
            char::from(*byte).into()
        } else {
            format!("\\{byte:03o}")
        }
    };
    let name: String = bytes.iter().map(spell).collect();
    if bytes.iter().all(is_plain) { format!("{side}/{name}") } else { format!("\"{side}/{name}\"") }
}

/// Returns the header and the hunks, unless Git's format cannot express the change.
fn patch(
    path: &Path,
    [old, new]: [Option<&Version>; 2],
    is_same: bool,
    is_terminal: bool,
) -> Option<(String, String)> {
    let mode = |version: &Version| match version.mode {
        mode if mode & libc::S_IFMT == libc::S_IFLNK => "120000",
        mode if mode & 0o100 != 0 => "100755",
        _ => "100644",
    };
    let modes = match (old.map(mode), new.map(mode)) {
        (None, Some(new)) => format!("new file mode {new}\n"),
        (Some(old), None) => format!("deleted file mode {old}\n"),
        (Some(old), Some(new)) if old != new => format!("old mode {old}\nnew mode {new}\n"),
        (Some(_), Some(_)) if !is_same => String::new(),
        _ => return None,
    };
    let header = format!("diff --git {} {}\n{modes}", quote("a", path), quote("b", path));
    let [from, to] = [(old, "a"), (new, "b")]
        .map(|(version, side)| version.map_or("/dev/null".into(), |_| quote(side, path)));
    // The outer `None` is a file that does not exist, and the inner one a file that is too long.
    let contents = [old, new].map(|version| version.map(|version| version.bytes.as_deref()));
    let texts = contents.map(|bytes| {
        let bytes = bytes.unwrap_or(Some(&[])).filter(|bytes| bytes.len() <= MAX_TEXT)?;
        str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
    });
    Some(match texts {
        _ if is_same => (header, String::new()),
        [Some(""), Some("")] => (header, String::new()),
        [Some(old), Some(new)] => (format!("{header}--- {from}\n+++ {to}\n"), hunks(old, new)),
        _ if !is_terminal && !contents.contains(&Some(None)) => {
            (header, binary_patch::encode(contents[0].flatten(), contents[1].flatten()))
        }
        _ => (format!("{header}Binary files {from} and {to} differ\n"), String::new()),
    })
}

/// Only a line feed ends a line, as for `patch`.
fn hunks(old: &str, new: &str) -> String {
    let [old, new] = [old, new].map(|text| text.split_inclusive('\n').collect::<Vec<_>>());
    let diff = TextDiff::configure().timeout(PATIENCE).diff_slices(&old, &new);
    let mut text = String::new();
    for hunk in diff.unified_diff().iter_hunks() {
        text += &format!("{}\n", hunk.header());
        for line in hunk.iter_changes() {
            let end =
                if line.value().ends_with('\n') { "" } else { "\n\\ No newline at end of file\n" };
            text += &format!("{}{}{end}", line.tag(), line.value());
        }
    }
    text
}
