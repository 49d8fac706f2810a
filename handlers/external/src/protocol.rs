//! The lines that the other process prints.

use std::io::{BufRead, Read};

use sbx_core::text::escape;
use sbx_core::{Answer, Errno, Syscall};
use serde_json::Value;

const MAX_LINE: u64 = 64 << 10;

fn read<T>(
    output: &mut impl BufRead,
    wanted: &str,
    parse: impl FnOnce(Value) -> Option<T>,
) -> Result<T, String> {
    let mut line = Vec::new();
    match output.by_ref().take(MAX_LINE + 1).read_until(b'\n', &mut line) {
        Ok(0) | Err(_) => Err("it has ended".into()),
        Ok(length) if length as u64 > MAX_LINE => {
            Err(format!("it printed a line longer than {MAX_LINE} bytes"))
        }
        Ok(_) => serde_json::from_slice(&line).ok().and_then(parse).ok_or_else(|| {
            format!(
                "it printed `{}`, not {wanted}",
                escape(line[..line.len().min(200)].trim_ascii_end())
            )
        }),
    }
}

pub(crate) fn read_greeting(output: &mut impl BufRead) -> Result<Vec<Syscall>, String> {
    let names: Vec<String> = read(output, r#"{"syscalls": [...]}"#, |mut line| {
        serde_json::from_value(line.get_mut("syscalls")?.take()).ok()
    })?;
    let calls = names.iter().map(|name| Syscall::named(name)).collect::<Result<Vec<_>, _>>();
    Ok(calls.map_err(|error| error.to_string())?.concat())
}

pub(crate) fn read_answer(output: &mut impl BufRead) -> Result<(u64, Answer), String> {
    read(output, "an `id` with one of `pass`, `errno`, `return` and `kill`", |line| {
        let answer = match ["pass", "errno", "return", "kill"].map(|key| line.get(key)) {
            [Some(Value::Bool(true)), None, None, None] => Answer::PassDespiteRace,
            [None, Some(Value::String(name)), None, None] => Answer::Errno(Errno::from_name(name)?),
            [None, Some(number), None, None] => {
                Answer::Errno(Errno::new(number.as_u64().filter(|n| (1..512).contains(n))? as i32))
            }
            [None, None, Some(value), None] => Answer::Value(value.as_i64()?),
            [None, None, None, Some(Value::Bool(true))] => Answer::Kill,
            _ => return None,
        };
        Some((line.get("id")?.as_u64()?, answer))
    })
}
