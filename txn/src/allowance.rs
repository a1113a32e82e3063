//! How long each user's transactions may still hold up other users.
//!
//! It is a token bucket of nanoseconds, one for holding up root and one for the rest. A transaction that empties
//! it is aborted, and its retry backs off until there is enough again.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use crate::platform::SpinLock;

/// What a retry needs on top of twice the time for which the lost attempt held another up.
const LEAST_FOR_A_RETRY: u64 = 1_000_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Allowance {
    pub user: u32,
    pub holds_up_root: bool,
}

impl Allowance {
    /// The time that it takes to earn one nanosecond.
    fn price(self) -> u64 {
        if self.holds_up_root { 20 } else { 4 }
    }

    fn capacity(self, bound: u64) -> u64 {
        if self.holds_up_root { bound / 2 } else { bound }
    }
}

#[derive(Clone, Copy, Default)]
struct Bucket {
    full_at: u64,
    /// Waiters that overlap count once.
    spent_until: u64,
}

/// A full bucket has no entry.
#[derive(Default)]
pub(crate) struct Allowances(SpinLock<BTreeMap<Allowance, Bucket>>);

impl Allowances {
    fn full_at(&self, allowance: Allowance) -> u64 {
        self.0.lock().get(&allowance).map_or(0, |bucket| bucket.full_at)
    }

    pub fn left(&self, allowance: Allowance, bound: u64, now: u64) -> u64 {
        allowance
            .capacity(bound)
            .saturating_sub(self.full_at(allowance).saturating_sub(now) / allowance.price())
    }

    pub fn spend(&self, allowance: Allowance, bound: u64, time: Range<u64>) {
        let mut buckets = self.0.lock();
        buckets.retain(|_, bucket| bucket.full_at > time.start);
        let bucket = buckets.entry(allowance).or_default();
        let start = time.start.max(bucket.spent_until);
        let owed = bucket.full_at.max(start) + time.end.saturating_sub(start) * allowance.price();
        // A waiter that wakes late is not charged for the delay.
        let when_empty = time.end.saturating_add(allowance.capacity(bound).saturating_mul(allowance.price()));
        *bucket = Bucket { full_at: owed.min(when_empty), spent_until: time.end.max(start) };
    }

    /// When a transaction that lost after holding another up for `held` may try again.
    pub fn retry_at(&self, allowance: Allowance, bound: u64, held: u64) -> u64 {
        let needless = allowance.capacity(bound).saturating_sub(2 * held + LEAST_FOR_A_RETRY);
        self.full_at(allowance).saturating_sub(needless.saturating_mul(allowance.price()))
    }

    /// The buckets that are not full, each with the time until it is.
    pub fn depleted(&self, now: u64) -> Vec<(Allowance, u64)> {
        let buckets = self.0.lock();
        buckets.iter().filter_map(|(&of, bucket)| Some((of, bucket.full_at.checked_sub(now)?))).collect()
    }
}
