//! Holding an address space still through work that is too long for a spin lock, as `mmap_lock` does on Linux.
//!
//! While a space is frozen, faults and changes sleep. Readers go on, and so does a file that takes its shared
//! pages away or puts one in, since it cannot sleep and the freezer leaves those pages alone.

use core::ops::Range;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use escrow_sync::{SpinGuard, WaitQueue, cond_resched};

use super::{AddressSpace, Landmarks, Layout};

pub(super) struct Freezer {
    /// It is set with the landmarks and the whole space locked.
    is_frozen: AtomicBool,
    thawed: WaitQueue,
}

impl Freezer {
    pub fn new() -> Self {
        Self { is_frozen: AtomicBool::new(false), thawed: WaitQueue::new() }
    }

    #[inline]
    fn pass<G>(&self, lock: impl Fn() -> G) -> G {
        loop {
            let guard = lock();
            if !self.is_frozen.load(SeqCst) {
                return guard;
            }
            drop(guard);
            self.await_thaw();
        }
    }

    #[cold]
    fn await_thaw(&self) {
        self.thawed.wait(|| (!self.is_frozen.load(SeqCst)).then_some(()));
    }
}

/// A whole space, held for one piece of work that may take several turns on the CPU.
pub(super) struct Exclusive<'a> {
    // In this order, since dropping what was removed may sleep.
    pub landmarks: SpinGuard<'a, Landmarks>,
    frozen: Option<Frozen<'a>>,
    pub layout: Layout<'a>,
}

struct Frozen<'a>(&'a Freezer);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.is_frozen.store(false, SeqCst);
        self.0.thawed.wake_all();
    }
}

impl Exclusive<'_> {
    /// A preemption point. Work that never comes to one never freezes the space.
    #[must_use]
    pub fn pause(self) -> Self {
        let Self { landmarks, frozen, layout } = self;
        let space = layout.space;
        let frozen = frozen.or_else(|| {
            space.freezer.is_frozen.store(true, SeqCst);
            Some(Frozen(&space.freezer))
        });
        drop((landmarks, layout));
        cond_resched();
        Self { landmarks: space.landmarks.lock(), frozen, layout: space.lock_all() }
    }
}

impl AddressSpace {
    #[inline]
    pub(super) fn lock_to_change(&self, range: Range<u64>) -> Layout<'_> {
        self.freezer.pass(|| self.lock(range.clone()))
    }

    pub(super) fn lock_all_to_change(&self) -> Layout<'_> {
        self.freezer.pass(|| self.lock_all())
    }

    /// Nobody freezes the space while they are held, so the locks above then do not sleep.
    pub(super) fn landmarks_to_change(&self) -> SpinGuard<'_, Landmarks> {
        self.freezer.pass(|| self.landmarks.lock())
    }

    pub(super) fn exclusive(&self) -> Exclusive<'_> {
        Exclusive { landmarks: self.landmarks_to_change(), frozen: None, layout: self.lock_all() }
    }
}
