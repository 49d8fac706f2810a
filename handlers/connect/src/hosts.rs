//! The host's `/etc/hosts`.

use std::net::IpAddr;

use sbx_policy::hosts::Domain;

pub(crate) struct Entry {
    pub(crate) address: IpAddr,
    pub(crate) name: Domain,
    pub(crate) spelling: String,
}

pub(crate) fn parse(text: &str) -> Vec<Entry> {
    let mut entries = Vec::new();
    for line in text.lines() {
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        if let Some(Ok(address)) = words.next().map(str::parse::<IpAddr>) {
            let entry = |word: &str| {
                Some(Entry {
                    address: address.to_canonical(),
                    name: Domain::parse(word)?,
                    spelling: word.into(),
                })
            };
            entries.extend(words.filter_map(entry));
        }
    }
    entries
}
