//! Resource limits.

use nix::sys::resource::Resource;

/// A resource limit that the kernel applies to each process.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// One more than the highest descriptor number.
    OpenFiles,
    /// The size of a file that is written, in bytes.
    FileSize,
    /// The size of a core dump, in bytes.
    CoreSize,
    /// The processes and threads that the user has in the guest's user namespace. The kernel exempts root.
    Tasks,
}

impl Limit {
    pub(crate) fn resource(self) -> Resource {
        match self {
            Self::OpenFiles => Resource::RLIMIT_NOFILE,
            Self::FileSize => Resource::RLIMIT_FSIZE,
            Self::CoreSize => Resource::RLIMIT_CORE,
            Self::Tasks => Resource::RLIMIT_NPROC,
        }
    }
}
