//! Which name servers to ask and for how long, read from resolv.conf(5) as glibc reads it.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use crate::DNS_PORT;

/// glibc ignores the servers after the third.
const MAX_SERVERS: usize = 3;
const MAX_TIMEOUT_SECONDS: u64 = 30;
const MAX_ATTEMPTS: u64 = 5;

/// The parts of resolv.conf that bear on one query. Search domains are left to the guest's own libc.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct ResolvConf {
    /// In the order in which they are asked. There is at least one.
    pub(crate) servers: Vec<SocketAddr>,
    timeout_seconds: u64,
    /// How many times the whole list is tried.
    pub(crate) attempts: u64,
    /// Whether each lookup starts one server further down the list.
    pub(crate) rotates: bool,
    pub(crate) uses_tcp: bool,
    pub(crate) uses_edns: bool,
}

impl ResolvConf {
    /// Reads the host's file as it is now, and `RES_OPTIONS`.
    pub(crate) fn of_host() -> io::Result<Self> {
        use libc::{EACCES, EISDIR, ELOOP, ENOENT, ENOTDIR, EPERM};
        let bytes = std::fs::read("/etc/resolv.conf").or_else(|error| {
            match error.raw_os_error() {
                // These describe the file, so glibc uses its defaults. After any other error, such as a
                // lack of descriptors, the defaults would send the name to the wrong server.
                Some(EACCES | EISDIR | ELOOP | ENOENT | ENOTDIR | EPERM) => Ok(Vec::new()),
                _ => Err(error),
            }
        })?;
        let mut conf = Self::parse(&String::from_utf8_lossy(&bytes));
        let options = std::env::var("RES_OPTIONS").unwrap_or_default();
        options.split_ascii_whitespace().for_each(|option| conf.set_option(option));
        Ok(conf)
    }

    pub(crate) fn parse(text: &str) -> Self {
        let mut conf = Self {
            servers: Vec::new(),
            timeout_seconds: 5,
            attempts: 2,
            rotates: false,
            uses_tcp: false,
            uses_edns: false,
        };
        for line in text.lines() {
            let line = line.split(['#', ';']).next().unwrap_or_default();
            // A keyword counts only at the very start of its line.
            let Some((keyword, rest)) = line.split_once([' ', '\t']) else { continue };
            let mut words = rest.split_ascii_whitespace();
            match keyword {
                "nameserver" => conf.servers.extend(words.next().and_then(server)),
                "options" => words.for_each(|option| conf.set_option(option)),
                _ => {}
            }
        }
        conf.servers.truncate(MAX_SERVERS);
        if conf.servers.is_empty() {
            conf.servers.push((Ipv4Addr::LOCALHOST, DNS_PORT).into());
        }
        conf
    }

    fn set_option(&mut self, option: &str) {
        let (name, value) = option.split_once(':').unwrap_or((option, ""));
        match (name, value.parse::<u64>()) {
            ("timeout", Ok(seconds)) => self.timeout_seconds = seconds.min(MAX_TIMEOUT_SECONDS),
            ("attempts", Ok(count)) => self.attempts = count.clamp(1, MAX_ATTEMPTS),
            ("rotate", _) => self.rotates = true,
            ("use-vc", _) => self.uses_tcp = true,
            ("edns0", _) => self.uses_edns = true,
            _ => {}
        }
    }

    /// Puts the policy's `servers`, if it has any, in place of the host's.
    ///
    /// The guest's libc does not know of them, and may give up after five seconds. Within that time, a
    /// second server gets its turn, or an only server is asked twice.
    pub(crate) fn overridden_by(self, servers: &[SocketAddr]) -> Self {
        let longest = match servers {
            [] => return self,
            [_] => 2,
            _ => 4,
        };
        let timeout_seconds = self.timeout_seconds.min(longest);
        Self { servers: servers.into(), timeout_seconds, rotates: false, uses_tcp: false, ..self }
    }

    /// How long the server at `index` has to answer. The formula is that of glibc's `send_dg`.
    pub(crate) fn timeout(&self, index: usize) -> Duration {
        let seconds = match index {
            1..MAX_SERVERS if self.servers.len() <= MAX_SERVERS => {
                (self.timeout_seconds << index) / self.servers.len() as u64
            }
            _ => self.timeout_seconds,
        };
        Duration::from_secs(seconds.max(1))
    }
}

fn server(word: &str) -> Option<SocketAddr> {
    if let Some(address) = ipv4(word) {
        return Some((address, DNS_PORT).into());
    }
    let (address, interface) = word.split_once('%').unwrap_or((word, "0"));
    let scope = interface.parse().or_else(|_| nix::net::if_::if_nametoindex(interface));
    Some(SocketAddrV6::new(address.parse().ok()?, DNS_PORT, 0, scope.unwrap_or(0)).into())
}

/// Takes all the forms of inet_aton(3), such as `127.1`, in which the last number fills the remaining bytes.
fn ipv4(word: &str) -> Option<Ipv4Addr> {
    let number = |text: &str| match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => u32::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }).ok(),
    };
    let numbers: Vec<u32> = word.split('.').map(number).collect::<Option<_>>()?;
    let (last, leading) = numbers.split_last().filter(|(_, leading)| leading.len() < 4)?;
    let mut bytes = last.to_be_bytes();
    for (byte, number) in bytes.iter_mut().zip(leading) {
        *byte = u8::try_from(*number).ok().filter(|_| *byte == 0)?;
    }
    Some(bytes.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_are_read_as_glibc_reads_them() {
        for (text, wanted) in [
            ("", "127.0.0.1:53"),
            ("nameserver 127.0.0.3 # a\nnameserver\t127.0.0.2;b\r\n", "127.0.0.3:53 127.0.0.2:53"),
            ("nameserver 127.0.0.2 127.0.0.3 old", "127.0.0.2:53"),
            ("#nameserver 127.0.0.2\n nameserver 127.0.0.3\nnameserver127.0.0.4", "127.0.0.1:53"),
            ("nameserver x\nnameserver 127.0.0.256\nnameserver 0x7f.010", "127.0.0.8:53"),
            ("nameserver ::1%lo", "[::1%1]:53"),
            (&"nameserver ::1\n".repeat(4), "[::1]:53 [::1]:53 [::1]:53"),
        ] {
            let servers = ResolvConf::parse(text).servers;
            assert_eq!(Vec::from_iter(servers.iter().map(ToString::to_string)).join(" "), wanted);
        }
    }

    #[test]
    fn options_are_bounded_and_the_last_one_wins() {
        let conf =
            ResolvConf::parse("options timeout:1 rotate\noptions timeout:99 attempts:9 # use-vc");
        assert_eq!((conf.timeout(0).as_secs(), conf.attempts), (30, 5));
        assert_eq!((conf.rotates, conf.uses_tcp), (true, false));
        let three = ResolvConf::parse(&"nameserver ::1\n".repeat(3));
        assert_eq!([0, 1, 2].map(|index| three.timeout(index).as_secs()), [5, 3, 6]);
    }
}
