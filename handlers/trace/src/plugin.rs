//! This handler as a plug-in.

use sbx_core::Stage;
use sbx_plugin::{Error, Plugin, Setup};

use crate::Trace;

/// The `trace` plug-in, which its table turns on.
pub fn plugin() -> Plugin {
    Plugin::new("trace", build).configurable().replaceable().stage(Stage::Observe).advisory()
}

fn build(setup: &mut Setup<'_>) -> Result<(), Error> {
    setup.handler(Trace::new(setup.settings()?)?);
    Ok(())
}
