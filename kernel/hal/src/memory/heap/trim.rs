//! Gives the frame pool the frames whose small blocks are all in a depot.

use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

use escrow_sync::{Mutex, cond_resched};

use super::{CLASSES, DEPOSITED, DEPOTS, Free, batch_len};
use crate::cpu::percpu;
use crate::memory::{PAGE, frames, physical_of_direct};

/// The batches that the last pass left, in frames that are partly in use. The lock guards the frames' tallies.
static LEFT: Mutex<usize> = Mutex::new(0);

/// A pass visits every free block, so there is none unless `least` pages' worth came since the last one.
/// It may sleep.
pub fn trim_heap(least: usize) {
    let (mut left, deposited) = (LEFT.lock(), DEPOSITED.load(Relaxed));
    *left = deposited.min(*left);
    if deposited - *left >= least {
        (0..CLASSES).for_each(trim);
        *left = DEPOSITED.load(Relaxed);
    }
}

fn trim(class: usize) {
    let batches = core::mem::replace(&mut DEPOTS[class].lock().0, ptr::null_mut());
    let whole = batch_len(class);
    let frame_of = |block: *mut Free| physical_of_direct(block.cast()) & !(PAGE - 1);
    let tally = |block| frames::private_word(frame_of(block));
    // SAFETY: the blocks are now ours alone, and they keep their frames in the heap. A frame is freed at its
    // last block, when a tally that stood at `whole` has counted them all a second time.
    unsafe {
        let mut count = 0;
        for_each_block(batches, |block| (*tally(block), count) = (0, count + 1));
        DEPOSITED.fetch_sub(count / whole, Relaxed);
        for_each_block(batches, |block| *tally(block) += 1);
        for_each_block(batches, |block| match *tally(block) {
            partly if partly < whole => percpu::get().heap.lists[class].push(block, class),
            last if last == 2 * whole - 1 => frames::free(frame_of(block)),
            _ => *tally(block) += 1,
        });
    }
}

/// `visit` may give each block away. The CPU may change between batches.
///
/// # Safety
/// `batch` is null, or the first of a chain of batches that nothing else uses.
unsafe fn for_each_block(mut batch: *mut Free, mut visit: impl FnMut(*mut Free)) {
    while !batch.is_null() {
        let mut block = batch;
        // SAFETY: each link is read before its block is visited.
        unsafe {
            batch = (*batch).next_batch;
            while !block.is_null() {
                let next = (*block).next;
                visit(core::mem::replace(&mut block, next));
            }
        }
        cond_resched();
    }
}
