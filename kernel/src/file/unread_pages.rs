//! The pages that ended transactions have left in pipes and terminals, beyond what those are charged for.
//!
//! A commit cannot wait for a reader, and ends the transaction's charge. So the sum is limited here.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use escrow_hal::memory::total_pages;
use escrow_txn::Transaction;

static PAGES: AtomicUsize = AtomicUsize::new(0);

/// The part of one pipe or terminal.
#[derive(Default)]
pub struct Backlog(AtomicUsize);

impl Backlog {
    /// If so, `transaction` may hold no more output than fits. Root's always may.
    pub fn is_closed_to(transaction: &Transaction) -> bool {
        PAGES.load(Relaxed) > total_pages() / 16 && transaction.contender.party.user != 0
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
