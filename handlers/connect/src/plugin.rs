//! This handler as a plug-in.

use std::net::IpAddr;
use std::sync::Arc;

use sbx_handler_broker::socket::PortSpace;
use sbx_plugin::{AddressNames, Duty, Error, Nesting, Plugin, Setup, VirtualFile};

use crate::Connect;

const RULE_KEYS: [&str; 4] = ["net_connect", "net_allow_hosts", "net_deny", "net_allow_private"];

/// The `connect` plug-in. Landlock enforces `net_connect` without it.
pub fn plugin() -> Plugin {
    Plugin::new("connect", build)
        .keys(["net_allow_hosts", "net_deny", "net_allow_private", "dns_servers", "port_remap"])
        .duty(Duty::Destinations)
        .nesting(Nesting::Rebuilt)
        .replaceable()
        .remedy("nothing: it is always refused")
}

fn build(setup: &mut Setup<'_>) -> Result<(), Error> {
    let policy = setup.policy();
    let rules = policy
        .host_rules()?
        .remembering_all_names(setup.is_learning())
        .adjustable(setup.is_adjustable());
    if rules.may_allow_anything() {
        setup.access().grant_tcp_to_handlers();
    }
    let connect = Connect::new(rules, policy.dns_servers.clone());
    for (path, text) in connect.resolver_files(policy.base && policy.chroot.is_none()) {
        setup.virtual_file(path, VirtualFile::fixed(text).without_status());
    }
    setup.later(|setup| {
        let connect = connect.socket_files(setup.socket_file_check());
        let connect =
            Arc::new(setup.find::<dyn PortSpace>().into_iter().fold(connect, Connect::port_space));
        setup.handler(connect.clone());
        setup.offer::<dyn AddressNames>(connect.clone());
        // An update has been validated, so its rules can be read.
        setup.on_update(RULE_KEYS, move |policy| {
            connect.set_rules(policy.host_rules().unwrap_or_default())
        });
        Ok(())
    });
    Ok(())
}

impl AddressNames for Connect {
    fn name_of(&self, address: IpAddr) -> Option<(String, bool)> {
        self.name_of(address)
    }
}
