//! Sizes, durations, times, ports and addresses: what is accepted is written, and read back the same.
#![no_main]

use sbx::Policy;

/// One key for each way of spelling a value.
const KEYS: [&str; 11] = [
    "max_memory",
    "timeout",
    "time_start",
    "random_seed",
    "max_processes",
    "max_cpu",
    "keep_fds",
    "net_connect",
    "dns_servers",
    "publish",
    "deny_syscalls",
];

libfuzzer_sys::fuzz_target!(|text: &str| {
    for key in KEYS {
        let mut policy = Policy::new();
        match policy.set(key, text) {
            Ok(()) => assert_eq!(Policy::from_toml(&policy.to_toml()).unwrap(), policy),
            Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
        }
    }
});
