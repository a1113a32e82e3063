//! The pages that ended transactions have left in pipes, beyond what those pipes are charged for.
//!
//! A commit cannot wait for a reader, and ends the transaction's charge. So the sum is limited here.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use escrow_hal::memory::total_pages;

static PAGES: AtomicUsize = AtomicUsize::new(0);

/// One pipe's part.
#[derive(Default)]
pub struct Backlog(usize);

impl Backlog {
    /// If so, no user's transaction may add more to a pipe than fits.
    pub fn is_too_large() -> bool {
        PAGES.load(Relaxed) > total_pages() / 16
    }

    #[inline]
    pub fn set(&mut self, pages: usize) {
        if pages != self.0 {
            PAGES.fetch_add(pages.wrapping_sub(core::mem::replace(&mut self.0, pages)), Relaxed);
        }
    }

    #[inline]
    pub fn lower_to(&mut self, pages: usize) {
        self.set(self.0.min(pages));
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        self.set(0);
    }
}
