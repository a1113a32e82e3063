//! Kernel memory that is contiguous only virtually, so that physical fragmentation cannot fail it.
//!
//! The page tables are the only record. A cursor moves up through them and takes the next free run.
//! Freeing needs no shootdown: it stamps the entries with the current lap, and they are not used again
//! until the cursor starts over, which flushes every TLB once. The page below a block stays unmapped.

use core::ptr::NonNull;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_sync::{OutOfMemory, SpinLock};

use super::frames::{self, Reserve};
use super::{MAPPED_BASE, PAGE, kernel_space};
use crate::paging::entry::{self, ADDRESS, OWNED, PRESENT, TOP, UNCACHED, USED, WRITABLE};
use crate::paging::tlb;

/// A lap ends once it has handed out this many pages more than twice those in use.
const SHORTEST_LAP: usize = 16384;
/// Marks a guard page. It looks like a stamp from a lap that never ends.
const GUARD: u64 = !PRESENT;

struct Region {
    cursor: u64,
    /// This lap's stamp. It grows by `PAGE`, so it never has the present bit.
    lap: u64,
    taken_this_lap: usize,
    in_use: usize,
}

static REGION: SpinLock<Region> =
    SpinLock::new(Region { cursor: MAPPED_BASE, lap: PAGE, taken_this_lap: 0, in_use: 0 });

impl Region {
    fn entry(&mut self, address: u64) -> Result<&'static AtomicU64, OutOfMemory> {
        if address >= MAPPED_BASE + entry::span(TOP) {
            return Err(OutOfMemory);
        }
        // SAFETY: the address is in the region, and `self` is its lock's guard.
        unsafe { kernel_space::create_entry(address) }
    }

    fn replace(&mut self, address: u64, value: u64) -> u64 {
        let entry = self.entry(address).expect("finding the run made its tables");
        let old = entry.load(Relaxed);
        entry.store(value, Relaxed);
        old
    }

    /// Finds and passes a run of free pages.
    fn find(&mut self, pages: usize) -> Result<u64, OutOfMemory> {
        if self.taken_this_lap > SHORTEST_LAP + 2 * self.in_use {
            tlb::flush_everywhere();
            *self = Self { cursor: MAPPED_BASE, lap: self.lap + PAGE, taken_this_lap: 0, ..*self };
        }
        let mut start = self.cursor;
        let mut end = start;
        while end - start < pages as u64 * PAGE {
            let value = self.entry(end)?.load(Relaxed);
            end += PAGE;
            if value & PRESENT != 0 || value >= self.lap {
                start = end;
            }
        }
        self.cursor = end;
        self.taken_this_lap += pages;
        Ok(start)
    }

    /// Maps `pages` pages above a guard page. `frame` gives each entry's address and special bits.
    fn map(
        &mut self,
        pages: usize,
        mut frame: impl FnMut(u64) -> Result<u64, OutOfMemory>,
    ) -> Result<NonNull<u8>, OutOfMemory> {
        let start = self.find(pages + 1)? + PAGE;
        let flags = PRESENT | WRITABLE | USED | entry::no_execute();
        self.replace(start - PAGE, GUARD);
        for index in 0..pages {
            let offset = index as u64 * PAGE;
            let Ok(value) = frame(offset) else {
                // SAFETY: nobody has seen the block.
                unsafe { self.unmap(start, index) };
                return Err(OutOfMemory);
            };
            self.replace(start + offset, value | flags);
            self.in_use += 1;
        }
        NonNull::new(start as *mut u8).ok_or(OutOfMemory)
    }

    /// # Safety
    /// This is a whole block that nothing uses any more.
    unsafe fn unmap(&mut self, start: u64, pages: usize) {
        self.replace(start - PAGE, self.lap);
        for index in 0..pages as u64 {
            let old = self.replace(start + index * PAGE, self.lap);
            if old & OWNED != 0 {
                // SAFETY: a stale TLB entry may remain, but nothing uses the address during this lap.
                unsafe { frames::free(old & ADDRESS) };
            }
        }
        self.in_use -= pages;
    }
}

/// A block with stale contents.
pub fn allocate(pages: usize, reserve: Reserve) -> Result<NonNull<u8>, OutOfMemory> {
    // A hopeless request must not use up memory on page tables.
    if pages > frames::free_pages() {
        return Err(OutOfMemory);
    }
    REGION.lock().map(pages, |_| Ok(frames::allocate(reserve)? | OWNED))
}

/// # Safety
/// `start` came from [`allocate`] with this size, and nothing uses the block any more.
pub unsafe fn free(start: NonNull<u8>, pages: usize) {
    // SAFETY: the caller's promise.
    unsafe { REGION.lock().unmap(start.as_ptr() as u64, pages) }
}

/// Maps a device's registers, uncached and for good.
pub fn device(physical: u64, len: usize) -> NonNull<u8> {
    let skip = (physical % PAGE) as usize;
    let pages = (skip + len).div_ceil(PAGE as usize);
    let block = REGION.lock().map(pages, |offset| Ok((physical - skip as u64 + offset) | UNCACHED));
    block.expect("too little memory to map a device").map_addr(|start| start.saturating_add(skip))
}
