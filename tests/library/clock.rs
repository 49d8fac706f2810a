//! The clock's way out where the vDSO cannot be patched.

use std::time::{Duration, SystemTime};

use sbx::{Policy, Sandbox, Stdio};
use sbx_handler_clock::Clock;

#[test]
fn without_a_vdso_every_reading_is_intercepted() {
    let clock = Clock::new(SystemTime::UNIX_EPOCH + Duration::from_secs(1234), true).without_vdso();
    let sandbox = Sandbox::new(Policy::new()).handler("clock", clock).stdout(Stdio::piped());
    assert_eq!(sandbox.run(["sh", "-c", "date +%s; true"]).unwrap().stdout, b"1234\n");
}
