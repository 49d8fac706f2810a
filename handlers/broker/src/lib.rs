//! Acting for a guest, so that a decision on its paths cannot be raced.
//!
//! [`Request::of`] resolves the paths of a call as the kernel would, and pins what they lead to. A
//! handler judges those [`Target`]s. If it has no objection it answers with [`Request::proceed`], and the
//! supervisor makes the call on the pinned objects, with the guest's own rights. All handlers of one
//! call share the same request, and any of them can still refuse it.
//!
//! ```
//! use sbx_core::{Answer, Call, Errno, Family, Handler, Interests, Result};
//! use sbx_handler_broker::Request;
//!
//! struct NoKeys;
//!
//! impl Handler for NoKeys {
//!     fn interests(&self) -> Interests {
//!         Interests::new().family(Family::Open)
//!     }
//!
//!     async fn call(&self, call: &Call) -> Result<Answer> {
//!         let request = Request::of(call)?;
//!         let path = request.target().path()?;
//!         if path.extension().is_some_and(|extension| extension == "key") {
//!             return Err(call.deny(Errno::EACCES, path.as_os_str().as_encoded_bytes()));
//!         }
//!         Ok(request.proceed())
//!     }
//! }
//! ```

mod attributes;
mod context;
mod describe;
mod glance;
mod locks;
mod mapping;
mod open;
mod pinned;
mod request;
mod signatures;
pub mod socket;
mod sys;
mod system_info;
mod target;
mod terminal;
mod umask;
mod vdso;
mod walk;

pub use attributes::attribute_interests;
pub use context::{context_interests, watch_context};
pub use describe::{describe, json_line};
pub use glance::{is_plainly_outside_proc, stays_in_folder};
pub use locks::{LockSafeFd, close_unlocked_files};
pub use mapping::map_paths;
pub use request::{Operation, Request, RequestGuard};
pub use sys::read_folder;
pub use system_info::{SystemInfo, Uptime};
pub use target::{Last, Target};
pub use terminal::open_peer;
use umask::with_umask;
pub use vdso::{Symbol, Vdso};

use sbx_core::Errno;

/// Hands a system call's error to the guest.
trait ForGuest<T> {
    fn for_guest(self) -> Result<T, Errno>;
}

impl<T, E: Into<std::io::Error>> ForGuest<T> for Result<T, E> {
    fn for_guest(self) -> Result<T, Errno> {
        self.map_err(Errno::of)
    }
}
