//! The short form of a `--rule` gives a handler, or a refusal that is safe to print.
#![no_main]

use sbx::handler::{Handler, Settings};
use sbx_handler_rules::Rules;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let escaped: String = text.chars().map(|c| format!("\\U{:08x}", u32::from(c))).collect();
    let settings = Settings::from_toml(&format!("rules = [\"{escaped}\"]")).unwrap();
    match Rules::new(settings.parse().unwrap()) {
        Ok(rules) => drop(rules.interests()),
        Err(error) => assert!(!error.contains(char::is_control), "{error:?}"),
    }
});
