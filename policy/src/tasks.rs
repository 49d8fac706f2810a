//! The limit on processes, whose default depends on `private`.
//!
//! The kernel can bound processes and threads together, at no cost. To bound processes alone, the supervisor must see
//! every fork. So a private sandbox has such a limit only if it asks for one.

use super::Policy;

const KEY: &str = "max_processes";

/// Whether `max_processes` has been given, which its value does not tell if that is the default.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Given(bool);

impl Given {
    /// Takes note that `key` is being set.
    pub(super) fn note(&mut self, key: &str) {
        self.0 |= key == KEY;
    }
}

/// Policies are compared by their keys.
impl PartialEq for Given {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Policy {
    /// Gives `max_processes` the value that holds for it.
    #[doc(hidden)]
    pub fn settle_process_limit(&mut self) {
        if self.private
            && !self.process_limit.0
            && self.max_processes == Self::default().max_processes
        {
            self.max_processes = self.max_threads;
        }
        self.process_limit.0 = true;
    }

    /// Whether `key` must be written down although it has its default value.
    pub(super) fn spells_default_of(&self, key: &str) -> bool {
        key == KEY && self.private && self.process_limit.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settled(mut policy: Policy) -> usize {
        policy.settle_process_limit();
        policy.max_processes
    }

    #[test]
    fn a_private_sandbox_has_only_the_limit_that_it_asks_for() {
        assert_eq!(settled(Policy::new()), 64);
        assert_eq!(settled(Policy::new().private(true).max_threads(900)), 900);
        for policy in [
            Policy::new().max_processes(64).private(true),
            Policy::new().private(true).max_processes(64),
        ] {
            assert_eq!(settled(Policy::from_toml(&policy.to_toml()).unwrap()), 64);
            assert_eq!(settled(policy), 64);
        }
    }
}
