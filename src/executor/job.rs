//! One piece of work, with its files.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Component, Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};

use super::{Event, Finished};
use crate::fs::scratch::Scratch;
use crate::io::stdio::read_each;
use crate::{Child, Error, Sandbox, Stdio};

/// The most that a job hands back as output, unless its policy says otherwise, and again as files.
const MAX_BYTES: u64 = 64 << 20;

/// A command for an [`Executor`](crate::Executor). It starts in a workspace of its own, which is writable
/// and is removed afterwards.
#[derive(Debug)]
pub struct Job {
    sandbox: Sandbox,
    command: Vec<OsString>,
    stdin: Vec<u8>,
    inputs: Vec<(PathBuf, Vec<u8>)>,
    outputs: Vec<PathBuf>,
}

impl Job {
    /// Runs `command` in `sandbox`, which may be a plain [`Policy`](crate::Policy).
    pub fn new(
        sandbox: impl Into<Sandbox>,
        command: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Self {
        let command = command.into_iter().map(Into::into).collect();
        Self {
            sandbox: sandbox.into(),
            command,
            stdin: Vec::new(),
            inputs: Vec::new(),
            outputs: Vec::new(),
        }
    }

    /// Sets standard input, which is otherwise empty.
    pub fn stdin(self, bytes: impl Into<Vec<u8>>) -> Self {
        Self { stdin: bytes.into(), ..self }
    }

    /// Puts a file in the workspace.
    pub fn input(mut self, path: impl Into<PathBuf>, content: impl Into<Vec<u8>>) -> Self {
        self.inputs.push((path.into(), content.into()));
        self
    }

    /// Hands back a file of the workspace, if it is a plain one that no link leads to. All together may
    /// have 64 MiB.
    pub fn output(mut self, path: impl Into<PathBuf>) -> Self {
        self.outputs.push(path.into());
        self
    }

    /// `adopt` gets the running sandbox, and `emit` its output.
    pub(super) fn run(
        self,
        adopt: impl FnOnce(&Child),
        emit: impl Fn(Event),
    ) -> Result<Finished, Error> {
        let leaves = |path: &&PathBuf| {
            !path.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
        };
        if let Some(path) =
            self.inputs.iter().map(|(path, _)| path).chain(&self.outputs).find(leaves)
        {
            return Err(Error::path("use", path)(io::Error::other(
                "a job's files must lie within its workspace",
            )));
        }
        let workspace = Scratch::create(&std::env::temp_dir())?;
        for (name, content) in &self.inputs {
            let path = workspace.path().join(name);
            let written = path
                .parent()
                .map_or(Ok(()), std::fs::create_dir_all)
                .and_then(|()| std::fs::write(&path, content));
            written.map_err(Error::path("write", name))?;
        }
        let sandbox = self.sandbox.map_policy(|policy| {
            let max_output = policy.max_output.unwrap_or(MAX_BYTES);
            policy.fs_writable(workspace.path()).cwd(workspace.path()).max_output(max_output)
        });
        let mut child = sandbox
            .stdin(Stdio::bytes(self.stdin))
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn(self.command)?;
        adopt(&child);
        forward(&mut child, emit).map_err(Error::system("read the job's output"))?;
        let report = child.wait();

        let (folder, mut files, mut room) = (workspace.handle()?, BTreeMap::new(), MAX_BYTES);
        for name in self.outputs {
            if let Some(content) =
                collect(&folder, &name, room).map_err(Error::path("hand back", &name))?
            {
                room -= content.len() as u64;
                files.insert(name, content);
            }
        }
        Ok(Finished { report, files })
    }
}

fn forward(child: &mut Child, emit: impl Fn(Event)) -> io::Result<()> {
    let kinds: [fn(Vec<u8>) -> Event; 2] = [Event::Stdout, Event::Stderr];
    read_each([child.stdout.take(), child.stderr.take()], |index, bytes| {
        emit(kinds[index](bytes.into()));
        Ok(())
    })
}

/// The guest chose what is there, so no link is followed and nothing is waited for.
fn collect(workspace: &File, name: &Path, room: u64) -> io::Result<Option<Vec<u8>>> {
    let how = OpenHow::new()
        .flags(OFlag::O_NONBLOCK | OFlag::O_CLOEXEC)
        .resolve(ResolveFlag::RESOLVE_BENEATH | ResolveFlag::RESOLVE_NO_SYMLINKS);
    let file = match openat2(workspace, name, how) {
        Ok(fd) => File::from(fd),
        // It is missing, or a link or a socket. Any other error would hide a file that is there.
        Err(Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP | Errno::ENXIO) => return Ok(None),
        Err(errno) => return Err(errno.into()),
    };
    if !file.metadata()?.is_file() {
        return Ok(None);
    }
    let mut content = Vec::new();
    match file.take(room + 1).read_to_end(&mut content)? as u64 > room {
        true => Err(io::Error::other("the files to hand back have more than 64 MiB")),
        false => Ok(Some(content)),
    }
}
