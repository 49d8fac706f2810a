//! The probe of the host. This changes the whole process, so it has a test program of its own.

use sbx_core::{Feature, Host};

/// Like Yama's scope 2, a cleared dumpable flag leaves tracing to those with `CAP_SYS_PTRACE`.
#[test]
fn the_probe_does_not_use_capabilities_that_a_launch_drops() {
    let offered = || [Feature::Ptrace, Feature::DescriptorCopies].map(|one| Host::probe().has(one));
    assert_eq!(offered(), [true; 2]);
    nix::sys::prctl::set_dumpable(false).unwrap();
    assert_eq!(offered(), [false; 2]);
}
