//! Sets of numbers, kept as ranges that neither overlap nor touch.

use alloc::collections::BTreeMap;
use core::ops::Range;

/// From each start to its end.
#[derive(Default)]
pub struct RunSet(BTreeMap<u64, u64>);

impl RunSet {
    pub fn overlaps(&self, range: Range<u64>) -> bool {
        self.0.range(..range.end).next_back().is_some_and(|(_, &end)| end > range.start)
    }

    /// Returns false, and adds nothing, if some of `range` is in the set.
    pub fn insert(&mut self, range: Range<u64>) -> bool {
        if range.is_empty() || self.overlaps(range.clone()) {
            return range.is_empty();
        }
        let end = self.0.remove(&range.end).unwrap_or(range.end);
        match self.0.range_mut(..range.start).next_back() {
            Some((_, before)) if *before == range.start => *before = end,
            _ => drop(self.0.insert(range.start, end)),
        }
        true
    }

    /// The parts that lie in `range`, last first.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let reaching = self.0.range(..range.end).rev().take_while(move |(_, end)| **end > range.start);
        reaching.map(move |(&start, &end)| start.max(range.start)..end.min(range.end))
    }
}
