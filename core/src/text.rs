//! Text to and from people: escaping what a guest controls, suggesting a name, and reading quantities.

use std::fmt::Write;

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

/// Reads `30`, `0.5`, `90s`, `2m` or `10ms`.
pub fn duration(text: &str) -> Option<std::time::Duration> {
    let unit = |suffix: &str| {
        let suffix = match suffix {
            "" | "sec" => "s",
            "min" => "m",
            other => other,
        };
        TIME_UNITS.iter().find(|(name, _)| *name == suffix).map(|(_, unit)| *unit)
    };
    scaled(text, unit).map(std::time::Duration::from_nanos)
}
