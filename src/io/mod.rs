//! A guest's standard streams, and relaying its output.

pub(crate) mod relay;
pub(crate) mod stdio;
