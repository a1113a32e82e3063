//! The pages that ended transactions have left in pipes, beyond what those pipes are charged for.
//!
//! A commit cannot wait for a reader, and ends the transaction's charge. So the sum is limited here.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use escrow_hal::memory::total_pages;

static PAGES: AtomicUsize = AtomicUsize::new(0);

/// One pipe's part. It changes under the lock of the pipe's queue.
#[derive(Default)]
pub struct Backlog(AtomicUsize);

impl Backlog {
    /// If so, no user's transaction may add more to a pipe than fits.
    pub fn is_too_large() -> bool {
        PAGES.load(Relaxed) > total_pages() / 16
    }

    #[inline]
    pub fn pages(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn set(&self, pages: usize) {
        if pages != self.pages() {
            PAGES.fetch_add(pages.wrapping_sub(self.0.swap(pages, Relaxed)), Relaxed);
        }
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        self.set(0);
    }
}
