//! `SBX_LOG`.

use crate::world::{Ran, World};

/// Runs a guest that makes a call which a handler answers, and that prints `7`.
fn run_with_log(filter: &str, redirection: &str) -> Ran {
    let world = World::new();
    let guest = world.confined(&["--rule", "geteuid:return=7"], &["id", "-u"]);
    let script = format!("exec \"$@\" {redirection}");
    let mut command = world.command(&["sh", "-c", &script, "sh"]);
    command.args(guest).env("SBX_LOG", filter).output().unwrap().into()
}

#[test]
fn events_go_to_standard_error() {
    run_with_log("trace", "").prints("7").says("TRACE sbx_core::").says("geteuid");
}

#[test]
fn nothing_is_logged_unless_it_is_asked_for() {
    assert_eq!(World::new().run(&[], &["true"]).ok().err, "");
    for filter in ["", "off", "error", "another_crate=trace"] {
        assert_eq!(run_with_log(filter, "").prints("7").err, "", "{filter}");
    }
}

#[test]
fn a_log_that_cannot_be_written_does_not_stop_the_run() {
    run_with_log("trace", "2>/dev/full").prints("7");
}

#[test]
fn a_bad_filter_is_refused() {
    for filter in ["dbug", "sbx=loud", "sbx=", "debug,", "a=b=info"] {
        run_with_log(filter, "").refused(&format!("SBX_LOG: `{filter}` is not a filter such as"));
    }
    run_with_log("\x1b[2J", "").refused(r"`\u{1b}[2J`");
}
