//! Paths and globs, matched name by name.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use globset::{GlobBuilder, GlobMatcher};
use sbx_core::text::escape;

pub use crate::anchors::is_relative;

/// The states of a match are the bits of one number.
const MAX_NAMES: usize = 127;
/// As for a path. Far longer ones overflow the stack, or make the glob compiler panic.
const MAX_BYTES: usize = 4095;

#[derive(Debug, Clone)]
enum Part {
    Name(OsString),
    /// The text is kept too, because a file may really be called `[id].js`.
    Glob(OsString, GlobMatcher),
    AnyDepth,
}

impl Part {
    fn matches(&self, name: &OsStr) -> bool {
        match self {
            Self::Name(own) => own == name,
            Self::Glob(own, glob) => own == name || starts_alike(own, name) && glob.is_match(name),
            Self::AnyDepth => true,
        }
    }
}

/// Whether `name` has the plain characters that `glob` starts with. This spares most names the matcher.
fn starts_alike(glob: &OsStr, name: &OsStr) -> bool {
    let plain = glob.as_bytes().split(|byte| b"*?[{}\\".contains(byte)).next();
    name.as_bytes().starts_with(plain.unwrap_or_default())
}

/// Matches the paths that it describes, and everything beneath them.
#[derive(Debug, Clone)]
pub struct Pattern(Vec<Part>);

/// Where a path stands to a pattern.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Relation {
    /// Neither it nor anything beneath it matches.
    Apart,
    /// Something beneath it may match.
    Above,
    /// It matches, or a folder above it does.
    Within,
}

fn is_glob(name: &OsStr) -> bool {
    name.as_bytes().iter().any(|byte| b"*?[{".contains(byte))
}

/// `path` without links, as far as it exists. The last name is followed only if `follow`.
fn resolved(path: &Path, follow: bool, budget: u8) -> PathBuf {
    if follow && let Ok(real) = path.canonicalize() {
        return real;
    }
    let (Some(parent), Some(name)) = (path.parent(), path.components().next_back()) else {
        return path.into();
    };
    let mut parent = resolved(parent, true, budget);
    if name == Component::ParentDir {
        parent.pop();
        return parent;
    }
    match parent.join(name).read_link() {
        Ok(text) if follow && budget > 0 => resolved(&parent.join(text), true, budget - 1),
        _ => parent.join(name),
    }
}

impl Pattern {
    /// The patterns for `text`: several if it leads through a link, so that both ends are covered. A
    /// relative one starts from the current folder, unless it starts with `**`. The error says what is wrong.
    pub fn parse(text: &Path) -> Result<Vec<Self>, String> {
        if text.as_os_str().len() > MAX_BYTES {
            return Err(format!("it is longer than {MAX_BYTES} bytes"));
        }
        // What exists as it is written is no glob, whatever characters it has.
        let exists =
            |names: usize| text.iter().take(names).collect::<PathBuf>().symlink_metadata().is_ok();
        let is_wild = |name: &OsStr| name.as_bytes().contains(&b'*');
        let first_glob = text
            .iter()
            .enumerate()
            .position(|(at, name)| is_glob(name) && (is_wild(name) || !exists(at + 1)));
        let fixed = first_glob.unwrap_or(usize::MAX);
        let start = if text.starts_with("**") {
            "/".into()
        } else {
            std::env::current_dir().unwrap_or_default()
        };
        let head = start.join(text.iter().take(fixed).collect::<PathBuf>());
        if head.is_relative() {
            return Err("the current folder is gone".into());
        }
        let tail = text.iter().skip(fixed).map(part).collect::<Result<Vec<_>, _>>()?;

        let mut heads = vec![resolved(&head, true, 40), resolved(&head, false, 40)];
        // Here /proc/self is the supervisor, which no guest can see. The pattern would match nothing.
        if heads[0].starts_with(format!("/proc/{}", std::process::id())) {
            return Err("each process has its own; write it like `/proc/**/environ`".into());
        }
        // A link on the way can be replaced by a real folder.
        heads.extend((!head.iter().any(|name| name == "..")).then_some(head));
        heads.dedup();
        let names = |head: &PathBuf| {
            head.iter().skip(1).map(|name| Part::Name(name.into())).collect::<Vec<_>>()
        };
        let patterns: Vec<_> =
            heads.iter().map(|head| Self([names(head), tail.clone()].concat())).collect();
        if patterns.iter().any(|pattern| pattern.0.len() > MAX_NAMES) {
            return Err(format!("it is more than {MAX_NAMES} folders deep"));
        }
        Ok(patterns)
    }

    /// The pattern for just `path`, which is absolute and free of links, whatever characters it has.
    pub fn exact(path: &Path) -> Result<Self, String> {
        let names = Vec::from_iter(path.iter().skip(1).map(|name| Part::Name(name.into())));
        match names.len() {
            0..=MAX_NAMES => Ok(Self(names)),
            _ => Err(format!("it is more than {MAX_NAMES} folders deep")),
        }
    }

    /// The names before the first glob.
    pub fn head(&self) -> PathBuf {
        let names = self.0.iter().map_while(|part| {
            if let Part::Name(name) = part { Some(name.as_os_str()) } else { None }
        });
        [OsStr::new("/")].into_iter().chain(names).collect()
    }

    /// Whether `path` is a folder that the pattern leads through and spells out, as `**/a/b` does `/x/a`.
    pub fn names_folder(&self, path: &Path) -> bool {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return false };
        let states = self.states(parent);
        self.0.iter().enumerate().any(|(index, part)| {
            states >> index & 1 != 0 && matches!(part, Part::Name(own) if own == name)
        })
    }

    /// Where `path`, which is absolute and free of links, stands to this pattern.
    pub fn relation(&self, path: &Path) -> Relation {
        self.relation_at(self.states(path))
    }

    /// The same, for the path that has led to `states`.
    pub fn relation_at(&self, states: u128) -> Relation {
        match states {
            0 => Relation::Apart,
            states if states >> self.0.len() != 0 => Relation::Within,
            _ => Relation::Above,
        }
    }

    /// Bit N is set if the first N parts can have matched `path`.
    pub fn states(&self, path: &Path) -> u128 {
        let mut names = path.iter();
        if names.next() != Some(OsStr::new("/")) {
            return 0;
        }
        names.fold(self.skip_any_depth(1), |states, name| self.step(states, name))
    }

    /// The states of the entry `name` in a folder that has `states`.
    pub fn step(&self, states: u128, name: &OsStr) -> u128 {
        if self.relation_at(states) != Relation::Above {
            return states;
        }
        let next = self.awaited(states).fold(0, |next, (index, part)| match part {
            Part::AnyDepth => next | 1 << index,
            _ if part.matches(name) => next | 2 << index,
            _ => next,
        });
        self.skip_any_depth(next)
    }

    /// Whether the entry `name` completes a match in a folder that has `states`. It is cheaper than a
    /// [`step`](Self::step), and enough for what is no folder.
    pub fn ends_at(&self, states: u128, name: &OsStr) -> bool {
        let last = self.0.iter().enumerate().rfind(|(_, part)| !matches!(part, Part::AnyDepth));
        last.is_some_and(|(index, part)| states >> index & 1 != 0 && part.matches(name))
    }

    /// The only names that can lead on from a folder that has `states`, unless a wildcard comes next.
    pub fn next_names(&self, states: u128) -> Option<Vec<&OsStr>> {
        let parts = self.awaited(states).map(|(_, part)| part);
        parts.map(|part| if let Part::Name(name) = part { Some(&**name) } else { None }).collect()
    }

    /// Whether a part other than `**` has matched the last name of the path that has led to `states`.
    pub fn has_just_spelled(&self, states: u128) -> bool {
        let is_any_depth = |index| matches!(self.0.get(index), Some(Part::AnyDepth));
        (1..self.0.len())
            .any(|next| states >> next & 1 != 0 && !is_any_depth(next - 1) && !is_any_depth(next))
    }

    fn awaited(&self, states: u128) -> impl Iterator<Item = (usize, &Part)> {
        self.0.iter().enumerate().filter(move |(index, _)| states >> index & 1 != 0)
    }

    /// `**` also matches no folder at all.
    fn skip_any_depth(&self, states: u128) -> u128 {
        let any_depth =
            self.0.iter().enumerate().filter(|(_, part)| matches!(part, Part::AnyDepth));
        any_depth.fold(states, |states, (index, _)| states | (states >> index & 1) << (index + 1))
    }
}

fn part(name: &OsStr) -> Result<Part, String> {
    match name.to_str() {
        Some("**") => Ok(Part::AnyDepth),
        Some("..") => Err("`..` cannot come after a wildcard".into()),
        _ if !is_glob(name) => Ok(Part::Name(name.into())),
        None => Err("a glob must be UTF-8".into()),
        Some(text) => {
            match GlobBuilder::new(text).backslash_escape(true).empty_alternates(true).build() {
                Ok(glob) => Ok(Part::Glob(name.into(), glob.compile_matcher())),
                Err(error) => Err(escape(error.kind().to_string())),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use Relation::*;

    use super::*;

    fn relation(pattern: &str, path: impl AsRef<[u8]>) -> Relation {
        let path = Path::new(OsStr::from_bytes(path.as_ref()));
        Pattern::parse(pattern.as_ref())
            .unwrap()
            .iter()
            .map(|pattern| pattern.relation(path))
            .max()
            .unwrap()
    }

    #[test]
    fn globs_match_whole_names() {
        for (pattern, path, wanted) in [
            ("/no/a", "/no/a", Within),
            ("/no/a/", "/no/a/b/c", Within),
            ("/no/x/../a", "/no/a", Within),
            ("/no/a", "/no/ab", Apart),
            ("/no/a", "/no", Above),
            ("/no/*.pem", "/no/.k.pem", Within),
            ("/no/*.pem", "/no/a\nb.pem", Within),
            ("/no/*.pem", "/no/d/k.pem", Apart),
            ("/no/**/.env", "/no/.env", Within),
            ("/no/**/.env", "/no/a/b/.env/c", Within),
            ("/no/**/.env", "/no/a/env", Above),
            ("/no/*.{key,pem}", "/no/a.key", Within),
            ("/no/[id].js", "/no/[id].js", Within),
            ("**/.git/hooks", "/any/.git/hooks/x", Within),
            ("**/x", "pipe:[1]", Apart),
        ] {
            assert_eq!(relation(pattern, path), wanted, "{pattern} {path}");
        }
        assert_eq!(relation("/no/*.pem", b"/no/\xff.pem"), Within);
    }

    #[test]
    fn a_huge_pattern_is_refused() {
        for huge in ["?".repeat(500_000), "a/".repeat(200_000)] {
            assert_eq!(Pattern::parse(huge.as_ref()).unwrap_err(), "it is longer than 4095 bytes");
        }
        assert_eq!(relation(&format!("/no/{}", "?".repeat(4091)), "/no/a"), Apart);
    }

    #[test]
    fn the_cause_of_a_refusal_is_safe_to_print() {
        let problem = Pattern::parse("/no/[z-\x1b]".as_ref()).unwrap_err();
        assert_eq!(problem, r"invalid range; 'z' > '\u{1b}'");
    }

    #[test]
    fn a_bad_glob_is_refused() {
        for bad in ["/no/[a", "/no/{a,b", "/no/*/../x"] {
            assert!(Pattern::parse(bad.as_ref()).is_err(), "{bad}");
        }
    }
}
