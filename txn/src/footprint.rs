//! How a transaction has used an object, and which other uses that rules out.

use core::ops::Range;

use crate::RangeSet;

pub trait Footprint: Default + Send + Sync {
    type Use: Clone + Send + Sync + 'static;

    /// Whether someone else's `wanted` must wait for, or abort, the holder of this footprint.
    fn conflicts_with(&self, wanted: &Self::Use) -> bool;
    fn covers(&self, wanted: &Self::Use) -> bool;
    fn add(&mut self, used: Self::Use);

    /// The memory that `add` would take.
    #[inline]
    fn bytes_to_add(&self, _used: &Self::Use) -> usize {
        0
    }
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

    #[inline]
    fn bytes_to_add(&self, used: &RangeUse) -> usize {
        match used {
            RangeUse::Read(range) => self.read.bytes_to_insert(range),
            RangeUse::Write(range) => self.written.bytes_to_insert(range),
        }
    }
}
