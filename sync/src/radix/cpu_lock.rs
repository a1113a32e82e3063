//! One CPU's lock on a tree, with that CPU's part of the tree's counts.

use super::Usage;
use crate::platform::Ordering::{Acquire, Relaxed, Release};
use crate::platform::{AtomicBool, AtomicUsize, relax};

/// A signed count that has one writer at a time.
#[derive(Default)]
pub struct Count(AtomicUsize);

impl Count {
    #[inline]
    pub fn get(&self) -> isize {
        self.0.load(Relaxed) as isize
    }

    #[inline]
    pub fn set(&self, value: isize) {
        self.0.store(value as usize, Relaxed);
    }

    #[inline]
    pub fn add(&self, amount: isize) {
        self.set(self.get() + amount);
    }
}

#[derive(Default)]
#[repr(align(64))]
pub struct CpuLock {
    is_taken: AtomicBool,
    pub keys: Count,
    pub runs: Count,
    pub nodes: Count,
}

impl CpuLock {
    #[inline]
    pub fn lock(&self) {
        while self.is_taken.compare_exchange(false, true, Acquire, Relaxed).is_err() {
            while self.is_taken.load(Relaxed) {
                relax();
            }
        }
    }

    #[inline]
    pub fn unlock(&self) {
        self.is_taken.store(false, Release);
    }

    #[inline]
    fn counts(&self) -> [&Count; 3] {
        [&self.keys, &self.runs, &self.nodes]
    }

    /// The caller holds both locks.
    pub fn take_counts_of(&self, other: &Self) {
        for (own, theirs) in self.counts().into_iter().zip(other.counts()) {
            own.add(theirs.get());
            theirs.set(0);
        }
    }

    /// These counts, and those of `other` as many `times` again.
    #[inline]
    pub fn plus(&self, other: &Self, times: usize) -> Usage {
        let sum = |own: &Count, theirs: &Count| (own.get() + theirs.get() * times as isize).max(0) as usize;
        Usage {
            keys: sum(&self.keys, &other.keys) as u64,
            runs: sum(&self.runs, &other.runs),
            nodes: sum(&self.nodes, &other.nodes),
        }
    }
}
