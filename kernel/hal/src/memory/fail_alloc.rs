//! Fault injection: allocations that can fail do so at random, however much is free.
//!
//! Only tasks that have been [exposed](crate::task::set_may_fail) are hit, and not while they write back.

use core::num::NonZeroU64;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::frames;
use crate::task;

/// Zero while it is off.
static ONE_IN: AtomicU64 = AtomicU64::new(0);
static STATE: AtomicU64 = AtomicU64::new(0);
static INJECTED: AtomicU64 = AtomicU64::new(0);

pub fn enable(seed: u64, one_in: NonZeroU64) {
    STATE.store(seed, Relaxed);
    ONE_IN.store(one_in.get(), Relaxed);
    frames::leave_fast_path();
}

/// How many allocations it has made fail.
pub fn injected() -> u64 {
    INJECTED.load(Relaxed)
}

pub(super) fn should_fail() -> bool {
    let one_in = ONE_IN.load(Relaxed);
    let fails = one_in != 0 && task::may_fail() && !task::uses_reserve() && next().is_multiple_of(one_in);
    if fails {
        INJECTED.fetch_add(1, Relaxed);
    }
    fails
}

/// SplitMix64, whose state is a counter, so that CPUs share it without a lock.
fn next() -> u64 {
    let mix = |value: u64, (shift, factor): (u32, u64)| (value ^ value >> shift).wrapping_mul(factor);
    let steps = [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb), (31, 1)];
    steps.into_iter().fold(STATE.fetch_add(0x9e37_79b9_7f4a_7c15, Relaxed), mix)
}
