//! Keeping a run of requests on one thread that stays awake.
//!
//! Most requests take less time than waking a thread does, and the kernel wakes its readers in turn.
//! So a thread that has answered steps aside if another is reading, and otherwise looks out for the
//! next request for a moment. Threads that stepped aside soon return, so a slow request holds up no other.

use std::fs::File;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

pub(super) const THREADS: usize = 4;
const ASIDE: Duration = Duration::from_millis(4);
const LOOK_OUT: Duration = Duration::from_micros(100);
/// After this many polls in a row have found no request, the thread polls only after one request in `RETRY`.
const MAX_MISSES: u32 = 4;
const RETRY: u32 = 32;

pub(super) struct Pace {
    device: File,
    /// The threads that are reading, or about to.
    readers: AtomicUsize,
    misses: AtomicU32,
}

/// Hold it while answering one request.
pub(super) struct Turn<'a>(&'a Pace);

impl Pace {
    pub(super) fn new(device: File) -> Self {
        Self { device, readers: THREADS.into(), misses: 0.into() }
    }

    pub(super) fn turn(&self) -> Turn<'_> {
        self.readers.fetch_sub(1, SeqCst);
        Turn(self)
    }

    /// Polls briefly for the next request. That finds none if the program is busy, or needs this thread's core.
    fn look_out(&self) {
        let misses = self.misses.fetch_add(1, SeqCst);
        if misses >= MAX_MISSES && !misses.is_multiple_of(RETRY) {
            return;
        }
        let began = Instant::now();
        while began.elapsed() < LOOK_OUT {
            if poll(&mut [PollFd::new(&self.device, PollFlags::IN)], Some(&Timespec::default()))
                != Ok(0)
            {
                return self.misses.store(0, SeqCst);
            }
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if self.0.readers.compare_exchange(0, 1, SeqCst, SeqCst).is_ok() {
            self.0.look_out();
        } else {
            std::thread::sleep(ASIDE);
            self.0.readers.fetch_add(1, SeqCst);
        }
    }
}
