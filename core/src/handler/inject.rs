//! Having a call made, and seeing its result.

use std::os::fd::BorrowedFd;
use std::pin::Pin;
use std::sync::Arc;

use super::progress::Savepoint;
use super::{AnyHandler, Call, Conclusion, Error, Failure, Interests, Result, Source, Stage};
use crate::arch::restart;
use crate::control::{Give, HeldCall, Installer, Mode, Order};
use crate::errno::Errno;
use crate::lock;

/// The handlers that a call goes through. The supervisor's router is the one implementation.
pub(crate) trait Pipeline: Send + Sync + 'static {
    fn handlers(&self) -> &[AnyHandler];

    /// Takes `call` through the handlers after position `handler`, and has it made.
    fn resume(
        self: Arc<Self>,
        call: Call,
        handler: usize,
    ) -> Pin<Box<dyn Future<Output = Conclusion> + Send>>;
}

/// Gives the call back to the handler that injected it, even if that has stopped waiting.
struct Injection<'a> {
    call: &'a Call,
    savepoint: Savepoint,
}

impl Drop for Injection<'_> {
    fn drop(&mut self) {
        self.call.roll_back(&self.savepoint);
        self.call.progress().injecting.retain(|handler| *handler < self.call.handler);
        self.call.begin_turn(self.call.handler, false);
    }
}

impl Call {
    /// Has the call made now, as it stands, and returns its result. The guest goes on waiting, so the handler
    /// can read and change what the call has written, and then answer as it likes. A pass keeps the result.
    ///
    /// The call first meets every later handler and the syscall policy, so their refusals come back as errors
    /// like the kernel's own. A call that a signal cut short gives [`Error::interrupted`]. Return that, and
    /// the guest restarts the call or gets `EINTR`, as it would unconfined.
    ///
    /// The handler must be of [`Stage::Rewrite`], or have asked for [`Interests::results`]. Before the guards,
    /// it may inject a call more than once. After an exec that succeeded, or `rt_sigreturn`, it can no longer
    /// reach the guest, and its answer has no effect. A descriptor that the call has made stays open even if the
    /// handler answers with an error.
    pub async fn inject(&self) -> Result<i64> {
        let (may_inject, stage) = self.own_interests(|own| (own.may_inject, own.stage))?;
        let pipeline = self.inner.pipeline.upgrade().ok_or(Error(Failure::Abandoned))?;
        let is_repeat = {
            let mut progress = self.progress();
            let is_repeat = progress.injected.is_some_and(|(own, _)| own == self.handler);
            if !may_inject || progress.is_emulating {
                return Err(Error::failure(
                    "to inject a call, ask for Interests::results, and do it in Handler::call",
                ));
            }
            // What earlier guards have pinned is gone after the first attempt.
            if progress.injecting.contains(&self.handler) || is_repeat && stage > Stage::Rewrite {
                return Err(Error::failure(
                    "a call is injected one attempt at a time, and again only before the guards",
                ));
            }
            progress.injecting.push(self.handler);
            // If the handler stops waiting and passes, the call may have been made already.
            let unknown = Conclusion::new(Some(self.handler), super::Verdict::Errno(Errno::EINTR));
            progress.injected = Some((self.handler, unknown));
            is_repeat
        };
        let injection = Injection { call: self, savepoint: self.savepoint() };
        self.verify()?;
        if is_repeat {
            self.renew_ticket();
        }
        let conclusion = pipeline.resume(self.for_handler(self.handler), self.handler).await;
        drop(injection);
        self.progress().injected = Some((self.handler, conclusion));
        conclusion.injected()
    }

    pub(super) fn own_interests<T>(&self, view: impl FnOnce(&Interests) -> T) -> Result<T> {
        let pipeline = self.inner.pipeline.upgrade().ok_or(Error(Failure::Abandoned))?;
        Ok(view(&pipeline.handlers()[self.handler].interests))
    }

    /// The tracker's hold on the thread. A thread that waits on the listener is taken over with the first order.
    pub(crate) fn held(&self) -> &Arc<HeldCall> {
        self.inner.held.get_or_init(|| {
            let waits_on = match self.source() {
                Source::Listener(listener) => Some((listener.clone(), self.id())),
                _ => None,
            };
            Arc::new(HeldCall::new(self.thread().clone(), waits_on))
        })
    }

    /// Whether the thread is at work on an order of the tracker's, and so not waiting for any handler.
    pub(crate) fn is_in_kernel(&self) -> bool {
        self.inner.held.get().is_some_and(|held| held.is_busy())
    }

    /// Has the kernel make the call, and returns its raw result. `None` if the thread has ended.
    pub(crate) async fn run_in_kernel(&self) -> Option<i64> {
        if let Source::Fake(fake) = self.source() {
            return Some(fake.make(self).unwrap_or(-i64::from(libc::ENOSYS)));
        }
        let made = self.held().carry_out(self.sandbox(), Order::Make(self.arguments())).await?;
        lock(&self.inner.placed).take_outputs(made.outputs);
        Some(made.result)
    }

    /// Has `install` give the guest a descriptor, and returns its number there, with which the call must be
    /// answered. Unlike [`Answer::Descriptor`](crate::Answer::Descriptor), this leaves it to `install` where the
    /// descriptor is opened and when it is closed.
    #[doc(hidden)]
    pub async fn install(
        &self,
        install: impl FnOnce(Give<'_>) -> Result<i64, Errno> + Send + 'static,
    ) -> Result<i64> {
        let raw = match (self.inner.held.get(), self.source()) {
            _ if self.is_first_exec() => {
                return Err(Error::failure("an exec returns no descriptor"));
            }
            (_, Source::Fake(fake)) => {
                let copy = |fd: BorrowedFd<'_>| fd.try_clone_to_owned().map_err(Errno::of);
                return Ok(install(&|fd, _| Ok(fake.install(copy(fd)?).into()))?);
            }
            (None, Source::Listener(listener)) => {
                Installer(Box::new(install)).run(listener, self.id())
            }
            _ => {
                let made = self
                    .held()
                    .carry_out(self.sandbox(), Order::Install(Installer(Box::new(install))));
                made.await.ok_or(Error(Failure::Abandoned))?.result
            }
        };
        if raw < 0 { Err(Errno::new(-raw as i32).into()) } else { Ok(raw) }
    }

    /// Lets the guest go on with `result`, or with `None` has the kernel make the call and tell nobody.
    /// Returns false if the guest no longer waits.
    pub(crate) fn reply(&self, result: Option<i64>) -> bool {
        let (control, thread) = (self.sandbox(), self.thread());
        let needs_tracker =
            self.inner.held.get().is_some() || result.is_none() && self.is_rewritten();
        let listener = match self.source() {
            Source::Fake(_) => return self.verify().is_ok(),
            Source::Listener(listener) if !needs_tracker => listener,
            _ => {
                let order = result.map_or_else(|| Order::Release(self.arguments()), Order::Return);
                return self.held().finish(control, order);
            }
        };
        let restarts = result.is_some_and(restart::is_code);
        thread.note_reply((restarts || result.is_none()).then_some(*self.original()), restarts);
        // With no tracer to see to it, only a process's sole thread is sure to take the signal itself.
        let takes_signal = || match control.mode() {
            Mode::Traced => true,
            Mode::OnDemand => control.traces(thread.id()) || self.process().is_single_threaded(),
            _ => false,
        };
        if restarts && !takes_signal() {
            return listener.reply(self.id(), Some(-i64::from(libc::EINTR))).is_ok();
        }
        if restarts {
            // A restart code is resolved only on the way through signal delivery. The signal may
            // go to another thread after all, so make sure that this one takes that way.
            control.interrupt([thread.id()]);
        }
        listener.reply(self.id(), result).is_ok()
    }
}
