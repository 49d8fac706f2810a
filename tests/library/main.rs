//! The library, on the real kernel. Guests are `/bin/sh` and `python3`.

mod allocations;
mod checkpoint;
mod clock;
mod executor;
mod fast_path;
mod faults;
mod guest;
mod handlers;
mod hide;
mod hosts;
mod live;
mod plugins;
mod results;
mod running;
mod stages;
mod waiting;
