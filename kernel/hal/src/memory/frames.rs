//! Physical frames: a pool for each NUMA node, behind a small cache on each CPU.
//!
//! Every frame has a slot in one array. The slot is its `PageHeader` while it is a `Page`, and its link
//! while it is on the free list. Frames never yet used are kept as ranges, so boot touches neither.

use alloc::vec::Vec;
use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

use escrow_sync::{OutOfMemory, Page, PageHeader, PageSource, SpinLock};

use super::{PAGE, direct, fail_alloc};
use crate::cpu::{self, percpu};
use crate::numa::{self, MAX_NODES};
use crate::task;

const MAX_CACHED: usize = 64;
/// One part in this many of memory is left for the heap, whose callers cannot handle failure.
const RESERVE_SHARE: usize = 32;
/// With more than one part in this many free, nobody needs to know how much is.
pub const PLENTY_SHARE: usize = 8;

/// A bit of [`SCARCE`] that is no node's, so that fault injection adds no test to the fast path.
const INJECTING: usize = 1 << MAX_NODES;

/// Whether an allocation may use the heap's reserve.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reserve {
    Keep,
    Use,
}

#[repr(C, align(64))]
struct CachePadded<T>(T);

/// Neighbouring frames end up on different CPUs, which must not share a line for that.
type Slot = CachePadded<PageHeader>;

#[repr(align(128))]
struct Pool {
    len: usize,
    /// The first frame of the free list, or zero.
    recycled: u64,
    fresh: Vec<Range<u64>>,
}

pub struct Cache {
    len: Cell<usize>,
    frames: [Cell<u64>; MAX_CACHED],
    /// One more than the other node that this CPU is allocating for, or zero.
    elsewhere: Cell<usize>,
}

static POOLS: [SpinLock<Pool>; MAX_NODES] =
    [const { SpinLock::new(Pool { len: 0, recycled: 0, fresh: Vec::new() }) }; MAX_NODES];
/// How many frames each pool has, for readers without its lock.
static POOLED: [CachePadded<AtomicUsize>; MAX_NODES] =
    [const { CachePadded(AtomicUsize::new(0)) }; MAX_NODES];
/// The nodes that have less than their part of plenty. It seldom changes, so every CPU can keep it cached.
static SCARCE: CachePadded<AtomicUsize> = CachePadded(AtomicUsize::new(0));
/// Free frames that are promised to write-back.
static RESERVED: CachePadded<AtomicUsize> = CachePadded(AtomicUsize::new(0));
static TOTAL: AtomicUsize = AtomicUsize::new(0);
static TOTAL_ON: [AtomicUsize; MAX_NODES] = [const { AtomicUsize::new(0) }; MAX_NODES];
/// How many frames move between a cache and the pool at once: half of what a cache may hold.
static BATCH: AtomicUsize = AtomicUsize::new(0);
static SLOTS: AtomicPtr<Slot> = AtomicPtr::new(core::ptr::null_mut());

#[inline]
pub fn total_pages() -> usize {
    TOTAL.load(Relaxed)
}

/// It counts the heap's reserve, and leaves out the few frames that other CPUs have cached.
#[inline]
pub fn free_pages() -> usize {
    (0..numa::count()).map(free_pages_on).sum::<usize>() + percpu::get().frames.len.get()
}

pub fn reserved_pages() -> usize {
    RESERVED.0.load(Relaxed)
}

/// The free pages that are not promised to write-back.
#[inline]
pub fn available_pages() -> usize {
    free_pages().saturating_sub(reserved_pages())
}

/// With fewer pages available than this, a little above the heap's reserve, programs must stop growing.
pub fn min_available_pages() -> usize {
    total_pages() / RESERVE_SHARE + total_pages() / 128
}

/// If so, more than one part in [`PLENTY_SHARE`] is available. Unlike [`free_pages`], it reads nothing that
/// other CPUs keep writing.
#[inline]
pub fn has_plenty() -> bool {
    SCARCE.0.load(Relaxed) & !INJECTING == 0
}

#[inline]
fn is_on_fast_path() -> bool {
    SCARCE.0.load(Relaxed) == 0
}

pub(super) fn leave_fast_path() {
    SCARCE.0.fetch_or(INJECTING, Relaxed);
}

pub fn total_pages_on(node: usize) -> usize {
    TOTAL_ON[node].load(Relaxed)
}

pub fn free_pages_on(node: usize) -> usize {
    POOLED[node].0.load(Relaxed)
}

/// Every change to a pool goes through here, to be counted.
fn with_pool<T>(node: usize, change: impl FnOnce(&mut Pool) -> T) -> T {
    let mut pool = POOLS[node].lock();
    let outcome = change(&mut pool);
    POOLED[node].0.store(pool.len, Relaxed);
    let is_scarce = pool.len * numa::count() <= total_pages() / PLENTY_SHARE + reserved_pages();
    if is_scarce != (SCARCE.0.load(Relaxed) & 1 << node != 0) {
        SCARCE.0.fetch_xor(1 << node, Relaxed);
    }
    outcome
}

/// # Safety
/// Called once. `free` is unused memory below `end`, in whole pages and in rising order.
pub unsafe fn init(mut free: Vec<Range<u64>>, end: u64) {
    let size = (end / PAGE * size_of::<Slot>() as u64).next_multiple_of(PAGE);
    let home = free.iter_mut().rfind(|range| range.end - range.start >= size).expect("too little memory");
    home.end -= size;
    SLOTS.store(direct(home.end), Relaxed);

    let total = free.iter().map(|range| ((range.end - range.start) / PAGE) as usize).sum();
    TOTAL.store(total, Relaxed);
    SCARCE.0.store((1 << numa::count()) - 1, Relaxed);
    // All the caches together hold at most a quarter of the reserve.
    BATCH.store((total / RESERVE_SHARE / 8 / cpu::count()).clamp(1, MAX_CACHED / 2), Relaxed);
    for mut range in free {
        while !range.is_empty() {
            let (node, limit) = numa::of_memory(range.start);
            let end = range.end.min(limit).next_multiple_of(PAGE);
            let pages = ((end - range.start) / PAGE) as usize;
            TOTAL_ON[node].fetch_add(pages, Relaxed);
            with_pool(node, |pool| {
                pool.len += pages;
                pool.fresh.push(range.start..end);
            });
            range.start = end;
        }
    }
    escrow_sync::install_page_source(&Source);
}

/// Adds memory to the pool.
///
/// # Safety
/// `range` is whole pages of usable memory that nothing uses and that the pool never had.
pub unsafe fn donate(range: Range<u64>) {
    TOTAL.fetch_add(((range.end - range.start) / PAGE) as usize, Relaxed);
    for frame in range.step_by(PAGE as usize) {
        TOTAL_ON[numa::of_memory(frame).0].fetch_add(1, Relaxed);
        // SAFETY: the caller gives these frames up.
        unsafe { send_home(frame) };
    }
}

/// # Safety
/// Nothing uses `frame` any more.
unsafe fn send_home(frame: u64) {
    // SAFETY: the caller says so.
    with_pool(numa::of_memory(frame).0, |pool| unsafe { pool.put(frame) });
}

#[inline]
fn slot(frame: u64) -> *mut PageHeader {
    SLOTS.load(Relaxed).wrapping_add((frame / PAGE) as usize).cast()
}

/// A word for the use of whoever has `frame` from [`allocate`]. It starts with stale contents.
pub fn private_word(frame: u64) -> *mut usize {
    slot(frame).cast()
}

#[inline]
fn frame_of(header: NonNull<PageHeader>) -> u64 {
    ((header.addr().get() - SLOTS.load(Relaxed).addr()) / size_of::<Slot>()) as u64 * PAGE
}

pub fn node_of(page: &Page) -> usize {
    numa::of_memory((page.as_ptr().addr() - direct::<u8>(0).addr()) as u64).0
}

impl Pool {
    /// Fresh frames come lowest first, so the first ones are within reach of the boot tables.
    fn take(&mut self) -> Option<u64> {
        self.len = self.len.checked_sub(1)?;
        let frame = self.recycled;
        if frame != 0 {
            // SAFETY: `put` wrote the link.
            self.recycled = unsafe { slot(frame).cast::<u64>().read() };
            return Some(frame);
        }
        let range = self.fresh.iter_mut().find(|range| !range.is_empty())?;
        range.start += PAGE;
        Some(range.start - PAGE)
    }

    /// # Safety
    /// Nothing uses `frame` any more.
    unsafe fn put(&mut self, frame: u64) {
        // SAFETY: the slot of an unused frame is unused too.
        unsafe { slot(frame).cast::<u64>().write(self.recycled) };
        (self.recycled, self.len) = (frame, self.len + 1);
    }
}

impl Cache {
    /// Takes from this node's pool, or if that is empty from the next that is not.
    #[cold]
    fn refill(&self) {
        let (own, nodes) = (numa::here(), numa::count());
        let fill = |pool: &mut Pool| {
            let count = BATCH.load(Relaxed).min(pool.len);
            // Filled from the top, so that neighbours are handed out in rising order and merge in DMA.
            for cached in self.frames[..count].iter().rev() {
                cached.set(pool.take().expect("the pool has as many frames as it counts"));
            }
            count
        };
        let mut counts = (own..own + nodes).map(|node| with_pool(node % nodes, fill));
        self.len.set(counts.find(|&count| count != 0).unwrap_or(0));
    }

    #[cold]
    fn spill(&self) {
        let keep = BATCH.load(Relaxed);
        let extra = &self.frames[keep..self.len.replace(keep)];
        // Only those that a refill borrowed from another node are not this one's.
        for run in extra.chunk_by(|a, b| numa::of_memory(a.get()).0 == numa::of_memory(b.get()).0) {
            with_pool(numa::of_memory(run[0].get()).0, |pool| {
                // SAFETY: cached frames are unused.
                run.iter().for_each(|frame| unsafe { pool.put(frame.get()) });
            });
        }
    }
}

/// Runs `work`, which must not suspend, with new frames coming from `node` while that has any. Heap blocks of
/// up to 2 KiB still come from this CPU's lists.
pub fn on_node(node: usize, work: &mut dyn FnMut()) {
    let (_preempt, elsewhere) = (escrow_sync::PreemptGuard::new(), &percpu::get().frames.elsewhere);
    let outer = elsewhere.replace(if node == numa::here() { 0 } else { node + 1 });
    work();
    elsewhere.set(outer);
}

#[inline]
pub fn is_allocating_elsewhere() -> bool {
    percpu::get().frames.elsewhere.get() != 0
}

#[cold]
fn take_from(node: usize) -> Option<u64> {
    with_pool(node, Pool::take)
}

#[cold]
fn must_refuse() -> bool {
    available_pages() <= total_pages() / RESERVE_SHARE && !task::uses_reserve() || fail_alloc::should_fail()
}

/// The physical address of a frame with stale contents.
#[inline]
pub fn allocate(reserve: Reserve) -> Result<u64, OutOfMemory> {
    let cache = &percpu::get().frames;
    if reserve == Reserve::Keep && !is_on_fast_path() && must_refuse() {
        return Err(OutOfMemory);
    }
    if !has_plenty() {
        task::count_scarce_frame();
    }
    if let Some(frame) = cache.elsewhere.get().checked_sub(1).and_then(take_from) {
        return Ok(frame);
    }
    if cache.len.get() == 0 {
        cache.refill();
    }
    let last = cache.len.get().checked_sub(1).ok_or(OutOfMemory)?;
    cache.len.set(last);
    Ok(cache.frames[last].get())
}

pub fn allocate_zeroed(reserve: Reserve) -> Result<u64, OutOfMemory> {
    let frame = allocate(reserve)?;
    // SAFETY: the frame is ours.
    unsafe { direct::<u8>(frame).write_bytes(0, PAGE as usize) };
    Ok(frame)
}

/// # Safety
/// `frame` came from [`allocate`], and nothing uses it any more.
#[inline]
pub unsafe fn free(frame: u64) {
    if numa::count() > 1 && numa::of_memory(frame).0 != numa::here() {
        // SAFETY: the caller says so.
        return unsafe { send_home(frame) };
    }
    let cache = &percpu::get().frames;
    if cache.len.get() == 2 * BATCH.load(Relaxed) {
        cache.spill();
    }
    let len = cache.len.get();
    cache.frames[len].set(frame);
    cache.len.set(len + 1);
}

/// Gives up a page and keeps its reference, for a page-table entry to own.
#[inline]
pub fn into_frame(page: Page) -> u64 {
    frame_of(page.into_raw())
}

/// # Safety
/// `frame` came from [`into_frame`], and that reference is dropped only once.
#[inline]
pub unsafe fn from_frame(frame: u64) -> Page {
    // SAFETY: the slot holds the page's header.
    unsafe { Page::from_raw(NonNull::new_unchecked(slot(frame))) }
}

struct Source;

// SAFETY: a frame and its slot belong to one page from `allocate` to `free`.
unsafe impl PageSource for Source {
    fn allocate(&self) -> Option<NonNull<PageHeader>> {
        let frame = allocate(Reserve::Keep).ok()?;
        let header = NonNull::new(slot(frame))?;
        // SAFETY: the slot is ours along with the frame.
        unsafe { header.write(PageHeader::new(NonNull::new(direct(frame))?)) };
        Some(header)
    }

    unsafe fn free(&self, header: NonNull<PageHeader>) {
        // SAFETY: the page's last reference is gone.
        unsafe { free(frame_of(header)) }
    }

    fn total_pages(&self) -> usize {
        total_pages()
    }

    fn has_plenty(&self) -> bool {
        has_plenty()
    }

    /// It refuses a little before programs must stop growing, so that one hears `ENOMEM` and is not killed.
    fn can_spare(&self, pages: usize) -> bool {
        let total = total_pages();
        is_on_fast_path() && pages <= total / 16
            || available_pages() >= (min_available_pages() + total / 128).saturating_add(pages)
                && !fail_alloc::should_fail()
            || task::uses_reserve()
    }

    fn adjust_reserved(&self, pages: isize) {
        let before = RESERVED.0.fetch_add(pages as usize, Relaxed);
        // Scarcity depends on it, but need not follow each page.
        if before / MAX_CACHED != before.wrapping_add_signed(pages) / MAX_CACHED {
            (0..numa::count()).for_each(|node| with_pool(node, |_| ()));
        }
    }

    fn set_uses_reserve(&self, uses: bool) -> bool {
        task::set_uses_reserve(uses)
    }
}
