//! Real guests in a PID namespace, tracked on demand.

mod control;
mod debuggers;
mod sandbox;
mod signals;
