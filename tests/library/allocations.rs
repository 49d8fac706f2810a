//! Counts the allocations that calls cost. The benchmarks use this file too.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use sbx::handler::{Answer, Call, Handler, Interests, Result, Syscall};

thread_local! {
    static COUNT: Cell<i64> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: all memory comes from `System` and goes back to it, and the counter does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        COUNT.set(COUNT.get() + 1);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `alloc` got this pointer from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Answers `getppid` with the number of allocations that the receiving thread has made.
pub(crate) struct Allocations;

impl Handler for Allocations {
    fn interests(&self) -> Interests {
        Interests::new().call(Syscall::getppid)
    }

    async fn call(&self, _: &Call) -> Result<Answer> {
        Ok(Answer::Value(COUNT.get()))
    }
}
