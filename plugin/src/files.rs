//! The guest's files, as plug-ins see them and add to them.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;

use sbx_core::{Call, Result};

/// The world-readable entries of `/proc` that tell of the kernel's layout or secrets, or of other processes.
#[doc(hidden)]
#[rustfmt::skip]
pub const HIDDEN_IN_PROC: &[&str] = &[
    "cmdline", "iomem", "ioports", "kallsyms", "kcore", "key-users", "keys", "kmsg", "locks", "modules", "sched_debug",
    "swaps", "sysrq-trigger", "sysvipc", "timer_list",
];

/// The folders that are kept out of a grant on a folder above them.
#[doc(hidden)]
pub const KERNEL_INTERNALS: [&str; 2] = ["/sys/kernel", "/sys/firmware"];

/// What the guest has been granted. All paths are the guest's, absolute and free of links.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Files {
    /// The policy's grants, of either kind, other than those in `/proc`.
    pub readable: Vec<PathBuf>,
    /// What may be written, the private folders included.
    pub writable: Vec<PathBuf>,
    /// The parts of `/proc` that are granted, relative to it, each with whether it may be written.
    pub proc: Vec<(PathBuf, bool)>,
    /// The folder that stands for `/dev/shm`.
    pub shared_memory: Option<PathBuf>,
    /// The folders that belong to this run alone, and may be in memory.
    pub private_folders: Vec<File>,
    /// Whether the kernel gives the guest its own `/proc`, `/dev/shm`, terminals and IPC, and has mounted all
    /// read-only that the guest may not write.
    pub is_private: bool,
    /// Whether a private guest may still get a descriptor that belongs to one of the host's mounts.
    pub exposes_metadata: bool,
    /// The files `shm`, `msg` and `sem` of `/proc/sysvipc`, opened in the guest's own IPC namespace, if it has one.
    pub ipc_tables: Vec<File>,
    /// The folder of the host that is the guest's root, if it has one of its own.
    pub root: Option<PathBuf>,
    /// The copy-on-write working folder.
    pub mirror: Option<Mirror>,
    /// The part of `hide` that no mount enforces. Whoever has [`Duty::Paths`](crate::Duty::Paths) must refuse it.
    pub hidden: Hidden,
}

/// Hidden files that must be refused call by call.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Hidden {
    /// The files and folders that were found, as paths without links. They are no globs.
    pub paths: Vec<PathBuf>,
    /// What was at and beneath those paths at the launch. It stays hidden wherever it is moved from outside.
    pub files: Vec<std::fs::Metadata>,
    /// The patterns themselves, if some place could not be searched for them.
    pub patterns: Vec<PathBuf>,
    /// The patterns that make exceptions to those.
    pub revealed: Vec<PathBuf>,
    /// The places in the [`Mirror`], relative to its top, at which it shows an empty mask that cannot be listed.
    pub masked: Vec<PathBuf>,
}

impl Hidden {
    /// Whether there is nothing to refuse.
    pub fn is_empty(&self) -> bool {
        self.paths.is_empty() && self.patterns.is_empty()
    }
}

/// A mount that the guest has in the place of a real folder.
#[derive(Debug)]
#[non_exhaustive]
pub struct Mirror {
    /// Its top.
    pub root: File,
    /// The guest's path for it.
    pub shown: PathBuf,
    /// The real folder.
    pub real: PathBuf,
    /// What must be denied, because a grant covers it and no mount does.
    pub exposed: Vec<PathBuf>,
}

impl Mirror {
    /// A mirror with these fields.
    #[doc(hidden)]
    pub fn new(root: File, shown: PathBuf, real: PathBuf, exposed: Vec<PathBuf>) -> Self {
        Self { root, shown, real, exposed }
    }
}

/// Makes the text of a file in `/proc`.
pub type ProcText = Box<dyn Fn(&Call) -> Result<String> + Send + Sync>;

/// What one open of a [`VirtualFile`] gets.
#[derive(Debug)]
pub enum VirtualContent {
    /// These bytes, to read.
    Bytes(Vec<u8>),
    /// This open file.
    Descriptor(OwnedFd),
}

type Maker<T> = Arc<dyn Fn(&Call) -> Result<T> + Send + Sync>;

/// A read-only file at a path that need not exist on the host. It does not appear in listings.
#[derive(Clone)]
pub struct VirtualFile {
    content: Content,
    has_status: bool,
    /// The content, if it never changes.
    pub(crate) fixed: Option<Arc<[u8]>>,
}

#[derive(Clone)]
enum Content {
    Bytes(Maker<Vec<u8>>),
    Descriptor(Maker<OwnedFd>),
}

impl VirtualFile {
    /// A file that holds `content`.
    pub fn fixed(content: impl Into<Vec<u8>>) -> Self {
        let content: Arc<[u8]> = content.into().into();
        Self { fixed: Some(content.clone()), ..Self::generated(move |_| Ok(content.to_vec())) }
    }

    /// A file whose content is made at each open and `stat`. `generate` must not block.
    pub fn generated(generate: impl Fn(&Call) -> Result<Vec<u8>> + Send + Sync + 'static) -> Self {
        Self { content: Content::Bytes(Arc::new(generate)), has_status: true, fixed: None }
    }

    /// A file that opens as whatever `open` returns, in any mode. This suits an endless stream.
    pub fn opened_by(open: impl Fn(&Call) -> Result<OwnedFd> + Send + Sync + 'static) -> Self {
        Self { content: Content::Descriptor(Arc::new(open)), has_status: false, fixed: None }
    }

    /// Leaves `stat` and `access` to the kernel, so that they need not be intercepted.
    pub fn without_status(self) -> Self {
        Self { has_status: false, ..self }
    }

    /// What an open of it by `call` gets.
    pub fn content(&self, call: &Call) -> Result<VirtualContent> {
        match &self.content {
            Content::Bytes(generate) => generate(call).map(VirtualContent::Bytes),
            Content::Descriptor(open) => open(call).map(VirtualContent::Descriptor),
        }
    }

    /// Whether it is a read-only file of bytes, and not [opened by](Self::opened_by) a function.
    pub fn is_read_only(&self) -> bool {
        matches!(self.content, Content::Bytes(_))
    }

    /// Whether `stat` and `access` are to find it.
    pub fn has_status(&self) -> bool {
        self.has_status
    }
}

impl std::fmt::Debug for VirtualFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("VirtualFile")
    }
}
