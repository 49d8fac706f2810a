//! The order in which handlers are asked.

/// When a handler is asked about a call.
///
/// ```text
/// observe -> rewrite -> guard -> the syscall policy -> make -> the kernel
///                                                                  |
/// each handler that awaits `Call::inject`, last first  <- result <-+
/// ```
///
/// Within a stage, handlers keep the order in which they were added. At every stage, an answer other than a
/// pass is final, and the handlers after it are not asked. So a handler that *acts* for the guest belongs in
/// [`Make`](Self::Make), where all guards have had their say.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Stage {
    /// Sees the call as the guest made it.
    Observe,
    /// May change the call's arguments, with [`Call::set_arg`](crate::Call::set_arg) and its kin, and may
    /// [inject](crate::Call::inject) it. This stage needs the tracker.
    Rewrite,
    /// Judges the call as it was rewritten. A guard passes, refuses, or makes up a result.
    #[default]
    Guard,
    /// Makes the call in the kernel's place, once every guard and the syscall policy have passed it.
    Make,
}
