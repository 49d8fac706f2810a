//! A call as JSON, for logs and for handlers in other languages.

use std::collections::HashMap;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::sync::LazyLock;

use sbx_core::args::{Exec, Open};
use sbx_core::{Call, Syscall};
use serde_json::{Map, Value, json};

use crate::signatures::SIGNATURES;
use crate::socket::Address;

const MAX_STRING: usize = 4096;
const UNKNOWN: &str = "arg0:x arg1:x arg2:x arg3:x arg4:x arg5:x";

static BY_NAME: LazyLock<HashMap<&str, &str>> = LazyLock::new(|| {
    SIGNATURES
        .iter()
        .flat_map(|(names, args)| names.split(' ').map(move |name| (name, *args)))
        .collect()
});

/// The `syscall`, `pid`, `tid` and decoded `args` of `call`. This looks at guest memory.
///
/// What cannot be read is `null`. A string that is not UTF-8 has its exact bytes beside it, in `NAME_hex`.
pub fn describe(call: &Call) -> Map<String, Value> {
    let mut args = Map::new();
    let signature = BY_NAME.get(call.syscall().name()).unwrap_or(&UNKNOWN);
    for (index, arg) in signature.split_whitespace().enumerate() {
        let (name, kind) = arg.split_once(':').unwrap_or((arg, "i"));
        let mut text = |bytes: &[u8]| {
            if str::from_utf8(bytes).is_err() {
                args.insert(
                    format!("{name}_hex"),
                    bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>().into(),
                );
            }
            json!(String::from_utf8_lossy(bytes))
        };
        let value = match kind {
            "i" => json!(call.arg::<i32>(index)),
            "u" => json!(call.arg::<u32>(index)),
            "l" => json!(call.arg::<i64>(index)),
            "s" => call
                .read_string(call.arg(index), MAX_STRING)
                .map_or(Value::Null, |bytes| text(&bytes)),
            "v" => call
                .args::<Exec>()
                .and_then(|exec| exec.arguments(call))
                .map_or(Value::Null, |all| {
                    all.iter().map(|argument| json!(argument.to_string_lossy())).collect()
                }),
            "a" => match Address::read(call, call.arg(index), call.arg(index + 1))
                .ok()
                .filter(|_| call.arg::<u64>(index) != 0)
            {
                Some(address) => match (address.path(), address.inet()) {
                    (Some(path), _) => text(path.as_os_str().as_bytes()),
                    (_, Ok(inet)) => json!(inet.to_string()),
                    _ => json!({"family": address.family()}),
                },
                None => Value::Null,
            },
            _ => json!(format!("{:#x}", call.arg::<u64>(index))),
        };
        args.insert(name.into(), value);
    }
    if call.syscall() == Syscall::openat2
        && let Ok(how) = call.args::<Open>().and_then(|open| open.how(call))
    {
        args.extend([
            ("flags".into(), how.flags.into()),
            ("mode".into(), how.mode.into()),
            ("resolve".into(), how.resolve.into()),
        ]);
    }
    let fields = [
        ("syscall", json!(call.syscall().name())),
        ("pid", json!(call.process().id())),
        ("tid", json!(call.thread().id())),
    ];
    fields
        .into_iter()
        .chain([("args", args.into())])
        .map(|(name, value)| (name.into(), value))
        .collect()
}

/// `record` as one line of JSON, with every character escaped that a terminal might act on.
pub fn json_line(record: Map<String, Value>) -> String {
    let text = Value::Object(record).to_string();
    if text.bytes().all(|byte| byte < 0x7f) {
        return text + "\n";
    }
    let mut line = String::new();
    for c in text.chars() {
        if c < '\x7f' || c.escape_debug().len() == 1 {
            line.push(c);
        } else {
            c.encode_utf16(&mut [0; 2]).iter().for_each(|unit| _ = write!(line, "\\u{unit:04x}"));
        }
    }
    line + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_signature_names_a_call_once() {
        let names: Vec<_> = SIGNATURES.iter().flat_map(|(names, _)| names.split(' ')).collect();
        assert_eq!(names.iter().find(|name| name.parse::<Syscall>().is_err()), None);
        assert_eq!(names.len(), BY_NAME.len());
    }

    #[test]
    fn a_line_has_no_control_characters_and_reads_back_whole() {
        let record: Map<_, _> =
            [("k".into(), json!("\u{e9}\n\u{1b}\u{7f}\u{9b}\u{202e}\u{e0001}"))]
                .into_iter()
                .collect();
        let line = json_line(record.clone());
        assert!(line.trim_end().chars().all(|c| c.is_ascii_graphic() || c == '\u{e9}'), "{line}");
        assert_eq!(serde_json::from_str::<Value>(&line).unwrap(), Value::Object(record));
    }
}
