//! Load averages: how many threads have lately been running, or waiting for a CPU.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_hal::cpu;

use super::runqueue;
use crate::time::clock::NANOS_PER_SECOND;

pub const SAMPLE_NANOS: u64 = 5 * NANOS_PER_SECOND;
/// The averages have 16 fractional bits, as in `sysinfo`.
pub const ONE: u64 = 1 << 16;
/// What one sample leaves of the averages over 1, 5 and 15 minutes: e to the -5/60, -5/300 and -5/900.
const DECAY: [u64; 3] = [60296, 64453, 65173];

static AVERAGES: [AtomicU64; 3] = [const { AtomicU64::new(0) }; 3];

/// The caller is among them.
pub fn runnable() -> usize {
    (0..cpu::count()).map(|cpu| runqueue::of(cpu).runnable()).sum()
}

/// Call it every [`SAMPLE_NANOS`].
pub fn sample() {
    let others = runnable().saturating_sub(1) as u64 * ONE;
    for (average, decay) in AVERAGES.iter().zip(DECAY) {
        average.store((average.load(Relaxed) * decay + others * (ONE - decay)) / ONE, Relaxed);
    }
}

pub fn averages() -> [u64; 3] {
    AVERAGES.each_ref().map(|average| average.load(Relaxed))
}
