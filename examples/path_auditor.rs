//! Lists the files that a program tries to open: `cargo run --example path_auditor -- COMMAND...`.
//!
//! A log of the path in guest memory could be fooled, by a thread that changes the path or a link before
//! the kernel looks. Here the file is pinned first, and the supervisor opens that very file for the guest.
//! Only `O_PATH`, which gives no access to the contents, is left to the kernel.

use std::path::PathBuf;
use std::sync::mpsc::{Sender, channel};

use sbx::broker::Request;
use sbx::handler::{Answer, Call, Error, Family, Handler, Interests, Result};
use sbx::{Policy, Sandbox};

/// A handler must not block, so another thread does the printing.
struct Auditor(Sender<PathBuf>);

impl Handler for Auditor {
    fn interests(&self) -> Interests {
        Interests::new().family(Family::Open)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let request = Request::of(call)?;
        // What cannot be logged is not opened.
        self.0.send(request.target().path()?).map_err(Error::failure)?;
        Ok(request.proceed())
    }
}

fn main() -> Result<(), sbx::Error> {
    let (log, paths) = channel();
    let sandbox = Sandbox::new(Policy::new().fs_readable(".")).handler("auditor", Auditor(log));
    let mut child = sandbox.spawn(std::env::args_os().skip(1))?;
    for path in paths {
        eprintln!("open {}", sbx::text::show(path));
    }
    std::process::exit(child.wait().exit_status().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Prints what it finds in a file whose name another thread keeps changing.
    const RACER: &str = "
import ctypes, os, sys, threading
sys.setswitchinterval(1e-5)
libc, name = ctypes.CDLL(None), ctypes.create_string_buffer(b'a')
def flip():
    for turn in range(50_000_000): name[0] = b'al'[turn % 3 % 2]
threading.Thread(target=flip, daemon=True).start()
seen = b''
while len(seen) < 5000 and (len(seen) < 200 or len(set(seen)) < 2):
    fd = libc.open(name, os.O_RDONLY)
    seen += os.read(fd, 1)
    os.close(fd)
print(seen.decode(), end='')
";

    #[test]
    fn the_log_has_the_files_that_were_really_opened() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        for name in ["a", "b"] {
            std::fs::write(root.join(name), name).unwrap();
        }
        std::os::unix::fs::symlink("b", root.join("l")).unwrap();
        let (log, paths) = channel();
        let sandbox = Sandbox::new(Policy::new().fs_readable(&root).cwd(&root));
        let report = sandbox.handler("auditor", Auditor(log)).python(RACER).unwrap();

        let name = |path: PathBuf| Some(path.strip_prefix(&root).ok()?.to_str()?.to_owned());
        let logged: String = paths.try_iter().filter_map(name).collect();
        assert!(logged.contains('a') && logged.contains('b'), "{report:?}");
        assert_eq!(logged, String::from_utf8(report.stdout).unwrap());
    }
}
