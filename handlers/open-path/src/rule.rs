//! One denial: a pattern, and the exceptions to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use sbx_core::text::show;
use sbx_policy::pattern::{Pattern, Relation};

/// A path or glob that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot deny `{}`: {problem}", show(pattern))]
pub struct PatternError {
    pub(crate) pattern: PathBuf,
    pub(crate) problem: String,
}

/// The patterns for all of `texts`.
pub(crate) fn parse(texts: &[PathBuf]) -> Result<Vec<Pattern>, PatternError> {
    let parse = |text: &PathBuf| {
        Pattern::parse(text).map_err(|problem| PatternError { pattern: text.clone(), problem })
    };
    Ok(texts.iter().map(parse).collect::<Result<Vec<_>, _>>()?.concat())
}

#[derive(Debug)]
pub(crate) struct Rule {
    pub(crate) pattern: Pattern,
    pub(crate) exceptions: Arc<[Pattern]>,
}

impl From<Pattern> for Rule {
    fn from(pattern: Pattern) -> Self {
        Self { pattern, exceptions: Arc::default() }
    }
}

impl Rule {
    pub(crate) fn relation(&self, path: &Path) -> Relation {
        let is_excepted =
            || self.exceptions.iter().any(|exception| exception.relation(path) == Relation::Within);
        match self.pattern.relation(path) {
            Relation::Within if is_excepted() => Relation::Apart,
            relation => relation,
        }
    }
}
