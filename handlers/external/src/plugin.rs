//! This handler as a plug-in.

use sbx_plugin::{Error, Plugin, Setup};

use crate::External;

/// The `external` plug-in, which its table turns on.
pub fn plugin() -> Plugin {
    Plugin::new("external", build).configurable().replaceable().advisory()
}

fn build(setup: &mut Setup<'_>) -> Result<(), Error> {
    setup.handler(External::start(setup.settings()?)?);
    Ok(())
}
