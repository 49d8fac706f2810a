//! The bounded record of what the supervisor refused.

use serde::Serialize;

use crate::{Errno, Syscall, text};

const MAX_ENTRIES: usize = 256;
const MAX_SUBJECT_BYTES: usize = 512;
const MAX_REMEDY_CHARS: usize = 8192;

/// One kind of refusal, and how often it happened.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Denial {
    /// The handler that refused, or `syscalls` for the syscall policy.
    pub handler: String,
    /// The name of the call.
    pub syscall: String,
    /// What it was refused on, such as a path or an address. Escaped, and cut at 512 bytes.
    pub subject: String,
    /// The name of the error that the guest got.
    pub errno: String,
    /// How many times.
    pub count: u64,
    /// What would allow it, if the handler has said. It is safe to print.
    #[serde(skip)]
    pub remedy: Option<String>,
}

impl Denial {
    /// The [`handler`](Self::handler) of a denial by the syscall policy.
    pub const SYSCALL_POLICY: &str = "syscalls";
}

struct Entry {
    key: Key,
    subject: Vec<u8>,
    remedy: Option<String>,
    count: u64,
}

type Key = (Option<usize>, Syscall, Errno);

pub(crate) struct Denials {
    handler_names: Vec<String>,
    entries: Vec<Entry>,
    /// Refusals that found no room.
    pub(crate) omitted: u64,
}

impl Denials {
    pub(super) fn new(handler_names: Vec<String>) -> Self {
        Self { handler_names, entries: Vec::new(), omitted: 0 }
    }

    pub(super) fn record(
        &mut self,
        handler: Option<usize>,
        call: Syscall,
        subject: &[u8],
        errno: Errno,
    ) {
        self.record_with((handler, call, errno), subject, None);
    }

    pub(crate) fn record_with(&mut self, key: Key, subject: &[u8], remedy: Option<&str>) {
        let subject = &subject[..subject.len().min(MAX_SUBJECT_BYTES)];
        match self.entries.iter().position(|entry| entry.key == key && entry.subject == subject) {
            Some(index) => self.entries[index].count += 1,
            None if self.entries.len() < MAX_ENTRIES => {
                // The handler has escaped it, or should have.
                let safe = |remedy: &str| {
                    remedy.chars().filter(|c| !c.is_control()).take(MAX_REMEDY_CHARS).collect()
                };
                self.entries.push(Entry {
                    key,
                    subject: subject.to_vec(),
                    remedy: remedy.map(safe),
                    count: 1,
                });
            }
            None => self.omitted += 1,
        }
    }

    pub(crate) fn list(&self) -> Vec<Denial> {
        let describe =
            |Entry { key: (handler, call, errno), subject, remedy, count }: &Entry| Denial {
                handler: handler
                    .map_or(Denial::SYSCALL_POLICY, |index| &self.handler_names[index])
                    .to_owned(),
                syscall: call.to_string(),
                subject: text::escape(subject),
                errno: errno.to_string(),
                count: *count,
                remedy: remedy.clone(),
            };
        self.entries.iter().map(describe).collect()
    }
}
