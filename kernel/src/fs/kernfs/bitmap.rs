//! Linux's two ways to write a set of CPUs or nodes.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

/// The set of the lowest `count`, which is from 1 to 64.
pub fn first(count: usize) -> u64 {
    u64::MAX >> (64 - count)
}

/// As `0-3,6`.
pub fn list(mut set: u64) -> String {
    let mut runs = Vec::new();
    while set != 0 {
        let start = set.trailing_zeros();
        let end = start + (set >> start).trailing_ones();
        runs.push(if end == start + 1 { format!("{start}") } else { format!("{start}-{}", end - 1) });
        set &= !first(end as usize);
    }
    runs.join(",")
}

/// In hexadecimal, as wide as `bits`, with a comma after each 32.
pub fn mask(set: u64, bits: usize) -> String {
    match bits.checked_sub(32) {
        Some(high @ 1..) => format!("{:0width$x},{:08x}", set >> 32, set as u32, width = high.div_ceil(4)),
        _ => format!("{set:0width$x}", width = bits.div_ceil(4)),
    }
}
