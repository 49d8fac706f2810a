//! The interface between a sandbox and its plug-ins. The shipped handlers use nothing else.
//!
//! A [`Plugin`] has a name, says which policy keys it enforces and how it nests, and builds its part of each sandbox
//! on a [`Setup`].
//!
//! ```
//! use sbx_core::{Answer, Call, Errno, Handler, Interests, Registry, Result, Syscall};
//! use sbx_plugin::{Plugin, VirtualFile};
//!
//! struct NoSync;
//!
//! impl Handler for NoSync {
//!     fn interests(&self) -> Interests {
//!         Interests::new().call(Syscall::sync)
//!     }
//!
//!     async fn call(&self, call: &Call) -> Result<Answer> {
//!         Err(call.deny_with(Errno::EPERM, "", "dropping [handlers.no-sync]"))
//!     }
//! }
//!
//! let plugin = Plugin::new("no-sync", |setup| {
//!     setup.handler(NoSync);
//!     setup.virtual_file("/etc/no-sync", VirtualFile::fixed("on\n"));
//!     Ok(())
//! });
//! let registry = Registry::new().plugin(plugin.configurable());
//! ```
#![forbid(unsafe_code)]

mod files;
mod hooks;
mod offers;
mod plugin;
mod setup;

pub use files::{
    Files, HIDDEN_IN_PROC, Hidden, KERNEL_INTERNALS, Mirror, ProcText, VirtualContent, VirtualFile,
};
pub use hooks::Hooks;
pub use offers::{AddressNames, DeniedPaths, MemoryBudget, VirtualClock};
pub use plugin::{Duty, Nesting, Plugin, Traits};
pub use sbx_core::{Access, Grant};
pub use sbx_policy::{Policy, PolicyError, describe};
pub use setup::{Built, Context, Setup};

/// Why a plug-in could not be built. A [`PolicyError`] reaches the user as it is, and any other error comes with the
/// plug-in's name.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// `text` as one word for a shell, and safe for a terminal. Use it for what a guest controls in a remedy.
///
/// ```
/// assert_eq!(sbx_plugin::shell_word("/tmp/a b"), "'/tmp/a b'");
/// ```
pub fn shell_word(text: impl AsRef<std::ffi::OsStr>) -> String {
    let text = sbx_core::text::show(text);
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-+:,@=".contains(c));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
