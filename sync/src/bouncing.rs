//! Detecting that a word's cache line bounces between CPUs, which is when a per-CPU form of it starts to pay.
//!
//! The word's top twelve bits are for this. Its user adds [`TICK`] in the update that it makes anyway, and
//! one use in 31 looks at which CPU it is on. That period is prime, so no round of CPUs is in step with it.

use crate::platform::{self, AtomicU64, Ordering::Relaxed};

pub const TICK: u64 = 1 << 59;
const HAS_MOVED: u64 = 1 << 58;
const CPU_SHIFT: u32 = 52;
const CPU: u64 = 63 << CPU_SHIFT;

/// Whether the use that found the word as `before` should call [`is_bouncing`].
#[inline]
pub fn is_due(before: u64) -> bool {
    before >= TICK.wrapping_neg()
}

/// Whether this look and the last each found a different CPU from the one before.
#[cold]
pub fn is_bouncing(word: &AtomicU64) -> bool {
    let here = (platform::cpu() as u64) << CPU_SHIFT & CPU;
    let note = |word: u64| {
        let moved = if word & CPU == here { 0 } else { HAS_MOVED };
        Some((word & !(CPU | HAS_MOVED) | here | moved).wrapping_add(TICK))
    };
    word.fetch_update(Relaxed, Relaxed, note)
        .is_ok_and(|before| before & CPU != here && before & HAS_MOVED != 0)
}
