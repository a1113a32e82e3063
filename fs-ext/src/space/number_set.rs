//! Large sets of numbers. One takes at most 8 bytes for each run, and never much more than a bit for each number that
//! it spans, however scattered it is.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::cond_resched;

use super::bitmap::{next_bit, set_bits};
use super::by_group;

/// The numbers in a chunk.
const SPAN: u64 = 1 << 15;
/// With more, a bitmap is smaller.
const MAX_RUNS: usize = 800;

enum Chunk {
    /// Starts and ends, in order. No two touch.
    RunSet(Vec<(u16, u16)>),
    Bits(Box<[u64]>),
}

impl Chunk {
    /// The first run within `bits`.
    fn first(&self, bits: Range<u64>) -> Option<Range<u64>> {
        let run = match self {
            Self::RunSet(runs) => {
                let &(start, end) =
                    runs.get(runs.partition_point(|&(_, end)| u64::from(end) <= bits.start))?;
                bits.start.max(start.into())..bits.end.min(end.into())
            }
            Self::Bits(words) => {
                let start = next_bit(words, bits.start, bits.end, true);
                start..next_bit(words, start, bits.end, false)
            }
        };
        (!run.is_empty()).then_some(run)
    }

    fn set(&mut self, bits: Range<u64>, value: bool) {
        let runs = match self {
            Self::RunSet(runs) => runs,
            Self::Bits(words) => {
                set_bits(words, bits, value);
                return;
            }
        };
        if runs.len() == runs.capacity() {
            runs.reserve_exact(runs.len() / 4 + 2);
        }
        let (start, end) = (bits.start as u16, bits.end as u16);
        let met = runs.partition_point(|run| run.1 < start)..runs.partition_point(|run| run.0 <= end);
        let (low, high) =
            runs.drain(met.clone()).fold((start, end), |(low, high), run| (low.min(run.0), high.max(run.1)));
        let pieces = if value { [(low, high), (0, 0)] } else { [(end, high), (low, start)] };
        pieces.into_iter().filter(|(start, end)| start < end).for_each(|run| runs.insert(met.start, run));
        if runs.len() > MAX_RUNS {
            let mut words = vec![0; SPAN as usize / 64].into_boxed_slice();
            runs.iter().for_each(|&(start, end)| _ = set_bits(&mut words, start.into()..end.into(), true));
            *self = Self::Bits(words);
        }
    }
}

#[derive(Default)]
pub struct NumberSet {
    chunks: BTreeMap<u64, Chunk>,
    count: u64,
}

impl NumberSet {
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The first run within `range`. One that crosses into another chunk comes in pieces.
    pub fn first(&self, range: Range<u64>) -> Option<Range<u64>> {
        if range.is_empty() {
            return None;
        }
        self.chunks.range(range.start / SPAN..=(range.end - 1) / SPAN).find_map(|(index, chunk)| {
            let base = index * SPAN;
            let run = chunk.first(range.start.saturating_sub(base)..SPAN.min(range.end - base))?;
            Some(base + run.start..base + run.end)
        })
    }

    pub fn contains(&self, number: u64) -> bool {
        self.first(number..number.saturating_add(1)).is_some()
    }

    /// The runs within `range`, with a preemption point before each.
    pub fn within(&self, mut range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        core::iter::from_fn(move || {
            cond_resched();
            self.first(range.clone()).inspect(|run| range.start = run.end)
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.within(0..u64::MAX)
    }

    /// Returns false, and adds nothing, if some of `range` is in the set.
    pub fn insert(&mut self, range: Range<u64>) -> bool {
        let apart = self.first(range.clone()).is_none();
        if apart {
            self.count += range.end - range.start;
            self.set(range, true);
        }
        apart
    }

    pub fn remove(&mut self, mut range: Range<u64>) {
        while let Some(run) = self.first(range.clone()) {
            (self.count, range.start) = (self.count - (run.end - run.start), run.end);
            self.set(run, false);
        }
    }

    fn set(&mut self, range: Range<u64>, value: bool) {
        for (index, bits) in by_group(range, 0, SPAN) {
            self.chunks.entry(index.into()).or_insert(Chunk::RunSet(Vec::new())).set(bits, value);
        }
    }
}

impl Drop for NumberSet {
    fn drop(&mut self) {
        while self.chunks.pop_first().is_some() {
            cond_resched();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_matches_a_model_as_runs_and_as_a_bitmap() {
        const END: u64 = 2 * SPAN + 100;
        let (mut rng, mut set, mut model) =
            (fastrand::Rng::with_seed(1), NumberSet::default(), vec![false; END as usize]);
        for round in 0..12_000 {
            let start = if round % 8 == 0 { SPAN - rng.u64(..20) } else { rng.u64(..END - 20) };
            let range = start..start + rng.u64(1..20);
            let bits = &mut model[start as usize..range.end as usize];
            if rng.u8(..4) == 0 {
                set.remove(range);
                bits.fill(false);
            } else if set.insert(range) {
                assert!(!bits.contains(&true));
                bits.fill(true);
            } else {
                assert!(bits.contains(&true));
            }
            if round % 500 == 0 {
                assert!(set.iter().flatten().eq((0..END).filter(|&number| model[number as usize])));
                assert_eq!(set.count(), set.iter().flatten().count() as u64);
            }
        }
        assert!(matches!((&set.chunks[&0], &set.chunks[&2]), (Chunk::Bits(_), Chunk::RunSet(_))));
    }
}
