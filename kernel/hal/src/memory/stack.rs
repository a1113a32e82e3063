//! Kernel stacks. Each has an unmapped page below it, so an overflow faults before it does harm.

use alloc::vec::Vec;
use core::ptr::NonNull;

use escrow_sync::{OutOfMemory, SpinLock};

use super::frames::{self, Reserve};
use super::{PAGE, fail_alloc, vmalloc};

const TASK_PAGES: usize = 32;
const MAX_SPARE: usize = 64;

/// A task's stack.
pub struct Stack(Block);

#[derive(Clone, Copy)]
struct Block(NonNull<u8>);

// SAFETY: it is plain memory, mapped on every CPU.
unsafe impl Send for Block {}

/// Stacks of finished tasks. Reusing one maps nothing.
static SPARE: SpinLock<Vec<Block>> = SpinLock::new(Vec::new());

pub fn free_spare_stacks() {
    let spare = core::mem::take(&mut *SPARE.lock());
    // SAFETY: each came from `allocate`, and the list was its only owner.
    spare.into_iter().for_each(|block| unsafe { vmalloc::free(block.0, TASK_PAGES) });
}

impl Stack {
    pub fn new() -> Result<Self, OutOfMemory> {
        if fail_alloc::should_fail() {
            return Err(OutOfMemory);
        }
        let spare = SPARE.lock().pop();
        spare.map_or_else(|| vmalloc::allocate(TASK_PAGES, Reserve::Keep).map(Block), Ok).map(Self)
    }

    pub fn top(&self) -> u64 {
        self.0.0.as_ptr() as u64 + TASK_PAGES as u64 * PAGE
    }

    /// The top of a new stack for a CPU, which is never freed.
    pub fn permanent(pages: usize) -> u64 {
        let bottom = vmalloc::allocate(pages, Reserve::Use).expect("too little memory for this many CPUs");
        bottom.as_ptr() as u64 + pages as u64 * PAGE
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        let mut spare = SPARE.lock();
        // Spare stacks hold at most 1/64 of memory.
        if spare.len() < MAX_SPARE.min(frames::total_pages() / 64 / TASK_PAGES) {
            spare.push(self.0);
        } else {
            drop(spare);
            // SAFETY: the block came from `allocate`, and this was its only owner.
            unsafe { vmalloc::free(self.0.0, TASK_PAGES) }
        }
    }
}
