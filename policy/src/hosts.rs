//! Rules by name, address and port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;

use hickory_proto::rr::Name;
use ipnet::IpNet;
use sbx_core::text::escape;

use crate::{Policy, PolicyError};

/// The protocols that rules tell apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Tcp,
    Udp,
}

impl Policy {
    /// The rules that `net_allow_hosts`, `net_connect`, `net_deny` and `net_allow_private` spell.
    #[doc(hidden)]
    pub fn host_rules(&self) -> Result<Rules, PolicyError> {
        let parse = |key, texts: &[String]| {
            let parsed: Result<Vec<Rule>, _> = texts.iter().map(|text| text.parse()).collect();
            parsed.map_err(|error| PolicyError::new(Some(key), error.to_string()))
        };
        let mut allowed = parse("net_allow_hosts", &self.net_allow_hosts)?;
        allowed.extend(self.net_connect.iter().cloned().map(Rule::tcp));
        Ok(Rules::new(allowed, parse("net_deny", &self.net_deny)?, self.net_allow_private))
    }
}

/// A rule that cannot be read.
#[derive(Debug, thiserror::Error)]
#[error(
    "`{}` is not a rule such as example.com:443, *.example.com, 10.0.0.0/8 or [::1]:80: {problem}",
    escape(text)
)]
pub struct RuleError {
    text: String,
    problem: &'static str,
}

/// A name in lower case, with its labels from the root down.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[doc(hidden)]
pub struct Domain(Vec<Vec<u8>>);

impl Domain {
    #[doc(hidden)]
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.strip_suffix('.').unwrap_or(text);
        let is_label = |label: &str| {
            !label.is_empty() && label.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
        };
        // A name that ends in a number is a mistyped address.
        if !text.split('.').all(is_label)
            || text.rsplit('.').next()?.bytes().all(|byte| byte.is_ascii_digit())
        {
            return None;
        }
        if text.is_ascii() { Name::from_ascii(text) } else { Name::from_utf8(text) }
            .ok()
            .map(|name| Self::from(&name))
    }

    #[doc(hidden)]
    pub fn to_name(&self) -> Option<Name> {
        Name::from_labels(self.0.iter().rev().map(Vec::as_slice)).ok()
    }

    #[doc(hidden)]
    pub fn is_localhost(&self) -> bool {
        self.0.first().is_some_and(|top| top == b"localhost")
    }
}

impl From<&Name> for Domain {
    fn from(name: &Name) -> Self {
        Self(name.iter().rev().map(<[u8]>::to_ascii_lowercase).collect())
    }
}

#[derive(Debug, Clone)]
enum Hosts {
    Any,
    Network(IpNet),
    Name(Domain),
    Beneath(Domain),
}

/// Some hosts, and some or all of their ports: `HOST[:PORTS]`.
#[derive(Debug, Clone)]
pub struct Rule {
    hosts: Hosts,
    /// Empty for all.
    ports: Vec<RangeInclusive<u16>>,
    is_tcp_only: bool,
}

#[doc(hidden)]
pub const LOOPBACK: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];

impl FromStr for Rule {
    type Err = RuleError;

    fn from_str(text: &str) -> Result<Self, RuleError> {
        let error = |problem| RuleError { text: text.into(), problem };
        let text = text.trim();
        if text.contains("://") {
            return Err(error("it is a URL"));
        }
        // A colon within a bare IPv6 address starts no ports.
        let has_ports = |(host, _): &(&str, &str)| !host.contains(':') || host.contains([']', '/']);
        let (host, ports) = text
            .rsplit_once(':')
            .filter(has_ports)
            .map_or((text, None), |(host, ports)| (host, Some(ports)));
        let range = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.trim().parse().ok()?..=last.trim().parse().ok()?)
                .filter(|range: &RangeInclusive<u16>| !range.is_empty())
        };
        let ports =
            ports.into_iter().flat_map(|ports| ports.split(',')).map(range).collect::<Option<_>>();
        let ports = ports.ok_or_else(|| error("its ports cannot be read"))?;

        let bare = if host.starts_with('[') && host.contains(']') {
            host[1..].replacen(']', "", 1)
        } else {
            host.into()
        };
        let hosts = match (
            bare.parse::<IpNet>().or_else(|_| bare.parse::<IpAddr>().map(IpNet::from)),
            host.strip_prefix("*."),
        ) {
            _ if host == "*" => Some(Hosts::Any),
            (Ok(IpNet::V6(mapped)), _)
                if mapped.prefix_len() >= 96 && mapped.addr().to_ipv4_mapped().is_some() =>
            {
                IpNet::new(mapped.addr().to_canonical(), mapped.prefix_len() - 96)
                    .ok()
                    .map(Hosts::Network)
            }
            // As a destination, the unspecified address is judged as loopback.
            (Ok(network), _)
                if network.addr().is_unspecified()
                    && network.prefix_len() == network.max_prefix_len() =>
            {
                Some(Hosts::Network(LOOPBACK[usize::from(network.addr().is_ipv6())].into()))
            }
            (Ok(network), _) => Some(Hosts::Network(network)),
            (_, Some(parent)) => Domain::parse(parent).map(Hosts::Beneath),
            _ => Domain::parse(host).map(Hosts::Name),
        };
        Ok(Self {
            hosts: hosts.ok_or_else(|| error("its host cannot be read"))?,
            ports,
            is_tcp_only: false,
        })
    }
}

impl Rule {
    /// These TCP ports, on any host.
    pub fn tcp(ports: RangeInclusive<u16>) -> Self {
        Self { hosts: Hosts::Any, ports: vec![ports], is_tcp_only: true }
    }

    fn covers(&self, other: &Self) -> bool {
        let has_hosts = match (&self.hosts, &other.hosts) {
            (Hosts::Any, _) => true,
            (Hosts::Network(own), Hosts::Network(other)) => own.contains(other),
            (_, Hosts::Name(name)) => self.has_name(name),
            (Hosts::Beneath(own), Hosts::Beneath(other)) => other.0.starts_with(&own.0),
            _ => false,
        };
        has_hosts && self.has_ports_of(other)
    }

    fn has_ports_of(&self, other: &Self) -> bool {
        let has_numbers = self.ports.is_empty()
            || !other.ports.is_empty()
                && other
                    .ports
                    .iter()
                    .cloned()
                    .flatten()
                    .all(|port| self.has_port(Protocol::Tcp, port));
        has_numbers && (other.is_tcp_only || !self.is_tcp_only)
    }

    fn has_port(&self, protocol: Protocol, port: u16) -> bool {
        (protocol == Protocol::Tcp || !self.is_tcp_only)
            && (self.ports.is_empty() || self.ports.iter().any(|range| range.contains(&port)))
    }

    fn has_address(&self, address: IpAddr) -> bool {
        match &self.hosts {
            Hosts::Any => true,
            Hosts::Network(network) => network.contains(&address),
            // Programs know these names, and never ask.
            Hosts::Name(name) | Hosts::Beneath(name) => {
                name.is_localhost() && LOOPBACK.contains(&address)
            }
        }
    }

    fn has_name(&self, name: &Domain) -> bool {
        match &self.hosts {
            Hosts::Any | Hosts::Network(_) => false,
            Hosts::Name(own) => own == name,
            Hosts::Beneath(parent) => {
                name.0.len() > parent.0.len() && name.0.starts_with(&parent.0)
            }
        }
    }
}

/// What is allowed, and what is denied all the same.
#[derive(Debug, Clone, Default)]
pub struct Rules {
    allowed: Vec<Rule>,
    denied: Vec<Rule>,
    private_names: bool,
    remembers_all: bool,
    is_adjustable: bool,
}

impl Rules {
    /// With `private_names`, an allowed name may lead to a loopback, private or link-local address.
    pub fn new(allowed: Vec<Rule>, denied: Vec<Rule>, private_names: bool) -> Self {
        Self { allowed, denied, private_names, remembers_all: false, is_adjustable: false }
    }

    /// Whether to remember the addresses of names that no rule mentions, for `Connect::name_of`.
    #[doc(hidden)]
    pub fn remembering_all_names(self, remembers_all: bool) -> Self {
        Self { remembers_all, ..self }
    }

    /// Whether other rules may take the place of these. The guest's Landlock rules must then allow no connection.
    pub fn adjustable(self, is_adjustable: bool) -> Self {
        Self { is_adjustable, ..self }
    }

    /// Whether the guest has a way out, or may get one.
    pub fn may_allow_anything(&self) -> bool {
        self.is_adjustable || self.allows_anything()
    }

    /// Whether each rule that allows something here lies within one of `parent`'s.
    pub fn allows_no_more_than(&self, parent: &Self) -> bool {
        self.allowed.iter().all(|rule| parent.allowed.iter().any(|wider| wider.covers(rule)))
    }

    /// Whether any rule denies something.
    #[doc(hidden)]
    pub fn denies_anything(&self) -> bool {
        !self.denied.is_empty()
    }

    /// Whether the guest has any way out.
    #[doc(hidden)]
    pub fn allows_anything(&self) -> bool {
        !self.allowed.is_empty()
    }

    #[doc(hidden)]
    pub fn are_tcp_ports_only(&self) -> bool {
        !self.is_adjustable
            && self.denied.is_empty()
            && self.allowed.iter().all(|rule| rule.is_tcp_only)
    }

    /// Whether a lookup of `name` bears on what may be reached.
    #[doc(hidden)]
    pub fn mentions(&self, name: &Domain) -> bool {
        self.remembers_all
            || self.is_adjustable
            || self.allowed.iter().chain(&self.denied).any(|rule| rule.has_name(name))
    }

    #[doc(hidden)]
    pub fn bans(&self, name: &Domain) -> bool {
        self.denied.iter().any(|rule| {
            rule.ports.is_empty() && (rule.has_name(name) || matches!(rule.hosts, Hosts::Any))
        })
    }

    /// Whether `name` may be looked up. One with no open port may not, or its denial would also close its
    /// addresses to the other names that have them.
    #[doc(hidden)]
    pub fn resolves(&self, name: &Domain) -> bool {
        let is_undone = |rule| {
            self.denied.iter().any(|denial| denial.has_name(name) && denial.has_ports_of(rule))
        };
        let mut fitting = self
            .allowed
            .iter()
            .filter(|rule| matches!(rule.hosts, Hosts::Any) || rule.has_name(name));
        !self.bans(name) && fitting.any(|rule| !is_undone(rule))
    }

    fn may_open(&self, name: &Domain, address: IpAddr) -> bool {
        self.private_names || !is_private(address) || name.is_localhost()
    }

    /// Whether the guest may learn that `name` has `address`.
    #[doc(hidden)]
    pub fn reveals(&self, name: &Domain, address: IpAddr) -> bool {
        !self.denied.iter().any(|rule| rule.ports.is_empty() && rule.has_address(address))
            && (self.may_open(name, address)
                || self.allowed.iter().any(|rule| rule.has_address(address)))
    }

    /// Whether a deny rule covers `to`, which is known to belong to `names`.
    #[doc(hidden)]
    pub fn denies<'a>(
        &self,
        protocol: Protocol,
        to: SocketAddr,
        names: impl Iterator<Item = &'a Domain> + Clone,
    ) -> bool {
        let covers = |rule: &Rule| {
            rule.has_address(to.ip()) || names.clone().any(|name| rule.has_name(name))
        };
        self.denied.iter().any(|rule| rule.has_port(protocol, to.port()) && covers(rule))
    }

    #[doc(hidden)]
    pub fn allows_address(&self, protocol: Protocol, to: SocketAddr) -> bool {
        self.allowed
            .iter()
            .any(|rule| rule.has_port(protocol, to.port()) && rule.has_address(to.ip()))
    }

    /// Whether `to` is allowed as an address of `name`.
    #[doc(hidden)]
    pub fn allows_name(&self, protocol: Protocol, to: SocketAddr, name: &Domain) -> bool {
        self.may_open(name, to.ip())
            && self
                .allowed
                .iter()
                .any(|rule| rule.has_port(protocol, to.port()) && rule.has_name(name))
    }
}

/// Whether `address` is anything but a host on the internet.
#[doc(hidden)]
pub fn is_private(address: IpAddr) -> bool {
    let embedded = |high: u16, low: u16| {
        is_private(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into())
    };
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            let is_special = matches!(
                v4.octets(),
                [0 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18..20, ..]
            );
            v4.is_loopback() || v4.is_private() || v4.is_link_local() || is_special
        }
        IpAddr::V6(v6) => match v6.segments() {
            // NAT64 and 6to4 carry an IPv4 address.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => embedded(high, low),
            [first, ..] => !(0x2000..0x4000).contains(&first),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(allowed: &[&str], denied: &[&str]) -> Rules {
        let parse = |texts: &[&str]| texts.iter().map(|text| text.parse().unwrap()).collect();
        Rules::new(parse(allowed), parse(denied), false)
    }

    #[test]
    fn addresses_are_read_in_every_spelling() {
        for (rule, inside, outside) in [
            ("10.0.0.0/8:80,443", "10.9.9.9:443", "10.9.9.9:81"),
            ("::1", "[::1]:1", "127.0.0.1:1"),
            ("[::1]:80-90", "[::1]:90", "[::1]:91"),
            ("fd00::/8:80", "[fd01::1]:80", "[fe00::1]:80"),
            ("[fd00::]/8:80", "[fd01::1]:80", "[fd01::1]:81"),
            ("[fd00::/8]", "[fd01::1]:80", "[fe00::1]:80"),
            ("::ffff:1.2.3.4", "1.2.3.4:1", "1.2.3.5:1"),
            ("0.0.0.0", "127.0.0.1:1", "1.1.1.1:1"),
            ("0.0.0.0/0", "1.1.1.1:1", "[::1]:1"),
            ("LocalHost.:80", "[::1]:80", "127.0.0.2:80"),
            ("*:53", "1.1.1.1:53", "1.1.1.1:54"),
        ] {
            let allows =
                |to: &str| rules(&[rule], &[]).allows_address(Protocol::Udp, to.parse().unwrap());
            assert!(allows(inside) && !allows(outside), "{rule}");
        }
    }

    #[test]
    fn a_malformed_rule_is_named() {
        for bad in [
            "",
            "a:",
            "a:http",
            "a:70000",
            "a:9-1",
            "a..b",
            "a*.b",
            "*.*.b",
            "1.2.3",
            "1.2.3.4/33",
            "https://a",
            "[a]",
            "a b",
        ] {
            assert!(
                bad.parse::<Rule>().unwrap_err().to_string().contains(&format!("`{bad}`")),
                "{bad}"
            );
        }
    }

    #[test]
    fn wildcards_match_whole_labels_and_deny_wins() {
        let rules = rules(&["*.Example.test.", "b\u{fc}cher.test"], &["bad.example.test"]);
        let resolves = |name: &str| rules.resolves(&Domain::from(&Name::from_ascii(name).unwrap()));
        assert!(
            ["a.example.test", "A.B.EXAMPLE.test.", "xn--bcher-kva.test"].into_iter().all(resolves)
        );
        assert!(
            ![
                "example.test",
                "notexample.test",
                r"a\.example.test",
                "a.example.test.x",
                "bad.example.test"
            ]
            .into_iter()
            .any(resolves)
        );
    }

    #[test]
    fn private_addresses_are_known_in_disguise() {
        for private in [
            "0.1.2.3",
            "100.64.0.1",
            "169.254.0.1",
            "::",
            "::ffff:10.0.0.1",
            "64:ff9b::7f00:1",
            "2002:a00:1::",
            "fe80::1",
        ] {
            assert!(is_private(private.parse().unwrap()), "{private}");
        }
        assert!(
            !["192.0.2.1", "2001:db8::1", "64:ff9b::c000:201"]
                .iter()
                .any(|public| is_private(public.parse().unwrap()))
        );
    }
}
