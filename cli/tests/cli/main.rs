//! The command, driven from outside on the real kernel. Guests are `/bin/sh`, `python3` and C.

mod broker;
mod clock;
mod deny;
mod dns;
mod files;
mod input;
mod lab;
mod launch;
mod lifetime;
mod limits;
mod memory;
mod named;
mod net;
mod ports;
mod profiles;
mod publish;
mod random;
mod report;
mod signals;
mod sockets;
mod syscalls;
mod tasks;
mod terminal;
mod world;
