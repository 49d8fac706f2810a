//! Branches, mounted on the real kernel and compared with plain folders.

mod conflicts;
mod evidence;
mod faults;
mod forced;
mod model;
mod on_overlay;
mod posix;
mod store;
mod world;
