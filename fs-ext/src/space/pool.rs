//! Which blocks, or which inodes, are taken.
//!
//! A number is taken if the committed state uses it, or if it has been handed out for a commit to come.
//! This lives in memory only, so a crash leaks nothing. A group's bitmap is loaded when first searched.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use crate::error::{Result, ensure};
use crate::format::bytes::Fields;

struct Group {
    free: u32,
    /// No free run is longer.
    longest: u32,
    taken: Option<Box<[u64]>>,
}

/// The first bit from `from` on that has `value`, or `end` if none comes before that.
fn next_bit(words: &[u64], from: u64, end: u64, value: bool) -> u64 {
    let mut bit = from;
    while bit < end {
        let word = words[bit as usize / 64];
        let matches = (if value { word } else { !word }) >> (bit % 64);
        if matches != 0 {
            return end.min(bit + u64::from(matches.trailing_zeros()));
        }
        bit = (bit | 63) + 1;
    }
    end
}

/// Returns how many bits changed.
fn set_bits(words: &mut [u64], bits: Range<u64>, value: bool) -> u32 {
    let (mut bit, mut changed) = (bits.start, 0);
    while bit < bits.end {
        let count = (64 - bit % 64).min(bits.end - bit);
        let (word, mask) = (&mut words[bit as usize / 64], u64::MAX >> (64 - count) << (bit % 64));
        let flips = mask & if value { !*word } else { *word };
        *word ^= flips;
        changed += flips.count_ones();
        bit += count;
    }
    changed
}

/// Cuts a range of numbers at the boundaries of groups: each group, and the bits of its bitmap.
pub fn by_group(numbers: Range<u64>, first: u64, per_group: u64) -> impl Iterator<Item = (u32, Range<u64>)> {
    let (start, end) = (numbers.start - first, numbers.end - first);
    (start / per_group..end.div_ceil(per_group)).map(move |group| {
        let base = group * per_group;
        (group as u32, start.max(base) - base..end.min(base + per_group) - base)
    })
}

/// The search cannot go on without the bitmap of this group.
pub struct Unloaded(pub u32);

pub type Search = core::result::Result<Option<Range<u64>>, Unloaded>;

pub struct Pool {
    first: u64,
    per_group: u64,
    groups: Vec<Group>,
}

impl Pool {
    pub fn new(first: u64, per_group: u64) -> Self {
        Self { first, per_group, groups: Vec::new() }
    }

    pub fn add_group(&mut self, free: u32) {
        self.groups.push(Group { free, longest: free, taken: None });
    }

    /// `bitmap` is the committed one.
    pub fn load(&mut self, group: u32, bitmap: &[u8]) -> Result<()> {
        let group = &mut self.groups[group as usize];
        if group.taken.is_none() {
            let words: Box<[u64]> = bitmap
                .chunks_exact(8)
                .take(self.per_group.div_ceil(64) as usize)
                .map(|raw| raw.le64(0))
                .collect();
            let free: u32 = words.iter().map(|word| word.count_zeros()).sum();
            ensure(free == group.free, "a bitmap and its group's free count disagree")?;
            group.taken = Some(words);
        }
        Ok(())
    }

    /// Takes up to `want` from the first run of at least `least` that starts within `starts`.
    fn take_in(&mut self, index: usize, starts: Range<u64>, least: u64, want: u64) -> Search {
        let (group, end) = (&mut self.groups[index], self.per_group);
        if u64::from(group.free.min(group.longest)) < least {
            return Ok(None);
        }
        let words = group.taken.as_mut().ok_or(Unloaded(index as u32))?;
        let mut start = next_bit(words, starts.start, starts.end, false);
        while start < starts.end {
            let stop = next_bit(words, start, end.min(start + want), true);
            if stop - start >= least {
                group.free -= set_bits(words, start..stop, true);
                let base = self.first + index as u64 * end;
                return Ok(Some(base + start..base + stop));
            }
            start = next_bit(words, stop, starts.end, false);
        }
        if starts == (0..end) {
            group.longest = least as u32 - 1;
        }
        Ok(None)
    }

    fn place(&self, number: u64) -> (usize, u64) {
        let index = number.saturating_sub(self.first);
        ((index / self.per_group) as usize % self.groups.len(), index % self.per_group)
    }

    /// Takes up to `want` that start exactly at `number`.
    pub fn take_at(&mut self, number: u64, want: u64) -> Search {
        let (group, bit) = self.place(number);
        self.take_in(group, bit..bit + 1, 1, want)
    }

    /// Takes up to `want` from the first run of at least `least` after `from`, wrapping around.
    pub fn take_after(&mut self, from: u64, least: u64, want: u64) -> Search {
        let ((first, bit), count) = (self.place(from), self.groups.len());
        for step in 0..=count {
            let starts = if step == 0 { bit } else { 0 }..self.per_group;
            if let Some(found) = self.take_in((first + step) % count, starts, least, want)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Gives back numbers that were handed out, or that a commit has just freed.
    pub fn release(&mut self, numbers: Range<u64>) {
        for (index, bits) in by_group(numbers, self.first, self.per_group) {
            let group = &mut self.groups[index as usize];
            let len = (bits.end - bits.start) as u32;
            group.free += group.taken.as_mut().map_or(len, |words| set_bits(words, bits, false));
            group.longest = group.free;
        }
    }
}
