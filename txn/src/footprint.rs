//! How a transaction has used an object, and which other uses that rules out.

use alloc::collections::BTreeMap;
use core::ops::Range;

pub trait Footprint: Default + Send + Sync {
    type Use: Clone;

    /// Whether someone else's `wanted` must wait for, or abort, the holder of this footprint.
    fn conflicts_with(&self, wanted: &Self::Use) -> bool;
    fn covers(&self, wanted: &Self::Use) -> bool;
    fn add(&mut self, used: Self::Use);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Mode {
    Read = 1,
    /// An update whose order among its like does not matter, such as adding to a count.
    Commute = 2,
    Write = 4,
}

/// The footprint on an object that is used as a whole.
#[derive(Default)]
pub struct Modes(u8);

impl Footprint for Modes {
    type Use = Mode;

    #[inline]
    fn conflicts_with(&self, wanted: &Mode) -> bool {
        match wanted {
            Mode::Write => self.0 != 0,
            shared => self.0 & !(*shared as u8) != 0,
        }
    }

    #[inline]
    fn covers(&self, wanted: &Mode) -> bool {
        self.0 & (*wanted as u8 | Mode::Write as u8) != 0
    }

    #[inline]
    fn add(&mut self, used: Mode) {
        self.0 |= used as u8;
    }
}

#[derive(Clone, Debug)]
pub enum RangeUse {
    Read(Range<u64>),
    Write(Range<u64>),
}

/// The footprint on an object that is used byte by byte.
#[derive(Default)]
pub struct ByteRanges {
    read: RangeSet,
    written: RangeSet,
}

impl ByteRanges {
    /// The parts of `range` that are claimed for writing.
    pub fn written_within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.written.within(range)
    }
}

impl Footprint for ByteRanges {
    type Use = RangeUse;

    fn conflicts_with(&self, wanted: &RangeUse) -> bool {
        match wanted {
            RangeUse::Read(range) => self.written.overlaps(range),
            RangeUse::Write(range) => self.written.overlaps(range) || self.read.overlaps(range),
        }
    }

    fn covers(&self, wanted: &RangeUse) -> bool {
        match wanted {
            RangeUse::Read(range) => self.written.contains(range) || self.read.contains(range),
            RangeUse::Write(range) => self.written.contains(range),
        }
    }

    fn add(&mut self, used: RangeUse) {
        match used {
            RangeUse::Read(range) => self.read.insert(range),
            RangeUse::Write(range) => self.written.insert(range),
        }
    }
}

/// Ranges that neither overlap nor touch. Most sets are one range, which takes no allocation.
#[derive(Clone, Default)]
pub struct RangeSet {
    first: Range<u64>,
    /// Start to end. Once there are two ranges, all are here and `first` is empty.
    many: BTreeMap<u64, u64>,
}

impl RangeSet {
    /// The parts of `range` that are in the set, last first.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let many = self.many.range(..range.end).rev().map(|(&start, &end)| start..end);
        many.take_while(move |held| held.end > range.start)
            .chain([self.first.clone()])
            .map(move |held| held.start.max(range.start)..held.end.min(range.end))
            .filter(|common| !common.is_empty())
    }

    fn overlaps(&self, range: &Range<u64>) -> bool {
        self.within(range.clone()).next().is_some()
    }

    pub fn contains(&self, range: &Range<u64>) -> bool {
        range.is_empty() || self.within(range.clone()).next().as_ref() == Some(range)
    }

    /// The first range that ends after `point`.
    pub fn at_or_after(&self, point: u64) -> Option<Range<u64>> {
        let near = self.many.range(..=point).next_back().into_iter().chain(self.many.range(point..).next());
        near.map(|(&start, &end)| start..end).chain([self.first.clone()]).find(|held| held.end > point)
    }

    pub fn insert(&mut self, mut range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        if self.many.is_empty() {
            let first = core::mem::take(&mut self.first);
            if first.is_empty() {
                self.first = range;
                return;
            }
            if first.start <= range.end && range.start <= first.end {
                self.first = first.start.min(range.start)..first.end.max(range.end);
                return;
            }
            self.many.insert(first.start, first.end);
        }
        while let Some((&start, &end)) = self.many.range(..=range.end).next_back()
            && end >= range.start
        {
            self.many.remove(&start);
            range = start.min(range.start)..end.max(range.end);
        }
        self.many.insert(range.start, range.end);
    }
}
