//! The one thread of a sandbox that keeps the embedding program's rights.
//!
//! It runs the handlers' periodic work, and starts the unconfined runtime when one of them wants it.

use std::io;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

use super::{Control, Ending, Reason};
use crate::lock;
use crate::reactor::Reactor;

#[derive(Default)]
pub(crate) struct Monitor {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    reactor: Option<Reactor>,
    has_launched: bool,
    finished: bool,
}

impl State {
    fn run_reactor(&mut self, control: &Control) {
        if let Some(Err(error)) = self.reactor.as_mut().map(|reactor| reactor.run("sbx-unconfined"))
        {
            control.end(Ending::new(Reason::Failure, format!("cannot start a thread: {error}")));
        }
    }
}

impl Monitor {
    pub(crate) fn runtime(&self) -> io::Result<Handle> {
        let mut state = lock(&self.state);
        if state.finished {
            return Err(io::Error::other("the sandbox has ended"));
        }
        if let Some(reactor) = &state.reactor {
            return Ok(reactor.handle().clone());
        }
        self.changed.notify_one();
        Ok(state.reactor.insert(Reactor::new()?).handle().clone())
    }

    pub(crate) fn finish(&self) {
        lock(&self.state).finished = true;
        self.changed.notify_one();
    }

    pub(crate) fn note_launch(&self) {
        lock(&self.state).has_launched = true;
        self.changed.notify_one();
    }

    /// Serves the handlers that judge the first exec, until the launch has succeeded or failed.
    pub(crate) fn await_launch(&self, control: &Control) {
        let mut state = lock(&self.state);
        while !state.has_launched && !state.finished {
            state.run_reactor(control);
            state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }

    /// Works until [`finish`](Self::finish). `watch` does the periodic work that is due, and returns when more
    /// will be.
    pub(crate) fn run(&self, control: &Control, mut watch: impl FnMut() -> Option<Instant>) {
        loop {
            let next = watch();
            let mut state = lock(&self.state);
            if state.finished {
                let reactor = state.reactor.take();
                drop(state);
                return drop(reactor);
            }
            state.run_reactor(control);
            let wait = next.map_or(Duration::from_secs(86_400), |due| {
                due.saturating_duration_since(Instant::now())
            });
            drop(self.changed.wait_timeout(state, wait).unwrap_or_else(PoisonError::into_inner));
        }
    }
}
