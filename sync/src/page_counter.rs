//! Counting pages against a tree of owners. A page stays charged until it is freed, whoever uses it meanwhile.

use alloc::sync::Arc;
use core::iter::successors;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use crate::OutOfMemory;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PageKind {
    Anonymous,
    /// Of a tmpfs, or of shared memory.
    Shared,
}

/// Each count includes those of the counters below it.
#[derive(Default)]
pub struct PageCounter {
    parent: Option<Arc<PageCounter>>,
    pages: AtomicU64,
    shared: AtomicU64,
    peak: AtomicU64,
}

/// One page in a counter, until this is dropped.
pub struct PageCharge(Arc<PageCounter>, PageKind);

impl PageCounter {
    pub fn new(parent: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self { parent, ..Self::default() })
    }

    pub fn pages(&self) -> u64 {
        self.pages.load(Relaxed)
    }

    pub fn shared_pages(&self) -> u64 {
        self.shared.load(Relaxed)
    }

    pub fn peak(&self) -> u64 {
        self.peak.load(Relaxed)
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        successors(Some(self), |counter| counter.parent.as_deref())
    }

    /// `limits` has the most pages for this counter and for each above it, in that order.
    pub fn charge(self: &Arc<Self>, limits: &[u64], kind: PageKind) -> Result<PageCharge, OutOfMemory> {
        for (level, counter) in self.chain().enumerate() {
            let limit = limits.get(level).copied().unwrap_or(u64::MAX);
            if counter
                .pages
                .fetch_update(Relaxed, Relaxed, |pages| (pages < limit).then(|| pages + 1))
                .is_err()
            {
                self.chain().take(level).for_each(|below| _ = below.pages.fetch_sub(1, Relaxed));
                return Err(OutOfMemory);
            }
        }
        for counter in self.chain() {
            if counter.peak() < counter.pages() {
                counter.peak.fetch_max(counter.pages(), Relaxed);
            }
            if kind == PageKind::Shared {
                counter.shared.fetch_add(1, Relaxed);
            }
        }
        Ok(PageCharge(self.clone(), kind))
    }
}

impl Drop for PageCharge {
    fn drop(&mut self) {
        for counter in self.0.chain() {
            if self.1 == PageKind::Shared {
                counter.shared.fetch_sub(1, Relaxed);
            }
            counter.pages.fetch_sub(1, Relaxed);
        }
    }
}
