//! The command, driven from outside on the real kernel. Guests are `/bin/sh`, `python3` and C.

mod broker;
mod deny;
mod files;
mod world;
