//! Running a program under a policy, and acting on it while it runs.

mod child;
mod exec;
mod handle;
mod interruption;
mod kernel;
mod launch;
mod restore;
mod sandbox;
mod save;
pub(crate) mod selection;
mod server;

pub use child::Child;
pub use exec::{Exec, Running};
pub use handle::Handle;
pub use sandbox::Sandbox;
