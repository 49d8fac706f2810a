//! Getting answers from the real name servers: following aliases, and caching.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use sbx_core::lock;
use tokio::sync::OnceCell;

use crate::exchange::ask_in_order;
use crate::resolv_conf::ResolvConf;

const CACHED_ANSWERS: usize = 1024;
const MAX_ALIASES: usize = 16;
const MAX_TTL: u32 = 24 * 60 * 60;

/// The name servers, behind a cache.
#[derive(Default)]
pub(crate) struct Upstream {
    cache: Mutex<Cache>,
    /// How many lookups have been made under `options rotate`.
    rotations: AtomicUsize,
}

#[derive(Default)]
struct Cache {
    /// The settings under which the answers were got. Other servers may answer differently.
    conf: Option<ResolvConf>,
    /// An empty cell is a lookup under way. A guest that asks again waits for that one, because a new one
    /// would start over at a server that is silent.
    answers: HashMap<(Name, RecordType), Arc<OnceCell<Answer>>>,
}

struct Answer {
    records: Result<Vec<Record>, ResponseCode>,
    received: Instant,
    valid_until: Instant,
}

impl Answer {
    fn new(records: Result<Vec<Record>, ResponseCode>, ttl: u32) -> Self {
        let received = Instant::now();
        let valid_until = received + Duration::from_secs(ttl.min(MAX_TTL).into());
        Self { records, received, valid_until }
    }
}

impl Upstream {
    /// The records of type `kind` for `name`, after the aliases that lead to them, and when they expire.
    pub(crate) async fn look_up(
        &self,
        conf: &ResolvConf,
        name: Name,
        kind: RecordType,
    ) -> Result<(Vec<Record>, Instant), ResponseCode> {
        let cell = lock(&self.cache).cell(conf, (name.clone(), kind));
        let answer = cell.get_or_init(|| self.fetch(conf, name, kind)).await;
        let (mut records, age) = (answer.records.clone()?, answer.received.elapsed().as_secs());
        records.iter_mut().for_each(|record| record.ttl = record.ttl.saturating_sub(age as u32));
        Ok((records, answer.valid_until))
    }

    /// Records about other names are left out, because their addresses would be opened to the guest too.
    async fn fetch(&self, conf: &ResolvConf, mut name: Name, kind: RecordType) -> Answer {
        let first = if conf.rotates { self.rotations.fetch_add(1, Relaxed) } else { 0 };
        let mut chain: Vec<Record> = Vec::new();
        while chain.len() < MAX_ALIASES {
            let question = Query::query(name.clone(), kind);
            let Some(reply) = ask_in_order(conf, first, question).await else { break };
            match reply.metadata.response_code {
                ResponseCode::NoError => {}
                code @ ResponseCode::NXDomain => {
                    return Answer::new(Err(code), negative_ttl(&reply).unwrap_or(0));
                }
                _ => break,
            }
            let known_before = chain.len();
            while kind != RecordType::CNAME
                && chain.len() < MAX_ALIASES
                && let Some((record, target)) = alias_of(&name, &reply)
            {
                chain.push(record.clone());
                name = target.clone();
            }
            let is_wanted = |record: &&Record| record.name == name && record.record_type() == kind;
            let found: Vec<_> = reply.answers.iter().filter(is_wanted).cloned().collect();
            if !found.is_empty() {
                chain.extend(found);
                let ttl = chain.iter().map(|record| record.ttl).min().unwrap_or(0);
                return Answer::new(Ok(chain), ttl);
            }
            // If the reply only gave an alias, the next question is about that.
            let ttl = negative_ttl(&reply);
            if ttl.is_some() || chain.len() == known_before {
                return Answer::new(Ok(Vec::new()), ttl.unwrap_or(0));
            }
        }
        Answer::new(Err(ResponseCode::ServFail), 0)
    }
}

impl Cache {
    /// The cell that has, or will have, the answer for `key`.
    fn cell(&mut self, conf: &ResolvConf, key: (Name, RecordType)) -> Arc<OnceCell<Answer>> {
        if self.conf.as_ref() != Some(conf) {
            *self = Self { conf: Some(conf.clone()), answers: HashMap::new() };
        }
        let now = Instant::now();
        let expiry = |cell: &OnceCell<Answer>| cell.get().map(|answer| answer.valid_until);
        match self.answers.get(&key) {
            Some(cell) if expiry(cell).is_none_or(|until| now < until) => return cell.clone(),
            None if self.answers.len() >= CACHED_ANSWERS => {
                // The answer that expires first makes room. Lookups under way go last.
                let by_expiry = |(_, cell): &(_, &Arc<_>)| (expiry(cell).is_none(), expiry(cell));
                let oldest = self.answers.iter().min_by_key(by_expiry).map(|(key, _)| key.clone());
                oldest.and_then(|key| self.answers.remove(&key));
            }
            _ => {}
        }
        let cell = Arc::<OnceCell<Answer>>::default();
        self.answers.insert(key, cell.clone());
        cell
    }
}

/// The CNAME record for `name` in `reply`, and the name that it leads to.
fn alias_of<'a>(name: &Name, reply: &'a Message) -> Option<(&'a Record, &'a Name)> {
    reply.answers.iter().find_map(|record| match &record.data {
        RData::CNAME(target) if record.name == *name => Some((record, &target.0)),
        _ => None,
    })
}

/// How long the absence of a record may be remembered, if the reply says.
fn negative_ttl(reply: &Message) -> Option<u32> {
    reply.authorities.iter().find_map(|record| match &record.data {
        RData::SOA(zone) => Some(zone.minimum.min(record.ttl)),
        _ => None,
    })
}
