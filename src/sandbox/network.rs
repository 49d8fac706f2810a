//! The part of a policy that is about sockets.

use std::sync::Arc;

use sbx_core::{Access, Arg, Errno, Syscall, SyscallPolicy};
use sbx_handler_bind::{Bind, Ports, Publisher};
use sbx_handler_broker::socket::FileCheck;
use sbx_handler_connect::{Connect, Rule, Rules};

use super::files::Files;
use crate::{Error, Policy, PolicyError};

pub(super) struct Network {
    pub(super) connect: Connect,
    pub(super) bind: Bind,
    pub(super) ports: Option<Arc<Ports>>,
    pub(super) publishers: Vec<Publisher>,
}

pub(crate) fn rules(policy: &Policy) -> Result<Rules, PolicyError> {
    let parse = |key, texts: &[String]| {
        let parsed: Result<Vec<Rule>, _> = texts.iter().map(|text| text.parse()).collect();
        parsed.map_err(|error| PolicyError::new(Some(key), error.to_string()))
    };
    let mut allowed = parse("net_allow_hosts", &policy.net_allow_hosts)?;
    allowed.extend(policy.net_connect.iter().cloned().map(Rule::tcp));
    Ok(Rules::new(allowed, parse("net_deny", &policy.net_deny)?, policy.net_allow_private))
}

/// Closes the ways out that Landlock's port rules do not see, for a host on which no handler can run.
pub(super) fn without_handlers(policy: &Policy, mut syscalls: SyscallPolicy) -> SyscallPolicy {
    for domain in
        [libc::AF_INET, libc::AF_INET6].into_iter().filter(|_| policy.net_allow_hosts.is_empty())
    {
        let datagrams = [Arg::int(0).is(domain), Arg::int(1).masked(0xf).is(libc::SOCK_DGRAM)];
        syscalls = syscalls.refuse_unsupervised(Syscall::socket, datagrams, Errno::EACCES);
    }
    for (call, flags) in [(Syscall::sendto, 3), (Syscall::sendmsg, 2), (Syscall::sendmmsg, 3)] {
        syscalls = syscalls.refuse_unsupervised(
            call,
            [Arg::int(flags).has_any(libc::MSG_FASTOPEN)],
            Errno::EOPNOTSUPP,
        );
    }
    syscalls
}

pub(super) fn arrange(
    policy: &Policy,
    access: &mut Access,
    files: &Files,
    learns: bool,
) -> Result<Network, Error> {
    let rules = rules(policy)?.remembering_all_names(learns);
    let remaps = policy.port_remap || !policy.publish.is_empty();
    // The guest's own rules are all that holds if there is no listener, and they cannot express a denial.
    if policy.net_deny.is_empty() {
        policy.net_connect.iter().for_each(|ports| access.connect(ports.clone()));
    }
    policy.net_bind.iter().for_each(|ports| access.bind(ports.clone()));
    if rules.allows_anything() || remaps {
        access.grant_tcp_to_handlers();
    }

    let (denied, writable) = (files.denied.clone(), files.writable.clone());
    let check: FileCheck = Arc::new(move |call, target| {
        let path = denied.judge_target(call, target)?;
        match writable.iter().any(|root| path.starts_with(root)) {
            true => Ok(()),
            false => Err(call.deny(Errno::EACCES, path.as_os_str().as_encoded_bytes())),
        }
    });
    let mut bind = Bind::new(policy.net_bind.clone()).for_client(rules.allows_anything());
    if !files.denied.is_empty() {
        bind = bind.socket_files(check.clone());
    }
    let mut connect = Connect::new(rules, policy.dns_servers.clone()).socket_files(check);
    let ports = remaps
        .then(Ports::new)
        .transpose()
        .map_err(Error::system("make a port space"))?
        .map(Arc::new);
    let mut publishers = Vec::new();
    if let Some(ports) = &ports {
        (bind, connect) = (bind.port_space(ports.clone()), connect.port_space(ports.clone()));
        for &(host_port, port) in &policy.publish {
            let taken = |error| {
                PolicyError::new(
                    None,
                    format!("cannot publish port {host_port}: {}", crate::error::describe(&error)),
                )
            };
            publishers.push(Publisher::start(ports.clone(), host_port, port).map_err(taken)?);
        }
    }
    Ok(Network { connect, bind, ports, publishers })
}
