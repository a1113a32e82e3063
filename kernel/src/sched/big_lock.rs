//! With `locking=big`, one lock around the whole kernel: the baseline that finer locking must beat.
//!
//! It belongs to a CPU, which holds it except while it runs a program or is idle. So a thread that sleeps
//! hands it to the scheduler, and needs to know nothing of it.

use escrow_hal::cpu;
use escrow_sync::ClhLock;
use spin::Once;

static LOCK: Once<ClhLock> = Once::new();

/// Call it before any CPU has entered.
pub fn enable() {
    LOCK.call_once(|| ClhLock::new(cpu::count()));
}

#[inline]
pub fn enter() {
    if let Some(lock) = LOCK.get() {
        lock.acquire(cpu::id());
    }
}

/// `work` stays on this CPU.
#[inline]
pub fn outside<T>(work: impl FnOnce() -> T) -> T {
    let lock = LOCK.get().inspect(|lock| lock.release(cpu::id()));
    let outcome = work();
    lock.inspect(|lock| lock.acquire(cpu::id()));
    outcome
}
