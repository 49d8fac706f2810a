//! Text to and from people: escaping what a guest controls, suggesting a name, and reading quantities.

use std::fmt::Write;
use std::time::Duration;

use jiff::SpanRelativeTo;
use jiff::fmt::friendly::SpanParser;

/// Makes hostile bytes safe for a terminal or a log line.
///
/// ```
/// assert_eq!(sbx_core::text::escape(b"caf\xc3\xa9\n\x1b[2J\xff"), r"café\n\u{1b}[2J\xff");
/// ```
pub fn escape(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '"' | '\'' => text.push(c),
                _ => text.extend(c.escape_debug()),
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// [`escape`] for a path or any other OS string.
pub fn show(path: impl AsRef<std::ffi::OsStr>) -> String {
    escape(path.as_ref().as_encoded_bytes())
}

/// The end of an error message that offers the closest of `known`, or nothing if none is close.
///
/// ```
/// assert_eq!(sbx_core::text::suggest("unmae", ["uname", "read"]), "; did you mean `uname`?");
/// ```
pub fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    known
        .into_iter()
        .map(|name| (strsim::osa_distance(&word, name), name))
        .filter(|(distance, name)| *distance <= name.len().div_ceil(4))
        .min_by_key(|(distance, _)| *distance)
        .map_or_else(String::new, |(_, name)| format!("; did you mean `{name}`?"))
}

/// A decimal number times the unit after it, rounded down. It is exact, as floats would not be.
#[doc(hidden)]
pub fn scaled(text: &str, unit: impl FnOnce(&str) -> Option<u64>) -> Option<u64> {
    let (number, suffix) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let product = digits.checked_mul(unit(suffix.trim_start())?.into())?;
    u64::try_from(product / 10u128.checked_pow(fraction.len() as u32)?).ok()
}

/// The units of a duration, in nanoseconds.
#[doc(hidden)]
pub const TIME_UNITS: [(&str, u64); 7] = {
    const SECOND: u64 = 1_000_000_000;
    [
        ("ns", 1),
        ("us", 1000),
        ("ms", 1_000_000),
        ("s", SECOND),
        ("m", 60 * SECOND),
        ("h", 3600 * SECOND),
        ("d", 86_400 * SECOND),
    ]
};

/// Reads a duration such as `30`, `0.5`, `10ms`, `1.5h`, `1h30m` or `1m 30s`.
///
/// A number alone counts seconds. Several units go from the largest to the smallest, and a day has 24 hours.
/// Returns `None` for months and years, whose length varies, and for more nanoseconds than fit in 64 bits,
/// which is about 584 years.
///
/// ```
/// use std::time::Duration;
///
/// assert_eq!(sbx_core::text::duration("1m 30s"), Some(Duration::from_secs(90)));
/// ```
pub fn duration(text: &str) -> Option<Duration> {
    nanos_in_one_unit(text).or_else(|| nanos_in_several_units(text)).map(Duration::from_nanos)
}

/// Reads the spellings with one number. jiff refuses some of them, such as `30`, `.5s` and `1.5d`.
fn nanos_in_one_unit(text: &str) -> Option<u64> {
    let unit = |suffix: &str| {
        let suffix = match suffix {
            "" | "sec" => "s",
            "min" => "m",
            other => other,
        };
        TIME_UNITS.iter().find(|(name, _)| *name == suffix).map(|(_, unit)| *unit)
    };
    scaled(text, unit)
}

fn nanos_in_several_units(text: &str) -> Option<u64> {
    let span = SpanParser::new().parse_span(text).ok()?;
    span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?.as_nanos().try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    #[test]
    fn a_duration_in_one_unit_is_exact() {
        for (text, nanos) in [
            ("0", 0),
            ("30", 30 * SECOND),
            ("0.5", SECOND / 2),
            (".5s", SECOND / 2),
            ("2.", 2 * SECOND),
            ("90sec", 90 * SECOND),
            ("2min", 120 * SECOND),
            ("1.5h", 5400 * SECOND),
            ("10 ms", 10_000_000),
            ("7us", 7000),
            ("1.9ns", 1),
            ("0.1234567899", 123_456_789),
            ("1d", 86_400 * SECOND),
            ("1.5d", 129_600 * SECOND),
            ("18446744073709551615ns", u64::MAX),
        ] {
            assert_eq!(duration(text), Some(Duration::from_nanos(nanos)), "{text}");
        }
    }

    #[test]
    fn a_duration_may_have_several_units() {
        for (text, millis) in [
            ("1h30m", 5_400_000),
            ("1m 30s", 90_000),
            ("1min 0.5s", 60_500),
            ("1s500ms", 1500),
            ("1d12h", 129_600_000),
            ("2 hours 5 minutes", 7_500_000),
            ("1w", 604_800_000),
        ] {
            assert_eq!(duration(text), Some(Duration::from_millis(millis)), "{text}");
        }
    }

    #[test]
    fn an_unclear_negative_or_huge_duration_is_refused() {
        let unclear = ["", "h", "1h30", "1 2s", "1:30", "30m1h", "1m1m", "1mo", "1y", "1y1s"];
        for text in unclear.into_iter().chain(["-1h30m", "1h30m ago", "213504d 1s"]) {
            assert_eq!(duration(text), None, "{text}");
        }
    }
}
