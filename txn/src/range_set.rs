//! A set of numbers, as ranges that neither overlap nor touch.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use core::ops::Range;

/// Most sets are one range, which takes no allocation.
#[derive(Clone, Default)]
pub struct RangeSet {
    only: Range<u64>,
    /// Start to end. Once there have been two ranges, all are here and `only` is empty.
    #[expect(clippy::box_collection, reason = "every inode in memory has a set")]
    many: Option<Box<BTreeMap<u64, u64>>>,
}

impl RangeSet {
    /// What one more range takes in a tree whose nodes are half full, and what the tree's first node takes.
    pub const BYTES_PER_RANGE: usize = 48;
    const BYTES_OF_ROOT: usize = 224;

    pub fn is_empty(&self) -> bool {
        self.only.is_empty() && self.many.is_none()
    }

    /// The parts of `range` that are in the set, last first.
    #[inline]
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let many = self.many.as_ref().map(|many| many.range(..range.end).rev()).into_iter().flatten();
        many.map(|(&start, &end)| start..end)
            .take_while(move |held| held.end > range.start)
            .chain([self.only.clone()])
            .map(move |held| held.start.max(range.start)..held.end.min(range.end))
            .filter(|common| !common.is_empty())
    }

    #[inline]
    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        self.within(range.clone()).next().is_some()
    }

    #[inline]
    pub fn contains(&self, range: &Range<u64>) -> bool {
        range.is_empty() || self.within(range.clone()).next().as_ref() == Some(range)
    }

    /// The first range that ends after `point`.
    pub fn at_or_after(&self, point: u64) -> Option<Range<u64>> {
        let near = |many: &BTreeMap<u64, u64>| {
            let near = many.range(..=point).next_back().into_iter().chain(many.range(point..).next());
            near.map(|(&start, &end)| start..end).find(|held| held.end > point)
        };
        self.many.as_deref().map_or_else(|| Some(self.only.clone()).filter(|only| only.end > point), near)
    }

    /// The memory that `insert` would take.
    #[inline]
    pub fn bytes_to_insert(&self, range: &Range<u64>) -> usize {
        let widened = range.start.saturating_sub(1)..range.end.saturating_add(1);
        match self.many {
            _ if self.is_empty() || self.overlaps(&widened) => 0,
            Some(_) => Self::BYTES_PER_RANGE,
            None => Self::BYTES_OF_ROOT,
        }
    }

    #[inline]
    pub fn insert(&mut self, range: Range<u64>) {
        let only = &mut self.only;
        match &self.many {
            _ if range.is_empty() => {}
            None if only.is_empty() => *only = range,
            None if only.start <= range.end && range.start <= only.end => {
                *only = only.start.min(range.start)..only.end.max(range.end)
            }
            _ => self.insert_among_many(range),
        }
    }

    pub fn remove(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let below = self.at_or_after(range.start).filter(|held| held.start < range.start);
        let above = self.at_or_after(range.end).filter(|held| held.start < range.end);
        let Some(many) = &mut self.many else {
            if self.overlaps(&range) {
                self.only = 0..0;
                below.inspect(|held| self.insert(held.start..range.start));
                above.inspect(|held| self.insert(range.end..held.end));
            }
            return;
        };
        many.extract_if(range.clone(), |_, _| true).for_each(drop);
        many.extend(below.map(|held| (held.start, range.start)));
        many.extend(above.map(|held| (range.end, held.end)));
        self.many.take_if(|many| many.is_empty());
    }

    fn insert_among_many(&mut self, mut range: Range<u64>) {
        let only = core::mem::take(&mut self.only);
        let many = self.many.get_or_insert_with(|| Box::new([(only.start, only.end)].into()));
        while let Some((&start, &end)) = many.range(..=range.end).next_back()
            && end >= range.start
        {
            many.remove(&start);
            range = start.min(range.start)..end.max(range.end);
        }
        many.insert(range.start, range.end);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_bitmap_after_any_three_changes() {
        let ranges = || (0..6).flat_map(|start| (start..6).map(move |end| start..end));
        let changes = || ranges().flat_map(|range| [(range.clone(), true), (range, false)]);
        let triples = changes().flat_map(|a| changes().map(move |b| (a.clone(), b)));
        for three in triples.flat_map(|(a, b)| changes().map(move |c| [a.clone(), b.clone(), c])) {
            let (mut set, mut bits) = (RangeSet::default(), [false; 5]);
            for (range, is_inserted) in three.clone() {
                bits[range.start as usize..range.end as usize].fill(is_inserted);
                if is_inserted { set.insert(range) } else { set.remove(range) }
            }
            assert_eq!([0, 1, 2, 3, 4].map(|at| set.contains(&(at..at + 1))), bits, "{three:?}");
            assert_eq!(set.is_empty(), !bits.contains(&true), "{three:?}");
        }
    }
}
