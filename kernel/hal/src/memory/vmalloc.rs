//! Kernel memory that is contiguous only virtually, so that physical fragmentation cannot fail it.
//!
//! The page tables are the only record. A cursor moves up through them and takes the next free run.
//! Freeing needs no shootdown: it stamps the entries with the current lap, and they are not used again
//! until the cursor starts over, which flushes every TLB once. The page below a block stays unmapped.

use core::convert::Infallible;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_sync::{OutOfMemory, SpinGuard, SpinLock, cond_resched};

use super::frames::{self, Reserve};
use super::{MAPPED_BASE, PAGE, kernel_tables, physical_of_direct};
use crate::paging::pte::{self, ADDRESS, OWNED, PRESENT, TOP, UNCACHED, USED, WRITABLE};
use crate::paging::tlb;

/// A lap ends once it has handed out this many pages more than twice those in use.
const SHORTEST_LAP: usize = 16384;
const PIECE_PAGES: usize = 256;
/// Marks a guard page. It looks like a stamp from a lap that never ends.
const GUARD: u64 = !PRESENT;

struct VmallocSpace {
    cursor: u64,
    /// This lap's stamp. It grows by `PAGE`, so it never has the present bit.
    lap: u64,
    taken_this_lap: usize,
    in_use: usize,
    /// The last-level table that was last used, and the first address in it.
    last_table: Option<(u64, &'static pte::Table)>,
}

static SPACE: SpinLock<VmallocSpace> = SpinLock::new(VmallocSpace {
    cursor: MAPPED_BASE,
    lap: PAGE,
    taken_this_lap: 0,
    in_use: 0,
    last_table: None,
});

impl VmallocSpace {
    #[inline]
    fn entry(&mut self, address: u64) -> Result<&'static AtomicU64, OutOfMemory> {
        let first = address & !(pte::span(1) - 1);
        let table = match self.last_table {
            Some((known, table)) if known == first => table,
            _ => self.load_table(first)?,
        };
        Ok(&table[((address - first) / PAGE) as usize])
    }

    fn load_table(&mut self, first: u64) -> Result<&'static pte::Table, OutOfMemory> {
        if first >= MAPPED_BASE + pte::span(TOP) {
            return Err(OutOfMemory);
        }
        // SAFETY: the address is in the space, and `self` is its lock's guard. Its entry is a table's first.
        let table =
            unsafe { pte::table(physical_of_direct(kernel_tables::create_entry(first)?.as_ptr().cast())) };
        self.last_table = Some((first, table));
        Ok(table)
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

    /// Takes a run of `pages` pages above a guard page. Until they are mapped they pass for guard pages too.
    fn claim(&mut self, pages: usize) -> Result<u64, OutOfMemory> {
        let guard = self.find(pages + 1)?;
        (0..=pages as u64).for_each(|index| _ = self.replace(guard + index * PAGE, GUARD));
        self.in_use += pages;
        Ok(guard + PAGE)
    }
}

/// Runs `work` on each page of a block, by its offset. A large block is done in pieces, with the lock released and
/// a preemption point between them. So the allocator can preempt, but only a caller that has no `PreemptGuard`.
fn for_each_page<E>(
    mut space: SpinGuard<'static, VmallocSpace>,
    pages: usize,
    mut work: impl FnMut(&mut VmallocSpace, u64) -> Result<(), E>,
) -> Result<(), E> {
    for index in 0..pages {
        if index != 0 && index.is_multiple_of(PIECE_PAGES) {
            drop(space);
            cond_resched();
            space = SPACE.lock();
        }
        work(&mut space, index as u64 * PAGE)?;
    }
    Ok(())
}

/// `frame` gives each entry's address and special bits.
fn map(
    pages: usize,
    mut frame: impl FnMut(u64) -> Result<u64, OutOfMemory>,
) -> Result<NonNull<u8>, OutOfMemory> {
    let (mut space, flags) = (SPACE.lock(), PRESENT | WRITABLE | USED | pte::no_execute());
    let start = space.claim(pages)?;
    let block = NonNull::new(start as *mut u8).ok_or(OutOfMemory)?;
    for_each_page(space, pages, |space, offset| {
        frame(offset).map(|value| _ = space.replace(start + offset, value | flags))
    })
    // SAFETY: nobody has seen the block.
    .inspect_err(|_| unsafe { free(block, pages) })
    .map(|()| block)
}

/// A block with stale contents.
pub fn allocate(pages: usize, reserve: Reserve) -> Result<NonNull<u8>, OutOfMemory> {
    // A hopeless request must not use up memory on page tables.
    if pages > frames::free_pages() {
        return Err(OutOfMemory);
    }
    map(pages, |_| Ok(frames::allocate(reserve)? | OWNED))
}

/// # Safety
/// `start` came from [`allocate`] with this size, and nothing uses the block any more.
pub unsafe fn free(start: NonNull<u8>, pages: usize) {
    let (mut space, guard) = (SPACE.lock(), start.as_ptr() as u64 - PAGE);
    space.in_use -= pages;
    let Ok(()) = for_each_page::<Infallible>(space, pages + 1, |space, offset| {
        let old = space.replace(guard + offset, space.lap);
        if old & (PRESENT | OWNED) == PRESENT | OWNED {
            // SAFETY: a stale TLB entry may remain, but nothing uses the address during this lap.
            unsafe { frames::free(old & ADDRESS) };
        }
        Ok(())
    });
}

/// Maps a device's registers, uncached and for good.
pub fn ioremap(physical: u64, len: usize) -> NonNull<u8> {
    let skip = (physical % PAGE) as usize;
    let pages = (skip + len).div_ceil(PAGE as usize);
    let block = map(pages, |offset| Ok((physical - skip as u64 + offset) | UNCACHED));
    block.expect("too little memory to map a device").map_addr(|start| start.saturating_add(skip))
}
