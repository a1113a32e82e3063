//! The cap on memory that one user's transactions may pin.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use escrow_abi::Errno;

pub struct Budget {
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }
}

/// A budget for each user. Those that nobody holds go when a new user comes.
#[derive(Default)]
pub struct Budgets(BTreeMap<u32, Arc<Budget>>);

impl Budgets {
    pub const fn new() -> Self {
        Self(BTreeMap::new())
    }

    /// `limit` is for a user who has no budget yet.
    pub fn of(&mut self, user: u32, limit: usize) -> Arc<Budget> {
        self.0.get(&user).cloned().unwrap_or_else(|| {
            self.0.retain(|_, budget| Arc::strong_count(budget) > 1);
            self.0.entry(user).or_insert(Budget::new(limit)).clone()
        })
    }
}

/// The bytes that one transaction has taken from a budget. They go back when it ends.
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Charge {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self { budget, bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn grow(&mut self, bytes: usize) -> Result<(), Errno> {
        let within_limit = |used: usize| used.checked_add(bytes).filter(|&total| total <= self.budget.limit);
        self.budget.used.fetch_update(Relaxed, Relaxed, within_limit).map_err(|_| Errno::ENOMEM)?;
        self.bytes += bytes;
        Ok(())
    }

    pub fn shrink(&mut self, bytes: usize) {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        self.budget.used.fetch_sub(bytes, Relaxed);
    }

    pub fn clear(&mut self) {
        self.shrink(self.bytes);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.clear();
    }
}
