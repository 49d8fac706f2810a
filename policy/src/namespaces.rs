//! The keys for the optional namespace layer.

use super::{Policy, PolicyError};

/// The longest host name that the kernel takes.
const MAX_HOSTNAME: usize = 64;

/// A namespace that a sandbox can have of its own. Any of them brings a user namespace with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Namespace {
    /// Users and groups.
    User,
    /// Process ids, with an init and a fresh `/proc`.
    Pid,
    /// Mounts.
    Mount,
    /// The network.
    Net,
    /// The host name.
    Uts,
    /// System V IPC and message queues.
    Ipc,
    /// All of the above.
    All,
}

impl Policy {
    /// Whether the sandbox has that namespace, by name or because another key needs it.
    #[doc(hidden)]
    pub fn unshares(&self, kind: Namespace) -> bool {
        self.unshare.iter().any(|named| [kind, Namespace::All].contains(named))
            || match kind {
                Namespace::User => {
                    self.privileged
                        || !self.unshare.is_empty()
                        || self.chroot.is_some()
                        || self.hostname.is_some()
                }
                Namespace::Mount => self.chroot.is_some() || self.unshares(Namespace::Pid),
                Namespace::Uts => self.hostname.is_some(),
                _ => false,
            }
    }

    /// Whether the guest needs sockets of the host's network although it has one of its own.
    #[doc(hidden)]
    pub fn borrows_sockets(&self, is_adjustable: bool) -> bool {
        let has_no_grant = self.net_connect.is_empty()
            && self.net_allow_hosts.is_empty()
            && self.net_bind.is_empty()
            && self.publish.is_empty();
        self.unshares(Namespace::Net) && (is_adjustable || !has_no_grant)
    }

    pub(super) fn validate_namespaces(&self) -> Result<(), PolicyError> {
        let is_name = |name: &String| {
            (1..=MAX_HOSTNAME).contains(&name.len())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        if !self.hostname.as_ref().is_none_or(is_name) {
            let problem =
                format!("a host name has 1 to {MAX_HOSTNAME} letters, digits, dots and dashes");
            return Err(PolicyError::new(Some("hostname"), problem));
        }
        if self.chroot_layer && self.chroot.is_none() {
            return Err(PolicyError::new(Some("chroot_layer"), "it needs a chroot"));
        }
        Ok(())
    }
}
