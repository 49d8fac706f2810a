//! Handlers of any type behind one, with no allocation per call.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::{Answer, Call, Emulation, Error, Event, Handler, Interests, Outcome, Result, Stage};
use crate::control::{Control, Ending, Reason};

/// A [`Handler`] of any type, with the name that reports give it.
#[derive(Clone)]
pub struct AnyHandler {
    name: Arc<str>,
    pub(crate) interests: Interests,
    object: Arc<dyn Object>,
    is_inherited: bool,
}

impl AnyHandler {
    /// Names `handler`. Pass an `Arc` to keep a handle on it.
    pub fn new(name: &str, handler: impl Handler) -> Self {
        Self {
            name: name.into(),
            interests: handler.interests(),
            object: Arc::new(handler),
            is_inherited: false,
        }
    }

    /// The same handler for a nested sandbox. Its periodic work and its end stay with its own sandbox.
    #[doc(hidden)]
    pub fn lend(&self) -> Self {
        Self { is_inherited: true, ..self.clone() }
    }

    /// The same handler at `stage`, unless it has chosen another than the default.
    #[doc(hidden)]
    pub fn by_default_at(mut self, stage: Stage) -> Self {
        if self.interests.stage == Stage::default() {
            self.interests = self.interests.stage(stage);
        }
        self
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What it has asked for.
    pub fn interests(&self) -> &Interests {
        &self.interests
    }

    pub(crate) fn slot(&self) -> Box<dyn Slot> {
        self.object.clone().slot()
    }

    /// The guest has its answer already, so a panic here has nothing left to refuse.
    pub(crate) fn answered(&self, call: &Call, outcome: &Outcome<'_>) {
        let _ = catch_unwind(AssertUnwindSafe(|| self.object.answered(call, outcome)));
    }

    pub(crate) fn event(&self, control: &Control, event: &Event<'_>) {
        let is_last = matches!(event, Event::Finished { .. });
        if is_last && !self.is_inherited || !is_last && self.interests.lifecycle {
            self.or_end(control, || self.object.event(event));
        }
    }

    pub(crate) fn watch(&self, control: &Control) -> Option<Duration> {
        if self.is_inherited {
            None
        } else {
            self.or_end(control, || self.object.watch(control)).flatten()
        }
    }

    /// A handler that misses an event or stops watching no longer enforces anything.
    fn or_end<T>(&self, control: &Control, hook: impl FnOnce() -> T) -> Option<T> {
        let fail = || {
            control
                .end(Ending::new(Reason::Failure, format!("the `{}` handler panicked", self.name)))
        };
        catch_unwind(AssertUnwindSafe(hook)).inspect_err(|_| fail()).ok()
    }
}

impl fmt::Debug for AnyHandler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AnyHandler").field(&self.name).finish()
    }
}

impl<H: Handler> Handler for Arc<H> {
    fn interests(&self) -> Interests {
        H::interests(self)
    }

    fn call(&self, call: &Call) -> impl Future<Output = Result<Answer>> + Send {
        H::call(self, call)
    }

    fn answered(&self, call: &Call, outcome: &Outcome<'_>) {
        H::answered(self, call, outcome);
    }

    fn event(&self, event: &Event<'_>) {
        H::event(self, event);
    }

    fn watch(&self, sandbox: &Control) -> Option<Duration> {
        H::watch(self, sandbox)
    }
}

trait Object: Send + Sync {
    fn slot(self: Arc<Self>) -> Box<dyn Slot>;
    fn answered(&self, call: &Call, outcome: &Outcome<'_>);
    fn event(&self, event: &Event<'_>);
    fn watch(&self, control: &Control) -> Option<Duration>;
}

impl<H: Handler> Object for H {
    fn slot(self: Arc<Self>) -> Box<dyn Slot> {
        let make = move |call: Call| {
            let handler = self.clone();
            async move { H::call(&handler, &call).await }
        };
        Box::new(Reusable { make, future: Box::pin(None) })
    }

    fn answered(&self, call: &Call, outcome: &Outcome<'_>) {
        Handler::answered(self, call, outcome);
    }

    fn event(&self, event: &Event<'_>) {
        Handler::event(self, event);
    }

    fn watch(&self, control: &Control) -> Option<Duration> {
        Handler::watch(self, control)
    }
}

/// Room on the heap for one handler's future. It is reused from call to call.
pub(crate) trait Slot: Send {
    fn start(&mut self, call: Call);
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Answer>>;
}

impl Emulation {
    pub(crate) fn slot(self) -> Box<dyn Slot> {
        let once = std::cell::Cell::new(Some(self));
        let make = move |call: Call| {
            let emulation = once.take();
            async move { (emulation.ok_or_else(|| Error::failure("started twice"))?.make)(call).await }
        };
        Box::new(Reusable { make, future: Box::pin(None) })
    }
}

struct Reusable<M, F> {
    make: M,
    future: Pin<Box<Option<F>>>,
}

impl<M, F> Reusable<M, F> {
    /// Dropping a future runs the handler's code, which may panic.
    fn cancel(&mut self) {
        let _ = catch_unwind(AssertUnwindSafe(|| self.future.set(None)));
    }
}

impl<M, F> Drop for Reusable<M, F> {
    fn drop(&mut self) {
        self.cancel();
    }
}

impl<M: Fn(Call) -> F + Send, F: Future<Output = Result<Answer>> + Send> Slot for Reusable<M, F> {
    fn start(&mut self, call: Call) {
        self.future.set(Some((self.make)(call)));
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Answer>> {
        let Some(future) = self.future.as_mut().as_pin_mut() else {
            return Poll::Ready(Err(Error::failure("polled with no call")));
        };
        let poll = catch_unwind(AssertUnwindSafe(|| future.poll(context)))
            .unwrap_or_else(|_| Poll::Ready(Err(Error::failure("it panicked"))));
        if poll.is_ready() {
            self.cancel();
        }
        poll
    }
}
