//! Keeping a nested sandbox's policy within its parent's.

use sbx_core::SyscallSet;

use super::{Disposal, Namespace, OnViolation, Policy, PolicyError};

fn lower<T: Ord>(own: Option<T>, parent: Option<T>) -> Option<T> {
    own.into_iter().chain(parent).min()
}

impl Policy {
    /// This policy under all of `parent`'s restrictions.
    pub(crate) fn narrowed_by(mut self, parent: &Self) -> Self {
        let strictness = |set| {
            [SyscallSet::Default, SyscallSet::Allowlist, SyscallSet::Strict]
                .iter()
                .position(|known| *known == set)
        };
        self.syscalls =
            std::cmp::max_by_key(self.syscalls, parent.syscalls, |set| strictness(*set));
        if parent.on_violation == OnViolation::Kill {
            self.on_violation = OnViolation::Kill;
        }
        self.fs_denied.extend_from_slice(&parent.fs_denied);
        self.net_deny.extend_from_slice(&parent.net_deny);
        self.deny_syscalls.extend_from_slice(&parent.deny_syscalls);
        self.max_memory = lower(self.max_memory, parent.max_memory);
        self.max_open_files = lower(self.max_open_files, parent.max_open_files);
        self.max_file_size = lower(self.max_file_size, parent.max_file_size);
        self.max_output = lower(self.max_output, parent.max_output);
        self.max_disk = lower(self.max_disk, parent.max_disk);
        self.base &= parent.base;
        self.close_fds |= parent.close_fds;
        self.clean_env |= parent.clean_env;
        self.isolate_ipc |= parent.isolate_ipc;
        self.isolate_signals |= parent.isolate_signals;
        self.strict |= parent.strict;
        self.no_coredump |= parent.no_coredump;
        self.no_huge_pages |= parent.no_huge_pages;
        self.no_randomize_memory |= parent.no_randomize_memory;
        self.time_freeze |= parent.time_freeze;
        self.time_start = self.time_start.or(parent.time_start);
        self.random_seed = self.random_seed.or(parent.random_seed);
        if !parent.unshare.iter().all(|kind| self.unshare.contains(kind)) {
            self.unshare.extend_from_slice(&parent.unshare);
        }
        self.hostname = self.hostname.or(parent.hostname.clone());
        self.dns_servers.clone_from(&parent.dns_servers);
        self
    }

    /// Refuses a grant that `parent` does not have. Paths are checked when they are opened.
    pub(crate) fn check_within(&self, parent: &Self) -> Result<(), PolicyError> {
        if self.branch.is_some() {
            return Err(PolicyError::new(
                Some("branch"),
                "a stored branch is not the parent sandbox's to give",
            ));
        }
        if parent.is_copy_on_write() {
            // Without a mount of its own, the child's grants would lead to the real folder.
            if !self.is_copy_on_write() {
                return Err(PolicyError::new(
                    Some("workdir"),
                    "it must be a branch of the parent sandbox's",
                ));
            }
            if [self.on_exit, self.on_error].contains(&Some(Disposal::Keep)) {
                return Err(PolicyError::new(
                    None,
                    "a branch of the parent sandbox's cannot be kept",
                ));
            }
        }
        // Their paths would mean different files.
        if self.chroot.is_some() || parent.chroot.is_some() {
            return Err(PolicyError::new(
                Some("chroot"),
                "sandboxes cannot nest where either has a root of its own",
            ));
        }
        let remaps = |policy: &Self| policy.port_remap || !policy.publish.is_empty();
        let binds = |port| parent.net_bind.iter().any(|range| range.contains(&port));
        #[cfg(feature = "network")]
        let reaches = {
            use crate::sandbox::wiring::network::rules;
            rules(self)?.allows_no_more_than(&rules(parent)?)
        };
        #[cfg(not(feature = "network"))]
        let reaches = self
            .net_connect
            .iter()
            .cloned()
            .flatten()
            .all(|port| parent.net_connect.iter().any(|range| range.contains(&port)));
        let widening = [
            (
                "allow_syscalls",
                !self.allow_syscalls.iter().all(|call| parent.allow_syscalls.contains(call)),
            ),
            (
                if self.net_allow_hosts.is_empty() { "net_connect" } else { "net_allow_hosts" },
                !reaches,
            ),
            ("net_allow_private", self.net_allow_private && !parent.net_allow_private),
            // These two bring a view of /proc, and System V IPC.
            (
                "unshare",
                [Namespace::Pid, Namespace::Ipc]
                    .into_iter()
                    .any(|kind| self.unshares(kind) && !parent.unshares(kind)),
            ),
            ("port_remap", remaps(self) && !remaps(parent)),
            ("net_bind", !(self.net_bind.iter().cloned().flatten().all(binds) || remaps(self))),
            ("keep_fds", !self.keep_fds.iter().all(|fd| parent.keep_fds.contains(fd))),
        ];
        // A policy that was changed after it had been narrowed is caught here too.
        let narrowed = self.clone().narrowed_by(parent);
        let lists = ["fs_denied", "net_deny", "deny_syscalls"];
        let keeps = |own: &Self| {
            parent.fs_denied.iter().all(|path| own.fs_denied.contains(path))
                && parent.net_deny.iter().all(|rule| own.net_deny.contains(rule))
                && parent.deny_syscalls.iter().all(|call| own.deny_syscalls.contains(call))
        };
        let loosened = self.differs_beyond(&narrowed, if keeps(self) { &lists } else { &[] });
        match widening.into_iter().find(|(_, is_wider)| *is_wider).map(|(key, _)| key).or(loosened)
        {
            Some(key) => {
                Err(PolicyError::new(Some(key), "it allows more than the parent sandbox has"))
            }
            None => Ok(()),
        }
    }
}
