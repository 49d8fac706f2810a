//! A denied pattern, then a line with a path: what lies beneath a denied path is denied too.
#![no_main]

use std::path::Path;

use sbx_handler_open_path::Denied;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (pattern, path) = text.split_once('\n').unwrap_or((text, text));
    let beneath = |rest| Path::new(&format!("/sbx-fuzz/{rest}")).to_owned();
    match Denied::new(&[beneath(pattern)], Vec::new()) {
        Ok(denied) => {
            assert!(!denied.matches(&beneath(path)) || denied.matches(&beneath(path).join("x")))
        }
        Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
    }
});
