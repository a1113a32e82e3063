//! Finds the long stretches with interrupts off, like Linux's tracer of this name.
//!
//! Once started it logs each stretch that passes a threshold, and the [profiler](crate::profile) counts only
//! the samples that fall past the threshold. So the log says how long, and the profile says where.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_sync::CachePadded;

use super::{MAX_CPUS, id};
use crate::time;

/// Zero until it starts.
static THRESHOLD_NANOS: AtomicU64 = AtomicU64::new(0);
/// When each CPU last took interrupts. Zero while it does, and until it first has.
static OFF_SINCE: [CachePadded<AtomicU64>; MAX_CPUS] = [const { CachePadded(AtomicU64::new(0)) }; MAX_CPUS];

pub fn start(threshold_nanos: u64) {
    THRESHOLD_NANOS.store(threshold_nanos, Relaxed);
}

#[inline(always)]
pub(crate) fn is_on() -> bool {
    THRESHOLD_NANOS.load(Relaxed) != 0
}

/// Runs `window`, which turns interrupts on and off again.
#[inline(always)]
pub(crate) fn around<T>(window: impl FnOnce() -> T) -> T {
    if is_on() {
        end_stretch();
    }
    let outcome = window();
    if is_on() {
        begin_stretch();
    }
    outcome
}

/// The length of this CPU's present stretch, if that is too long.
pub(crate) fn overdue() -> Option<u64> {
    let since = Some(OFF_SINCE[id()].load(Relaxed)).filter(|&since| since != 0)?;
    Some(time::now() - since).filter(|&nanos| nanos >= THRESHOLD_NANOS.load(Relaxed))
}

#[cold]
#[inline(never)]
fn begin_stretch() {
    OFF_SINCE[id()].store(time::now(), Relaxed);
}

#[cold]
#[inline(never)]
fn end_stretch() {
    let overdue = overdue();
    OFF_SINCE[id()].store(0, Relaxed);
    if let Some(nanos) = overdue {
        log::warn!("interrupts were off for {} us on CPU {}", nanos / 1000, id());
    }
}
