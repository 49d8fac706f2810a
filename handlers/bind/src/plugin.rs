//! This handler as a plug-in.

use std::sync::Arc;

use sbx_handler_broker::socket::PortSpace;
use sbx_plugin::{DeniedPaths, Duty, Error, Nesting, Plugin, PolicyError, Setup, describe};

use crate::{Bind, Ports, Publisher};

/// The `bind` plug-in. Landlock enforces `net_bind` without it.
pub fn plugin() -> Plugin {
    Plugin::new("bind", build)
        .keys(["port_remap", "publish"])
        .duty(Duty::Listeners)
        .nesting(Nesting::Rebuilt)
        .replaceable()
        .remedy("nothing: it is always refused")
}

fn build(setup: &mut Setup<'_>) -> Result<(), Error> {
    let policy = setup.policy();
    let is_client = setup.is_adjustable()
        || !policy.net_allow_hosts.is_empty()
        || !policy.net_connect.is_empty();
    if is_client || policy.remaps_ports() {
        setup.access().grant_tcp_to_handlers();
    }
    let mut bind = Bind::new(policy.net_bind.clone()).for_client(is_client);
    if setup.find::<dyn DeniedPaths>().is_some() {
        bind = bind.socket_files(setup.socket_file_check());
    }
    if policy.remaps_ports() {
        let ports =
            Arc::new(Ports::new().map_err(|error| format!("cannot make a port space: {error}"))?);
        for &(host_port, port) in &policy.publish {
            publish(setup, &ports, host_port, port)?;
        }
        bind = bind.port_space(ports.clone());
        setup.offer::<dyn PortSpace>(ports.clone());
        setup.report_ports(move || ports.map());
    }
    setup.handler(bind);
    Ok(())
}

fn publish(
    setup: &mut Setup<'_>,
    ports: &Arc<Ports>,
    host_port: u16,
    port: u16,
) -> Result<(), PolicyError> {
    let taken = |error| {
        PolicyError::new(None, format!("cannot publish port {host_port}: {}", describe(&error)))
    };
    let publisher = Arc::new(Publisher::start(ports.clone(), host_port, port).map_err(taken)?);
    setup.keep(publisher.clone());
    setup.on_end(move |is_urgent| {
        let count = Some(publisher.finish(is_urgent)).filter(|count| *count > 0)?;
        Some(format!("published port {host_port}: {count} of its connections had to be reset with data still unread"))
    });
    Ok(())
}
