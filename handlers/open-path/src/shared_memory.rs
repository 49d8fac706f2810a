//! Private POSIX shared memory and semaphores. libc keeps both as files in `/dev/shm`.

use std::path::{Path, PathBuf};

use sbx_core::args::{Link, Open, PathArg, Remove};
use sbx_core::{Call, Result, Syscall as S};
use sbx_handler_broker::Request;

#[derive(Debug)]
pub(crate) struct SharedMemory {
    pub(crate) folder: PathBuf,
    /// What has been granted by its own name, and so is meant to be the host's.
    pub(crate) shared: Vec<PathBuf>,
}

impl SharedMemory {
    fn private(&self, path: &Path) -> Option<PathBuf> {
        // Nearly every open comes this way, and taking a path apart is slow.
        path.as_os_str().as_encoded_bytes().windows(4).find(|part| part == b"/shm")?;
        let name = path.file_name().filter(|_| path.parent() == Some("/dev/shm".as_ref()))?;
        (path != self.folder && !self.shared.iter().any(|shared| shared == path))
            .then(|| self.folder.join(name))
    }

    /// The request with its paths moved to the private folder, if `call` is one of libc's for these.
    pub(crate) fn redirect(&self, call: &Call) -> Option<Result<Request>> {
        let path: PathArg = match call.syscall() {
            S::open | S::openat | S::creat => call.args::<Open>().ok()?.path,
            S::unlink | S::unlinkat => call.args::<Remove>().ok()?.path,
            S::link | S::linkat => call.args::<Link>().ok()?.to,
            _ => return None,
        };
        self.private(&path.read(call).ok()?)?;
        Some(Request::redirected(call, &|path| self.private(&path).unwrap_or(path)))
    }
}
