//! The connect and bind handlers.

use std::sync::Arc;

use sbx_core::{AnyHandler, Errno};
use sbx_handler_bind::{Bind, Ports, Publisher};
use sbx_handler_broker::socket::FileCheck;
use sbx_handler_connect::{Connect, Rule, Rules};

use super::{Inputs, Parts};
use crate::{Error, Policy, PolicyError, VirtualFile};

pub(crate) fn rules(policy: &Policy) -> Result<Rules, PolicyError> {
    let parse = |key, texts: &[String]| {
        let parsed: Result<Vec<Rule>, _> = texts.iter().map(|text| text.parse()).collect();
        parsed.map_err(|error| PolicyError::new(Some(key), error.to_string()))
    };
    let mut allowed = parse("net_allow_hosts", &policy.net_allow_hosts)?;
    allowed.extend(policy.net_connect.iter().cloned().map(Rule::tcp));
    Ok(Rules::new(allowed, parse("net_deny", &policy.net_deny)?, policy.net_allow_private))
}

pub(super) fn wire(inputs: &mut Inputs<'_>, parts: &mut Parts) -> Result<(), Error> {
    let policy = inputs.policy;
    let rules =
        rules(policy)?.remembering_all_names(inputs.is_learning).adjustable(inputs.is_adjustable);
    let (is_client, remaps) =
        (rules.may_allow_anything(), policy.port_remap || !policy.publish.is_empty());
    if is_client || remaps {
        inputs.access.grant_tcp_to_handlers();
    }

    let (denied, writable) = (parts.paths.denied.clone(), inputs.files.grants.writable.clone());
    let has_own_root = inputs.files.root.is_some();
    let check: FileCheck = Arc::new(move |call, target| {
        let path = denied.judge_target(call, target)?;
        let is_elsewhere = || target.file().is_some() && !target.is_writable_by_path(call);
        match writable.iter().any(|root| path.starts_with(root))
            && !(has_own_root && is_elsewhere())
        {
            true => Ok(()),
            false => Err(call.deny(Errno::EACCES, path.as_os_str().as_encoded_bytes())),
        }
    });
    let mut bind = Bind::new(policy.net_bind.clone()).for_client(is_client);
    if parts.is_denied.is_some() {
        bind = bind.socket_files(check.clone());
    }
    let mut connect = Connect::new(rules, policy.dns_servers.clone()).socket_files(check);
    if remaps {
        let ports = Arc::new(Ports::new().map_err(Error::system("make a port space"))?);
        (bind, connect) = (bind.port_space(ports.clone()), connect.port_space(ports.clone()));
        for &(host_port, port) in &policy.publish {
            let taken = |error| {
                PolicyError::new(
                    None,
                    format!("cannot publish port {host_port}: {}", crate::error::describe(&error)),
                )
            };
            let publisher =
                Arc::new(Publisher::start(ports.clone(), host_port, port).map_err(taken)?);
            parts.helpers.push(Box::new(publisher.clone()));
            parts.levers.drains.push(Box::new(move |is_urgent| {
                let count = Some(publisher.finish(is_urgent)).filter(|count| *count > 0)?;
                Some(format!(
                    "published port {host_port}: {count} of its connections had to be reset with data still unread"
                ))
            }));
        }
        parts.levers.ports = Some(Box::new(move || ports.map()));
    }
    for (path, text) in connect.resolver_files(policy.base && policy.chroot.is_none()) {
        parts.paths.change(|paths| paths.file(path, VirtualFile::fixed(text).without_status()));
    }

    let connect = Arc::new(connect);
    let [to_update, to_ask] = [(); 2].map(|()| connect.clone());
    // An update has been validated, so its rules can be read.
    parts
        .levers
        .on_update(move |policy| to_update.set_rules(self::rules(policy).unwrap_or_default()));
    parts.name_of = Some(Box::new(move |address| to_ask.name_of(address)));
    parts.handlers.extend([AnyHandler::new("connect", connect), AnyHandler::new("bind", bind)]);
    Ok(())
}
