//! A plug-in from outside has all that a shipped one has.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use sbx::handler::{Answer, Call, Errno, Handler, Interests, Result, Settings, Syscall};
use sbx::plugin::{Plugin, VirtualFile};
use sbx::{Error, LaunchError, Policy, Registry};

use crate::guest::{python, said, sandbox, sh};

/// Answers `getpgid` with the limit on threads, and refuses it for any process but the caller.
#[derive(Default)]
struct Limit {
    threads: AtomicU64,
    calls: AtomicU64,
}

impl Handler for Limit {
    fn interests(&self) -> Interests {
        Interests::new().call(Syscall::getpgid)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        self.calls.fetch_add(1, Relaxed);
        match call.arg::<i32>(0) {
            0 => Ok(Answer::Value(self.threads.load(Relaxed) as i64)),
            _ => Err(call.deny_with(Errno::EPERM, "another process", "asking nicely")),
        }
    }
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    data: PathBuf,
}

fn plugin() -> Plugin {
    let plugin = Plugin::new("limit", |setup| {
        let limit = Arc::new(Limit {
            threads: (setup.policy().max_threads as u64).into(),
            ..Limit::default()
        });
        let (to_update, to_report) = (limit.clone(), limit.clone());
        setup.handler(limit);
        setup.virtual_file("/limit", VirtualFile::fixed("virtual"));
        setup.on_update(["max_threads"], move |policy| {
            to_update.threads.store(policy.max_threads as u64, Relaxed)
        });
        setup.report("calls", move || to_report.calls.load(Relaxed));
        Ok(())
    });
    plugin
        .configurable()
        .granting(|policy, table| Ok(policy.fs_readable(table.parse::<Table>()?.data)))
}

fn policy(data: &std::path::Path) -> Policy {
    Policy::new()
        .max_threads(50)
        .handler("limit", Settings::from_toml(&format!("data = {data:?}")).unwrap())
}

#[test]
fn it_adds_grants_files_fields_and_remedies() {
    let data = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&data, "granted").unwrap();
    let code = format!(
        "print(open({:?}).read(), open('/limit').read(), call(121, 0), call(121, 1))",
        data.path()
    );
    let report =
        sandbox(policy(data.path())).plugin(plugin()).explain().run(python(&code)).unwrap();
    assert_eq!(said(&report), "granted virtual 50 EPERM");
    assert_eq!(
        serde_json::to_value(&report).unwrap()["plugins"],
        serde_json::json!({"limit": {"calls": 2}})
    );
    assert!(report.hints.iter().any(|hint| hint.remedy == "asking nicely"), "{:?}", report.hints);
    assert_eq!(
        said(&sandbox(Policy::new()).plugin(plugin()).run(sh("cat /limit || echo off")).unwrap()),
        "off"
    );
}

#[test]
fn it_follows_updates_and_holds_in_a_nested_sandbox() {
    let data = tempfile::NamedTempFile::new().unwrap();
    let child =
        sandbox(policy(data.path())).plugin(plugin()).adjustable().spawn(["sleep", "20"]).unwrap();
    child.handle().update(|policy| Ok(policy.max_threads(40))).unwrap();
    assert_eq!(
        said(&child.sandbox(Policy::new()).python("import os; print(os.getpgid(0))").unwrap()),
        "40"
    );
    let wider = child
        .sandbox(policy(std::env::temp_dir().as_ref()))
        .plugin(plugin())
        .shell("true")
        .unwrap_err();
    assert!(wider.to_string().contains("the parent sandbox does not have it"), "{wider}");
}

#[test]
fn each_listed_handler_is_left_out_or_refused_by_name() {
    for name in sbx::handlers(&Registry::new()).unwrap().into_iter().map(|info| info.name) {
        let registry = Registry::new().without(&name);
        match sandbox(Policy::new()).registry(registry.clone()).run(sh("echo ran")) {
            Ok(report) => {
                assert_eq!(said(&report), "ran");
                assert!(
                    sbx::handlers(&registry).unwrap().iter().all(|info| info.name != name),
                    "{name}"
                );
            }
            Err(error) => assert!(
                error.to_string().contains(&format!("`{name}` handler cannot be left out")),
                "{error}"
            ),
        }
    }
    let without = |name| sandbox(Policy::new()).registry(Registry::new().without(name));
    assert_eq!(
        said(&without("base").run(sh("ls / >/dev/null || echo unlisted")).unwrap()),
        "unlisted"
    );
    // The helper that makes these sandboxes sets a timeout.
    assert!(matches!(
        without("timeout").run(sh("true")),
        Err(Error::Launch(LaunchError::Unsupported(_)))
    ));
}

#[test]
fn no_plugin_is_ignored_in_silence() {
    let plugin = Plugin::new("file", |setup| {
        setup.virtual_file("/file", VirtualFile::fixed("built"));
        Ok(())
    });
    let run = |plugin| sandbox(Policy::new()).plugin(plugin).run(sh("cat /file || echo off"));
    assert_eq!(said(&run(plugin.clone()).unwrap()), "built");
    assert_eq!(said(&run(plugin.clone().keys(["max_memory"])).unwrap()), "off");
    let error = run(plugin.keys(["max_memroy"])).unwrap_err().to_string();
    assert!(error.contains("file") && error.contains("did you mean `max_memory`"), "{error}");
}
