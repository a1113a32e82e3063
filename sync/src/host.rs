//! The machine of host programs and tests: threads and memory from `std`.
//!
//! It has four CPUs on two nodes, given to threads in turn, so that tests meet every replica and cache.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::task::Wake;
use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::task::Waker;
use core::time::Duration;
use std::sync::LazyLock;
use std::thread;
use std::time::{Instant, SystemTime};

use crate::machine::Machine;
use crate::{PAGE_SIZE, PageHeader, PageSource};

pub struct Host;

const CPUS: usize = 4;
const NODES: usize = 2;

static THREADS: AtomicUsize = AtomicUsize::new(0);

std::thread_local! {
    static CPU: Cell<usize> = Cell::new(THREADS.fetch_add(1, Relaxed) % CPUS);
    static SPARE_PAGES: Cell<usize> = const { Cell::new(usize::MAX) };
    static TOTAL_PAGES: Cell<usize> = const { Cell::new(1 << 20) };
    static USES_RESERVE: Cell<bool> = const { Cell::new(false) };
}

/// Has the calling thread act as this CPU, modulo four.
pub fn set_cpu(cpu: usize) {
    CPU.set(cpu % CPUS);
}

/// Lets the calling thread allocate only this many more pages than it frees, as on a small machine.
pub fn set_spare_pages(pages: usize) {
    SPARE_PAGES.set(pages);
}

/// The size of the machine, as the calling thread sees it. Limits are fractions of that.
pub fn set_total_pages(pages: usize) {
    TOTAL_PAGES.set(pages);
}

pub fn spare_pages() -> usize {
    SPARE_PAGES.get()
}

struct Unpark(thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Machine for Host {
    fn cpu(&self) -> usize {
        CPU.get()
    }

    fn cpus(&self) -> usize {
        CPUS
    }

    fn node(&self) -> usize {
        CPU.get() % NODES
    }

    fn nodes(&self) -> usize {
        NODES
    }

    fn now(&self) -> u64 {
        static BOOT: LazyLock<Instant> = LazyLock::new(Instant::now);
        BOOT.elapsed().as_nanos() as u64
    }

    fn wall_clock(&self) -> i64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as i64)
    }

    fn waker(&self) -> Waker {
        Arc::new(Unpark(thread::current())).into()
    }

    fn park(&self, deadline: Option<u64>) {
        crate::might_sleep();
        match deadline {
            Some(deadline) => thread::park_timeout(Duration::from_nanos(deadline.saturating_sub(self.now()))),
            None => thread::park(),
        }
    }

    fn interrupted(&self) -> bool {
        false
    }

    fn relax(&self) {
        thread::yield_now();
    }
}

// SAFETY: each header and its bytes are fresh allocations that live until `free`.
unsafe impl PageSource for Host {
    fn allocate(&self) -> Option<NonNull<PageHeader>> {
        set_spare_pages(spare_pages().checked_sub(1).or(USES_RESERVE.get().then_some(0))?);
        // Not zeros, so that a test notices a page that its user forgot to fill.
        let bytes = NonNull::from(Box::leak(Box::new([0xa5; PAGE_SIZE])));
        Some(NonNull::from(Box::leak(Box::new(PageHeader::new(bytes)))))
    }

    unsafe fn free(&self, header: NonNull<PageHeader>) {
        set_spare_pages(spare_pages().saturating_add(1));
        // SAFETY: both boxes were leaked by `allocate`, and the caller held the last reference.
        unsafe { drop(Box::from_raw(Box::from_raw(header.as_ptr()).bytes().as_ptr())) }
    }

    fn total_pages(&self) -> usize {
        TOTAL_PAGES.get()
    }

    fn has_plenty(&self) -> bool {
        spare_pages() > TOTAL_PAGES.get() / 8
    }

    fn can_spare(&self, pages: usize) -> bool {
        USES_RESERVE.get() || pages <= spare_pages()
    }

    /// The host's own memory is the reserve.
    fn adjust_reserved(&self, _: isize) {}

    fn set_uses_reserve(&self, uses: bool) -> bool {
        USES_RESERVE.replace(uses)
    }
}
