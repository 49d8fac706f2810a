//! How the handlers of a call give orders to the tracker, while it holds the calling thread.
//!
//! The listener can only answer a call or let it go on unchanged. To change its arguments or see its result,
//! the tracker must hold the thread in a ptrace stop.

use std::future::poll_fn;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use super::{Control, Thread};
use crate::errno::Errno;
use crate::lock;
use crate::sys::listener::Listener;

/// What the tracker is to do with a thread that it holds.
pub(crate) enum Order {
    /// Have the kernel make the call, and report its result.
    Make(Arguments),
    /// Give the thread a descriptor, and report its number.
    Install(Installer),
    /// Have the kernel make the call, and let the thread go on with its result.
    Release(Arguments),
    /// Let the thread go on with this raw result.
    Return(i64),
}

/// Gives a guest a duplicate of a descriptor, closed at exec or not, and returns its number there.
#[doc(hidden)]
pub type Give<'a> = &'a (dyn Fn(BorrowedFd<'_>, bool) -> Result<i64, Errno> + Sync);

/// Opens or holds a descriptor, and gives it to a guest once that can take it.
pub(crate) struct Installer(pub(crate) Box<Install>);

type Install = dyn FnOnce(Give<'_>) -> Result<i64, Errno> + Send;

impl Installer {
    /// Runs it for the call `id` on `listener`, and returns the raw result.
    pub(crate) fn run(self, listener: &Listener, id: u64) -> i64 {
        let give = |fd: BorrowedFd<'_>, close_on_exec| {
            listener.install(id, fd, close_on_exec).map_err(Errno::of)
        };
        self.0(&give).unwrap_or_else(|errno| -i64::from(errno.number()))
    }
}

impl std::fmt::Debug for Installer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Installer")
    }
}

/// A call's arguments, and the bytes that must be copied into the guest for them.
#[derive(Default)]
pub(crate) struct Arguments {
    pub(crate) args: [u64; 6],
    /// Whether they differ from the guest's.
    pub(crate) is_changed: bool,
    /// Which of `args` point into `bytes`.
    pub(crate) is_pointer: [bool; 6],
    /// The address that such pointers take `bytes` to be at.
    pub(crate) base: u64,
    pub(crate) bytes: Vec<u8>,
    /// The offsets of the words in `bytes` that are such pointers.
    pub(crate) pointers: Vec<usize>,
    /// The parts of `bytes` to read back after the call.
    pub(crate) outputs: Vec<Range<usize>>,
}

impl Arguments {
    /// Makes all pointers right for `bytes` at `address`.
    pub(crate) fn move_to(&mut self, address: u64) {
        let shift = address.wrapping_sub(std::mem::replace(&mut self.base, address));
        for (arg, _) in self.args.iter_mut().zip(self.is_pointer).filter(|(_, moves)| *moves) {
            *arg = arg.wrapping_add(shift);
        }
        for offset in &self.pointers {
            if let Some(word) = self.bytes[*offset..].first_chunk_mut() {
                *word = u64::from_ne_bytes(*word).wrapping_add(shift).to_ne_bytes();
            }
        }
    }
}

/// What came of an order.
pub(crate) struct Made {
    pub(crate) result: i64,
    /// The contents of each of [`Arguments::outputs`].
    pub(crate) outputs: Vec<Vec<u8>>,
}

impl From<i64> for Made {
    fn from(result: i64) -> Self {
        Self { result, outputs: Vec::new() }
    }
}

/// Something for the tracker to look at.
pub(crate) enum CallRequest {
    /// This call has a new order.
    Order(Arc<HeldCall>),
    /// The future with this number, which the tracker runs itself, can go on.
    Poll(u64),
}

/// One call, as its handlers and the tracker share it.
pub(crate) struct HeldCall {
    pub(crate) thread: Thread,
    /// The listener that the thread waits on before the first order, and the id of its notification.
    pub(crate) waits_on: Option<(Arc<Listener>, u64)>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    order: Option<Order>,
    made: Option<Made>,
    waker: Option<Waker>,
    /// Whether a handler is waiting for an order to be carried out.
    is_busy: bool,
    /// Whether the thread is out of the handlers' reach: it has had its last order, or has ended.
    is_over: bool,
    has_ended: bool,
}

impl HeldCall {
    pub(crate) fn new(thread: Thread, waits_on: Option<(Arc<Listener>, u64)>) -> Self {
        Self { thread, waits_on, state: Mutex::default() }
    }

    pub(crate) fn is_over(&self) -> bool {
        lock(&self.state).is_over
    }

    pub(crate) fn is_busy(&self) -> bool {
        lock(&self.state).is_busy
    }

    fn give(self: &Arc<Self>, control: &Control, order: Order, is_last: bool) {
        let mut state = lock(&self.state);
        if !state.is_over {
            (state.order, state.made, state.is_over) = (Some(order), None, is_last);
            drop(state);
            control.ask_tracker(CallRequest::Order(self.clone()));
        }
    }

    /// Gives `order`, and waits for what comes of it. `None` if the thread is gone.
    pub(crate) async fn carry_out(
        self: &Arc<Self>,
        control: &Control,
        order: Order,
    ) -> Option<Made> {
        struct Busy<'a>(&'a HeldCall);
        impl Drop for Busy<'_> {
            fn drop(&mut self) {
                let mut state = lock(&self.0.state);
                (state.is_busy, state.waker) = (false, None);
            }
        }
        lock(&self.state).is_busy = true;
        let _busy = Busy(self);
        self.give(control, order, false);
        poll_fn(|context| {
            let mut state = lock(&self.state);
            if state.made.is_some() || state.is_over {
                return Poll::Ready(state.made.take());
            }
            state.waker = Some(context.waker().clone());
            Poll::Pending
        })
        .await
    }

    /// Gives the last order, and returns false if the thread has ended.
    pub(crate) fn finish(self: &Arc<Self>, control: &Control, order: Order) -> bool {
        self.give(control, order, true);
        !lock(&self.state).has_ended
    }

    pub(crate) fn has_order(&self) -> bool {
        lock(&self.state).order.is_some()
    }

    pub(crate) fn take_order(&self) -> Option<Order> {
        lock(&self.state).order.take()
    }

    /// Tells the handler what came of its order, unless it has stopped waiting and given another.
    pub(crate) fn report(&self, made: Made) {
        self.wake_after(|state| state.made = state.order.is_none().then_some(made));
    }

    /// Like [`report`](Self::report), for a call that never returns to where it was made.
    pub(crate) fn report_last(&self, result: i64) {
        self.wake_after(|state| (state.made, state.is_over) = (Some(result.into()), true));
    }

    /// Tells the handler that the thread has ended.
    pub(crate) fn abandon(&self) {
        self.wake_after(|state| (state.order, state.is_over, state.has_ended) = (None, true, true));
    }

    fn wake_after(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        change(&mut state);
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }
}
