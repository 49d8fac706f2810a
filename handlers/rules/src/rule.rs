//! Reading a rule, in its short form or as a table.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use sbx_core::text::{duration, escape};
use sbx_core::{Arg, Errno, Family, Syscall, Test};
use serde::Deserialize;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Action {
    Errno(Errno),
    Return(i64),
    Delay(Duration),
    /// Read or write this many bytes at most.
    Short(usize),
    Kill,
}

#[derive(Debug)]
pub(crate) struct Rule {
    pub(crate) calls: Vec<Syscall>,
    pub(crate) tests: Vec<Test>,
    /// Which of the matching calls it acts on, counted from 1.
    pub(crate) when: RangeInclusive<u64>,
    pub(crate) probability: Option<f64>,
    pub(crate) action: Action,
}

#[derive(Debug, Deserialize)]
#[serde(untagged, expecting = "expected a rule such as \"mkdir:errno=ENOSPC\", or a table")]
pub(crate) enum Written {
    Short(String),
    Full(BTreeMap<String, Field>),
}

#[derive(Debug, Deserialize)]
#[serde(untagged)]
pub(crate) enum Field {
    Flag(bool),
    Integer(i64),
    Number(f64),
    Text(String),
    List(Vec<String>),
}

impl Written {
    /// A table is the short form with its parts named.
    fn short(self) -> String {
        let mut fields = match self {
            Self::Short(text) => return text,
            Self::Full(fields) => fields,
        };
        let text = |field: Field, separator: &str| match field {
            Field::Flag(flag) => flag.to_string(),
            Field::Integer(integer) => integer.to_string(),
            Field::Number(number) => number.to_string(),
            Field::Text(text) => text,
            Field::List(items) => items.join(separator),
        };
        let calls = fields.remove("calls").map(|calls| text(calls, ",")).unwrap_or_default();
        let part = |(key, field): (String, Field)| match field {
            Field::Flag(true) => key,
            field if key == "args" => text(field, ":"),
            field => format!("{key}={}", text(field, ",")),
        };
        [calls]
            .into_iter()
            .chain(fields.into_iter().map(part).filter(|part| !part.is_empty()))
            .collect::<Vec<_>>()
            .join(":")
    }

    pub(crate) fn parse(self) -> Result<Rule, String> {
        let text = self.short();
        parse(&text).map_err(|problem| format!("in the rule `{}`: {problem}", escape(&text)))
    }
}

fn parse(text: &str) -> Result<Rule, String> {
    let mut parts = text.split(':').map(str::trim);
    let calls = parts.next().unwrap_or_default().split(',').map(|name| Syscall::named(name.trim()));
    let calls = calls.collect::<Result<Vec<_>, _>>().map_err(|error| error.to_string())?.concat();
    let (mut tests, mut when, mut probability, mut actions) =
        (Vec::new(), 1..=u64::MAX, None, Vec::new());
    for part in parts {
        let bad = |wanted: &str| format!("`{}` is not {wanted}", escape(part));
        match part.split_once('=').unwrap_or((part, "")) {
            ("kill", "") => actions.push(Action::Kill),
            ("errno", name) => {
                let errno = Errno::from_name(name)
                    .or_else(|| name.parse().ok().filter(|n| (1..512).contains(n)).map(Errno::new));
                actions.push(Action::Errno(
                    errno.ok_or_else(|| bad("an error such as errno=ENOSPC"))?,
                ));
            }
            ("return", value) => actions.push(Action::Return(
                integer(value).ok_or_else(|| bad("a value such as return=0"))? as i64,
            )),
            ("delay", length) => actions.push(Action::Delay(
                duration(length).ok_or_else(|| bad("a delay such as delay=10ms"))?,
            )),
            ("short", bytes) => {
                let bytes = integer(bytes)
                    .and_then(|bytes| bytes.try_into().ok())
                    .filter(|bytes| *bytes > 0);
                actions.push(Action::Short(
                    bytes.ok_or_else(|| bad("a number of bytes from 1, such as short=10"))?,
                ));
                if let Some(call) = calls.iter().find(|call| !moves_bytes(**call)) {
                    return Err(format!(
                        "`short` is for @read, @write, sendto and recvfrom, not for {call}"
                    ));
                }
            }
            ("when", counts) => {
                when = range(counts)
                    .ok_or_else(|| bad("a count from 1, such as when=2, when=2+ or when=2-5"))?
            }
            ("probability", share) => {
                let share = share.parse().ok().filter(|share| (0.0..=1.0).contains(share));
                probability = Some(share.ok_or_else(|| bad("a probability from 0 to 1"))?);
            }
            _ if part.starts_with("arg") || part.starts_with("long") => {
                tests.push(test(part).ok_or_else(|| {
                    bad("a test on one of arg0 to arg5, such as arg0=1, arg2&0x40 or long1>=4096")
                })?);
            }
            _ => {
                return Err(bad(
                    "one of errno=E, return=N, delay=D, short=N, kill, when=N, probability=P or an argument test",
                ));
            }
        }
    }
    match actions[..] {
        [action] => Ok(Rule { calls, tests, when, probability, action }),
        [] => Err("it has no action, such as errno=EIO".into()),
        _ => Err("it can have only one action".into()),
    }
}

fn moves_bytes(call: Syscall) -> bool {
    [Family::Read.members(), Family::Write.members(), &[Syscall::sendto, Syscall::recvfrom]]
        .iter()
        .any(|calls| calls.contains(&call))
}

/// Decimal, `0x` or `0o`, of 64 bits with or without a sign.
fn integer(text: &str) -> Option<i128> {
    let (sign, digits) =
        text.trim().strip_prefix('-').map_or((1, text.trim()), |digits| (-1, digits));
    let (radix, digits) = [(16, "0x"), (8, "0o")]
        .iter()
        .find_map(|(radix, mark)| Some((*radix, digits.strip_prefix(mark)?)))
        .unwrap_or((10, digits));
    Some(sign * i128::from(u64::from_str_radix(digits, radix).ok()?))
        .filter(|value| *value >= i64::MIN.into())
}

fn range(text: &str) -> Option<RangeInclusive<u64>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = match text.strip_suffix('+') {
        Some(first) => first.parse().ok()?..=u64::MAX,
        None => first.parse().ok()?..=last.parse().ok()?,
    };
    (*range.start() > 0 && !range.is_empty()).then_some(range)
}

/// `argN` is an int, and `longN` has 64 bits. Comparisons are unsigned.
fn test(text: &str) -> Option<Test> {
    let (name, rest) = text.split_at(text.find(['=', '!', '<', '>', '&'])?);
    let (operator, value) = rest.split_at(rest.find(|c| !"=!<>&".contains(c))?);
    let index = |prefix| name.trim().strip_prefix(prefix)?.parse().ok().filter(|index| *index < 6);
    let value = integer(value)?;
    let (arg, bits) = match index("arg") {
        Some(index) => (
            Arg::int(index),
            (i128::from(i32::MIN)..=u32::MAX.into())
                .contains(&value)
                .then_some(u64::from(value as u32))?,
        ),
        None => (Arg::long(index("long")?), value as u64),
    };
    Some(match operator {
        "=" | "==" => arg.is(bits),
        "!=" => arg.is_not(bits),
        "&" => arg.has_any(bits),
        "<" => arg.below(bits),
        ">=" => arg.at_least(bits),
        "<=" => arg.below(bits.checked_add(1)?),
        ">" => arg.at_least(bits.checked_add(1)?),
        _ => return None,
    })
}
