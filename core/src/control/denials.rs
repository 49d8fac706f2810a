//! The bounded record of what the supervisor refused.

use serde::Serialize;

use crate::{Errno, Syscall, text};

const MAX_ENTRIES: usize = 256;
const MAX_SUBJECT_BYTES: usize = 512;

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
}

type Key = (Option<usize>, Syscall, Errno);

pub(crate) struct Denials {
    handler_names: Vec<String>,
    entries: Vec<(Key, Vec<u8>, u64)>,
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
        let (key, subject) =
            ((handler, call, errno), &subject[..subject.len().min(MAX_SUBJECT_BYTES)]);
        match self.entries.iter().position(|(k, s, _)| *k == key && s == subject) {
            Some(index) => self.entries[index].2 += 1,
            None if self.entries.len() < MAX_ENTRIES => {
                self.entries.push((key, subject.to_vec(), 1))
            }
            None => self.omitted += 1,
        }
    }

    pub(crate) fn list(&self) -> Vec<Denial> {
        let describe = |((handler, call, errno), subject, count): &(Key, Vec<u8>, u64)| Denial {
            handler: handler.map_or("syscalls", |index| &self.handler_names[index]).to_owned(),
            syscall: call.to_string(),
            subject: text::escape(subject),
            errno: errno.to_string(),
            count: *count,
        };
        self.entries.iter().map(describe).collect()
    }
}
