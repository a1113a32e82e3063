//! Locks whose waiters sleep, and whose holders may.

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use lock_api::{GuardSend, RawMutex, RawRwLock};

use crate::WaitQueue;

pub type Mutex<T> = lock_api::Mutex<SleepingLock, T>;
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, SleepingLock, T>;
pub type RwLock<T> = lock_api::RwLock<SleepingLock, T>;
pub type ReadGuard<'a, T> = lock_api::RwLockReadGuard<'a, SleepingLock, T>;
pub type WriteGuard<'a, T> = lock_api::RwLockWriteGuard<'a, SleepingLock, T>;

const EXCLUSIVE: usize = usize::MAX;

/// A waiting writer keeps new readers out, so a reader must not take the same lock twice.
pub struct SleepingLock {
    /// The number of readers, or `EXCLUSIVE`.
    holders: AtomicUsize,
    waiting_writers: AtomicUsize,
    released: WaitQueue,
}

impl SleepingLock {
    const fn new() -> Self {
        Self {
            holders: AtomicUsize::new(0),
            waiting_writers: AtomicUsize::new(0),
            released: WaitQueue::new(),
        }
    }
}

// SAFETY: `holders` leaves zero for a writer, or grows for a reader, only by compare-and-swap.
unsafe impl RawRwLock for SleepingLock {
    const INIT: Self = Self::new();
    type GuardMarker = GuardSend;

    fn lock_shared(&self) {
        self.released.wait(|| self.try_lock_shared().then_some(()));
    }

    fn try_lock_shared(&self) -> bool {
        self.waiting_writers.load(SeqCst) == 0
            && self.holders.fetch_update(SeqCst, SeqCst, |readers| readers.checked_add(1)).is_ok()
    }

    unsafe fn unlock_shared(&self) {
        if self.holders.fetch_sub(1, SeqCst) == 1 {
            self.released.wake_all();
        }
    }

    fn lock_exclusive(&self) {
        if !self.try_lock_exclusive() {
            self.waiting_writers.fetch_add(1, SeqCst);
            self.released.wait(|| self.try_lock_exclusive().then_some(()));
            self.waiting_writers.fetch_sub(1, SeqCst);
        }
    }

    fn try_lock_exclusive(&self) -> bool {
        self.holders.compare_exchange(0, EXCLUSIVE, SeqCst, SeqCst).is_ok()
    }

    unsafe fn unlock_exclusive(&self) {
        self.holders.store(0, SeqCst);
        self.released.wake_all();
    }
}

// SAFETY: it is the exclusive half of the lock above.
unsafe impl RawMutex for SleepingLock {
    const INIT: Self = Self::new();
    type GuardMarker = GuardSend;

    fn lock(&self) {
        self.lock_exclusive();
    }

    fn try_lock(&self) -> bool {
        self.try_lock_exclusive()
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock.
        unsafe { self.unlock_exclusive() }
    }
}
