//! A log of calls as JSON Lines, and a table of them by call and handler.
//!
//! The arguments are those that the guest's memory held when the call arrived. Where the kernel then runs
//! the call, another thread may have changed them first.
#![forbid(unsafe_code)]

mod log;
mod plugin;
mod tally;

use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::sync::{Mutex, Once, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use log::Log;
pub use plugin::plugin;
use sbx_core::text::show;
use sbx_core::{
    Answer, Call, Control, Ending, Event, Handler, Interests, Outcome, Reason, Result, Stage,
    Summary, Syscall, Verdict, lock,
};
use sbx_handler_broker::describe;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tally::Tally;

const FLUSH_EVERY: Duration = Duration::from_millis(100);

/// The profile's `[handlers.trace]` table.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    file: Option<PathBuf>,
    syscalls: Vec<String>,
    summary: bool,
    results: bool,
    max_bytes: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            file: None,
            syscalls: Vec::new(),
            summary: false,
            results: false,
            max_bytes: 1 << 30,
        }
    }
}

/// The handler. It sees each call as the guest made it.
#[derive(Debug)]
pub struct Trace {
    calls: Vec<Syscall>,
    log: Option<Mutex<Log>>,
    prints_summary: bool,
    wants_results: bool,
    tally: Mutex<Tally>,
    began: Instant,
    started: Once,
    /// Held until the end, to fail the run if the last records cannot be written.
    sandbox: Mutex<Option<Control>>,
    /// The first failure to write. One that comes after the program's end is reported by `finish`.
    failure: OnceLock<Ending>,
}

struct Described(Map<String, Value>);

impl Trace {
    /// Creates the file now.
    pub fn new(config: Config) -> Result<Self, String> {
        if config.file.is_none() && !config.summary {
            return Err("it needs a `file` (--trace) or `summary = true` (--trace-summary)".into());
        }
        let named = config
            .syscalls
            .iter()
            .flat_map(|names| names.split(','))
            .map(|name| Syscall::named(name.trim()));
        let mut calls =
            named.collect::<Result<Vec<_>, _>>().map_err(|error| error.to_string())?.concat();
        if calls.is_empty() {
            // These two are the kernel's own business, and a signal must not make them start again.
            calls.extend(
                Syscall::all().filter(|call| {
                    ![Syscall::rt_sigreturn, Syscall::restart_syscall].contains(call)
                }),
            );
        }
        let create = |path: PathBuf| {
            Log::create(&path, config.max_bytes)
                .map_err(|error| format!("cannot write to {}: {error}", show(path)))
        };
        let log = config.file.map(create).transpose()?.map(Mutex::new);
        Ok(Self {
            calls,
            log,
            prints_summary: config.summary,
            wants_results: config.results,
            tally: Mutex::default(),
            began: Instant::now(),
            started: Once::new(),
            sandbox: Mutex::default(),
            failure: OnceLock::new(),
        })
    }

    fn append(&self, event: &str, fields: Value) -> std::io::Result<()> {
        let (Some(log), Value::Object(mut record)) = (&self.log, fields) else { return Ok(()) };
        record.extend([
            ("event".into(), event.into()),
            ("seconds".into(), self.began.elapsed().as_secs_f64().into()),
        ]);
        lock(log).append(record, event == "call")
    }

    fn record(&self, sandbox: &Control, record: Option<Value>) {
        let mut written = Ok(());
        self.started.call_once(|| {
            *lock(&self.sandbox) = Some(sandbox.clone());
            written = self.append("start", start(sandbox));
        });
        let written = written.and_then(|()| match (record, &self.log) {
            (Some(record), _) => self.append("call", record),
            (None, log) => log.as_ref().map_or(Ok(()), |log| lock(log).flush()),
        });
        // An audit log with holes in it would be worse than none.
        if let Err(error) = written {
            sandbox.end(self.fail(&error).clone());
        }
    }

    fn fail(&self, error: &std::io::Error) -> &Ending {
        let message = format!("cannot write the trace: {error}");
        self.failure.get_or_init(|| Ending::new(Reason::Failure, message))
    }

    fn finish(&self, summary: &Summary) {
        let tally = lock(&self.tally);
        let end = json!({
            "exit_code": summary.status.code(),
            "signal": summary.status.signal(),
            "message": summary.ending.as_ref().map(|ending| &ending.message),
            "summary": tally.to_json(),
        });
        let written = self
            .append("end", end)
            .and_then(|()| self.log.as_ref().map_or(Ok(()), |log| lock(log).flush()));
        let failure = written.err().map(|error| self.fail(&error)).or(self.failure.get());
        if let Some((sandbox, failure)) = lock(&self.sandbox).take().zip(failure) {
            sandbox.end(failure.clone());
        }
        if self.prints_summary {
            let _ = std::io::Write::write_all(&mut std::io::stderr(), tally.to_string().as_bytes());
        }
    }
}

fn returns(call: &Syscall) -> bool {
    ![Syscall::exit, Syscall::exit_group].contains(call)
}

fn start(sandbox: &Control) -> Value {
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let command: Vec<_> = sandbox.command().iter().map(|word| word.to_string_lossy()).collect();
    json!({"version": 1, "pid": sandbox.first_pid(), "command": command, "unix_time": now.as_secs_f64()})
}

impl Handler for Trace {
    fn interests(&self) -> Interests {
        let calls = self.calls.iter().copied();
        let interests = Interests::new().stage(Stage::Observe).calls(calls.clone()).advisory();
        if self.wants_results { interests.results(calls.filter(returns)) } else { interests }
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        if self.log.is_some() {
            call.shared(|| Ok(Described(describe(call))))?;
        }
        if self.wants_results && returns(&call.syscall()) {
            return call.inject().await.map(Answer::Value);
        }
        Ok(Answer::Pass)
    }

    fn answered(&self, call: &Call, outcome: &Outcome<'_>) {
        lock(&self.tally).add(call.syscall(), outcome);
        let Some(Ok(described)) =
            self.log.as_ref().map(|_| call.shared(|| Ok(Described(describe(call)))))
        else {
            return;
        };
        let mut record = described.0.clone();
        let awaits_result = self.wants_results && returns(&call.syscall());
        let (answer, detail) = match outcome.verdict {
            // The kernel returned no result, because a signal cut the call short.
            Verdict::Continued if awaits_result && outcome.result.is_none() => {
                ("interrupted", None)
            }
            Verdict::Continued => ("pass", None),
            Verdict::Value(value) => ("return", Some(json!(value))),
            Verdict::Errno(errno) => ("errno", Some(json!(errno.to_string()))),
            Verdict::Killed => ("kill", None),
            Verdict::Interrupted => ("interrupted", None),
            _ => ("abandoned", None),
        };
        let fields = [
            ("answer", json!(answer)),
            ("handler", json!(outcome.decided_by)),
            ("micros", json!(outcome.elapsed.as_micros() as u64)),
        ];
        record.extend(
            fields
                .into_iter()
                .chain(detail.map(|detail| (answer, detail)))
                .map(|(name, value)| (name.into(), value)),
        );
        if self.wants_results {
            let (value, errno) =
                (outcome.result.and_then(|r| r.ok()), outcome.result.and_then(|r| r.err()));
            record.insert("result".into(), json!(value));
            record.insert("error".into(), json!(errno.map(|errno| errno.to_string())));
        }
        self.record(call.sandbox(), Some(record.into()));
    }

    fn event(&self, event: &Event<'_>) {
        if let Event::Finished { summary, .. } = event {
            self.finish(summary);
        }
    }

    fn watch(&self, sandbox: &Control) -> Option<Duration> {
        self.record(sandbox, None);
        self.log.as_ref().map(|_| FLUSH_EVERY)
    }
}

#[cfg(test)]
mod tests {
    use sbx_core::Settings;
    use sbx_core::testkit::Kit;

    use super::*;

    fn traced(settings: &str) -> (Kit, tempfile::NamedTempFile) {
        let file = tempfile::NamedTempFile::new().unwrap();
        let settings =
            Settings::from_toml(&format!("file = {:?}\n{settings}", file.path())).unwrap();
        (Kit::new(Trace::new(settings.parse().unwrap()).unwrap()), file)
    }

    #[test]
    fn arguments_are_decoded_and_bad_ones_are_null() {
        let (kit, file) = traced("syscalls = ['@rename,ptrace']");
        kit.call(Syscall::rename, [kit.string(b"a\xff"), 8]);
        kit.call(Syscall::getpid, []);
        kit.call(Syscall::ptrace, []);
        kit.watch();
        let text = std::fs::read_to_string(&file).unwrap();
        let lines: Vec<Value> =
            text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_eq!((lines.len(), &lines[0]["event"]), (3, &json!("start")));
        assert_eq!(
            lines[1]["args"],
            json!({"path": "a\u{fffd}", "path_hex": "61ff", "new_path": null})
        );
        assert_eq!(
            [&lines[1]["answer"], &lines[2]["errno"], &lines[2]["handler"]],
            [&json!("pass"), &json!("EPERM"), &Value::Null]
        );
    }

    #[test]
    fn a_full_log_ends_the_sandbox() {
        let (kit, file) = traced("max_bytes = 1000");
        (0..20).for_each(|_| _ = kit.call(Syscall::getpid, []));
        kit.watch();
        assert!(
            kit.ending().unwrap().message.contains("1000 bytes")
                && file.as_file().metadata().unwrap().len() <= 1000
        );
    }
}
