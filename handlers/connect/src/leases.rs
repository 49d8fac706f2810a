//! Which names each address is known to have had.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Instant;

use sbx_policy::hosts::Domain;

const MAX_ADDRESSES: usize = 8192;
const MAX_NAMES_EACH: usize = 16;

#[derive(Debug, Clone)]
pub(crate) struct Lease {
    pub(crate) name: Domain,
    /// `None` never ends.
    pub(crate) until: Option<Instant>,
    /// False for a name that was only passed through, by a CNAME. It can deny, but not allow.
    pub(crate) was_asked_for: bool,
}

impl Lease {
    pub(crate) fn is_current(&self) -> bool {
        self.until.is_none_or(|until| Instant::now() < until)
    }

    fn seniority(&self) -> (bool, Option<Instant>) {
        (self.until.is_none(), self.until)
    }
}

/// When it is full, the leases that end first make room.
#[derive(Debug, Default)]
pub(crate) struct Leases(HashMap<IpAddr, Vec<Lease>>);

impl Leases {
    pub(crate) fn add(&mut self, address: IpAddr, lease: Lease) {
        if self.0.len() >= MAX_ADDRESSES && !self.0.contains_key(&address) {
            let mut by_age: Vec<_> = self
                .0
                .iter()
                .map(|(address, all)| (all.iter().map(Lease::seniority).max(), *address))
                .collect();
            by_age.sort_unstable();
            for (_, address) in &by_age[..MAX_ADDRESSES / 8] {
                self.0.remove(address);
            }
        }
        let all = self.0.entry(address).or_default();
        all.retain(|old| (&old.name, old.was_asked_for) != (&lease.name, lease.was_asked_for));
        all.push(lease);
        all.sort_by_key(|lease| std::cmp::Reverse(lease.seniority()));
        all.truncate(MAX_NAMES_EACH);
    }

    pub(crate) fn of(&self, address: IpAddr) -> &[Lease] {
        self.0.get(&address).map_or(&[], Vec::as_slice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_is_bounded_and_keeps_what_lasts() {
        let (mut leases, now) = (Leases::default(), Instant::now());
        let lease = |name: String, until| Lease {
            name: Domain::parse(&name).unwrap(),
            until,
            was_asked_for: true,
        };
        let address = |number: u32| IpAddr::from(number.to_be_bytes());
        leases.add(address(0), lease("lasting".into(), None));
        for number in 0..20_000 {
            leases.add(address(number), lease("a".into(), Some(now)));
            leases.add(address(0), lease(format!("n{}", number % 40), Some(now)));
        }
        assert!(leases.0.len() <= MAX_ADDRESSES && leases.of(address(0)).len() == MAX_NAMES_EACH);
        assert_eq!(leases.of(address(0))[0].until, None);
    }
}
