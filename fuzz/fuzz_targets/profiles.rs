//! A profile that loads is written and loads again, and a refusal is safe to print.
#![no_main]

use sbx::Policy;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let checked = Policy::from_toml(text).and_then(|policy| {
        // The texts are compared, because a handler's setting may be a NaN.
        let written = policy.to_toml();
        assert_eq!(Policy::from_toml(&written).unwrap().to_toml(), written);
        policy.validate()
    });
    if let Err(error) = checked {
        assert!(!error.to_string().contains(char::is_control), "{error:?}");
    }
});
