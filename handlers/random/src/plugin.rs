//! This handler as a plug-in.

use std::sync::Arc;

use sbx_plugin::{Error, Nesting, Plugin, Setup, VirtualFile};

use crate::Random;

/// The `random` plug-in.
pub fn plugin() -> Plugin {
    Plugin::new("random", build).keys(["random_seed"]).nesting(Nesting::Rebuilt).replaceable()
}

fn build(setup: &mut Setup<'_>) -> Result<(), Error> {
    let Some(seed) = setup.policy().random_seed else { return Ok(()) };
    let random = Arc::new(Random::new(seed));
    setup.handler(random.clone());
    let for_device = random.clone();
    let device = VirtualFile::opened_by(move |call| for_device.open_device(call));
    setup.virtual_file("/dev/random", device.clone());
    setup.virtual_file("/dev/urandom", device);
    setup.proc_file("sys/kernel/random/uuid", move |call| Ok(random.uuid(call)));
    Ok(())
}
