//! A network rule lies within itself and within `*`, and a refusal is safe to print.
#![no_main]

use sbx_handler_connect::{Rule, Rules};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let allowing = |rule| Rules::new(vec![rule], Vec::new(), false);
    match text.parse::<Rule>().map(allowing) {
        Ok(rules) => {
            assert!(rules.allows_no_more_than(&rules));
            assert!(rules.allows_no_more_than(&allowing("*".parse().unwrap())));
        }
        Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
    }
});
