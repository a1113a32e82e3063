//! Epoch-based reclamation, over `crossbeam-epoch`: what is retired outlives every [`Guard`] that exists then.
//!
//! That crate runs deferred work inside any pin, and so under anyone's locks. Only plain memory is freed there.
//! References wait in batches, which it marks as expired, and which [`collect`] and [`flush`] drop where no lock is
//! held. No batch belongs to a CPU, so any CPU can flush them all.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_epoch::Collector;

use crate::platform::{global, relax};
use crate::{AnyRef, CachePadded, Mutex, PreemptGuard, SpinLock, cond_resched};

const BATCH_LEN: usize = 64;

global!(fn collector() -> Collector = Collector::new());

static GARBAGE: SpinLock<Garbage> = SpinLock::new(Garbage { open: Vec::new(), sealed: VecDeque::new() });
/// Every system call reads it, and it is seldom written.
static HAS_SEALED: CachePadded<AtomicBool> = CachePadded(AtomicBool::new(false));
/// Held while batches are dropped, so that a flush waits for those that another thread has taken.
static DROPPING: Mutex<()> = Mutex::new(());

struct Garbage {
    open: Vec<AnyRef>,
    /// Oldest first.
    sealed: VecDeque<Batch>,
}

struct Batch {
    values: Vec<AnyRef>,
    has_expired: Arc<AtomicBool>,
}

/// Keeps alive all that is retired from now on. Its holder cannot sleep.
pub struct Guard {
    // It is dropped first, while the thread is still on the CPU whose handle it uses.
    pinned: crossbeam_epoch::Guard,
    _preempt: PreemptGuard,
}

#[inline]
pub fn pin() -> Guard {
    let preempt = PreemptGuard::new();
    Guard { pinned: handle::pin(&preempt), _preempt: preempt }
}

impl Guard {
    /// Has `value` dropped by a [`collect`] or a [`flush`], once the guards that exist now have gone.
    pub fn retire(&self, value: AnyRef) {
        let mut garbage = GARBAGE.lock();
        garbage.open.push(value);
        if garbage.open.len() == BATCH_LEN {
            self.seal(&mut garbage);
        }
    }

    /// Frees memory that needs no destructor, once the guards that exist now have gone. Pins do that as they go.
    #[inline]
    pub fn free<T: Copy + Send + 'static>(&self, memory: Vec<T>) {
        self.pinned.defer(move || drop(memory));
    }

    fn seal(&self, garbage: &mut Garbage) {
        let has_expired = Arc::new(AtomicBool::new(false));
        let values = core::mem::take(&mut garbage.open);
        garbage.sealed.push_back(Batch { values, has_expired: has_expired.clone() });
        HAS_SEALED.store(true, Relaxed);
        self.pinned.defer(move || has_expired.store(true, Release));
        self.pinned.flush();
    }
}

/// Drops the full batches that no guard can reach, and waits for nobody. Most often it is one load. The caller
/// holds no lock.
#[inline]
pub fn collect() {
    if HAS_SEALED.load(Relaxed) {
        collect_sealed();
    }
}

#[cold]
fn collect_sealed() {
    if let Some(_only_one) = DROPPING.try_lock() {
        // A batch expires after two epochs.
        (0..2).for_each(|_| advance());
        while drop_oldest() {}
    }
}

/// Drops all that has been retired so far, for which it waits out the guards on other CPUs. The caller holds no
/// lock.
pub fn flush() {
    let _only_one = DROPPING.lock();
    let mut left = {
        let (guard, mut garbage) = (pin(), GARBAGE.lock());
        if !garbage.open.is_empty() {
            guard.seal(&mut garbage);
        }
        garbage.sealed.len()
    };
    advance();
    while left != 0 {
        if drop_oldest() {
            left -= 1;
        } else {
            advance();
            relax();
            cond_resched();
        }
    }
}

/// Begins the next epoch, unless a guard is still in the last.
fn advance() {
    pin().pinned.flush();
}

/// False if no batch has expired.
fn drop_oldest() -> bool {
    let mut garbage = GARBAGE.lock();
    let Some(batch) = garbage.sealed.pop_front_if(|batch| batch.has_expired.load(Acquire)) else {
        return false;
    };
    if garbage.sealed.is_empty() {
        garbage.sealed.shrink_to(BATCH_LEN);
        HAS_SEALED.store(false, Relaxed);
    }
    drop(garbage);
    drop(batch.values);
    cond_resched();
    true
}

#[cfg(target_os = "none")]
mod handle {
    use crossbeam_epoch::{Guard, LocalHandle};

    use crate::platform::global;
    use crate::{PerCpu, PreemptGuard};

    struct Handles(PerCpu<LocalHandle>);

    // SAFETY: a CPU uses only its own handle, under a `PreemptGuard`, and so where it takes no interrupt.
    unsafe impl Sync for Handles {}
    // SAFETY: they are never dropped, and unused until they are shared.
    unsafe impl Send for Handles {}

    global!(fn handles() -> Handles = Handles(PerCpu::new(|| super::collector().register())));

    #[inline]
    pub fn pin(_: &PreemptGuard) -> Guard {
        handles().0.here().pin()
    }
}

/// On a host several threads act as one CPU.
#[cfg(not(target_os = "none"))]
mod handle {
    use crossbeam_epoch::{Guard, LocalHandle};

    std::thread_local!(static HANDLE: LocalHandle = super::collector().register());

    pub fn pin(_: &crate::PreemptGuard) -> Guard {
        HANDLE.try_with(LocalHandle::pin).unwrap_or_else(|_| super::collector().register().pin())
    }
}
