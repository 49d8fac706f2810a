//! Values that a plug-in [offers](crate::Setup::offer) and that the launch or other shipped plug-ins look for.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use sbx_core::{Call, Result};
use sbx_handler_broker::Target;

use crate::Files;

/// The paths that the guest may not use. Offer it only if there are any: every open is then taken to be intercepted,
/// core dumps are turned off, and the first program is checked against it.
pub trait DeniedPaths: Send + Sync {
    /// Whether `path`, which is absolute and free of links, is denied.
    fn matches(&self, path: &Path) -> bool;

    /// Refuses `target` if it is denied, and otherwise returns its path.
    fn judge(&self, call: &Call, target: &Target) -> Result<PathBuf>;
}

/// The limit on memory, for `/proc/meminfo` and for nested sandboxes.
pub trait MemoryBudget: Send + Sync {
    /// The total and the free bytes, or `None` while there is no limit.
    fn budget(&self, call: &Call) -> Option<(u64, u64)>;

    /// Also counts the private folders and the IPC of a nested sandbox, until the returned value is dropped.
    fn include(&self, files: &Files) -> std::io::Result<Box<dyn Send>>;
}

/// A clock that is not the host's, which a checkpoint must save.
pub trait VirtualClock: Send + Sync {
    /// The wall clock, and the time since boot.
    fn read(&self) -> (SystemTime, Duration);
}

/// The names that the guest has looked up, for `learn`.
pub trait AddressNames: Send + Sync {
    /// A name under which the guest has found `address`, and whether that address is private.
    fn name_of(&self, address: IpAddr) -> Option<(String, bool)>;
}

macro_rules! debug_by_name {
    ($($offer:ident)*) => {$(
        impl fmt::Debug for dyn $offer {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(stringify!($offer))
            }
        }
    )*};
}

debug_by_name!(DeniedPaths MemoryBudget VirtualClock AddressNames);
