//! What Landlock lets a guest reach.

use std::fs::File;
use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use landlock::{
    ABI, Access as _, AccessFs, AccessNet, BitFlags, CompatLevel, Compatible, NetPort, PathBeneath,
    Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetError, Scope,
};

use crate::command::Gap;

/// What may be done with a file, or with a folder and all beneath it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Grant {
    /// Read, list and execute.
    Read,
    /// Write and truncate files that exist, and control devices.
    Write,
    /// All of the above, and create, remove, link and rename.
    Full,
}

impl Grant {
    fn rights(self) -> BitFlags<AccessFs> {
        match self {
            Self::Read => AccessFs::from_read(ABI::V6),
            Self::Write => AccessFs::WriteFile | AccessFs::Truncate | AccessFs::IoctlDev,
            Self::Full => AccessFs::from_all(ABI::V6) & !(AccessFs::MakeChar | AccessFs::MakeBlock),
        }
    }
}

#[derive(Debug)]
struct FileRule {
    file: File,
    rights: BitFlags<AccessFs>,
    for_guest: bool,
}

/// The files, TCP ports and other processes within a guest's reach. It starts with none.
///
/// Handlers run under the same rules, except that they may also read `/proc`, to inspect the guest,
/// and use what is granted to them alone.
#[derive(Debug, Default)]
pub struct Access {
    files: Vec<FileRule>,
    ports: Vec<(AccessNet, RangeInclusive<u16>)>,
    handlers_use_tcp: bool,
    shares_signals: bool,
    shares_abstract_sockets: bool,
}

/// Whose rules to build.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holder {
    Guest,
    Handlers,
}

impl Access {
    /// No access.
    pub fn new() -> Self {
        Self::default()
    }

    /// Opens `path` for [`grant`](Self::grant), following links.
    pub fn open(path: impl AsRef<Path>) -> io::Result<File> {
        File::options().read(true).custom_flags(libc::O_PATH).open(path)
    }

    /// Grants `grants` on `file`. The rule is tied to the object, whatever it is called later.
    pub fn grant(&mut self, file: File, grants: &[Grant]) {
        self.add(file, grants, true);
    }

    /// Grants `grants` on `file` to the handlers, and not to the guest.
    pub fn grant_to_handlers(&mut self, file: File, grants: &[Grant]) {
        self.add(file, grants, false);
    }

    fn add(&mut self, file: File, grants: &[Grant], for_guest: bool) {
        let rights = grants.iter().map(|grant| grant.rights()).collect();
        if !grants.is_empty() {
            self.files.push(FileRule { file, rights, for_guest });
        }
    }

    /// The guest's grants as they stand: each one's path without links, and whether it may be read, written
    /// and have entries made in it.
    #[doc(hidden)]
    pub fn grants(&self) -> Vec<(PathBuf, [bool; 3])> {
        let describe = |rule: &FileRule| {
            let path =
                std::fs::read_link(format!("/proc/thread-self/fd/{}", rule.file.as_raw_fd()))
                    .ok()?;
            Some((
                path,
                [AccessFs::ReadFile, AccessFs::WriteFile, AccessFs::MakeReg]
                    .map(|right| rule.rights.contains(right)),
            ))
        };
        self.files.iter().filter(|rule| rule.for_guest).filter_map(describe).collect()
    }

    /// Allows TCP connections to `ports`, on any host.
    pub fn connect(&mut self, ports: RangeInclusive<u16>) {
        self.ports.push((AccessNet::ConnectTcp, ports));
    }

    /// Allows binding TCP sockets to `ports`.
    pub fn bind(&mut self, ports: RangeInclusive<u16>) {
        self.ports.push((AccessNet::BindTcp, ports));
    }

    /// Frees the handlers from the port rules, for when they judge addresses themselves.
    pub fn grant_tcp_to_handlers(&mut self) {
        self.handlers_use_tcp = true;
    }

    /// Lets the guest signal the user's other processes, the supervisor among them.
    pub fn share_signals(&mut self) {
        self.shares_signals = true;
    }

    /// Lets the guest connect to abstract Unix sockets outside the sandbox.
    pub fn share_abstract_sockets(&mut self) {
        self.shares_abstract_sockets = true;
    }

    /// What Landlock at this ABI cannot enforce.
    pub(super) fn gaps(&self, abi: u32) -> impl Iterator<Item = Gap> {
        let wanted = [
            (true, "files", 1, "5.13, with landlock in the lsm= list"),
            (true, "file truncation", 3, "6.2"),
            (true, "TCP ports", 4, "6.7"),
            (true, "device ioctls", 5, "6.10"),
            (!self.shares_signals, "isolate_signals", 6, "6.12"),
            (!self.shares_abstract_sockets, "isolate_ipc", 6, "6.12"),
        ];
        wanted.into_iter().filter(move |(wanted, _, needed, _)| *wanted && abi < *needed).map(move |(_, what, needed, linux)| {
            Gap::new(what, format!("it needs Landlock ABI {needed} (Linux {linux}), and this host has ABI {abi}"))
        })
    }

    /// Each port that has `right`, once, however the ranges overlap.
    fn ports_with(&self, right: AccessNet) -> Vec<u16> {
        let mut ranges: Vec<_> =
            self.ports.iter().filter(|(own, _)| *own == right).map(|(_, ports)| ports).collect();
        ranges.sort_by_key(|ports| ports.start());
        let mut all: Vec<u16> = Vec::new();
        for ports in ranges {
            let next = all.last().map_or(Some(0), |last| last.checked_add(1));
            all.extend(next.into_iter().flat_map(|next| next.max(*ports.start())..=*ports.end()));
        }
        all
    }

    /// The ruleset, or `None` without Landlock.
    pub(super) fn ruleset(
        &self,
        holder: Holder,
        abi: u32,
    ) -> Result<Option<OwnedFd>, RulesetError> {
        let abi = match ABI::from(abi.min(6) as i32) {
            ABI::Unsupported => return Ok(None),
            abi => abi,
        };
        let mut scopes = Scope::from_all(abi);
        if self.shares_signals {
            scopes.remove(Scope::Signal);
        }
        if self.shares_abstract_sockets {
            scopes.remove(Scope::AbstractUnixSocket);
        }
        let exempt = holder == Holder::Handlers && self.handlers_use_tcp;
        let limits_tcp = !exempt && !AccessNet::from_all(abi).is_empty();

        let mut ruleset = Ruleset::default()
            .set_compatibility(CompatLevel::HardRequirement)
            .handle_access(AccessFs::from_all(abi))?;
        if limits_tcp {
            ruleset = ruleset.handle_access(AccessNet::from_all(abi))?;
        }
        if !scopes.is_empty() {
            ruleset = ruleset.scope(scopes)?;
        }
        // What is handled is settled. Best effort now only drops the rights of a folder from a file's rule.
        let mut ruleset = ruleset.create()?.set_compatibility(CompatLevel::BestEffort);
        for rule in self.files.iter().filter(|rule| rule.for_guest || holder == Holder::Handlers) {
            let rights = rule.rights & AccessFs::from_all(abi);
            ruleset = ruleset.add_rule(PathBeneath::new(rule.file.as_fd(), rights))?;
        }
        for right in [AccessNet::ConnectTcp, AccessNet::BindTcp].into_iter().filter(|_| limits_tcp)
        {
            for port in self.ports_with(right) {
                ruleset = ruleset.add_rule(NetPort::new(port, right))?;
            }
        }
        Ok(ruleset.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_ranges_give_each_port_once() {
        let mut access = Access::new();
        [65534..=65535, 2..=4, 0..=2, 3..=3, 65535..=65535]
            .into_iter()
            .for_each(|ports| access.bind(ports));
        access.connect(9..=9);
        assert_eq!(access.ports_with(AccessNet::BindTcp), [0, 1, 2, 3, 4, 65534, 65535]);
    }
}
