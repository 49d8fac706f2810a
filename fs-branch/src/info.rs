//! How a branch is asked for, and how it is described.

use std::path::{Path, PathBuf};

use serde::{Serialize, Serializer};

use crate::Store;
use crate::record::Record;

/// How to make a branch.
#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    pub(crate) max_disk: Option<u64>,
    pub(crate) disposable: bool,
}

impl Options {
    /// A branch that lasts, with no quota.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the quota, in bytes. A child without one gets its parent's.
    pub fn max_disk(self, max_disk: Option<u64>) -> Self {
        Self { max_disk, ..self }
    }

    /// Whether the branch goes when it is dropped or its process dies, unless it has been
    /// [kept](crate::Branch::keep). Nothing of such a branch is synced to disk.
    pub fn disposable(self, disposable: bool) -> Self {
        Self { disposable, ..self }
    }
}

/// The description of a branch.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Info {
    /// Its name.
    pub name: String,
    /// The folder that it lies over.
    #[serde(serialize_with = "crate::diff::lossy")]
    pub base: PathBuf,
    /// The branch that it was made from.
    pub parent: Option<String>,
    /// Its quota, in bytes.
    pub max_disk: Option<u64>,
    /// Its snapshots, the oldest first.
    pub snapshots: Vec<String>,
    /// Whether anyone holds it.
    pub in_use: bool,
    /// Where it is mounted on the host.
    #[serde(serialize_with = "lossy_if_any")]
    pub mounted_at: Option<PathBuf>,
}

fn lossy_if_any<S: Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_deref().map(Path::to_string_lossy).serialize(serializer)
}

impl Info {
    pub(crate) fn new(store: &Store, name: &str, record: &Record, in_use: bool) -> Self {
        Self {
            mounted_at: in_use.then(|| store.mount_point(name)).flatten(),
            name: name.into(),
            base: record.base.clone().into(),
            parent: record.parent.clone(),
            max_disk: record.max_disk,
            snapshots: record.snapshots.iter().map(|(name, _)| name.clone()).collect(),
            in_use,
        }
    }
}
