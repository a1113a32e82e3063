//! The global allocator.
//!
//! | Size | Comes from | Goes back to |
//! |---|---|---|
//! | Up to 2 KiB | A frame cut into one size class | This CPU's list, in batches to a shared depot, and on [`trim_heap`] to the frame pool |
//! | Up to a page | A frame | The frame pool |
//! | More | Frames mapped side by side | The frame pool, but for one spare of each small size per CPU |
//!
//! A block of up to a page is therefore physically contiguous. Until the frame pool exists, a small
//! static heap serves everything.

mod trim;

use core::alloc::{GlobalAlloc, Layout};
use core::cell::Cell;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use escrow_sync::{PAGE_SIZE, SpinLock};
use linked_list_allocator::Heap;

pub use self::trim::trim_heap;
use super::frames::{self, Reserve};
use super::{IMAGE_BASE, direct, physical_of_direct, vmalloc};
use crate::cpu::percpu;

const GRAIN: usize = 16;
const LARGEST_SMALL: usize = 2048;
const CLASS_SIZES: [usize; 16] =
    [16, 32, 48, 64, 96, 128, 192, 256, 336, 448, 512, 672, 816, 1024, 1360, LARGEST_SMALL];
const CLASSES: usize = CLASS_SIZES.len();
/// Blocks of 2, 4, 8 and 16 pages have a spare.
const SPARE_SIZES: usize = 4;
/// A larger block is moved with preemption points.
const COPY_PIECE: usize = 1 << 20;
const EARLY_SIZE: usize = 16 << 10;

/// The class for each count of grains.
static CLASS_OF: [u8; LARGEST_SMALL / GRAIN + 1] = {
    let mut table = [0; LARGEST_SMALL / GRAIN + 1];
    let (mut grains, mut class) = (0, 0);
    while grains < table.len() {
        if grains * GRAIN > CLASS_SIZES[class] {
            class += 1;
        }
        table[grains] = class as u8;
        grains += 1;
    }
    table
};

/// What a free small block holds. A batch is a list of as many blocks as one frame gives.
struct Free {
    next: *mut Free,
    next_batch: *mut Free,
}

struct List {
    first: Cell<*mut Free>,
    /// How many more blocks it takes before a batch goes to the depot.
    room: Cell<usize>,
}

pub struct Cache {
    lists: [List; CLASSES],
    spares: [Cell<*mut u8>; SPARE_SIZES],
}

struct Depot(*mut Free);

// SAFETY: free blocks belong to no CPU.
unsafe impl Send for Depot {}

static DEPOTS: [SpinLock<Depot>; CLASSES] = [const { SpinLock::new(Depot(ptr::null_mut())) }; CLASSES];
/// The batches in all depots.
static DEPOSITED: AtomicUsize = AtomicUsize::new(0);
static EARLY: SpinLock<Heap> = SpinLock::new(Heap::empty());
static IS_EARLY: AtomicBool = AtomicBool::new(true);

/// # Safety
/// Called once, before the first allocation.
pub unsafe fn init_early() {
    static mut MEMORY: [u8; EARLY_SIZE] = [0; EARLY_SIZE];
    // SAFETY: only the early heap ever uses this memory.
    unsafe { EARLY.lock().init((&raw mut MEMORY).cast(), EARLY_SIZE) }
}

/// Moves on to the frame pool.
pub fn finish_early() {
    IS_EARLY.store(false, Relaxed);
}

/// The pages' worth of small blocks that are free.
pub fn spare_heap_pages() -> usize {
    DEPOSITED.load(Relaxed)
}

#[derive(PartialEq)]
enum Kind {
    Small { class: usize },
    Frame,
    Mapped { pages: usize },
}

impl Kind {
    #[inline]
    fn of(layout: Layout) -> Self {
        let mut size = layout.size();
        if layout.align() > GRAIN && size <= LARGEST_SMALL {
            // Classes whose size is a power of two are aligned to it.
            size = size.max(layout.align()).next_power_of_two();
        }
        if size <= LARGEST_SMALL {
            return Self::Small { class: CLASS_OF[size.div_ceil(GRAIN)].into() };
        }
        match size.div_ceil(PAGE_SIZE) {
            1 => Self::Frame,
            pages if pages <= 1 << SPARE_SIZES => Self::Mapped { pages: pages.next_power_of_two() },
            pages => Self::Mapped { pages },
        }
    }
}

fn batch_len(class: usize) -> usize {
    PAGE_SIZE / CLASS_SIZES[class]
}

fn spare(pages: usize) -> Option<&'static Cell<*mut u8>> {
    let spare = percpu::get().heap.spares.get(pages.next_power_of_two().ilog2() as usize - 1);
    spare.filter(|_| !frames::is_allocating_elsewhere())
}

impl List {
    /// Fills an empty list with one batch.
    fn refill(&self, class: usize) -> Option<()> {
        let mut depot = DEPOTS[class].lock();
        let mut first = depot.0;
        if first.is_null() {
            drop(depot);
            let frame = direct::<u8>(frames::allocate(Reserve::Use).ok()?);
            for index in (0..batch_len(class)).rev() {
                let block = frame.wrapping_add(index * CLASS_SIZES[class]).cast::<Free>();
                // SAFETY: the block lies in a frame that is ours.
                unsafe { (*block).next = first };
                first = block;
            }
        } else {
            // SAFETY: the depot holds batches of free blocks.
            depot.0 = unsafe { (*first).next_batch };
            DEPOSITED.fetch_sub(1, Relaxed);
        }
        self.first.set(first);
        self.room.set(batch_len(class));
        Some(())
    }

    /// Makes room in a list that is full, or that has never been used.
    #[cold]
    fn make_room(&self, class: usize) {
        let first = self.first.get();
        if first.is_null() {
            return self.room.set(2 * batch_len(class));
        }
        // SAFETY: a full list has two batches of free blocks.
        unsafe {
            let last = (1..batch_len(class)).fold(first, |block, _| (*block).next);
            self.first.set(ptr::replace(&raw mut (*last).next, ptr::null_mut()));
            let mut depot = DEPOTS[class].lock();
            (*first).next_batch = depot.0;
            depot.0 = first;
            DEPOSITED.fetch_add(1, Relaxed);
        }
        self.room.set(batch_len(class));
    }

    /// # Safety
    /// `block` is of this list's `class`, and nothing uses it any more.
    #[inline]
    unsafe fn push(&self, block: *mut Free, class: usize) {
        if self.room.get() == 0 {
            self.make_room(class);
        }
        self.room.set(self.room.get() - 1);
        // SAFETY: the caller's promise.
        unsafe { (*block).next = self.first.replace(block) };
    }

    #[inline]
    fn pop(&self) -> Option<NonNull<u8>> {
        let block = NonNull::new(self.first.get())?;
        // SAFETY: the list holds free blocks.
        self.first.set(unsafe { block.as_ref().next });
        self.room.set(self.room.get() + 1);
        Some(block.cast())
    }
}

#[inline(never)]
fn allocate_slowly(layout: Layout) -> Option<NonNull<u8>> {
    if IS_EARLY.load(Relaxed) {
        return EARLY.lock().allocate_first_fit(layout).ok();
    }
    if layout.align() > PAGE_SIZE {
        return None;
    }
    match Kind::of(layout) {
        Kind::Small { class } => {
            let list = &percpu::get().heap.lists[class];
            list.refill(class)?;
            list.pop()
        }
        Kind::Frame => NonNull::new(direct(frames::allocate(Reserve::Use).ok()?)),
        Kind::Mapped { pages } => spare(pages)
            .and_then(|spare| NonNull::new(spare.replace(ptr::null_mut())))
            .or_else(|| vmalloc::allocate(pages, Reserve::Use).ok()),
    }
}

/// # Safety
/// As for [`GlobalAlloc::dealloc`], and the block is not in a size class.
#[inline(never)]
unsafe fn free_slowly(block: *mut u8, layout: Layout) {
    // SAFETY: the address and the layout tell where the block came from.
    unsafe {
        if is_early(block) {
            EARLY.lock().deallocate(NonNull::new_unchecked(block), layout);
        } else if let Kind::Mapped { pages } = Kind::of(layout) {
            if let Some(surplus) = NonNull::new(spare(pages).map_or(block, |spare| spare.replace(block))) {
                vmalloc::free(surplus, pages);
            }
        } else {
            frames::free(physical_of_direct(block));
        }
    }
}

#[inline]
fn is_early(block: *mut u8) -> bool {
    block as u64 >= IMAGE_BASE
}

struct Allocator;

#[cfg(target_os = "none")]
#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: a block is on at most one list, and `Kind::of` gives it the size and alignment asked for.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let cached = match Kind::of(layout) {
            Kind::Small { class } => percpu::get().heap.lists[class].pop(),
            _ => None,
        };
        cached.or_else(|| allocate_slowly(layout)).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        match Kind::of(layout) {
            Kind::Small { class } if !is_early(block) => {
                // SAFETY: the caller gives the block up.
                unsafe { percpu::get().heap.lists[class].push(block.cast(), class) }
            }
            // SAFETY: the caller's promise.
            _ => unsafe { free_slowly(block, layout) },
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises a valid size, and a live block of this layout.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            if !is_early(block) && Kind::of(wanted) == Kind::of(layout) {
                return block;
            }
            let moved = self.alloc(wanted);
            if !moved.is_null() {
                let (len, mut done) = (size.min(layout.size()), 0);
                while len - done > COPY_PIECE {
                    moved.add(done).copy_from_nonoverlapping(block.add(done), COPY_PIECE);
                    done += COPY_PIECE;
                    escrow_sync::cond_resched();
                }
                moved.add(done).copy_from_nonoverlapping(block.add(done), len - done);
                self.dealloc(block, layout);
            }
            moved
        }
    }
}
