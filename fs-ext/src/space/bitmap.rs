//! Bitmaps in memory, as words.

use core::ops::Range;

/// The first bit from `from` on that has `value`, or `end` if none comes before that.
pub fn next_bit(words: &[u64], from: u64, end: u64, value: bool) -> u64 {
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
pub fn set_bits(words: &mut [u64], bits: Range<u64>, value: bool) -> u32 {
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
