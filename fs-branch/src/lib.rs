//! Copy-on-write folders with quotas, snapshots and a commit that survives a crash.
//!
//! A [`Store`] holds branches. A [`Branch`] is a set of changes over a base folder, which stays as it
//! is until the branch is committed. To change a branch, mount it.
//!
//! ```no_run
//! use sbx_fs_branch::{Commit, Options, Site, Store};
//!
//! let store = Store::open("/var/tmp/store")?;
//! let mut branch = store.create("try", "/srv/project", Options::new().max_disk(Some(1 << 30)))?;
//! branch.mount(Site::Host, "/mnt/try")?;
//! std::fs::write("/mnt/try/notes", "hello")?;
//! branch.snapshot("written")?;
//! branch.unmount()?;
//! assert_eq!(branch.diff()?.changes().len(), 1);
//! branch.commit(Commit::new())?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod branch;
mod checksums;
mod commit;
mod data;
mod diff;
mod disk;
mod error;
mod filesystem;
mod frame;
mod info;
mod inode;
mod lock;
mod merge;
mod mount;
mod quota;
mod record;
mod store;
mod sys;
mod tree;
mod writers;

pub use branch::Branch;
pub use commit::{Commit, Progress};
pub use diff::{Change, ChangeKind, Diff, Version};
pub use error::Error;
pub use info::{Info, Options};
pub use mount::{Scratch, Site};
pub use sbx_namespaces as namespaces;
pub use store::Store;
