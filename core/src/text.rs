//! Text for people: escaping what a guest controls, and suggesting a name.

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
