//! Wake-ups at a set time. Each CPU keeps those that were set on it.

use alloc::collections::BTreeMap;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;
use core::task::Waker;

use escrow_hal::{cpu, time};
use escrow_sync::{PreemptGuard, SpinLock};

#[repr(align(128))]
struct Timers {
    /// By deadline, and then in the order set.
    pending: SpinLock<BTreeMap<(u64, u64), Waker>>,
    set_so_far: AtomicU64,
    /// No timer is due before this.
    earliest: AtomicU64,
    /// When the hardware timer rings. Setting it is slow, so it is only ever brought forward.
    rings_at: AtomicU64,
}

static TIMERS: [Timers; cpu::MAX_CPUS] = [const {
    Timers {
        pending: SpinLock::new(BTreeMap::new()),
        set_so_far: AtomicU64::new(0),
        earliest: AtomicU64::new(u64::MAX),
        rings_at: AtomicU64::new(0),
    }
}; cpu::MAX_CPUS];

/// Dropping it cancels the wake-up.
pub struct Timer {
    cpu: usize,
    key: (u64, u64),
}

/// `waker` runs with no lock held, and must not sleep.
pub fn at(deadline: u64, waker: Waker) -> Timer {
    let own = &TIMERS[cpu::id()];
    let key = (deadline, own.set_so_far.fetch_add(1, Relaxed));
    own.pending.lock().insert(key, waker);
    own.earliest.fetch_min(deadline, Relaxed);
    ring_by(deadline, time::now());
    Timer { cpu: cpu::id(), key }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let _dropped_unlocked = TIMERS[self.cpu].pending.lock().remove(&self.key);
    }
}

/// Wakes what is due on this CPU.
pub(super) fn fire(now: u64) {
    let own = &TIMERS[cpu::id()];
    while own.earliest.load(Relaxed) <= now {
        let mut pending = own.pending.lock();
        let due = pending.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove());
        own.earliest.store(pending.first_key_value().map_or(u64::MAX, |(key, _)| key.0), Relaxed);
        drop(pending);
        if let Some(waker) = due {
            let _preempt = PreemptGuard::new();
            waker.wake();
        }
    }
}

/// Has this CPU interrupted no later than `deadline`, or than its earliest timer.
pub(super) fn ring_by(deadline: u64, now: u64) {
    let own = &TIMERS[cpu::id()];
    let (deadline, rings_at) = (deadline.min(own.earliest.load(Relaxed)), own.rings_at.load(Relaxed));
    if deadline != u64::MAX && (rings_at <= now || deadline < rings_at) {
        own.rings_at.store(deadline, Relaxed);
        cpu::set_timer(deadline);
    }
}

/// Whether this CPU's hardware timer has rung since this last said so.
#[inline]
pub(super) fn take_ring(now: u64) -> bool {
    let rings_at = &TIMERS[cpu::id()].rings_at;
    let has_rung = (1..=now).contains(&rings_at.load(Relaxed));
    if has_rung {
        rings_at.store(0, Relaxed);
    }
    has_rung
}
