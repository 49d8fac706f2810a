//! `SBX_LOG`: writes the supervisor's `tracing` events to standard error.

use std::fmt;

use sbx::text::{escape, show};
use tracing::Subscriber;
use tracing::field::Field;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::layer::SubscriberExt;

use crate::Failure;

/// Starts logging if `SBX_LOG` asks for it. Otherwise there is no subscriber, and an event costs one comparison.
pub(crate) fn start() -> Result<(), Failure> {
    let Some(value) = std::env::var_os("SBX_LOG").filter(|value| !value.is_empty()) else {
        return Ok(());
    };
    let filter = value.to_str().and_then(parse_filter).ok_or_else(|| {
        Failure::new(format!(
            "SBX_LOG: `{}` is not a filter such as `debug` or `warn,sbx_core=trace`; \
             the levels are off, error, warn, info, debug and trace",
            show(&value)
        ))
    })?;
    // This fails only if the program that called `main_with` has set a subscriber, which then gets the events.
    let _ = tracing::subscriber::set_global_default(subscriber(filter, std::io::stderr));
    Ok(())
}

/// Reads a list of `LEVEL` and `MODULE=LEVEL` items.
///
/// The parser of `Targets` would take a misspelt level for the name of a module, and silently log nothing.
fn parse_filter(text: &str) -> Option<Targets> {
    let level = |word: &str| word.parse::<LevelFilter>().ok().filter(|_| !word.is_empty());
    text.split(',').try_fold(Targets::new(), |filter, item| match item.split_once('=') {
        Some((module, word)) => Some(filter.with_target(module.trim(), level(word.trim())?)),
        None => Some(filter.with_default(level(item.trim())?)),
    })
}

fn subscriber<W>(filter: Targets, output: W) -> impl Subscriber + Send + Sync
where
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    let lines = tracing_subscriber::fmt::layer()
        .fmt_fields(debug_fn(write_field).delimited(" "))
        .with_writer(output)
        // A failed write would be reported with `eprintln!`, which panics if standard error is closed.
        .log_internal_errors(false);
    tracing_subscriber::registry().with(filter).with(lines)
}

/// Writes one field of an event. Any field may hold text from a guest, so all of them are escaped here.
fn write_field(line: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    if field.name() != "message" {
        write!(line, "{field}=")?;
    }
    // Backslashes stay as they are, so that text which is escaped already is not escaped twice.
    let parts: Vec<_> = format!("{value:?}").split('\\').map(escape).collect();
    line.write_str(&parts.join("\\"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn logged(filter: &str, events: impl FnOnce()) -> String {
        let file = tempfile::NamedTempFile::new().unwrap();
        let subscriber = subscriber(parse_filter(filter).unwrap(), file.reopen().unwrap());
        tracing::subscriber::with_default(subscriber, events);
        std::fs::read_to_string(file).unwrap()
    }

    #[test]
    fn a_module_can_have_a_level_of_its_own() {
        let log = logged("warn, loud=debug", || {
            tracing::warn!(target: "quiet", "first");
            tracing::info!(target: "quiet", "second");
            tracing::debug!(target: "loud::inner", "third");
            tracing::trace!(target: "loud", "fourth");
        });
        let messages: Vec<_> = log.lines().filter_map(|line| line.rsplit(' ').next()).collect();
        assert_eq!(messages, ["first", "third"]);
    }

    #[test]
    fn text_from_a_guest_is_escaped_exactly_once() {
        let name = "a\n\x1b[2J\u{202e}";
        let log = logged("info", || {
            tracing::info!(raw = %name, quoted = name, escaped = %escape(name), "opened {name}");
        });
        let safe = r"a\n\u{1b}[2J\u{202e}";
        let wanted = format!("opened {safe} raw={safe} quoted=\"{safe}\" escaped={safe}\n");
        assert!(log.ends_with(&wanted), "{log:?}");
    }
}
