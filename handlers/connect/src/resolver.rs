//! Looking up allowed names, and remembering their addresses.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use sbx_core::{Control, lock};
use sbx_plugin::shell_word;

use crate::hosts;
use crate::leases::{Lease, Leases};
use crate::resolv_conf::ResolvConf;
use crate::upstream::Upstream;
use sbx_policy::hosts::{Domain, LOOPBACK, Protocol, Rules};

/// How long an address stays open after its TTL, for programs that keep addresses a little longer.
const GRACE: Duration = Duration::from_secs(60);

pub(crate) struct Resolver {
    rules: Mutex<Arc<Rules>>,
    name_servers: Vec<SocketAddr>,
    hosts: Vec<hosts::Entry>,
    leases: Mutex<Leases>,
    upstream: Upstream,
}

/// Why a lookup gave the guest less than it asked for.
pub(crate) type Refusals = Vec<(String, String)>;

impl Resolver {
    pub(crate) fn new(rules: Rules, name_servers: Vec<SocketAddr>) -> Self {
        let hosts = rules.may_allow_anything().then(|| std::fs::read("/etc/hosts").ok());
        let hosts = hosts::parse(&String::from_utf8_lossy(&hosts.flatten().unwrap_or_default()));
        let resolver = Self {
            rules: Mutex::default(),
            name_servers,
            hosts,
            leases: Mutex::default(),
            upstream: Upstream::default(),
        };
        resolver.set_rules(rules);
        resolver
    }

    pub(crate) fn rules(&self) -> Arc<Rules> {
        lock(&self.rules).clone()
    }

    pub(crate) fn set_rules(&self, rules: Rules) {
        for entry in self.hosts.iter().filter(|entry| rules.mentions(&entry.name)) {
            lock(&self.leases).add(
                entry.address,
                Lease { name: entry.name.clone(), until: None, was_asked_for: true },
            );
        }
        *lock(&self.rules) = Arc::new(rules);
    }

    pub(crate) fn files(&self, sees_etc: bool) -> Vec<(&'static str, String)> {
        if !self.rules().allows_anything() {
            return Vec::new();
        }
        // Programs look up the machine's own name, whatever they may connect to.
        let own = nix::unistd::gethostname().ok().and_then(|name| Domain::parse(name.to_str()?));
        let is_shown = |entry: &&hosts::Entry| {
            entry.name.is_localhost()
                || entry.spelling.starts_with("ip6-")
                || Some(&entry.name) == own.as_ref()
                || self.rules().resolves(&entry.name)
                    && self.rules().reveals(&entry.name, entry.address)
        };
        let shown: Vec<_> = self.hosts.iter().filter(is_shown).collect();
        let mut files = Vec::new();
        if !sees_etc || shown.len() < self.hosts.len() {
            files.push((
                "/etc/hosts",
                shown
                    .iter()
                    .map(|entry| format!("{} {}\n", entry.address, entry.spelling))
                    .collect(),
            ));
        }
        if !sees_etc {
            files.push(("/etc/resolv.conf", "nameserver 127.0.0.1\n".into()));
        }
        files
    }

    pub(crate) fn name_of(&self, address: IpAddr) -> Option<(String, bool)> {
        let leases = lock(&self.leases);
        // The name that was looked up last says more than an alias in /etc/hosts.
        let name = &leases
            .of(address)
            .iter()
            .filter(|lease| lease.was_asked_for)
            .max_by_key(|lease| (lease.until, lease.name.is_localhost()))?
            .name;
        let text = name.to_name()?.to_ascii().trim_end_matches('.').to_owned();
        Domain::parse(&text)
            .map(|_| (text, sbx_policy::hosts::is_private(address) && !name.is_localhost()))
    }

    /// The remedy of adding `flag`, which does not help against a rule that denies.
    pub(crate) fn remedy(&self, flag: &str) -> String {
        format!(
            "{flag}{}",
            if self.rules().denies_anything() { ", if no --net-deny covers it" } else { "" }
        )
    }

    /// Whether the guest may reach `to`. An address whose time is up is checked against its name again.
    pub(crate) async fn permits(
        &self,
        sandbox: &Control,
        protocol: Protocol,
        to: SocketAddr,
    ) -> bool {
        let mut may_renew = true;
        loop {
            let expired = {
                let leases = lock(&self.leases);
                let leases = leases.of(to.ip());
                if self.rules().denies(protocol, to, leases.iter().map(|lease| &lease.name)) {
                    return false;
                }
                let mut fitting = leases.iter().filter(|lease| {
                    lease.was_asked_for && self.rules().allows_name(protocol, to, &lease.name)
                });
                match fitting.next() {
                    _ if self.rules().allows_address(protocol, to) => return true,
                    // The one that lasts longest comes first.
                    Some(lease) if lease.is_current() => return true,
                    Some(lease) if std::mem::take(&mut may_renew) => lease.name.clone(),
                    _ => return false,
                }
            };
            let kind = if to.is_ipv4() { RecordType::A } else { RecordType::AAAA };
            // If the lookup fails, the lease stays expired and the next round refuses.
            let _ = self.look_up(sandbox, &expired, kind, &mut Refusals::new()).await;
        }
    }

    /// The records that the guest may have. A name that is not allowed does not leave this function.
    pub(crate) async fn look_up(
        &self,
        sandbox: &Control,
        asked: &Domain,
        kind: RecordType,
        refusals: &mut Refusals,
    ) -> Result<Vec<Record>, ResponseCode> {
        let name = asked.to_name().ok_or(ResponseCode::FormErr)?;
        let shown = || name.to_ascii().trim_end_matches('.').to_owned();
        let mut refuse =
            |why: &str, remedy: String| refusals.push((format!("dns {}{why}", shown()), remedy));
        if !self.rules().resolves(asked) {
            refuse("", self.remedy(&format!("--net-allow-host {}", shell_word(shown()))));
            return Err(ResponseCode::NXDomain);
        }
        let (mut records, valid_until) = match self.known(asked, &name, kind) {
            Some(records) => (records, None),
            None => self
                .ask(sandbox, name.clone(), kind)
                .await
                .map(|(records, until)| (records, Some(until)))?,
        };
        let alias = |record: &Record| {
            if let RData::CNAME(alias) = &record.data { Some(Domain::from(&alias.0)) } else { None }
        };
        let aliases: Vec<_> = records.iter().filter_map(alias).collect();
        if aliases.iter().any(|alias| self.rules().bans(alias)) {
            refuse(" (an alias of a denied name)", "dropping the --net-deny that covers it".into());
            return Err(ResponseCode::NXDomain);
        }
        let mut leases = lock(&self.leases);
        records.retain(|record| {
            let Some(address) = record.data.ip_addr().map(|address| address.to_canonical()) else {
                return true;
            };
            if !self.rules().reveals(asked, address) {
                refuse(
                    &format!(" (its address {address} is private or denied)"),
                    self.remedy("--net-allow-private"),
                );
                return false;
            }
            let names = aliases.iter().map(|alias| (alias, false)).chain([(asked, true)]);
            for (name, was_asked_for) in names.filter(|(name, _)| self.rules().mentions(name)) {
                leases.add(
                    address,
                    Lease {
                        name: name.clone(),
                        until: valid_until.map(|until| until + GRACE),
                        was_asked_for,
                    },
                );
            }
            true
        });
        Ok(records)
    }

    /// The answer for a name that needs no name server.
    fn known(&self, asked: &Domain, name: &Name, kind: RecordType) -> Option<Vec<Record>> {
        let listed =
            self.hosts.iter().filter(|entry| entry.name == *asked).map(|entry| entry.address);
        let addresses: Vec<IpAddr> =
            if asked.is_localhost() { LOOPBACK.into() } else { listed.collect() };
        let records = addresses
            .iter()
            .map(|address| Record::from_rdata(name.clone(), 60, RData::from(*address)));
        (!addresses.is_empty())
            .then(|| records.filter(|record| record.record_type() == kind).collect())
    }

    async fn ask(
        &self,
        sandbox: &Control,
        name: Name,
        kind: RecordType,
    ) -> Result<(Vec<Record>, Instant), ResponseCode> {
        // The file is read for each lookup, because a VPN or a new network replaces it during a run. A
        // handler's own rights do not cover the new file.
        let Ok(Ok(conf)) = sandbox.unconfined(async { ResolvConf::of_host() }).await else {
            return Err(ResponseCode::ServFail);
        };
        self.upstream.look_up(&conf.overridden_by(&self.name_servers), name, kind).await
    }
}
