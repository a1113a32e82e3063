//! With `locking=big`, one lock around the whole kernel: the baseline that finer locking must beat.
//!
//! It belongs to a CPU, which holds it except while it runs a program or is idle. So a thread that sleeps
//! hands it to the scheduler, and needs to know nothing of it.
//!
//! The lock goes to its waiters in order. Where a host has fewer cores than the guest has CPUs, those that
//! spin would keep the next one from running. So a long wait halts its CPU, and the release wakes it.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU64, fence};

use escrow_hal::cpu;
use escrow_sync::{CachePadded, ClhLock};
use spin::Once;

static LOCK: Once<ClhLock> = Once::new();
/// The set of the waiters that have stopped spinning.
static DOZING: CachePadded<AtomicU64> = CachePadded(AtomicU64::new(0));

const SPINS: usize = 512;

/// Call it before any CPU has entered.
pub fn enable() {
    LOCK.call_once(|| ClhLock::new(cpu::count()));
}

#[inline]
pub fn enter() {
    LOCK.get().inspect(|lock| acquire(lock));
}

/// `work` stays on this CPU.
#[inline(always)]
pub fn outside<T>(work: impl FnOnce() -> T) -> T {
    let lock = LOCK.get().inspect(|lock| release(lock));
    let outcome = work();
    lock.inspect(|lock| acquire(lock));
    outcome
}

fn acquire(lock: &ClhLock) {
    let own = cpu::id();
    lock.join_queue(own);
    for _ in 0..SPINS {
        if lock.is_granted(own) {
            return;
        }
        cpu::relax();
    }
    DOZING.fetch_or(1 << own, SeqCst);
    fence(SeqCst);
    let mut timer_rang = false;
    while !lock.is_granted(own) {
        timer_rang |= cpu::doze();
    }
    DOZING.fetch_and(!(1 << own), SeqCst);
    if timer_rang {
        // The scheduler has yet to hear of it.
        cpu::kick(own);
    }
}

fn release(lock: &ClhLock) {
    lock.release(cpu::id());
    fence(SeqCst);
    let dozing = DOZING.load(SeqCst);
    if dozing != 0 {
        (0..cpu::count()).filter(|&cpu| dozing & 1 << cpu != 0 && lock.is_granted(cpu)).for_each(cpu::kick);
    }
}
