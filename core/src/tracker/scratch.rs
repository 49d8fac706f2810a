//! Room in a guest's memory for arguments that handlers have placed.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use crate::arch::Registers;
use crate::control::Arguments;
use crate::sys::process;

/// The most that is put on a thread's stack. Go runs system calls on stacks with little more to spare.
const STACK_BYTES: usize = 128;
const SMALLEST_REGION: usize = 1 << 16;

/// The mapped regions of one address space that no call is using.
type Pool = Rc<RefCell<Vec<Range<u64>>>>;

/// The regions that the tracker has mapped in guests, by process.
#[derive(Default)]
pub(super) struct Scratch(HashMap<u32, Pool>);

/// A region that is in use. It goes back to its pool when this is dropped.
pub(super) struct Lease {
    pool: Pool,
    region: Range<u64>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.pool.borrow_mut().push(self.region.clone());
    }
}

impl Scratch {
    /// The size of the region to map for `length` bytes.
    pub(super) fn region_size(length: usize) -> u64 {
        length.max(SMALLEST_REGION).next_power_of_two() as u64
    }

    pub(super) fn add(&mut self, pid: u32, region: Range<u64>) {
        self.0.entry(pid).or_default().borrow_mut().push(region);
    }

    /// Notes that `child` runs in `parent`'s memory, as after `vfork`. Any other child starts with no regions.
    pub(super) fn share(&mut self, parent: u32, child: u32) {
        let pool = self.0.entry(parent).or_default().clone();
        self.0.insert(child, pool);
    }

    /// Notes that a process has left its memory, by exec or exit.
    pub(super) fn forget(&mut self, pid: u32) {
        self.0.remove(&pid);
    }

    /// Copies the bytes of `arguments` below the stack of the thread `tid`, if they are few enough.
    pub(super) fn copy_to_stack(
        tid: u32,
        registers: &Registers,
        arguments: &mut Arguments,
    ) -> bool {
        let length = arguments.bytes.len();
        let address = registers.stack_pointer().wrapping_sub(Registers::RED_ZONE + length as u64);
        length <= STACK_BYTES && copy(tid, address & !0xf, arguments)
    }

    /// Copies them into a region of the process `pid`, if it has one that is large enough.
    pub(super) fn copy_to_region(
        &mut self,
        pid: u32,
        tid: u32,
        arguments: &mut Arguments,
    ) -> Option<Lease> {
        let (pool, length) = (self.0.get(&pid)?, arguments.bytes.len() as u64);
        loop {
            let index =
                pool.borrow().iter().position(|region| region.end - region.start >= length)?;
            let region = pool.borrow_mut().swap_remove(index);
            // A region that the guest has unmapped is forgotten.
            if copy(tid, region.start, arguments) {
                return Some(Lease { pool: pool.clone(), region });
            }
        }
    }
}

fn copy(tid: u32, address: u64, arguments: &mut Arguments) -> bool {
    arguments.move_to(address);
    process::poke(tid, address, &arguments.bytes)
}
