//! Putting the lists of a change set in order, in little memory and with preemption points.

use alloc::vec::Vec;

use escrow_sync::cond_resched;

/// The keys of the first `count` indexes, sorted by `rank`. It allocates nothing but the result.
pub fn sorted<K, R: Ord>(count: usize, mut key: impl FnMut(u32) -> K, rank: impl Fn(&K) -> R) -> Vec<K> {
    let mut keys: Vec<_> = (0..count as u32)
        .map(|index| {
            cond_resched();
            key(index)
        })
        .collect();
    let mut comparisons = 0u32;
    keys.sort_unstable_by(|a, b| {
        comparisons = comparisons.wrapping_add(1);
        if comparisons.is_multiple_of(1024) {
            cond_resched();
        }
        rank(a).cmp(&rank(b))
    });
    keys
}
