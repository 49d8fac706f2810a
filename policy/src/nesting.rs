//! Keeping a nested sandbox's policy within its parent's.

use sbx_core::SyscallSet;

use super::{Disposal, Namespace, OnViolation, Policy, PolicyError};

/// What one key of a nested sandbox has to do with the same key of its parent. Every key names one of these.
pub(super) trait Nesting<T: Clone + PartialEq> {
    /// Makes `own` as strict as `parent`, if this kind of key is inherited.
    fn narrow(own: &mut T, parent: &T) {
        let _ = (own, parent);
    }

    /// Whether `own` allows no more than `parent`.
    fn is_within(own: &T, parent: &T) -> bool {
        let mut narrowed = own.clone();
        Self::narrow(&mut narrowed, parent);
        narrowed == *own
    }
}

/// The nested sandbox chooses freely: the key grants nothing, or the parent's own limit covers both sandboxes.
pub(super) struct Own;
impl<T: Clone + PartialEq> Nesting<T> for Own {}

/// It depends on other keys or on the file system, so [`Policy::check_within`] or the launch judges it.
pub(super) struct Checked;
impl<T: Clone + PartialEq> Nesting<T> for Checked {}

/// A restriction that holds if either sandbox has it.
pub(super) struct Either;
impl Nesting<bool> for Either {
    fn narrow(own: &mut bool, parent: &bool) {
        *own |= parent;
    }
}

/// A grant that is dropped unless the parent has it too.
pub(super) struct Both;
impl Nesting<bool> for Both {
    fn narrow(own: &mut bool, parent: &bool) {
        *own &= parent;
    }
}

/// A grant that is refused unless the parent has it too.
pub(super) struct OnlyIfParent;
impl Nesting<bool> for OnlyIfParent {
    fn is_within(own: &bool, parent: &bool) -> bool {
        !own || *parent
    }
}

/// Grants, each of which is refused unless the parent has it too.
pub(super) struct Subset;
impl<T: Clone + PartialEq> Nesting<Vec<T>> for Subset {
    fn is_within(own: &Vec<T>, parent: &Vec<T>) -> bool {
        own.iter().all(|item| parent.contains(item))
    }
}

/// Restrictions, to which the parent's are added.
pub(super) struct Added;
impl<T: Clone + PartialEq> Nesting<Vec<T>> for Added {
    fn narrow(own: &mut Vec<T>, parent: &Vec<T>) {
        if !Subset::is_within(parent, own) {
            own.extend_from_slice(parent);
        }
    }
}

/// A limit, of which the lower one holds.
pub(super) struct Lowest;
impl<T: Clone + Ord> Nesting<Option<T>> for Lowest {
    fn narrow(own: &mut Option<T>, parent: &Option<T>) {
        *own = own.take().into_iter().chain(parent.clone()).min();
    }
}

/// The parent's value holds unless the nested sandbox has its own.
pub(super) struct Inherited;
impl<T: Clone + PartialEq> Nesting<Option<T>> for Inherited {
    fn narrow(own: &mut Option<T>, parent: &Option<T>) {
        *own = own.take().or_else(|| parent.clone());
    }
}

/// The parent's value holds, whatever the nested sandbox says.
pub(super) struct Parents;
impl<T: Clone + PartialEq> Nesting<T> for Parents {
    fn narrow(own: &mut T, parent: &T) {
        own.clone_from(parent);
    }
}

/// Of the two choices, the stricter one holds.
pub(super) struct Strictest;
impl Nesting<SyscallSet> for Strictest {
    fn narrow(own: &mut SyscallSet, parent: &SyscallSet) {
        let order = [SyscallSet::Default, SyscallSet::Allowlist, SyscallSet::Strict];
        *own =
            std::cmp::max_by_key(*own, *parent, |set| order.iter().position(|known| known == set));
    }
}
impl Nesting<OnViolation> for Strictest {
    fn narrow(own: &mut OnViolation, parent: &OnViolation) {
        if *parent == OnViolation::Kill {
            *own = OnViolation::Kill;
        }
    }
}

impl Policy {
    /// This policy under all of `parent`'s restrictions.
    #[doc(hidden)]
    pub fn narrowed_by(mut self, parent: &Self) -> Self {
        self.narrow_keys(parent);
        self
    }

    /// Refuses a grant that `parent` does not have. Paths are checked when they are opened.
    #[doc(hidden)]
    pub fn check_within(&self, parent: &Self) -> Result<(), PolicyError> {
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
        let remaps = Self::remaps_ports;
        let binds = |port| parent.net_bind.iter().any(|range| range.contains(&port));
        #[cfg(feature = "hosts")]
        let reaches = self.host_rules()?.allows_no_more_than(&parent.host_rules()?);
        #[cfg(not(feature = "hosts"))]
        let reaches = self
            .net_connect
            .iter()
            .cloned()
            .flatten()
            .all(|port| parent.net_connect.iter().any(|range| range.contains(&port)));
        let widening = [
            (
                if self.net_allow_hosts.is_empty() { "net_connect" } else { "net_allow_hosts" },
                !reaches,
            ),
            // These two bring a view of /proc, and System V IPC.
            (
                "unshare",
                [Namespace::Pid, Namespace::Ipc]
                    .into_iter()
                    .any(|kind| self.unshares(kind) && !parent.unshares(kind)),
            ),
            (
                "reveal",
                !(parent.hide.is_empty() || Subset::is_within(&self.reveal, &parent.reveal)),
            ),
            ("port_remap", remaps(self) && !remaps(parent)),
            ("net_bind", !(self.net_bind.iter().cloned().flatten().all(binds) || remaps(self))),
        ];
        // A policy that was changed after it had been narrowed is caught here too.
        let wider = widening.into_iter().find(|(_, is_wider)| *is_wider).map(|(key, _)| key);
        match wider.or_else(|| self.first_wider_key(parent)) {
            Some(key) => {
                Err(PolicyError::new(Some(key), "it allows more than the parent sandbox has"))
            }
            None => Ok(()),
        }
    }
}
