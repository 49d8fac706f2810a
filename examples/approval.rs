//! Asks you before a program removes anything: `cargo run --example approval -- rm FILE`.
//!
//! Only the thread that made the call waits for the answer. The guest's other threads go on.

use std::path::PathBuf;
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use sbx::broker::Request;
use sbx::handler::{Answer, Call, Errno, Error, Family, Handler, Interests, Result};
use sbx::{Policy, Sandbox, Stdio};
use tokio::sync::oneshot;

struct Question {
    path: PathBuf,
    reply: oneshot::Sender<bool>,
}

struct Approval(Sender<Question>);

impl Handler for Approval {
    fn interests(&self) -> Interests {
        Interests::new().family(Family::Remove).deadline(Duration::from_secs(600))
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        // With the folder pinned and the name copied, the guest cannot swap them during the wait.
        let request = Request::of(call)?;
        let (path, (reply, is_approved)) = (request.target().path()?, oneshot::channel());
        self.0.send(Question { path: path.clone(), reply }).map_err(Error::failure)?;
        if is_approved.await == Ok(true) {
            return Ok(request.proceed());
        }
        Err(call.deny(Errno::EACCES, path.as_os_str().as_encoded_bytes()))
    }
}

fn main() -> Result<(), sbx::Error> {
    let (ask, questions) = channel();
    let sandbox = Sandbox::new(Policy::new().fs_writable(".")).handler("approval", Approval(ask));
    let mut child = sandbox.stdin(Stdio::null()).spawn(std::env::args_os().skip(1))?;
    for Question { path, reply } in questions {
        eprint!("remove {}? [y/N] ", sbx::text::show(path));
        let line = std::io::stdin().lines().next().and_then(Result::ok);
        // The guest may have been killed meanwhile.
        let _ = reply.send(line.is_some_and(|line| line.trim() == "y"));
    }
    std::process::exit(child.wait().exit_status().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second removal is asked for only once the test has the first one's question.
    const GUEST: &str = "
import os, threading
first = threading.Thread(target=os.remove, args=['first'])
first.start()
input()
try: os.remove('second')
except PermissionError: print('refused while the first waits:', first.is_alive(), flush=True)
first.join()
";

    #[test]
    fn one_thread_waits_for_approval_while_another_goes_on() {
        use std::io::{BufRead, BufReader, Write};

        let folder = tempfile::tempdir().unwrap();
        let files = ["first", "second"].map(|name| folder.path().join(name));
        files.iter().for_each(|file| std::fs::write(file, "").unwrap());
        let (ask, questions) = channel();
        let policy = Policy::new().fs_writable(folder.path()).cwd(folder.path());
        let sandbox = Sandbox::new(policy.timeout(Duration::from_secs(20)));
        let sandbox = sandbox.handler("approval", Approval(ask)).stdin(Stdio::piped());
        let mut child =
            sandbox.stdout(Stdio::piped()).spawn(["/usr/bin/python3", "-Bc", GUEST]).unwrap();

        let first = questions.recv().unwrap();
        assert!(first.path.ends_with("first"));
        writeln!(child.stdin.as_mut().unwrap()).unwrap();
        questions.recv().unwrap().reply.send(false).unwrap();
        let said = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        assert_eq!(said, "refused while the first waits: True");

        first.reply.send(true).unwrap();
        assert!(child.wait().success());
        assert_eq!(files.map(|file| file.exists()), [false, true]);
    }
}
