//! A handler in another process, which speaks JSON Lines on its standard input and output.
//!
//! It first prints `{"syscalls": [...]}`. It then reads calls, each with an `id`, and answers each in any
//! order with that `id` and one of `"pass": true`, `"errno": "EACCES"`, `"return": N` or `"kill": true`.
//! If it ends or prints anything else, that call and all later ones are refused.
#![forbid(unsafe_code)]

mod plugin;
mod process;
mod protocol;

use std::collections::HashMap;
use std::io::{BufReader, PipeReader, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::Builder;
use std::time::Duration;

use nix::sys::signal::SigSet;
pub use plugin::plugin;
use process::Process;
use sbx_core::text::{duration, escape};
use sbx_core::{Answer, Call, Error, Handler, Interests, Result, Syscall, lock};
use sbx_handler_broker::{describe, json_line};
use serde::Deserialize;
use tokio::sync::oneshot;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// Calls that are waiting to be written.
const MAX_QUEUED: usize = 4096;

/// The profile's `[handlers.external]` table.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    command: String,
    timeout: Option<Length>,
}

#[derive(Debug, Deserialize)]
#[serde(untagged, expecting = "expected a duration such as 30 or \"2m\"")]
enum Length {
    Seconds(f64),
    Text(String),
}

/// The handler. Dropping it ends the process.
#[derive(Debug)]
pub struct External {
    calls: Vec<Syscall>,
    timeout: Duration,
    next_id: AtomicU64,
    waiting: Arc<Mutex<Waiting>>,
    // Fields drop in order: the process sees the end of its input before it is waited for.
    requests: mpsc::SyncSender<String>,
    _process: Process,
}

#[derive(Debug, Default)]
struct Waiting {
    calls: HashMap<u64, oneshot::Sender<Answer>>,
    /// Why the process will give no more answers, once that is so.
    broken: Option<String>,
}

impl External {
    /// Starts the command through `/bin/sh`, outside the sandbox, and waits for its first line.
    pub fn start(config: Config) -> Result<Self, String> {
        let timeout = match config.timeout {
            None => Some(DEFAULT_TIMEOUT),
            Some(Length::Seconds(seconds)) => Duration::try_from_secs_f64(seconds).ok(),
            Some(Length::Text(text)) => duration(&text),
        };
        let timeout = timeout
            .filter(|timeout| !timeout.is_zero())
            .ok_or("`timeout` is not a duration above zero, such as 30 or \"2m\"")?;
        Self::connect(&config.command, timeout)
            .map_err(|problem| format!("`{}`: {problem}", escape(&config.command)))
    }

    fn connect(command: &str, timeout: Duration) -> Result<Self, Box<dyn std::error::Error>> {
        let (process, mut input, output) = Process::start(command)?;
        let (requests, queue) = mpsc::sync_channel::<String>(MAX_QUEUED);
        Builder::new().name("sbx-external".into()).spawn(move || {
            let _ = SigSet::all().thread_block();
            queue.iter().try_for_each(|line| input.write_all(line.as_bytes()))
        })?;
        let (waiting, (greet, greeting)) = (Arc::<Mutex<Waiting>>::default(), mpsc::channel());
        let theirs = waiting.clone();
        Builder::new().name("sbx-external".into()).spawn(move || {
            let _ = SigSet::all().thread_block();
            let mut output = BufReader::new(output);
            let _ = greet.send(protocol::read_greeting(&mut output));
            listen(&mut output, &theirs);
        })?;
        let calls = greeting
            .recv_timeout(timeout)
            .map_err(|_| format!("it printed no first line within {timeout:?}"))??;
        Ok(Self { calls, timeout, next_id: 1.into(), waiting, requests, _process: process })
    }
}

fn listen(output: &mut BufReader<PipeReader>, waiting: &Mutex<Waiting>) {
    let problem = loop {
        match protocol::read_answer(output) {
            // An answer can come after its call has timed out or been abandoned.
            Ok((id, answer)) => drop(lock(waiting).calls.remove(&id).map(|call| call.send(answer))),
            Err(problem) => break problem,
        }
    };
    *lock(waiting) = Waiting { calls: HashMap::new(), broken: Some(problem) };
}

impl Handler for External {
    fn interests(&self) -> Interests {
        Interests::new().calls(self.calls.iter().copied()).deadline(self.timeout).advisory()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        struct Place<'a>(&'a Mutex<Waiting>, u64);
        impl Drop for Place<'_> {
            fn drop(&mut self) {
                lock(self.0).calls.remove(&self.1);
            }
        }
        let (place, (sender, answer)) =
            (Place(&self.waiting, self.next_id.fetch_add(1, Relaxed)), oneshot::channel());
        {
            let mut waiting = lock(&self.waiting);
            if let Some(problem) = &waiting.broken {
                return Err(Error::failure(problem.clone()));
            }
            waiting.calls.insert(place.1, sender);
        }
        let mut request = describe(call);
        request.insert("id".into(), place.1.into());
        self.requests
            .try_send(json_line(request))
            .map_err(|_| Error::failure("it does not read its input"))?;
        match answer.await {
            Ok(Answer::Errno(errno)) => Err(call.deny(errno, "")),
            Ok(answer) => Ok(answer),
            Err(_) => Err(Error::failure(lock(&self.waiting).broken.clone().unwrap_or_default())),
        }
    }
}

#[cfg(test)]
mod tests {
    use sbx_core::testkit::Kit;
    use sbx_core::{Errno, Verdict};

    use super::*;

    const GREETING: &str = r#"echo '{"syscalls": ["@mkdir"]}'"#;

    fn start(script: &str, seconds: f64) -> Result<External, String> {
        External::start(Config { command: script.into(), timeout: Some(Length::Seconds(seconds)) })
    }

    #[test]
    fn answers_may_come_in_any_order() {
        let answers = r#"read a; read b; echo '{"id": 2, "return": 7}'; echo '{"id": 1, "errno": "EIO"}'; read c"#;
        let kit = Kit::new(start(&format!("{GREETING}; {answers}"), 20.0).unwrap());
        let other = kit.spawn_thread(Kit::FIRST);
        let first = kit.start(Kit::FIRST, Syscall::mkdir, []);
        assert_eq!(kit.start(other, Syscall::mkdirat, []).wait(), Verdict::Value(7));
        assert_eq!(first.wait(), Verdict::Errno(Errno::EIO));
    }

    #[test]
    fn a_crash_garbage_or_silence_refuses_the_call() {
        for (script, cause) in [
            ("read a", "it has ended"),
            ("read a; echo nonsense; sleep 9", "nonsense"),
            (r#"read a; echo '{"id": 1, "pass": false}'; sleep 9"#, "pass"),
            (r#"read a; echo '{"id": 1, "pass": true, "kill": true}'; sleep 9"#, "pass"),
            ("read a; head -c 99999 /dev/zero; sleep 9", "longer than"),
            ("sleep 9", "no answer within"),
        ] {
            let kit = Kit::new(
                start(
                    &format!("{GREETING}; {script}"),
                    if script == "sleep 9" { 1.0 } else { 20.0 },
                )
                .unwrap(),
            );
            assert_eq!(
                [(); 2].map(|()| kit.call(Syscall::mkdir, [])),
                [Verdict::Errno(Errno::EPERM); 2],
                "{script}"
            );
            assert!(kit.denials()[0].subject.contains(cause), "{:?}", kit.denials());
        }
    }

    #[test]
    fn calls_beyond_the_queue_are_refused_at_once() {
        let kit = Kit::new(start(&format!("{GREETING}; sleep 60"), 60.0).unwrap());
        let mut waiting = Vec::new();
        // The pipe takes some of the calls, too.
        while kit.denials().is_empty() && waiting.len() < 2 * MAX_QUEUED {
            waiting.push(kit.start(kit.spawn_thread(Kit::FIRST), Syscall::mkdir, []));
        }
        assert!(waiting.len() > MAX_QUEUED);
        assert!(kit.denials()[0].subject.contains("does not read"), "{:?}", kit.denials());
        assert_eq!(waiting.pop().unwrap().wait(), Verdict::Errno(Errno::EPERM));
    }

    #[test]
    fn a_bad_start_is_named() {
        for (script, cause) in [
            ("true", "ended"),
            ("sleep 9", "no first line"),
            (r#"echo '{"syscalls": ["mkdri"]}'"#, "did you mean"),
        ] {
            assert!(start(script, 1.0).unwrap_err().contains(cause), "{script}");
        }
    }
}
