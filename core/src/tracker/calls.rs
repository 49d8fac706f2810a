//! Taking the calls that stop at the tracker through their handlers.
//!
//! If every handler of a call has asked for its result, the tracker polls their futures itself, so that the call
//! costs two ptrace stops and no other wake-up. Any other handler runs on tokio, as it may after a wait.

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use tokio::runtime::Handle;

use super::Tracker;
use super::holds::Hold;
use crate::arch::Registers;
use crate::control::{Control, Ending, Origin, Reason, Thread, TrackerRequest};
use crate::filter::COOKIE_ARG;
use crate::handler::{Call, Conclusion, Entry, Event, Source};
use crate::lock;
use crate::supervisor::answer;
use crate::sys::listener::Notification;
use crate::sys::ptrace::{self, Resume};

/// The futures that the tracker polls itself.
#[derive(Default)]
pub(super) struct Futures {
    waiting: HashMap<u64, Waiting>,
    last_number: u64,
    runtime: Option<Handle>,
    is_runtime_running: bool,
}

struct Waiting {
    tid: u32,
    future: Pin<Box<dyn Future<Output = Conclusion>>>,
    waker: Waker,
}

impl Futures {
    /// Drops the futures of a thread that has ended, which tells their handlers.
    pub(super) fn abandon(&mut self, tid: u32) {
        self.waiting.retain(|_, waiting| waiting.tid != tid);
    }
}

struct AskTracker(Control, u64);

impl Wake for AskTracker {
    fn wake(self: Arc<Self>) {
        self.0.ask_tracker(TrackerRequest::Poll(self.1));
    }
}

impl Tracker {
    /// Handles a stop that a seccomp filter has asked for.
    pub(super) fn entering(&mut self, thread: &Thread) {
        let tid = thread.id();
        let Some((original, registers)) =
            ptrace::registers(tid).and_then(|registers| Some((registers.call()?, registers)))
        else {
            return self.release(tid, Resume::Run(0));
        };
        let (mut shown, is_launch) = (original, thread.origin() == Origin::Launch);
        let handlers = &self.router.handlers;
        let substitution = self.router.substitution(&shown);
        let wants_result = handlers.iter().any(|handler| handler.interests.wants_result(&shown));
        if self.holds.contains_key(&tid) || !(is_launch || wants_result || substitution.is_some()) {
            // A filter of the guest's own has asked for a tracer. With none, the call gets ENOSYS.
            ptrace::set_register(tid, Registers::NUMBER_OFFSET, u64::MAX);
            return self.release(tid, Resume::Run(0));
        }
        if is_launch {
            shown.args[usize::from(COOKIE_ARG)] = 0;
        }
        let notification = Notification { id: 0, tid, call: shown };
        let call = Call::new(None, notification, &Source::Tracker, &self.control, &self.router);
        if let Some((handler, index)) = substitution.filter(|_| !is_launch) {
            Entry::offer(&call, index, |entry| {
                handler.event(&self.control, &Event::Entering { entry });
            });
        }
        let is_own = !is_launch
            && self
                .router
                .interested(&call.raw())
                .all(|index| handlers[index].interests.wants_result(&shown));
        self.holds.insert(tid, Hold::new(call.held().clone(), original, registers, true));
        let future = Box::pin(answer(self.router.clone(), call));
        if is_own {
            self.futures.last_number += 1;
            let number = self.futures.last_number;
            let waker = Arc::new(AskTracker(self.control.clone(), number)).into();
            self.futures.waiting.insert(number, Waiting { tid, future, waker });
            self.poll(number);
        } else if let Some(runtime) = self.runtime(true) {
            runtime.spawn(future);
        }
    }

    /// Does all that handlers have asked for.
    pub(super) fn serve_calls(&mut self) {
        loop {
            let requests = std::mem::take(&mut *lock(&self.control.0.mailbox.calls));
            if requests.is_empty() {
                return;
            }
            for request in requests {
                match request {
                    TrackerRequest::Order(call) => self.take_order(call),
                    TrackerRequest::Poll(number) => self.poll(number),
                    TrackerRequest::Demand(demand, done) => _ = done.send(self.meet(demand)),
                }
            }
        }
    }

    fn poll(&mut self, number: u64) {
        let (Some(runtime), Some(mut waiting)) =
            (self.runtime(false), self.futures.waiting.remove(&number))
        else {
            return;
        };
        let _context = runtime.enter();
        let is_waiting =
            waiting.future.as_mut().poll(&mut Context::from_waker(&waiting.waker)).is_pending();
        if is_waiting {
            self.futures.waiting.insert(number, waiting);
        }
        // Timers, and tasks that a handler has spawned on the side, need the runtime's thread.
        if is_waiting || runtime.metrics().num_alive_tasks() > 0 {
            self.runtime(true);
        }
    }

    /// The handlers' runtime, with its thread if it `must_run`. Without one, the sandbox is ended.
    fn runtime(&mut self, must_run: bool) -> Option<Handle> {
        let Futures { runtime, is_runtime_running, .. } = &mut self.futures;
        if runtime.is_none() || must_run && !*is_runtime_running {
            let started: io::Result<_> = self.router.with_reactor(|reactor| {
                if must_run {
                    reactor.run("sbx-handlers")?;
                }
                Ok(reactor.handle().clone())
            });
            let fail =
                |error| Ending::new(Reason::Failure, format!("cannot run the handlers: {error}"));
            *runtime = started.map_err(|error| self.control.end(fail(error))).ok();
            *is_runtime_running = must_run;
        }
        runtime.clone()
    }
}
