//! Which blocks, or which inodes, are taken.
//!
//! A number is taken if the committed state uses it, or if it has been handed out for a commit to come.
//! This lives in memory only, so a crash leaks nothing. A group's bitmap is loaded when it is searched, and can be
//! dropped again while nothing of the group is handed out.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_sync::memory;

use super::bitmap::{next_bit, set_bits};
use crate::commit_memory;
use crate::error::{Result, ensure};
use crate::format::bytes::Fields;

struct Group {
    free: u32,
    /// No free run is longer.
    longest: u32,
    handed_out: u32,
    /// The count of commits when its bitmap was last loaded.
    loaded_at: u64,
    taken: Option<Box<[u64]>>,
}

/// Cuts a range of numbers at the boundaries of groups: each group, and the bits of its bitmap.
pub fn by_group(numbers: Range<u64>, first: u64, per_group: u64) -> impl Iterator<Item = (u32, Range<u64>)> {
    let (start, end) = (numbers.start - first, numbers.end - first);
    (start / per_group..end.div_ceil(per_group)).map(move |group| {
        let base = group * per_group;
        (group as u32, start.max(base) - base..end.min(base + per_group) - base)
    })
}

/// Why a search has stopped for now.
pub enum Pause {
    /// It needs the bitmap of this group.
    Unloaded(u32),
    /// It has held the lock for long enough.
    Breather,
}

pub type Search = core::result::Result<Option<Range<u64>>, Pause>;

pub struct Pool {
    first: u64,
    per_group: u64,
    groups: Vec<Group>,
    /// The sum over the groups.
    free: u64,
    /// The groups that have their bitmaps, oldest first.
    loaded: VecDeque<u32>,
    pub commits: u64,
}

impl Pool {
    pub fn new(first: u64, per_group: u64, groups: usize) -> Result<Self> {
        memory::require(groups * size_of::<Group>())?;
        Ok(Self {
            first,
            per_group,
            groups: Vec::with_capacity(groups),
            free: 0,
            loaded: VecDeque::new(),
            commits: 0,
        })
    }

    pub fn add_group(&mut self, free: u32) {
        self.groups.push(Group { free, longest: free, handed_out: 0, loaded_at: 0, taken: None });
        self.free += u64::from(free);
    }

    /// `bitmap` and `free` are the committed ones.
    pub fn load(&mut self, index: u32, bitmap: &[u8], free: u32) -> Result<()> {
        if self.groups[index as usize].taken.is_some() {
            return Ok(());
        }
        let words: Box<[u64]> = bitmap
            .chunks_exact(8)
            .take(self.per_group.div_ceil(64) as usize)
            .map(|raw| raw.le64(0))
            .collect();
        let zeros: u32 = words.iter().map(|word| word.count_zeros()).sum();
        ensure(zeros == free, "a bitmap and its group's free count disagree")?;
        self.unload();
        let group = &mut self.groups[index as usize];
        self.free = self.free - u64::from(group.free) + u64::from(free);
        let longest = if free == group.free { group.longest } else { free };
        *group = Group { free, longest, handed_out: 0, loaded_at: self.commits, taken: Some(words) };
        self.loaded.push_back(index);
        Ok(())
    }

    /// Drops some of the oldest bitmaps, if there are too many.
    fn unload(&mut self) {
        for _ in 0..(self.loaded.len() + 1).saturating_sub(commit_memory::bitmaps()).min(16) {
            let Some(index) = self.loaded.pop_front() else { return };
            match &mut self.groups[index as usize] {
                Group { handed_out: 0, taken, .. } => *taken = None,
                _ => self.loaded.push_back(index),
            }
        }
    }

    /// Takes up to `want` from the first run of at least `least` that starts within `starts`.
    fn take_in(&mut self, index: usize, starts: Range<u64>, least: u64, want: u64) -> Search {
        let (group, end) = (&mut self.groups[index], self.per_group);
        if u64::from(group.free.min(group.longest)) < least {
            return Ok(None);
        }
        let words = group.taken.as_mut().ok_or(Pause::Unloaded(index as u32))?;
        let mut start = next_bit(words, starts.start, starts.end, false);
        while start < starts.end {
            let stop = next_bit(words, start, end.min(start + want), true);
            if stop - start >= least {
                let count = set_bits(words, start..stop, true);
                (group.free, group.handed_out) = (group.free - count, group.handed_out + count);
                self.free -= u64::from(count);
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

    /// Takes up to `want` from the first run of at least `least` after `from`, wrapping around. `step` counts the
    /// groups that have been searched, from zero.
    pub fn take_after(&mut self, from: u64, least: u64, want: u64, step: &mut usize) -> Search {
        let ((first, bit), count) = (self.place(from), self.groups.len());
        while *step <= count {
            let (index, starts) = ((first + *step) % count, if *step == 0 { bit } else { 0 }..self.per_group);
            let Group { free, longest, .. } = self.groups[index];
            if let Some(found) = self.take_in(index, starts, least, want)? {
                return Ok(Some(found));
            }
            *step += 1;
            if u64::from(free.min(longest)) >= least || step.is_multiple_of(1024) {
                return Err(Pause::Breather);
            }
        }
        // Others may have given back behind the search, and taken ahead of it.
        if least == 1 && self.free != 0 {
            *step = 0;
            return Err(Pause::Breather);
        }
        Ok(None)
    }

    /// Gives back numbers that were handed out.
    pub fn release(&mut self, numbers: Range<u64>) {
        self.mark_committed(numbers.clone());
        by_group(numbers, self.first, self.per_group).for_each(|(index, bits)| self.clear(index, bits));
    }

    /// For numbers that were handed out, and that the last commit uses.
    pub fn mark_committed(&mut self, numbers: Range<u64>) {
        for (index, bits) in by_group(numbers, self.first, self.per_group) {
            let handed_out = &mut self.groups[index as usize].handed_out;
            *handed_out = handed_out.saturating_sub((bits.end - bits.start) as u32);
        }
    }

    /// For numbers that the last commit has freed. A bitmap that was loaded since shows that already.
    pub fn free(&mut self, numbers: Range<u64>) {
        for (index, bits) in by_group(numbers, self.first, self.per_group) {
            if self.groups[index as usize].loaded_at != self.commits {
                self.clear(index, bits);
            }
        }
    }

    fn clear(&mut self, index: u32, bits: Range<u64>) {
        let (group, len) = (&mut self.groups[index as usize], (bits.end - bits.start) as u32);
        let count = group.taken.as_mut().map_or(len, |words| set_bits(words, bits, false));
        (group.free, self.free) = (group.free + count, self.free + u64::from(count));
        group.longest = group.free;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_commit_frees_is_handed_out_once_if_its_bitmap_is_loaded_before_it_is_released() {
        let mut pool = Pool::new(0, 64, 1).unwrap();
        pool.add_group(0);
        pool.commits += 1;
        pool.load(0, &(!1u64).to_le_bytes(), 1).unwrap();
        assert!(matches!(pool.take_at(0, 1), Ok(Some(_))));
        pool.free(0..1);
        assert!(matches!(pool.take_at(0, 1), Ok(None)));
    }
}
