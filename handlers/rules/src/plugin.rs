//! This handler as a plug-in.

use sbx_plugin::{Error, Plugin, Setup};

use crate::Rules;

/// The `rules` plug-in, which its table turns on.
pub fn plugin() -> Plugin {
    Plugin::new("rules", build).configurable().replaceable()
}

fn build(setup: &mut Setup<'_>) -> Result<(), Error> {
    setup.handler(Rules::new(setup.settings()?)?);
    Ok(())
}
