//! Branches, mounted on the real kernel and compared with plain folders.

mod conflicts;
mod faults;
mod model;
mod posix;
mod store;
mod world;
