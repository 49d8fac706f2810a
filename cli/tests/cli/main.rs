//! The command, driven from outside on the real kernel. Guests are `/bin/sh`, `python3` and C.

mod broker;
mod clock;
mod deny;
mod files;
mod input;
mod launch;
mod lifetime;
mod limits;
mod memory;
mod profiles;
mod random;
mod report;
mod signals;
mod syscalls;
mod tasks;
mod terminal;
mod world;
