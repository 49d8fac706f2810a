//! Knowing when no guest has a descriptor of a folder in `/proc`.
//!
//! Then an open of a single name from any descriptor stays outside `/proc`, and the descriptor need not be looked at.
//! No protection rests on this. If it is wrong, as when a process sends such a descriptor away and ends, Landlock
//! refuses an open that the view would have served.

use std::sync::Arc;

use sbx_core::Call;

/// Each process that may have such a descriptor shares this.
#[derive(Debug, Default)]
pub(crate) struct Holders(Arc<()>);

/// A child inherits it, as it does the descriptors.
#[derive(Clone, Default)]
struct Share(Option<Arc<()>>);

impl Holders {
    /// Counts the caller and its later children, for as long as they live.
    pub(crate) fn add(&self, call: &Call) {
        call.process().state(|share: &mut Share| share.0 = Some(self.0.clone()));
    }

    pub(crate) fn is_empty(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }
}
