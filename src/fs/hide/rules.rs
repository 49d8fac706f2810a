//! Which files are hidden, as a search learns it name by name.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use sbx_core::text::show;
use sbx_policy::pattern::{Pattern, Relation};

use crate::PolicyError;

/// The patterns of `hide` and `reveal`.
pub(super) struct Rules {
    /// Those that hide come first.
    patterns: Vec<Pattern>,
    hiding: usize,
    /// How many, the first ones, do not start with `**`.
    anchored: usize,
}

/// How far a path has come in the patterns that it may still lead to: the number of each, and its states.
#[derive(Clone)]
pub(super) struct Position(Vec<(usize, u128)>);

/// What to do with an entry.
pub(super) enum Verdict {
    Hide,
    /// Something beneath it may be hidden.
    Enter(Position),
    Leave,
}

fn parse<'a>(
    key: &'static str,
    texts: impl Iterator<Item = &'a PathBuf>,
) -> Result<Vec<Pattern>, PolicyError> {
    let parse = |text: &PathBuf| {
        let error = |problem| PolicyError::new(Some(key), format!("`{}`: {problem}", show(text)));
        Pattern::parse(text).map_err(error)
    };
    Ok(texts.map(parse).collect::<Result<Vec<_>, _>>()?.concat())
}

impl Rules {
    /// Each pattern must be absolute or start with `**`.
    pub(super) fn new(hide: &[PathBuf], reveal: &[PathBuf]) -> Result<Self, PolicyError> {
        let mut patterns = parse("hide", hide.iter().filter(|text| text.is_absolute()))?;
        let anchored = patterns.len();
        patterns.extend(parse("hide", hide.iter().filter(|text| text.is_relative()))?);
        let hiding = patterns.len();
        patterns.extend(parse("reveal", reveal.iter())?);
        Ok(Self { patterns, hiding, anchored })
    }

    /// The paths that the hiding patterns spell out before their first wildcard, each with whether that is all.
    pub(super) fn heads(&self) -> impl Iterator<Item = (PathBuf, bool)> {
        self.patterns[..self.anchored].iter().map(|pattern| {
            let head = pattern.head();
            let is_whole = pattern.relation(&head) == Relation::Within;
            (head, is_whole)
        })
    }

    /// The verdict on `path`, where a search starts. Patterns that start with `**` count only if `is_granted`.
    pub(super) fn start(&self, path: &Path, is_granted: bool) -> Verdict {
        let counts = |index: &usize| is_granted || !(self.anchored..self.hiding).contains(index);
        let numbers = (0..self.patterns.len()).filter(counts);
        self.judge(numbers.map(|index| (index, self.patterns[index].states(path))), path.is_dir())
    }

    /// The verdict on the entry `name` of the folder at `position`.
    pub(super) fn step(&self, position: &Position, name: &OsStr, is_folder: bool) -> Verdict {
        let may_match = |&(index, states): &(usize, u128)| {
            let pattern = &self.patterns[index];
            pattern.relation_at(states) == Relation::Within || pattern.ends_at(states, name)
        };
        // Nearly every entry is a file that matches nothing.
        if !is_folder && !position.0.iter().any(may_match) {
            return Verdict::Leave;
        }
        let step =
            |&(index, states): &(usize, u128)| (index, self.patterns[index].step(states, name));
        self.judge(position.0.iter().map(step), is_folder)
    }

    /// Whether `path` is taken out of what is hidden.
    pub(super) fn reveals(&self, path: &Path) -> bool {
        self.patterns[self.hiding..]
            .iter()
            .any(|pattern| pattern.relation(path) == Relation::Within)
    }

    /// The only names that matter in the folder at `position`, unless it must be listed.
    pub(super) fn next_names(&self, position: &Position) -> Option<Vec<&OsStr>> {
        let mut names = Vec::new();
        for &(index, states) in position.0.iter().filter(|(index, _)| *index < self.hiding) {
            let pattern = &self.patterns[index];
            let is_open = pattern.relation_at(states) == Relation::Above;
            names.extend(pattern.next_names(states).filter(|_| is_open)?);
        }
        names.sort();
        names.dedup();
        Some(names)
    }

    /// The one place that chooses what is hidden.
    fn judge(&self, all: impl Iterator<Item = (usize, u128)>, is_folder: bool) -> Verdict {
        let position = Position(all.filter(|(_, states)| *states != 0).collect());
        let closest = |hides: bool| {
            let own = position.0.iter().filter(|(index, _)| (*index < self.hiding) == hides);
            own.map(|&(index, states)| self.patterns[index].relation_at(states)).max()
        };
        // A `**` in a revealing pattern stands above every folder, and must not open all the hidden ones.
        let leads_to_revealed = || {
            let mut revealing = position.0.iter().filter(|(index, _)| *index >= self.hiding);
            revealing.any(|&(index, states)| self.patterns[index].has_just_spelled(states))
        };
        match (closest(true), closest(false)) {
            (_, Some(Relation::Within)) => Verdict::Leave,
            (Some(Relation::Within), _) if !(is_folder && leads_to_revealed()) => Verdict::Hide,
            (Some(_), _) if is_folder => Verdict::Enter(position),
            _ => Verdict::Leave,
        }
    }
}
